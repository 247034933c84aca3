"""Solves a grid at one set of tap positions after another. A solve that fails is not diagnosed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.grid.case import Case
from opfd.grid.model import Change
from opfd.solver.answer import Memory, Purpose, Run
from opfd.solver.network_models import padded
from opfd.solver.problem import AnyProblem, Solution, joined_nodes
from opfd.solver.subproblem import Stop
from opfd.studies.infeasibility.diagnosis import retry
from opfd.studies.outcome import Job
from opfd.studies.relaxation import NO_VIOLATION, excesses, ranked
from opfd.studies.schedules.periods import Periods
from opfd.studies.setpoints.optimum import attempt

# A step of more than MANY_TAPS taps changes which limits bind in many places. The warm start after it therefore begins
# with this barrier parameter μ, and not with the last solve's tiny one.
MANY_TAPS, MANY_TAPS_BARRIER = 12, 1e-3


class Trial(NamedTuple):
    """The result of one solve at one set of tap positions."""

    positions: Indices
    score: float  # the welfare, or minus the sum of the squared violations; −inf if the run has failed
    slopes: Floats  # of the welfare; for a violation, only their signs and proportions count
    run: Run
    memory: Memory


class Trials:
    """Runs trial solves and caches them. Over a horizon, a trial's score is the mean welfare of the periods."""

    def __init__(self, case: Case, group_of_tap: Indices, job: Job, memory: Memory | None) -> None:
        """Set up the trials of a case. All positions and slopes are by group of taps."""
        self._case, self._group_of_tap, self._job, self._memory = case, group_of_tap, job, memory
        self._changes: list[Callable[[AnyProblem], AnyProblem]] = []
        self._known: dict[tuple[bytes, bool], Trial] = {}
        self.runs: list[Run] = []
        self._is_hard = False

    def change_limits(self, change: Callable[[AnyProblem], AnyProblem]) -> None:
        """Apply this change to the limits of every later trial."""
        self._changes.append(change)
        self._known.clear()

    def welfare(self, positions: Indices, near: Trial | None = None) -> Trial:
        """Solve for the most welfare, starting from the trial `near`."""
        return self._trial(positions, False, near.memory if near else None, len(positions) > MANY_TAPS)

    def first(self, positions: Indices) -> Trial:
        """Solve for the most welfare from the grid's last solve. A failure is not remembered, so it can be retried."""
        trial = self._trial(positions, False, self._memory)
        if trial.score == -np.inf:
            self._known.clear()
        return trial

    def violation(self, positions: Indices, _near: Trial | None = None) -> Trial:
        """Solve for the least violation. The score is 0 if the limits can be kept."""
        return self._trial(positions, True, None)

    def _may_retry(self, positions: Indices) -> bool:
        """Tell whether a failed run for welfare should be retried from a point that keeps the limits.

        A failure is normally taken to mean that the limits cannot be kept. That ends once a run has failed at positions
        where they can.
        """
        known = self._known.get((positions.tobytes(), True))
        self._is_hard = self._is_hard or (known is not None and known.score == 0)
        return self._is_hard

    def _trial(self, positions: Indices, of_violation: bool, warm: Memory | None, is_far: bool = False) -> Trial:
        """Solve at these positions for the most welfare or the least violation, unless that trial is cached."""
        if (key := (positions.tobytes(), of_violation)) in self._known:
            return self._known[key]
        by_tap = positions[self._group_of_tap]
        case = self._case.changed(Change(taps=by_tap))
        problem, split = _as_one_problem(case)
        problem = padded(problem)
        for change in self._changes:
            problem = change(problem)
        driver, start = self._job.driver(problem, warm or self._memory)
        driver.runs = self.runs
        driver = driver.posing(problem, MANY_TAPS_BARRIER * is_far)
        run = (
            driver.run(Purpose.LEAST_VIOLATION, problem)
            if of_violation
            else attempt(driver, problem, start if warm else None)
        )
        if run.stop is not Stop.CONVERGED and not of_violation and self._may_retry(positions):
            least = self.violation(positions)
            run = retry(driver, problem, least.run.solution) if least.score == 0 else run
        score, slopes = -np.inf, np.zeros(len(positions))
        if run.stop is Stop.CONVERGED:
            score = (
                -_violation(problem, run)
                if of_violation
                else run.history[-1].welfare * case.base_kva / len(case.periods)
            )
            each = zip(case.periods, split(run.solution), strict=False)
            np.add.at(slopes, self._group_of_tap, np.mean([one.tap_slopes(by_tap, own) for one, own in each], axis=0))
        is_optimum = run.stop is Stop.CONVERGED and not of_violation
        memory = Memory(joined_nodes(problem), driver.pattern, run.solution if is_optimum else None)
        self._memory = self._memory or memory
        self._known[key] = Trial(positions, score, slopes, run, memory)
        return self._known[key]


def _as_one_problem(case: Case) -> tuple[AnyProblem, Callable[[Solution], list[Solution]]]:
    """Return the problem of all the case's periods, and a function that splits its solution by period."""
    if case.grid.horizon is None:
        return case.problem, lambda solution: [solution]
    periods = Periods(case)
    return periods.problem(periods.reachable(), periods.none_blocked()), periods.stack.split


def _violation(problem: AnyProblem, run: Run) -> float:
    """Return the sum of the squares of a run's weighted violations."""
    excess = excesses(problem, run.solution)
    return float((ranked(problem, excess)[excess > NO_VIOLATION] ** 2).sum())
