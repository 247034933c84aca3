"""The subproblem of the default formulation, which has two variables for each node and compiled Newton steps.

The line ends have no voltages of their own, because the bus voltages are substituted for them.
"""

import math
import sys

import numpy as np

from opfd.solver.limits import CUT, count_limits, locate_limit
from opfd.solver.network_models import build_model
from opfd.solver.newton import solutions
from opfd.solver.newton import steps as newton
from opfd.solver.newton.model import WELFARE
from opfd.solver.newton.ordering import Pattern, steps_between_polls
from opfd.solver.newton.residuals import LEAST_PRICE_LEVEL
from opfd.solver.newton.start import begin
from opfd.solver.problem import AnyProblem, Problem, Solution, count_nodes
from opfd.solver.settings import Clock, Settings
from opfd.solver.subproblem import Accuracy, Maximum, Place, Stop, Worst

# In a least-violation run, the penalty on the limits that may be broken is the objective. It must stay far below the
# penalty on the constraints that have to hold, so it is this share of ρ, up to this largest value.
ELASTIC_RHO_SHARE, ELASTIC_RHO_LARGEST = 1e-3, 1e5

NEARLY_SOLVED = 1e-2  # the steps can count as cycling only once the subproblem's error is below this
SAME_ERROR = 1e-4  # two errors with at most this relative difference count as a repetition
PRICE_RESOLUTION = 100.0  # a price below this many times the tolerance cannot be told from zero

# How each verdict of the Newton steps ends the run. After a solved subproblem, the run goes on.
_STOPS = {newton.SOLVED: None, newton.OPTIMAL: Stop.CONVERGED, newton.FAILED: Stop.STEPS_FAILED}


class BusSubproblem:
    """The `Subproblem` of a balanced or an unbalanced grid. It holds the compiled model, and with it the iterate."""

    __slots__ = (
        "_elastic_rho",
        "_model",
        "_price_level",
        "_problem",
        "_settings",
        "_steps_between_polls",
        "multipliers",
    )

    def __init__(
        self,
        problem: AnyProblem,
        pattern: Pattern,
        settings: Settings,
        goal: int = WELFARE,
        start: Solution | None = None,
    ) -> None:
        self._problem, self._settings = problem, settings
        self._price_level, self._elastic_rho = 1.0, math.inf
        self._model = model = build_model(problem, pattern, goal)
        self._steps_between_polls = steps_between_polls(pattern)
        self.multipliers = np.empty(len(model.estimate))
        if start is not None:
            solutions.restore(model, start)
        tolerances = settings.tolerance, settings.feasibility_tolerance
        begin(model, self.multipliers, settings.barrier_initial, *tolerances, settings.stride)

    def maximise(self, rho: float, barrier: float, clock: Clock) -> Maximum:
        """Take Newton steps until the subproblem is solved or the run must stop, reading the clock between batches."""
        rho, barrier = float(rho), float(barrier)
        elastic_rho = self._elastic_rho = self._next_elastic_rho(rho)
        steps = 0
        errors: list[float] = []
        while True:
            done = steps
            verdict, steps, welfare, residual, price_level = newton.maximise(
                self._model, self.multipliers, rho, elastic_rho, barrier, done, done + self._steps_between_polls
            )
            if not math.isfinite(welfare + residual):
                verdict, welfare, residual = newton.FAILED, -sys.float_info.max, sys.float_info.max
            self._price_level = price_level
            if clock.expired_after(steps - done, residual) and verdict != newton.OPTIMAL:
                stop: Stop | None = Stop.TIME_LIMIT
            elif verdict != newton.UNFINISHED:
                stop = _STOPS[verdict]
            elif steps >= self._settings.subproblem_steps or self._is_cycling(errors):
                stop = Stop.STEPS_FAILED
            else:
                continue
            return Maximum(stop, self._model.estimate, welfare, residual, steps, price_level)

    def _next_elastic_rho(self, rho: float) -> float:
        """Return the penalty on the limits that may be broken, lowered so that no price exceeds `largest_price`."""
        nominal, largest = min(ELASTIC_RHO_SHARE * rho, ELASTIC_RHO_LARGEST), self._settings.largest_price
        if largest == math.inf:
            return nominal
        price = float(np.abs(self.multipliers[: 2 * len(self._model.nodes)]).max())
        return min(nominal, self._elastic_rho * largest / price) if price > 0 else nominal

    def _is_cycling(self, errors: list[float]) -> bool:
        """Record the present error, and tell whether the steps oscillate across a kink in a load's model.

        The sign of that is a small error that repeats one of the last four.
        """
        if isinstance(self._problem, Problem) or self._model.control["goal"][0] != WELFARE:
            return False
        errors.append(last := float(self._model.control["inner_error"][0]))
        return last < NEARLY_SOLVED and any(math.isclose(last, one, rel_tol=SAME_ERROR) for one in errors[-5:-1])

    def outcome(self) -> tuple[Solution, Accuracy]:
        """Return the iterate, with every device inside its capability, and its accuracy."""
        problem, nodes = self._problem, count_nodes(self._problem)
        solution, stationarity, at, complementarity, limit, price, swing = solutions.extract(
            self._model, count_limits(problem)
        )
        return solution, Accuracy(
            stationarity=Worst(stationarity, *((Place.NODE, at) if at < nodes else (Place.UNIT, at - nodes))),
            complementarity=Worst(complementarity, *_owner(problem, limit)),
            least_price=PRICE_RESOLUTION * self._settings.tolerance * price,
            swing=swing,
            prices_resolved=self._price_level > LEAST_PRICE_LEVEL,
        )


def _owner(problem: AnyProblem, limit: int) -> tuple[Place, int]:
    """Return the element that a limit belongs to."""
    kind, row, _ = locate_limit(problem, limit)
    if kind == CUT:
        return Place.UNIT, int(problem.cut_start.searchsorted(row, "right")) - 1
    return (Place.NODE if isinstance(problem, Problem) else Place.PORT, Place.BRANCH, Place.BRANCH, Place.UNIT)[
        kind
    ], row
