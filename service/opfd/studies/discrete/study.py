"""Chooses the positions of a grid's taps and banks, and the steps of its stepped devices."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.grid.case import Case
from opfd.grid.model import Change, Grid
from opfd.schemas.result import Notice
from opfd.solver.answer import Memory, Run
from opfd.solver.problem import P
from opfd.studies.discrete.choices import as_posted, change_to, choices_of
from opfd.studies.discrete.output_steps import OutputSteps, stepped_rows
from opfd.studies.discrete.search import TIME_SHARE, Search
from opfd.studies.discrete.tap_schedules import TapSchedules
from opfd.studies.discrete.trials import Priced, Trials, TrialsOf
from opfd.studies.outcome import Job, Outcome, Start

CONSTANT_TIME_SHARE = 0.4  # of the time for scheduled taps, what the search for one position in all periods may take
BATTERY_ROUNDS = 3  # the taps' schedule and that of the batteries are improved in turn at most this many times
SAME_VIOLATION = 1.02  # a sum of squared violations that has grown by no more than this factor counts as no worse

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
    """The chosen positions and steps, how good they are, and the runs that it took to find them."""

    case: Case  # at those positions and steps
    start: Start  # for a solve of that case
    runs: list[Run]
    warnings: list[Notice]
    steps: OutputSteps | None
    has_moved: bool  # whether some tap or bank is not where it was posted
    violation: float = 0.0  # as `Choice.violation`
    net: float = -np.inf  # the score minus the cost of the moves
    priced: Callable[[bool], list[Priced]] = lambda _: []  # gives the solutions for the violation, or for the score

    def reported(self, outcome: Outcome) -> Outcome:
        """Return an outcome of the chosen case as the result is to show it."""
        return self.steps.reported(outcome) if self.steps else outcome

    def is_better(self, other: "Chosen") -> bool:
        """Tell whether it breaks the limits clearly less than another choice, or no more and at a higher score."""
        is_no_worse = self.violation <= SAME_VIOLATION * other.violation
        return SAME_VIOLATION * self.violation < other.violation or (is_no_worse and self.net > other.net)


def has_choices(grid: Grid) -> bool:
    """Tell whether opfd is to set any tap, bank or output step."""
    return bool(grid.tap_changers or grid.banks or stepped_rows(grid))


def welfare_trials(job: Job, memory: Memory | None, steps: OutputSteps | None = None) -> TrialsOf:
    """Return the set-up of trials whose score is the welfare. Without `steps`, all powers are continuous."""

    def trials_of(case: Case, of_tap: Indices, period: int | None = None) -> Trials:
        return Trials(case, of_tap, job, memory, steps) if period is None else Trials(case, of_tap, job, None)

    return trials_of


def choose(case: Case, job: Job, start: Start) -> Chosen:
    """Find the positions and steps that give the most welfare. Raises InputError.

    Over a horizon, each stepped device has a step for each period.
    """
    steps = OutputSteps(case.grid) if stepped_rows(case.grid) else None
    chosen = choose_for(case, job, welfare_trials(job, start.memory, steps))
    return chosen._replace(start=start._replace(memory=chosen.start.memory))


def choose_for(case: Case, job: Job, trials_of: TrialsOf, time_share: float = TIME_SHARE) -> Chosen:
    """Find the positions and steps with the best score, within this share of the time limit. Raises InputError.

    Over a horizon each bank keeps one position, and so does each tap unless the option `taps` is `scheduled`.
    """
    if not (job.options.taps == "scheduled" and case.later and case.grid.tap_changers):
        return _searched(case, job, trials_of, time_share)[0]
    used = job.clock.elapsed_s() / job.options.time_limit_s
    constant, positions = _searched(case, job, trials_of, used + CONSTANT_TIME_SHARE * (time_share - used))
    best, runs, is_finished = constant, list(constant.runs), not constant.warnings or constant.violation == np.inf
    has_batteries = job.options.goal == "setpoints" and case.grid.devices.storage is not None
    last = constant
    for _ in range(BATTERY_ROUNDS if has_batteries else 1):
        periods = _with_fixed_batteries(case, last) if has_batteries else [one.within(None) for one in case.periods]
        schedules = TapSchedules(periods, job, trials_of, time_share)
        changes, cost = schedules.best(positions)
        last = _searched(case.changed_by_period(changes), job, trials_of, time_share)[0]
        last = last._replace(net=last.net - cost, has_moved=True)
        runs += schedules.runs + last.runs
        is_finished &= schedules.has_time()
        if not last.is_better(best):
            break
        best = last
    warnings = [] if is_finished and best.violation < np.inf else best.warnings or [_TAPS_UNFINISHED]
    return best._replace(runs=runs, warnings=warnings)


def _searched(case: Case, job: Job, trials_of: TrialsOf, time_share: float) -> tuple[Chosen, Indices]:
    """Search for one position of each tap and bank. The second value has those positions."""
    grid, choices = case.grid, choices_of(case.grid)
    steps = (trials := trials_of(case, choices.of_tap)).steps
    choice = Search(choices, trials, job, time_share).best()
    positions, warnings = choice.trial.positions, [_STEPS_UNFINISHED if steps or grid.banks else _TAPS_UNFINISHED]
    chosen, posted = change_to(grid, choices.of_tap, positions), as_posted(grid)
    return Chosen(
        case=trials.case_at(positions, choice.levels),
        start=Start(choice.trial.memory),
        runs=trials.runs,
        warnings=[] if choice.is_finished else warnings,
        steps=steps,
        has_moved=bool(np.any(chosen.taps != posted.taps) or np.any(chosen.bank_steps != posted.bank_steps)),
        violation=choice.violation,
        net=choice.net,
        priced=lambda of_violation: trials.priced(choice.limiting if of_violation else choice.trial),
    ), positions


def _with_fixed_batteries(case: Case, chosen: Chosen) -> list[Case]:
    """Return the periods by themselves, with each battery at its power in a chosen schedule, or else idle."""
    assert case.grid.devices.storage is not None
    rows, periods = case.grid.devices.storage.row, []
    powers: list[Floats] = [one.solution.power[rows, P] * case.base_kva for one in chosen.priced(chosen.violation > 0)]
    for period, kw in zip(case.periods, powers or np.zeros((len(case.periods), len(rows))), strict=True):
        p_range = period.grid.devices.p_range.copy()
        p_range[rows] = kw.clip(*p_range[rows].T)[:, None]
        periods.append(period.within(None).changed(Change(devices=replace(period.grid.devices, p_range=p_range))))
    return periods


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
