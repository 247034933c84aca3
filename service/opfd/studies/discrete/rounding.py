"""Rounds one period of a continuous optimum to output steps that keep the limits.

Each device first takes the step that suits it best at the optimum's prices. The slopes of the near limits then guide
moves and exchanges, and a power flow corrects them, until the steps no longer change. All that is not stepped stays as
it is in the optimum.
"""

from collections.abc import Callable

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.solver.newton.ordering import Pattern
from opfd.solver.power_flow import PowerFlow
from opfd.solver.problem import P, Q, Solution
from opfd.solver.slopes import Slopes
from opfd.studies.discrete.exchanges import Exchanges
from opfd.studies.discrete.step_values import Stepped
from opfd.studies.relaxation import VOLTAGE_WEIGHT, excesses, limit_sizes, ranked

ROUNDING = 1e-8  # the excess that rounding errors may give a limit
BINDING = 1e-4  # a limit of the optimum counts as binding within this distance
LEAST_PRICE_SHARE = 1e-3  # and only if its price is at least this share of the highest
MOST_BINDING = 300  # the most binding limits whose slopes are taken, those with the highest prices first
NEW_LIMITS = 16  # each round adds this many of the worst broken limits, and as many from all over the grid
MOST_ROUNDS = 14
EXCHANGE_ROUNDS = 3  # exchanges are tried in this many rounds; after them, a broken limit gets a growing margin
# Each of those rounds tries this many exchanges, divided by the number of devices. With hundreds of devices, single
# moves leave little to gain.
EXCHANGE_WORK = 20_000
# In the measurement loop, a change of steps that no limit needs must leave this share of a flow limit unused, or a
# tenth of it in pu of voltage. Otherwise noise would soon take the step back.
LOOP_HEADROOM = 0.002 * VOLTAGE_WEIGHT


class Rounding:
    """The rounding of one period."""

    def __init__(self, stepped: Stepped, pattern: Pattern, optimum: Solution, allowed: Floats) -> None:
        """Take the slopes at the optimum. `allowed` is the excess that each limit may have."""
        self._problem, self._units, self._optimum = stepped.problem, stepped.units, optimum
        problem, self._all = self._problem, np.arange(len(stepped.units))
        self._powers = np.stack(stepped.with_same_q(optimum), axis=-1)
        self._promise = stepped.gains(optimum, *np.moveaxis(self._powers, -1, 0))
        self._weights, self._sizes = ranked(problem, np.ones(len(allowed))), limit_sizes(problem, optimum)
        self._limits, self._uses = np.zeros(0, np.int64), np.zeros((0, *stepped.p.shape))
        self._flow = PowerFlow(problem, pattern, optimum)
        self._allowed = np.fmax(allowed, excesses(problem, self._flow.solve(optimum.power).solution)) + ROUNDING
        excess, prices = excesses(problem, optimum), optimum.limit_price * self._sizes / self._weights
        is_near = excess - allowed > -BINDING
        binding = (is_near & (prices > LEAST_PRICE_SHARE * prices.max(where=is_near, initial=0))).nonzero()[0]
        self._add(binding[(-prices[binding]).argsort(kind="stable")[:MOST_BINDING]], excess)
        self._gains = self._promise + np.tensordot(prices[self._limits], self._uses, 1)

    def levels(self, costs: Floats, present: Indices | None, has_time: Callable[[], bool]) -> Indices:
        """Return the best levels that keep the limits, or else the last that were tried.

        `costs` is the cost of taking each level, which is infinite if it is not offered. The search starts from the
        `present` levels if there are any, and then makes no change that uses up a limit's last headroom.
        """
        gains, promise = self._gains - costs, self._promise - costs
        levels = promise.argmax(axis=1) if present is None else present
        best, best_gain, allowed, margins = None, -np.inf, self._allowed, np.zeros(len(self._allowed))
        for count in range(MOST_ROUNDS):
            if (excess := self._excess_at(levels)) is None:
                break
            if count == 0 and present is not None and (excess <= allowed).all():
                allowed = np.maximum(allowed - LOOP_HEADROOM / self._weights, excess + ROUNDING).clip(max=allowed)
            over = np.nan_to_num((excess - allowed) * self._weights, nan=-np.inf)
            if (over <= 0).all() and (gain := gains[self._all, levels].sum()) > best_gain:
                best, best_gain = levels, gain
            if not has_time() or (count > EXCHANGE_ROUNDS and best is levels):
                break
            if count or not (over[self._limits] > 0).any():
                self._add(self._newly_broken(over), excess)
            if count >= EXCHANGE_ROUNDS:
                margins[self._limits] += over[self._limits].clip(min=0) * (count - EXCHANGE_ROUNDS) / 2
            bounds = self._uses[:, self._all, levels].sum(axis=1) - (over + margins)[self._limits]
            exchanges = EXCHANGE_WORK // len(levels) if count < EXCHANGE_ROUNDS else 0
            tried, levels = levels, Exchanges(gains, self._uses, bounds).improved(levels, promise, exchanges)
            if np.array_equal(tried, levels) and (best is not None or count > EXCHANGE_ROUNDS):
                break
        return levels if best is None else best

    def _excess_at(self, levels: Indices) -> Floats | None:
        """Return the limits' excesses in the power flow at these levels, or None if there is no power flow."""
        power = self._optimum.power.copy()
        power[self._units] = self._powers[self._all, levels]
        flow = self._flow.solve(power)
        return excesses(self._problem, flow.solution) if flow.converged else None

    def _newly_broken(self, over: Floats) -> Indices:
        """Choose some of the broken limits that have no slopes yet. Neighbouring limits have much the same slopes."""
        broken = np.setdiff1d((over > 0).nonzero()[0], self._limits)
        worst = broken[(-over[broken]).argsort(kind="stable")[:NEW_LIMITS]]
        return np.union1d(worst, broken[:: len(broken) // NEW_LIMITS + 1])

    def _add(self, limits: Indices, excess: Floats) -> None:
        """Add how much of these limits each level uses, from their slopes at the last power flow."""
        if not len(limits):
            return
        slopes, factors = Slopes(self._flow), (self._weights / self._sizes)[limits, None]
        prices, moves = slopes.prices(limits, excess[limits]), self._powers - self._optimum.power[self._units, None]
        by_p, by_q = (factors * slopes.by_setpoint(prices, self._units, kva) for kva in (1, 1j))
        uses = by_p[..., None] * moves[..., P] + by_q[..., None] * moves[..., Q]
        self._limits, self._uses = np.append(self._limits, limits), np.concatenate((self._uses, uses))
