"""The solve of a grid at one set of tap positions, with no diagnosis."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.grid.network import Network
from opfd.grid.unbalanced.feeder import Feeder
from opfd.solver.answer import Memory, Purpose, Run
from opfd.solver.driver import Driver, recall
from opfd.solver.problem import AnyProblem, Solution, joined_nodes
from opfd.solver.settings import Clock, Settings
from opfd.solver.subproblem import Stop
from opfd.studies.busbars import padded
from opfd.studies.diagnosis import retry
from opfd.studies.optimum import attempt
from opfd.studies.relaxation import NO_VIOLATION, excesses, ranked
from opfd.studies.taps.slopes import feeder_slopes, network_slopes

MANY, THEIR_BARRIER = 12, 1e-3  # a step of more taps than this changes many limits, so its warm start begins at this μ


class Trial(NamedTuple):
    positions: Indices
    score: float  # the welfare, or less the sum of the squared violations; −inf if the run has failed
    slopes: Floats  # of the welfare; for a violation, only their signs and proportions count
    run: Run
    memory: Memory


class Posed(NamedTuple):
    """A grid at some positions, always on the same base."""

    problem: AnyProblem
    worth: float  # the welfare for one of the problem's own
    slopes: Callable[[Solution], Floats]


def posed(grid: Network | Feeder, per_unit: Any, positions: Indices) -> Posed:
    slopes: Any = network_slopes if isinstance(grid, Network) else feeder_slopes
    return Posed(per_unit.problem, per_unit.base_kva, partial(slopes, grid, per_unit, positions))


class Trials:
    def __init__(
        self, pose: Callable[[Indices], Posed], settings: Settings, clock: Clock, memory: Memory | None
    ) -> None:
        self._pose, self._settings, self.clock, self._memory = pose, settings, clock, memory
        self._mends: list[Callable[[AnyProblem], AnyProblem]] = []
        self._known: dict[tuple[bytes, bool], Trial] = {}
        self.runs: list[Run] = []
        self._is_hard = False

    def mend(self, change: Callable[[AnyProblem], AnyProblem]) -> None:
        """Every later trial has its limits changed so."""
        self._mends.append(change)
        self._known.clear()

    def welfare(self, positions: Indices, near: Trial | None = None) -> Trial:
        """`near` is a trial to start from."""
        return self._trial(positions, False, near.memory if near else None, len(positions) > MANY)

    def first(self, positions: Indices) -> Trial:
        """From the last solve of this grid. A failure is not remembered, since it may deserve a retry."""
        trial = self._trial(positions, False, self._memory)
        if trial.score == -np.inf:
            self._known.clear()
        return trial

    def violation(self, positions: Indices, _near: Trial | None = None) -> Trial:
        """Its score is 0 if the limits can be kept."""
        return self._trial(positions, True, None)

    def _may_retry(self, positions: Indices) -> bool:
        """Once a first run has failed where the limits can be kept, no such failure is taken to mean they cannot."""
        known = self._known.get((positions.tobytes(), True))
        self._is_hard = self._is_hard or (known is not None and known.score == 0)
        return self._is_hard

    def _trial(self, positions: Indices, of_violation: bool, warm: Memory | None, is_far: bool = False) -> Trial:
        if (key := (positions.tobytes(), of_violation)) in self._known:
            return self._known[key]
        grid = self._pose(positions)
        problem = padded(grid.problem)
        for change in self._mends:
            problem = change(problem)
        pattern, start = recall(problem, warm or self._memory)
        assert pattern is not None
        driver = Driver(problem, pattern, self._settings._replace(far_barrier=THEIR_BARRIER * is_far), self.clock)
        driver.runs = self.runs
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
            score = -_violation(problem, run) if of_violation else run.history[-1].welfare * grid.worth
            slopes = grid.slopes(run.solution)
        is_optimum = run.stop is Stop.CONVERGED and not of_violation
        memory = Memory(joined_nodes(problem), pattern, run.solution if is_optimum else None)
        self._memory = self._memory or memory
        self._known[key] = Trial(positions, score, slopes, run, memory)
        return self._known[key]


def _violation(problem: AnyProblem, run: Run) -> float:
    excess = excesses(problem, run.solution)
    return float((ranked(problem, excess)[excess > NO_VIOLATION] ** 2).sum())
