"""The periods and the stores' ledgers as one problem, and its solution period by period."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.network import Network
from opfd.grid.store_ranges import durations_s, ledgers_of
from opfd.grid.unbalanced.feeder import Feeder
from opfd.grid.unit_scales import OnBase
from opfd.solver.ledgers import KEPT, ledger_problem, paired
from opfd.solver.problem import (
    HIGH,
    LOW,
    P_MAX,
    P_MIN,
    Q_MAX,
    Q_MIN,
    WEIGHT,
    AnyProblem,
    P,
    Q,
    Solution,
    count_nodes,
    split_prices,
)
from opfd.solver.stacks import stacked

REACHED = 1e-6  # of a capacity: a store that comes so near to a limit can keep it
ROOM = 2e-5  # of a capacity: one that cannot is asked for this much less than it can reach

_INTO_P_OR_Q = np.array([(-1.0, 0.0, 0.0), (0.0, 0.0, -1.0)])


class Plan(NamedTuple):
    """A schedule that a later one can start from."""

    periods: list[Solution]
    ledgers: Solution | None
    shut: Flags
    ends_s: Floats  # of each period, in seconds since 1970; NaN if nothing says


class Periods:
    """The objective is the sum of the periods' welfare, that of the first by what is left of it."""

    def __init__(self, network: Network | Feeder, grids: Sequence[OnBase]) -> None:
        assert network.horizon is not None
        seconds, stores = durations_s(network), network.devices.stores
        self.count, self._share = len(grids), float(seconds[0] / network.horizon.step_s)
        self._ends_s = network.horizon.now_s + seconds.cumsum()
        parts = [_weighted(grids[0].problem, self._share), *(grid.problem for grid in grids[1:])]
        self.ledgers, rows = None, np.zeros(0, np.int64) if stores is None else stores.row
        self._order = _side_by_side(parts[0], rows)
        if stores is not None:
            ledgers = ledgers_of(network, np.stack([one.p_range[rows] for one in parts]), grids[0].base_kva)
            self.ledgers = ledgers.in_order(self._order)
            parts.append(ledger_problem(parts[0], self.ledgers))
        self.stack = stack = stacked(parts)
        self.units = stack.first_unit[: self.count, None] + rows[self._order]  # the stores' own
        self.of_ledgers = slice(stack.first_unit[self.count], None)  # and those of the ledgers
        pair, side = np.divmod(np.arange(len(rows)), 2)
        terminals = stack.first_node[self.count] + (len(rows) + 1) // 2 * np.arange(self.count)[:, None] + pair
        self._problem = stack.problem._replace(
            link_unit=np.r_[stack.problem.link_unit, self.units.ravel()],
            link_node=np.r_[stack.problem.link_node, terminals.ravel()],
            link_factor=np.r_[stack.problem.link_factor, np.tile(_INTO_P_OR_Q[side], (self.count, 1))],
        )

    def all_open(self) -> Flags:
        return np.zeros((KEPT, *self.units.shape), np.bool_)

    def reachable(self) -> Floats:
        """The stores' floors, as far as their own power goes."""
        if self.ledgers is None:
            return np.zeros(self.units.shape)
        least, most, capacity = self.ledgers.least, self.ledgers.reach()[1], self.ledgers.capacity
        return np.where(least > most + REACHED * capacity, most - ROOM * capacity, np.minimum(least, most))

    def falls_short(self) -> bool:
        """Whether some store's own power cannot bring it to a floor."""
        ledgers = self.ledgers
        return bool(ledgers and (self.reachable() < ledgers.least - REACHED * ledgers.capacity).any())

    def problem(self, least: Floats, shut: Flags) -> AnyProblem:
        return self.with_ranges(self._problem, self.ledgers.ranges(least, shut)) if self.ledgers else self._problem

    def with_ranges(self, problem: AnyProblem, of_ledgers: Floats) -> AnyProblem:
        ranges = np.stack((problem.p_range, problem.q_range))
        for end in (LOW, HIGH):
            ranges[:, self.of_ledgers, end] = paired(of_ledgers[..., end]).T
        return problem._replace(p_range=ranges[P], q_range=ranges[Q])

    def costing(self, problem: AnyProblem, linear: Floats, square: Floats) -> AnyProblem:
        """With no welfare but these costs of the ledgers' units, by kind, period and store."""
        cost, fair = np.zeros((2, len(problem.fair), 3)), problem.fair.copy()
        cost[:, self.of_ledgers, 1:], fair[:, WEIGHT] = np.stack((paired(linear), paired(square))).T, 0.0
        return problem._replace(p_cost=cost[P], q_cost=cost[Q], fair=fair)

    def _by_store(self, by_pair: Floats, kinds: int) -> Floats:
        return by_pair.reshape(kinds, self.count, -1)[..., : len(self._order)]

    def ledger_powers(self, solution: Solution) -> Floats:
        """By kind of unit, period and store."""
        return self._by_store(solution.power[self.of_ledgers], 4)

    def ledger_prices(self, solution: Solution) -> Floats:
        """Of the terminals and of the contents."""
        return self._by_store(solution.node_price[self.stack.first_node[self.count] :], 2)

    def energy_prices(self, solution: Solution) -> Floats:
        """Of the least and of the most that each store may hold, with the stores in the devices' order."""
        prices = split_prices(self._problem, solution.limit_price).unit[self.of_ledgers]
        ends = [self._by_store(prices[:, columns], 4)[KEPT] for columns in ((P_MIN, Q_MIN), (P_MAX, Q_MAX))]
        return np.stack(ends, axis=-1)[:, self._order.argsort()]

    def unit_near(self, row: int) -> int:
        """A store's unit in the first period, for a node or a unit of the ledgers."""
        return int(self.units[0, 2 * (row % ((len(self._order) + 1) // 2))])

    def split(self, solution: Solution) -> list[Solution]:
        """With the prices of each period's own welfare."""
        first, *later = self.stack.split(solution)[: self.count]
        return [_priced(first, 1 / self._share), *later]

    def plan(self, solution: Solution, shut: Flags) -> Plan:
        ledgers = self.stack.split(solution)[-1] if self.ledgers else None
        return Plan(self.split(solution), ledgers, shut, self._ends_s)

    def moved_on(self, plan: Plan) -> tuple[Solution | None, Flags]:
        """A start from the plan's periods at the same times, and from its last beyond those. None if it is not of this
        grid."""
        middles = self._ends_s - np.diff(self._ends_s, prepend=self._ends_s[0]) / 2 - 1e-3
        then = plan.ends_s.searchsorted(middles) if np.isfinite(plan.ends_s[0] + middles[0]) else np.arange(self.count)
        then = then.clip(max=len(plan.periods) - 1)
        if plan.shut.shape[2] != self.units.shape[1]:
            return None, self.all_open()
        parts = [_priced(plan.periods[then[0]], self._share), *(plan.periods[t] for t in then[1:].tolist())]
        if self.ledgers is None:
            return self.stack.join(parts), self.all_open()
        return self.stack.join([*parts, self._ledgers_at(plan, then)]), plan.shut[:, then] & self.ledgers.is_two_way

    def _ledgers_at(self, plan: Plan, then: Indices) -> Solution:
        assert plan.ledgers is not None
        assert self.ledgers is not None

        def taken(values: Floats, kinds: int) -> Floats:
            return values.reshape(kinds, len(plan.periods), -1)[:, then].reshape(-1, *values.shape[1:])

        old = plan.ledgers
        of_bands, of_units = np.split(old.limit_price, [len(old.limit_price) - 5 * len(old.power)])
        limit_price = np.r_[taken(of_bands, 2), taken(of_units, 4)]
        new = Solution(taken(old.vm, 2), taken(old.va, 2), taken(old.power, 4), taken(old.node_price, 2), limit_price)
        power = self._by_store(new.power, 4)
        held = -(self.ledgers.factors * power[:KEPT]).sum(axis=0).cumsum(axis=0)
        power[KEPT] = held.clip(self.reachable(), self.ledgers.full)
        return new


def _side_by_side(problem: AnyProblem, units: Indices) -> Indices:
    """An order of these units in which neighbours are near each other in the grid, so that a pair adds little fill."""
    if len(units) <= 2:
        return np.arange(len(units))
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import depth_first_order

    count, roots = count_nodes(problem), problem.unit_node[problem.is_source]
    ends = np.r_[problem.ends, np.c_[roots, np.full(len(roots), count)]]
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), (count + 1, count + 1)).tocsr()
    rank = np.zeros(count + 1)
    walk = depth_first_order(graph, count, directed=False, return_predecessors=False)
    rank[walk] = np.arange(len(walk))
    return rank[problem.unit_node[units]].argsort(kind="stable")


def _weighted(problem: AnyProblem, weight: float) -> AnyProblem:
    fair = problem.fair.copy()
    fair[:, WEIGHT] *= weight
    return problem._replace(p_cost=problem.p_cost * weight, q_cost=problem.q_cost * weight, fair=fair)


def _priced(solution: Solution, by: float) -> Solution:
    return solution._replace(node_price=solution.node_price * by, limit_price=solution.limit_price * by)
