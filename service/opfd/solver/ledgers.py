"""The energy balances of the batteries, which tie the periods of a schedule together.

A battery's *ledger* has two balances and four variables in each period:

    terminals    charge + discharge = p                                       charge ≤ 0 ≤ discharge
    contents     held = held before − share · (η charge + discharge / η′)     held = kept + short

p is the net power of the battery's own unit in the grid, which a link brings to the ledger. Energy is counted from what
the battery holds now, in pu times whole periods. `kept` is bounded by the battery's energy limits. `short` is zero
unless a run asks by how much those must be missed. Arrays are indexed by period and then by battery.

The solver sees the balances as nodes without branches, and the variables as units, so a schedule takes the same Newton
steps, ordering and diagnosis as a snapshot. Two batteries share each node and unit, one as its P and one as its Q. The
fill-in between the periods is dense in these nodes, so half as many of them take an eighth of the work.
"""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.solver.bare_nodes import bare_problem
from opfd.solver.graph import components
from opfd.solver.problem import HIGH, LOW, AnyProblem, P, Q, count_nodes, joined_nodes

CHARGE, DISCHARGE, KEPT, SHORT = range(4)  # the ledgers' units, which have the shape (4, periods, pairs)
TERMINALS, CONTENTS = range(2)  # the ledgers' nodes, which have the shape (2, periods, pairs)
BOUND_MARGIN = 0.25  # a bound that must not bind is moved out by this share of the battery's size
NO_BATTERY = -1  # in the result of `batteries_of`, a power that belongs to no battery


class Ledgers(NamedTuple):
    """The power ranges, efficiencies and energy limits of a schedule's batteries."""

    p_range: Floats  # (periods, batteries, 2)
    share: Floats  # (periods, 1) each period's length, as a share of a whole period
    charging: Floats  # η, the efficiency of charging
    discharging: Floats  # η′, the efficiency of discharging
    empty: Floats  # the energy of an empty battery, which is at most 0
    full: Floats  # the energy of a full battery, which is at least 0
    least: Floats  # the least energy that it must hold at the end of each period
    capacity: Floats  # the part of the capacity that the horizon can use

    @property
    def size(self) -> Floats:
        """The energy that each battery can move in one period, or its capacity if it can move none."""
        most = abs(self.p_range).max(axis=(0, 2))
        return np.where(most > 0, np.minimum(most, self.capacity), self.capacity)

    @property
    def is_two_way(self) -> Flags:
        """Whether each battery may both charge and discharge in each period."""
        return (self.p_range[..., LOW] < 0) & (self.p_range[..., HIGH] > 0)

    @property
    def factors(self) -> Floats:
        """The energy that leaves a battery for each unit of `charge`, and for each unit of `discharge`."""
        return np.stack((self.share * self.charging, self.share / self.discharging))

    def in_order(self, order: Indices) -> "Ledgers":
        """Return the same ledgers with the batteries in this order."""
        of_batteries = (self.charging, self.discharging, self.empty, self.full, self.least, self.capacity)
        return Ledgers(self.p_range[:, order], self.share, *(values[..., order] for values in of_batteries))

    def gain(self, p: Floats) -> Floats:
        """Return the energy that each battery gains in each period, if it only charges or only discharges at p."""
        return -p * np.where(p < 0, *self.factors)

    def reach(self) -> tuple[Floats, Floats]:
        """Return the least and the most energy that each battery could hold at the end of each period.

        The limits of empty and full apply to all earlier periods, but not to that period itself.
        """
        low, high = self.gain(self.p_range[..., HIGH]), self.gain(self.p_range[..., LOW])
        for t in range(1, len(low)):
            low[t] += np.maximum(low[t - 1], self.empty)
            high[t] += np.minimum(high[t - 1], self.full)
        return low, high

    def ranges(self, least: Floats, blocked: Flags) -> Floats:
        """Return the ranges of the four variables. `blocked` marks each charge and discharge that is fixed at zero.

        A bound that the battery's own power range implies is moved out of the way, because a barrier needs an interior.
        """
        low, high = np.moveaxis(self.p_range, -1, 0)
        most = np.stack((low.clip(max=0), high.clip(min=0))) * ~blocked
        ranges = np.zeros((4, *self.p_range.shape))
        ranges[:KEPT] = np.sort(np.stack(((1 + BOUND_MARGIN) * most, -BOUND_MARGIN * most * ~self.is_two_way), axis=-1))
        (low, high), slack = self.reach(), BOUND_MARGIN * self.size
        ranges[KEPT, ..., LOW] = np.where(low >= least, low - slack, least)
        ranges[KEPT, ..., HIGH] = np.where(high <= self.full, high + slack, self.full)
        return ranges


