"""Chooses the positions of a grid's taps and banks, and the steps of its stepped devices."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from opfd.arrays import Indices
from opfd.grid.case import Case
from opfd.grid.model import Grid
from opfd.schemas.result import Notice
from opfd.solver.answer import Run
from opfd.studies.discrete.choices import as_posted, change_to, choices_of
from opfd.studies.discrete.output_steps import OutputSteps, stepped_rows
from opfd.studies.discrete.search import Search
from opfd.studies.discrete.trials import Trials
from opfd.studies.outcome import Job, Outcome, Start

_TAPS_UNFINISHED = Notice(
    code="taps_unfinished",
    message="The search for tap positions ran out of time, or found no positions with a solution to start from. The "
    "result is valid for the positions in `taps`, but other positions may be better.",
)
_STEPS_UNFINISHED = Notice(
    code="taps_unfinished",
    message="The search for the steps of devices, banks and taps ran out of time, or found no steps with a solution to "
    "start from. The result is valid for the steps that it gives, but other steps may be better.",
)


class Chosen(NamedTuple):
    """The chosen positions and steps, and the runs that it took to find them."""

    case: Case  # at those positions and steps
    start: Start  # for a solve of that case
    runs: list[Run]
    warnings: list[Notice]
    steps: OutputSteps | None
    has_moved: bool  # whether some tap or bank is not where it was posted

    def reported(self, outcome: Outcome) -> Outcome:
        """Return an outcome of the chosen case as the result is to show it."""
        return self.steps.reported(outcome) if self.steps else outcome


def has_choices(grid: Grid) -> bool:
    """Tell whether opfd is to set any tap, bank or output step."""
    return bool(grid.tap_changers or grid.banks or stepped_rows(grid))


def choose(case: Case, job: Job, start: Start) -> Chosen:
    """Find the positions and steps that give the most welfare. Raises InputError.

    Over a horizon, each tap and bank keeps one position, and each stepped device has a step for each period.
    """
    steps = OutputSteps(case.grid) if stepped_rows(case.grid) else None
    chosen = choose_for(case, job, lambda of_tap: Trials(case, of_tap, job, start.memory, steps))
    return chosen._replace(start=start._replace(memory=chosen.start.memory))


def choose_for(case: Case, job: Job, trials_of: Callable[[Indices], Trials], time_share: float | None = None) -> Chosen:
    """Find the positions and steps with the best score in some kind of trial. Raises InputError.

    `trials_of` sets up the trials, given the choice that sets each tap. `time_share` replaces the usual share of the
    time limit that the search may take.
    """
    grid, choices = case.grid, choices_of(case.grid)
    steps = (trials := trials_of(choices.of_tap)).steps
    positions, levels, memory, is_finished = Search(choices, trials, job, time_share).best()
    warnings = [] if is_finished else [_STEPS_UNFINISHED if steps or grid.banks else _TAPS_UNFINISHED]
    chosen, posted = change_to(grid, choices.of_tap, positions), as_posted(grid)
    has_moved = bool(np.any(chosen.taps != posted.taps) or np.any(chosen.bank_steps != posted.bank_steps))
    return Chosen(trials.case_at(positions, levels), Start(memory), trials.runs, warnings, steps, has_moved)


def choose_as_posted(case: Case, job: Job) -> Chosen:
    """Leave the taps and banks where they were posted, and choose only the output steps. Raises InputError."""
    posted = case.changed(as_posted(case.grid))
    if not stepped_rows(case.grid):
        return Chosen(posted, Start(), [], [], None, False)
    steps, choices = OutputSteps(case.grid), choices_of(case.grid)
    fixed = choices.posted.round().astype(np.int64).clip(choices.lowest, choices.highest)
    trials = Trials(case, choices.of_tap, job, None, steps)
    levels = Search(choices._replace(lowest=fixed, highest=fixed), trials, job).best().levels
    return Chosen(steps.applied(posted, levels), Start(), trials.runs, [], steps, False)


def on_steps(envelopes: Outcome, grid: Grid) -> Outcome:
    """Round the export limits of one period's stepped devices down to their steps."""
    return OutputSteps(grid.as_operated()).enveloped(envelopes) if stepped_rows(grid) else envelopes
