"""Solves a grid at one set of positions and output steps after another. A solve that fails is not diagnosed."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.case import Case
from opfd.solver.answer import Memory, Purpose, Run
from opfd.solver.network_models import padded
from opfd.solver.problem import AnyProblem, Solution, joined_nodes
from opfd.solver.subproblem import Stop
from opfd.studies.discrete.choices import change_to
from opfd.studies.discrete.output_steps import OutputSteps
from opfd.studies.infeasibility.diagnosis import retry
from opfd.studies.outcome import Job
from opfd.studies.relaxation import NO_VIOLATION, excesses, ranked
from opfd.studies.schedules.periods import Periods
from opfd.studies.setpoints.optimum import attempt

# A step of more than MANY_TAPS taps changes which limits bind in many places. The warm start after it therefore begins
# with this barrier parameter μ, and not with the last solve's tiny one.
MANY_TAPS, MANY_TAPS_BARRIER = 12, 1e-3


class Trial(NamedTuple):
    """The result of one solve at one set of positions and output steps."""

    positions: Indices  # of the taps and banks
    levels: Indices  # by period and stepped device
    score: float  # the welfare, or minus the sum of the squared violations; −inf if the run has failed
    slopes: Floats  # of the welfare; for a violation, only their signs and proportions count
    run: Run
    memory: Memory
    case: Case  # with `periods`, what was solved if the powers of stepped devices were left continuous
    periods: Periods | None
    violation: float = 0.0  # for a kind of trial that has a score even if it breaks limits, how badly it does

    @property
    def broken(self) -> Flags:
        """The limits that a trial for the least violation breaks. One that has failed breaks all of them."""
        broken: Flags = excesses(self.run.problem, self.run.solution) > NO_VIOLATION
        return broken | (self.score == -np.inf)


class Priced(NamedTuple):
    """A solution of one period with its multipliers, and the share of a trial's score that they stand for."""

    case: Case
    solution: Solution
    share: float


