"""Step 1 of the method of multipliers (5.60) on the published variables, and the test for an optimum."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.solver.line_end.newton import Aim, Lagrangian
from opfd.solver.line_end.variables import rounding_in
from opfd.solver.problem import Problem, Solution
from opfd.solver.settings import Clock, Settings
from opfd.solver.subproblem import Accuracy, Maximum, Place, Stop, Worst

# A subproblem counts as solved once its error is below this multiple of μ. The printed method solves it exactly.
INNER_TOLERANCE = 10.0
# The errors are measured against a price level, so that a unit with a small price is solved as well as the others. The
# level is PRICE_HEADROOM times the lowest price of a unit, kept between LEAST_PRICE_LEVEL and 1.
PRICE_HEADROOM, LEAST_PRICE_LEVEL = 10.0, 1e-5
PRICE_RESOLUTION = 100.0  # a price below this multiple of the tolerance, at the price level, counts as zero
CANCELLING = 0.01  # the share of Jᵀy's terms, which mostly cancel, that a gradient is measured against


class Errors(NamedTuple):
    """The errors in the optimality conditions, each relative to the size and the price at its own place."""

    residual: float
    stationarity: Floats  # per direction of Variables.basis
    complementarity: Floats  # per row of h
    price_level: float  # at most 1: the lowest price that some unit's setpoint depends on


class LineEndSubproblem:
    """The subproblem of the method of multipliers, in the formulation with a voltage at each line end."""

    def __init__(self, problem: Problem, settings: Settings, start: Solution | None = None) -> None:
        self._problem, self._settings, self._lagrangian = problem, settings, Lagrangian(problem)
        self._point = self._lagrangian.first_point(settings.barrier_initial, start)
        # The duals of h count as multipliers too: where sources fix every price, λ settles long before the optimum.
        self.multipliers: Floats = np.zeros(len(self._point.y) + len(self._point.z))

    def maximise(self, rho: float, barrier: float, clock: Clock) -> Maximum:
        """Take Newton steps until the subproblem for this ρ and μ is solved, or the run has to stop."""
        aim = Aim(self.multipliers[: len(self._point.y)], self._lagrangian.equalities.size / rho, barrier)
        stop: Stop | None = None
        steps, solved = 0, False
        while stop is None and not solved:
            steps += 1
            moved = self._lagrangian.next_point(self._point, aim)
            self._point = moved or self._point
            errors = self._errors()
            expired = clock.expired_after(1, errors.residual)
            solved = self._inner_error(errors, aim) <= max(INNER_TOLERANCE * barrier, self._settings.tolerance / 10)
            if self._is_optimal(errors):
                stop = Stop.CONVERGED
            elif expired:
                stop = Stop.TIME_LIMIT
            elif not solved and (moved is None or steps >= self._settings.subproblem_steps):
                stop = Stop.STEPS_FAILED
        welfare = self._lagrangian.cost.welfare(self._point.x)
        estimate = np.concatenate((self._point.y, self._point.z))
        return Maximum(stop, estimate, welfare, errors.residual, steps, errors.price_level)

    def _errors(self) -> Errors:
        point, lagrangian = self._point, self._lagrangian
        at, equalities, inequalities = lagrangian.variables, lagrangian.equalities, lagrangian.inequalities
        own = lagrangian.cost.marginal(point.x)
        prices = own + abs(point.y[equalities.balance[self._problem.unit_node]]).sum(axis=1)
        level = max(LEAST_PRICE_LEVEL, (PRICE_HEADROOM * prices).min(where=own * at.unit_size > 0, initial=1.0))

        gradient = point.cost_gradient + point.c_jacobian.T @ point.y - point.h_jacobian.T @ point.z
        terms = abs(point.cost_gradient) + CANCELLING * (abs(point.c_jacobian.T) @ abs(point.y))
        terms += abs(point.h_jacobian.T) @ point.z
        left = abs(at.basis.T @ gradient) - abs(at.basis.T) @ rounding_in(point.hessian, point.x)
        return Errors(
            residual=self._largest(point.c),
            stationarity=np.maximum(left, 0) / (level + abs(at.basis.T) @ terms),
            complementarity=(point.h - 2 * inequalities.least) * point.z / (inequalities.weight * level),
            price_level=float(level),
        )

    def _largest(self, c: Floats) -> float:
        """Return the largest entry of c beyond its rounding noise, relative to its row's size."""
        return float(((abs(c) - self._point.noise) / self._lagrangian.equalities.size).max(initial=0.0))

    def _inner_error(self, errors: Errors, aim: Aim) -> float:
        """Return how far the iterate is from solving the present subproblem."""
        missed = self._largest(self._point.c - aim.give * (self._point.y - aim.multipliers))
        off_centre = errors.complementarity.max(initial=0.0) * errors.price_level - aim.barrier
        return float(max(missed, errors.stationarity.max(initial=0.0), off_centre))

    def _is_optimal(self, errors: Errors) -> bool:
        """Tell whether the iterate meets the optimality conditions within the tolerances.

        The residual is held to a tenth of its tolerance, because a node's mismatch at its own voltage adds up the
        residuals of all its line ends.
        """
        worst = max(errors.stationarity.max(initial=0.0), errors.complementarity.max(initial=0.0))
        return errors.residual <= self._settings.feasibility_tolerance / 10 and bool(worst <= self._settings.tolerance)

    def outcome(self) -> tuple[Solution, Accuracy]:
        """Return the iterate as a solution, with its remaining errors."""
        point, lagrangian, errors = self._point, self._lagrangian, self._errors()
        at, equalities, inequalities = lagrangian.variables, lagrangian.equalities, lagrangian.inequalities
        unit = lagrangian.cost.unit
        node_price, limit_price = unit * point.y[equalities.balance], unit * inequalities.prices(point.z)
        apart = abs(point.c[equalities.consistency] / equalities.coupling).max(axis=(0, 2))
        owners = self._owners()
        variables = point.x[np.column_stack((at.vm, at.va))]
        return Solution(variables, point.x[at.power], node_price, limit_price), Accuracy(
            stationarity=_worst(errors.stationarity, [owners[place] for place in at.owner.tolist()]),
            complementarity=_worst(errors.complementarity, inequalities.owners),
            voltage_consistency=_worst(apart, [(Place.BRANCH, branch) for branch in range(len(apart))]),
            least_price=PRICE_RESOLUTION * self._settings.tolerance * unit * errors.price_level,
        )

    def _owners(self) -> dict[int, tuple[Place, int]]:
        """Return the element that each variable belongs to."""
        at = self._lagrangian.variables
        tables = (Place.NODE, at.vm), (Place.NODE, at.va), (Place.BRANCH, at.end_vm), (Place.BRANCH, at.end_va)
        owners = {
            int(place): (kind, index[0])
            for kind, places in (*tables, (Place.UNIT, at.power))
            for index, place in np.ndenumerate(places)
        }
        for slacks, limited in ((at.flow_slack, at.limited_flow), (at.angle_slack, at.limited_angle)):
            owners |= {int(s): (Place.BRANCH, int(k)) for s, k in zip(slacks, limited.nonzero()[0], strict=True)}
        return owners


def _worst(values: Floats, owners: list[tuple[Place, int]]) -> Worst:
    if not len(values):
        return Worst(0.0)
    place, row = owners[int(values.argmax())]
    return Worst(float(values.max()), place, int(row))
