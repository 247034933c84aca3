"""Joins the periods and the batteries' ledgers into one problem, and splits its solution by period."""

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.case import Case
from opfd.grid.storage import durations_s, ledgers_of
from opfd.solver.ledgers import KEPT, ledger_problem, paired
from opfd.solver.limits import split_limits
from opfd.solver.problem import HIGH, LOW, P_MAX, P_MIN, Q_MAX, Q_MIN, WEIGHT, AnyProblem, P, Q, Solution, count_nodes
from opfd.solver.stacks import stacked
from opfd.solver.subproblem import Place, Worst
from opfd.studies.outcome import Plan

REACHED = 1e-6  # a battery that comes within this share of its capacity of an energy limit counts as reaching it
# A battery that cannot reach its minimum energy is asked for what it can reach, minus this share of its capacity.
ENERGY_MARGIN = 2e-5

_INTO_P_OR_Q = np.array([(-1.0, 0.0, 0.0), (0.0, 0.0, -1.0)])


class Periods:
    """A case with a horizon as one problem. Its objective is the sum of each period's welfare times its length."""

    def __init__(self, case: Case) -> None:
        grid, cases = case.grid, case.periods
        assert grid.horizon is not None
        seconds, storage = durations_s(grid), grid.devices.storage
        self.count, self._share = len(cases), float(seconds[0] / grid.horizon.step_s)
        self._ends_s = grid.horizon.now_s + seconds.cumsum()
        parts = [_weighted(case.problem, self._share), *(one.problem for one in case.later)]
        self.ledgers, rows = None, np.zeros(0, np.int64) if storage is None else storage.row
        self._order = _in_grid_order(parts[0], rows)
        if storage is not None:
            ledgers = ledgers_of(grid, np.stack([one.p_range[rows] for one in parts]), case.base_kva)
            self.ledgers = ledgers.in_order(self._order)
            parts.append(ledger_problem(parts[0], self.ledgers))
        self.stack = stack = stacked(parts)
        self.units = stack.first_unit[: self.count, None] + rows[self._order]  # the batteries' own units
        self.of_ledgers = slice(stack.first_unit[self.count], None)  # the ledgers' units
        pair, side = np.divmod(np.arange(len(rows)), 2)
        terminals = stack.first_node[self.count] + (len(rows) + 1) // 2 * np.arange(self.count)[:, None] + pair
        self._problem = stack.problem._replace(
            link_unit=np.r_[stack.problem.link_unit, self.units.ravel()],
            link_node=np.r_[stack.problem.link_node, terminals.ravel()],
            link_factor=np.r_[stack.problem.link_factor, np.tile(_INTO_P_OR_Q[side], (self.count, 1))],
        )

    def none_blocked(self) -> Flags:
        """Return flags by direction, period and battery in which neither charging nor discharging is blocked."""
        return np.zeros((KEPT, *self.units.shape), np.bool_)

    def reachable(self) -> Floats:
        """Return each battery's minimum energy in each period, lowered to what its own power can reach."""
        if self.ledgers is None:
            return np.zeros(self.units.shape)
        least, most, capacity = self.ledgers.least, self.ledgers.reach()[1], self.ledgers.capacity
        return np.where(least > most + REACHED * capacity, most - ENERGY_MARGIN * capacity, np.minimum(least, most))

    def falls_short(self) -> bool:
        """Tell whether some battery's own power cannot bring it to its minimum energy."""
        ledgers = self.ledgers
        return bool(ledgers and (self.reachable() < ledgers.least - REACHED * ledgers.capacity).any())

    def problem(self, least: Floats, blocked: Flags) -> AnyProblem:
        """Return the problem with this minimum energy, and with the `blocked` directions of power ruled out."""
        return self.with_ranges(self._problem, self.ledgers.ranges(least, blocked)) if self.ledgers else self._problem

    def with_ranges(self, problem: AnyProblem, of_ledgers: Floats) -> AnyProblem:
        """Return the problem with these ranges for the ledgers' units, as `Ledgers.ranges` gives them."""
        ranges = np.stack((problem.p_range, problem.q_range))
        for end in (LOW, HIGH):
            ranges[:, self.of_ledgers, end] = paired(of_ledgers[..., end]).T
        return problem._replace(p_range=ranges[P], q_range=ranges[Q])

    def costing(self, problem: AnyProblem, linear: Floats, square: Floats) -> AnyProblem:
        """Replace all welfare by these costs of the ledgers' units, which are by kind, period and battery."""
        cost, fair = np.zeros((2, len(problem.fair), 3)), problem.fair.copy()
        cost[:, self.of_ledgers, 1:], fair[:, WEIGHT] = np.stack((paired(linear), paired(square))).T, 0.0
        return problem._replace(p_cost=cost[P], q_cost=cost[Q], fair=fair)

    def _by_battery(self, by_pair: Floats, kinds: int) -> Floats:
        """Reshape values that the ledgers keep by pair of batteries into an array by kind, period and battery."""
        return by_pair.reshape(kinds, self.count, -1)[..., : len(self._order)]

    def ledger_powers(self, solution: Solution) -> Floats:
        """Return the powers of the ledgers by kind of unit, period and battery."""
        return self._by_battery(solution.power[self.of_ledgers], 4)

    def ledger_prices(self, solution: Solution) -> Floats:
        """Return the prices at the terminals and of the contents, by period and battery."""
        return self._by_battery(solution.node_price[self.stack.first_node[self.count] :], 2)

    def energy_prices(self, solution: Solution) -> Floats:
        """Return the prices of the minimum and maximum energy, by period and by battery in the devices' order."""
        prices = split_limits(self._problem, solution.limit_price).unit[self.of_ledgers]
        ends = [self._by_battery(prices[:, columns], 4)[KEPT] for columns in ((P_MIN, Q_MIN), (P_MAX, Q_MAX))]
        return np.stack(ends, axis=-1)[:, self._order.argsort()]

    def locate(self, worst: Worst) -> tuple[int, Worst]:
        """Return the period of a residual and its place there. A residual in a ledger is assigned to its battery."""
        period, own = (0, worst) if worst.place is Place.NOWHERE else self.stack.find(worst)
        if period < self.count:
            return period, own
        return 0, Worst(own.value, Place.UNIT, int(self.units[0, 2 * (own.row % ((len(self._order) + 1) // 2))]))

    def split(self, solution: Solution) -> list[Solution]:
        """Return each period's solution, with prices in terms of its own welfare."""
        first, *later = self.stack.split(solution)[: self.count]
        return [_priced(first, 1 / self._share), *later]

    def plan(self, solution: Solution, blocked: Flags) -> Plan:
        ledgers = self.stack.split(solution)[-1] if self.ledgers else None
        return Plan(self.split(solution), ledgers, blocked, self._ends_s)

    def moved_on(self, plan: Plan) -> tuple[Solution | None, Flags]:
        """Return a warm start and the blocked directions, taken from the plan's periods at the same times.

        The start is None if the plan belongs to another grid.
        """
        middles = self._ends_s - np.diff(self._ends_s, prepend=self._ends_s[0]) / 2 - 1e-3
        then = plan.ends_s.searchsorted(middles) if np.isfinite(plan.ends_s[0] + middles[0]) else np.arange(self.count)
        then = then.clip(max=len(plan.periods) - 1)
        if plan.blocked.shape[2] != self.units.shape[1]:
            return None, self.none_blocked()
        parts = [_priced(plan.periods[then[0]], self._share), *(plan.periods[t] for t in then[1:].tolist())]
        if self.ledgers is None:
            return self.stack.join(parts), self.none_blocked()
        return self.stack.join([*parts, self._ledgers_at(plan, then)]), plan.blocked[:, then] & self.ledgers.is_two_way

    def _ledgers_at(self, plan: Plan, then: Indices) -> Solution:
        """Return the plan's ledgers in the periods `then`, with the energy recomputed from its present value."""
        assert plan.ledgers is not None
        assert self.ledgers is not None

        def taken(values: Floats, kinds: int) -> Floats:
            return values.reshape(kinds, len(plan.periods), -1)[:, then].reshape(-1, *values.shape[1:])

        old = plan.ledgers
        of_bands, of_units = np.split(old.limit_price, [len(old.limit_price) - 5 * len(old.power)])
        limit_price = np.r_[taken(of_bands, 2), taken(of_units, 4)]
        new = Solution(taken(old.variables, 2), taken(old.power, 4), taken(old.node_price, 2), limit_price)
        power = self._by_battery(new.power, 4)
        held = -(self.ledgers.factors * power[:KEPT]).sum(axis=0).cumsum(axis=0)
        power[KEPT] = held.clip(self.reachable(), self.ledgers.full)
        return new


def _in_grid_order(problem: AnyProblem, units: Indices) -> Indices:
    """Order these units so that neighbours are near each other in the grid. Each pair then adds little fill."""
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
    """Return the problem with its welfare multiplied by `weight`."""
    fair = problem.fair.copy()
    fair[:, WEIGHT] *= weight
    return problem._replace(p_cost=problem.p_cost * weight, q_cost=problem.q_cost * weight, fair=fair)


def _priced(solution: Solution, by: float) -> Solution:
    """Return the solution with all its prices multiplied by `by`."""
    return solution._replace(node_price=solution.node_price * by, limit_price=solution.limit_price * by)
