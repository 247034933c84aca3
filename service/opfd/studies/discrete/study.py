"""The best whole positions of a grid's tap changers."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Indices
from opfd.grid.case import Case
from opfd.grid.model import Change, Connections
from opfd.schemas.result import Notice
from opfd.solver.answer import Run
from opfd.solver.graph import components
from opfd.studies.discrete.tap_search import Search
from opfd.studies.discrete.trials import Trials
from opfd.studies.outcome import Job, Start

_UNFINISHED = Notice(
    code="taps_unfinished",
    message="The search for the taps' positions ran out of time, or found no solve to start from. All else in the "
    "result holds for the positions in `taps`, but others may be better.",
)


class TapChoice(NamedTuple):
    case: Case  # with the taps at the chosen positions
    positions: Indices
    start: Start  # for a solve of that case
    runs: list[Run]
    warnings: list[Notice]


def choose_taps(case: Case, job: Job, start: Start) -> TapChoice:
    """Find the positions that give the most welfare. Over a horizon, each tap keeps one position. Raises InputError."""
    trials, groups = Trials(case, job, start.memory), _side_by_side(case.grid.connections())
    positions, memory, is_finished = Search(case.grid.tap_changers, groups, trials, job).best()
    moved, warnings = case.changed(Change(taps=positions)), [] if is_finished else [_UNFINISHED]
    return TapChoice(moved, positions, start._replace(memory=memory), trials.runs, warnings)


def _side_by_side(connections: Connections) -> Indices:
    """Give the same number to taps that join the same two parts of the grid, such as the regulators of one bank."""
    count = connections.bus_count
    parts = np.sort(components(count, np.concatenate((connections.couplings, connections.lines)))[connections.tapped])
    groups: Indices = np.unique(parts[:, 0] * count + parts[:, 1], return_inverse=True)[1]
    return groups