def paired(by_battery: Floats, spare: float = 0.0) -> Floats:
    """Reshape (…, batteries) to a row of P and Q for each pair. `spare` completes the pair of an odd last battery."""
    odd = np.full((*by_battery.shape[:-1], by_battery.shape[-1] % 2), spare)
    return np.concatenate((by_battery, odd), axis=-1).reshape(-1, 2)


def ledger_problem(like: AnyProblem, ledgers: Ledgers) -> AnyProblem:
    """Build the ledgers as a problem in the same network model as `like`.

    Its units are still fixed at zero, and the links from the batteries' own units are still missing.
    """
    periods, pairs = len(ledgers.least), (len(ledgers.full) + 1) // 2
    node, unit = (np.arange(count * periods * pairs).reshape(count, periods, pairs) for count in (2, 4))
    onwards = unit[KEPT:, :-1]
    factors = np.r_[paired(ledgers.factors), -np.ones((onwards.size, 2))]
    size = paired(np.minimum(ledgers.size, ledgers.capacity / periods), 1.0)  # the residuals of all periods add up
    return bare_problem(like, node.size, node[[TERMINALS, TERMINALS, CONTENTS, CONTENTS]].ravel())._replace(
        link_unit=np.concatenate((unit[:KEPT], onwards), axis=None),
        link_node=np.concatenate([node[CONTENTS]] * 2 + [node[CONTENTS, 1:]] * 2, axis=None),
        link_factor=np.pad(factors, ((0, 0), (0, 1))),
        ledger_size=np.tile(size.min(axis=1).clip(max=1), 2 * periods),
    )


def first_ledger(problem: AnyProblem) -> int:
    """Return the index of the first ledger node. These nodes come after all those of the grid."""
    return count_nodes(problem) - len(problem.ledger_size)


def in_ledgers(problem: AnyProblem) -> Flags:
    """Tell for each unit whether it is a variable of a ledger."""
    return problem.unit_node >= first_ledger(problem)


def batteries_of(problem: AnyProblem) -> Indices:
    """Return the battery that each unit's P and Q belong to, or NO_BATTERY.

    A battery has the same number in all periods and in its ledger.
    """
    first, battery = first_ledger(problem), np.full((len(problem.unit_node), 2), NO_BATTERY)
    if len(problem.ledger_size):
        ends = joined_nodes(problem) - first
        pair = 2 * components(len(problem.ledger_size), ends[(ends >= 0).all(axis=1)])
        tied, inside = problem.link_node >= first, in_ledgers(problem)
        battery[problem.link_unit[tied], P] = pair[problem.link_node[tied] - first] + (
            problem.link_factor[tied, 0] == 0
        )
        battery[inside] = pair[problem.unit_node[inside] - first, None] + (P, Q)
    return battery


def untied(problem: AnyProblem) -> AnyProblem:
    """Return the problem without its links to the ledgers, so that each period is an island."""
    kept = problem.link_node < first_ledger(problem)
    return problem._replace(
        link_unit=problem.link_unit[kept], link_node=problem.link_node[kept], link_factor=problem.link_factor[kept]
    )
