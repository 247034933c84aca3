"""The negative of each unit's welfare (5.52), in multiples of a typical marginal cost."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from opfd.arrays import Floats
from opfd.solver.line_end.variables import Variables
from opfd.solver.problem import ALPHA, OFFSET, WEIGHT, P, Q


class Costs(NamedTuple):
    """Each unit's cost at one point, with its first and second derivatives."""

    value: Floats  # (k,) without a constant term, which at a large α would swamp every change
    slope: Floats  # (k, 2) by p and q
    curve: Floats  # (k, 2)


class Cost:
    """The units' cost function. It is divided by `unit`, the weighted geometric mean of their first marginal costs."""

    def __init__(self, at: Variables, start: Floats) -> None:
        problem = at.problem
        self._at, self._fair = at, np.flatnonzero(problem.fair[:, WEIGHT])
        coefficients = np.stack((problem.p_cost.T, problem.q_cost.T), axis=-1)
        self._polynomials = [polyder(coefficients, order) for order in range(3)]
        self.unit = 1.0
        marginal, sizes = self.marginal(start), at.unit_size
        if (priced := (marginal > 0) & (sizes > 0)).any():
            self.unit = float(np.exp(np.average(np.log(marginal[priced]), weights=sizes[priced])))

    def at(self, x: Floats) -> Costs:
        power, fair = x[self._at.power], self._fair
        value, slope, curve = np.array([polyval(power, terms, tensor=False) for terms in self._polynomials])
        utility, utility_slope, utility_curve = self._utility(power[fair, P])
        value[fair, P] -= utility
        slope[fair, P] -= utility_slope
        curve[fair, P] -= utility_curve
        return Costs((value[:, P] + value[:, Q]) / self.unit, slope / self.unit, curve / self.unit)

    def _utility(self, p: Floats) -> tuple[Floats, Floats, Floats]:
        """Return weight · s · (offset + p / s)^(1−α) / (1 − α), a logarithm at α = 1, and its two derivatives."""
        problem = self._at.problem
        s = problem.s_max[self._fair]
        weight, offset, alpha = (problem.fair[self._fair, column] for column in (WEIGHT, OFFSET, ALPHA))
        share = offset + p / s
        level = np.where(alpha == 1, np.log(share), share ** (1 - alpha) / (1 - alpha))
        slope = weight * share**-alpha
        return weight * s * level, slope, np.where(alpha == 0, 0.0, -alpha * slope / (s * share))

    def marginal(self, x: Floats) -> Floats:
        """Return the size of each unit's marginal cost near x. A p or q that cannot move does not count."""
        (_, slope, curve), extent = self.at(x), self._at.unit_extent
        scale: Floats = abs(slope).sum(axis=1, where=extent > 0) + abs(curve[:, Q]) * extent[:, Q] / 4
        return scale

    def welfare(self, x: Floats) -> float:
        """Return the total welfare at x, in the problem's own units."""
        at_zero = self._utility(np.zeros(len(self._fair)))[0]
        return float(-self.unit * self.at(x).value.sum() - at_zero.sum())
