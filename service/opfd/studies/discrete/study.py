"""Chooses the whole-number positions of a grid's tap changers."""

from typing import NamedTuple

from opfd.arrays import Indices
from opfd.grid.case import Case
from opfd.grid.model import Change
from opfd.schemas.result import Notice
from opfd.solver.answer import Run
from opfd.studies.discrete.tap_groups import group_taps
from opfd.studies.discrete.tap_search import Search
from opfd.studies.discrete.trials import Trials
from opfd.studies.outcome import Job, Start

_UNFINISHED = Notice(
    code="taps_unfinished",
    message="The search for tap positions ran out of time, or found no positions with a solution to start from. The "
    "result is valid for the positions in `taps`, but other positions may be better.",
)


class TapChoice(NamedTuple):
    """The chosen tap positions, and the runs that it took to find them."""

    case: Case  # with the taps at the chosen positions
    positions: Indices
    start: Start  # for a solve of that case
    runs: list[Run]
    warnings: list[Notice]


def choose_taps(case: Case, job: Job, start: Start) -> TapChoice:
    """Find the positions that give the most welfare. Over a horizon, each tap keeps one position. Raises InputError."""
    groups = group_taps(case.grid)
    trials = Trials(case, groups.of_tap, job, start.memory)
    by_group, memory, is_finished = Search(groups, trials, job).best()
    positions, warnings = by_group[groups.of_tap], [] if is_finished else [_UNFINISHED]
    return TapChoice(
        case.changed(Change(taps=positions)), positions, start._replace(memory=memory), trials.runs, warnings
    )