class Trials:
    """Runs trial solves and caches them. Over a horizon, a trial's score is the mean welfare of the periods."""

    def __init__(
        self, case: Case, group_of_tap: Indices, job: Job, memory: Memory | None, steps: OutputSteps | None = None
    ) -> None:
        """Set up the trials of a case. All positions and slopes are by row of its `Choices`."""
        self._case, self._group_of_tap, self._job, self._memory, self.steps = case, group_of_tap, job, memory, steps
        self._changes: list[Callable[[AnyProblem], AnyProblem]] = []
        self._known: dict[tuple[bytes, bytes, bool], Trial] = {}
        self._continuous = steps.continuous() if steps else np.zeros((0, 0), np.int64)
        self.runs: list[Run] = []
        self._is_hard = False

    def change_limits(self, change: Callable[[AnyProblem], AnyProblem]) -> None:
        """Apply this change to the limits of every later trial."""
        self._changes.append(change)
        self._known.clear()

    def case_at(self, positions: Indices, levels: Indices) -> Case:
        """Return the case with its taps and banks at these positions, and its stepped devices at these levels."""
        case = self._case
        if len(positions):
            case = case.changed(change_to(case.grid, self._group_of_tap, positions))
        return self.steps.applied(case, levels) if self.steps else case

    def welfare(self, positions: Indices, near: Trial | None = None, levels: Indices | None = None) -> Trial:
        """Solve for the most welfare, starting from the trial `near`. Without `levels`, all powers are continuous."""
        is_far = len(positions) > MANY_TAPS or levels is not None
        return self._trial(positions, levels, False, near.memory if near else None, is_far)

    def first(self, positions: Indices) -> Trial:
        """Solve for the most welfare from the grid's last solve. A failure is not remembered, so it can be retried."""
        trial = self._trial(positions, None, False, self._memory, self.steps is not None)
        if trial.score == -np.inf:
            self._known.clear()
        return trial

    def violation(self, positions: Indices, _near: Trial | None = None, levels: Indices | None = None) -> Trial:
        """Solve for the least violation. The score is 0 if the limits can be kept."""
        return self._trial(positions, levels, True, None)

    def priced(self, trial: Trial) -> list[Priced]:
        """Return the solution of each period of a trial, or nothing if it has failed."""
        if trial.score == -np.inf:
            return []
        case, whole = self.case_at(trial.positions, trial.levels), trial.run.solution
        solutions = Periods(case).stack.split(whole) if case.grid.horizon else [whole]
        return [Priced(one, own, 1 / len(case.periods)) for one, own in zip(case.periods, solutions, strict=False)]

    def _may_retry(self, positions: Indices) -> bool:
        """Tell whether a failed run for welfare should be retried from a point that keeps the limits.

        A failure is normally taken to mean that the limits cannot be kept. That ends once a run has failed at positions
        where they can.
        """
        known = self._known.get((positions.tobytes(), self._continuous.tobytes(), True))
        self._is_hard = self._is_hard or (known is not None and known.score == 0)
        return self._is_hard

    def _trial(
        self, positions: Indices, levels: Indices | None, of_violation: bool, warm: Memory | None, is_far: bool = False
    ) -> Trial:
        """Solve at these positions and levels for the most welfare or the least violation, unless that is cached."""
        levels = self._continuous if levels is None else levels
        if (key := (positions.tobytes(), levels.tobytes(), of_violation)) in self._known:
            return self._known[key]
        case = self.case_at(positions, levels)
        periods = Periods(case) if case.grid.horizon else None
        problem = padded(periods.problem(periods.reachable(), periods.none_blocked()) if periods else case.problem)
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
        has_failed = run.stop is not Stop.CONVERGED and not of_violation
        if has_failed and (levels is not self._continuous or self._may_retry(positions)):
            least = self.violation(positions, None, levels)
            run = retry(driver, problem, least.run.solution) if least.score == 0 else run
        score, slopes = -np.inf, np.zeros(len(positions))
        if run.stop is Stop.CONVERGED:
            score = (
                -_violation(problem, run)
                if of_violation
                else run.history[-1].welfare * case.base_kva / len(case.periods)
            )
            slopes = self._slopes(case, positions, periods.stack.split(run.solution) if periods else [run.solution])
        is_optimum = run.stop is Stop.CONVERGED and not of_violation
        memory = Memory(joined_nodes(problem), driver.pattern, run.solution if is_optimum else None)
        self._memory = self._memory or memory
        is_rounded = self.steps is not None and levels is self._continuous
        posed = (case, periods) if is_rounded else (self._case, None)  # only a rounding needs them, and they are large
        self._known[key] = Trial(positions, levels, score, slopes, run, memory, *posed)
        return self._known[key]

    def _slopes(self, case: Case, positions: Indices, solutions: list[Solution]) -> Floats:
        """Return what a step up of each choice gains, as a mean over the periods."""
        slopes, each, banks = (
            np.zeros(len(positions)),
            list(zip(case.periods, solutions, strict=False)),
            case.grid.banks,
        )
        if len(by_tap := positions[self._group_of_tap]):
            np.add.at(slopes, self._group_of_tap, np.mean([one.tap_slopes(by_tap, own) for one, own in each], axis=0))
        if banks:
            slopes[-len(banks) :] = np.mean([one.bank_slopes(own) for one, own in each], axis=0)
        return slopes


class TrialsOf(Protocol):
    """Sets up the trials of a case, given the choice that sets each tap. A case may be one `period` of a horizon."""

    def __call__(self, case: Case, of_tap: Indices, /, period: int | None = None) -> Trials: ...


def _violation(problem: AnyProblem, run: Run) -> float:
    """Return the sum of the squares of a run's weighted violations."""
    excess = excesses(problem, run.solution)
    return float((ranked(problem, excess)[excess > NO_VIOLATION] ** 2).sum())
