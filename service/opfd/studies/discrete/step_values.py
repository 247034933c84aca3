"""What each output step of each device is worth at the prices of one solution, in the problem's own units."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.grid.inverters import Behaviour
from opfd.solver.problem import HIGH, LOW, AnyProblem, P, Q, Solution

CAPPED = 1e-5  # in pu: a device whose P is this far below its fixed value is held back by one of its curves


class Stepped(NamedTuple):
    """Some stepped devices as units of a problem. The tables have a row for each device and a column for each level."""

    problem: AnyProblem
    units: Indices
    p: Floats
    behaviours: list[Behaviour]

    def at_best(self, point: Solution, with_welfare: bool) -> Floats:
        """Return what each level adds to the point's Lagrangian, if the device takes the Q that suits the prices."""
        p, low, high = self._reach(point)
        costs = np.pad(self.problem.q_cost[self.units], ((0, 0), (0, 1))) * with_welfare
        price = point.node_price[self.problem.unit_node[self.units], Q] - costs[:, 1]
        q = np.nan_to_num(price / (2 * costs[:, 2].clip(min=1e-30)))[:, None].clip(low, high)
        return self.gains(point, p, q, with_welfare)

    def with_same_q(self, point: Solution) -> tuple[Floats, Floats]:
        """Return each level's P, and the Q nearest to the point's own that the device can have with it."""
        p, low, high = self._reach(point)
        return p, point.power[self.units, Q, None].clip(low, high)

    def gains(self, point: Solution, p: Floats, q: Floats, with_welfare: bool = True) -> Floats:
        """Return what these powers add to the point's Lagrangian: the devices' welfare, and the power at its price."""
        own_p, own_q = point.power[self.units].T[..., None]
        price_p, price_q = point.node_price[self.problem.unit_node[self.units]].T[..., None]
        gains: Floats = price_p * (p - own_p) + price_q * (q - own_q)
        return gains + self._welfare(p, q) - self._welfare(own_p, own_q) if with_welfare else gains

    def _welfare(self, p: Floats, q: Floats) -> Floats:
        """Return the devices' own welfare, as `solver/problem.py` defines it."""
        problem, units = self.problem, self.units
        (weight, offset, alpha), rating = problem.fair[units].T[..., None], problem.s_max[units, None]
        log = np.log1p(p / (rating * offset))
        utility = np.where(alpha == 1, log, offset ** (1 - alpha) * np.expm1((1 - alpha) * log) / (1 - alpha))
        welfare: Floats = np.where(weight != 0, weight * rating * utility, 0.0)
        for power, costs in ((p, problem.p_cost), (q, problem.q_cost)):
            welfare = welfare - (costs[units, None] * power[..., None] ** np.arange(costs.shape[1])).sum(axis=2)
        return welfare

    def _reach(self, point: Solution) -> tuple[Floats, Floats, Floats]:
        """Return each level's P and its range of Q. A curve of the voltage is taken at the point's voltage."""
        problem, units = self.problem, self.units
        own, (least, most), rating = point.power[units], problem.p_range[units].T, problem.s_max[units, None]
        p = np.minimum(self.p, np.where((least == most) & (own[:, P] < most - CAPPED), own[:, P], np.inf)[:, None])
        circle = np.sqrt((rating**2 - p**2).clip(min=0))
        low = np.maximum(problem.q_range[units, LOW, None], -circle)
        high = np.minimum(problem.q_range[units, HIGH, None], circle)
        first, count = problem.cut_start[units], np.diff(problem.cut_start)[units]
        for number in range(count.max()):
            rows = (count > number).nonzero()[0]
            a, b, c = problem.cuts[first[rows] + number].T[..., None]
            low[rows] = np.where(b < 0, np.maximum(low[rows], (c - a * p[rows]) / b), low[rows])
            high[rows] = np.where(b > 0, np.minimum(high[rows], (c - a * p[rows]) / b), high[rows])
        for row, one in enumerate(self.behaviours):
            if one.watt_var and rating[row] < np.inf:
                low[row] = high[row] = rating[row] * np.interp(p[row] / rating[row], *np.array(one.watt_var).T)
            elif one.volt_var:
                low[row] = high[row] = own[row, Q]
        return p, np.minimum(low, high), high
