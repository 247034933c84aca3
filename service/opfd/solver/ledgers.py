"""What ties the periods of a schedule together: for each period and battery, two balances and four variables.

    terminals    charge + discharge = p                 charge ≤ 0 ≤ discharge; p is the battery's own unit, by a link
    contents     held = held before − share · (η charge + discharge / η′)                       held = kept + short

Energy is counted from what the battery holds now, in pu times whole periods. `kept` has the battery's limits, and
`short` is zero unless a run asks by how much they must be missed. Arrays are by period and then by battery.

The balances are those of nodes without branches, and the variables are units. Two batteries share them, one as P and
one as Q: the fill between the periods is dense in these nodes, so half as many take an eighth of the work.
"""

from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.solver.graph import components
from opfd.solver.problem import HIGH, LOW, AnyProblem, Feeds, Forms, Loads, P, Problem, Q, count_nodes, joined_nodes

CHARGE, DISCHARGE, KEPT, SHORT = range(4)  # the units, in the shape (4, periods, pairs)
TERMINALS, CONTENTS = range(2)  # likewise the nodes
SLACK = 0.25  # of a battery's size: how far out a bound is put that must not bind
NO_BATTERY = -1


class Ledgers(NamedTuple):
    p_range: Floats  # (periods, batteries, 2)
    share: Floats  # (periods, 1) of a whole period
    charging: Floats  # η
    discharging: Floats  # η′
    empty: Floats  # at most 0
    full: Floats  # at least 0
    least: Floats  # at the end of each period
    capacity: Floats  # as far as the horizon can use it

    @property
    def size(self) -> Floats:
        """What each can move in a period."""
        most = abs(self.p_range).max(axis=(0, 2))
        return np.where(most > 0, np.minimum(most, self.capacity), self.capacity)

    @property
    def is_two_way(self) -> Flags:
        return (self.p_range[..., LOW] < 0) & (self.p_range[..., HIGH] > 0)

    @property
    def factors(self) -> Floats:
        """The energy that a unit of charge and of discharge takes out."""
        return np.stack((self.share * self.charging, self.share / self.discharging))

    def in_order(self, order: Indices) -> "Ledgers":
        of_batteries = (self.charging, self.discharging, self.empty, self.full, self.least, self.capacity)
        return Ledgers(self.p_range[:, order], self.share, *(values[..., order] for values in of_batteries))

    def gain(self, p: Floats) -> Floats:
        """In each period, by the net power alone."""
        return -p * np.where(p < 0, *self.factors)

    def reach(self) -> tuple[Floats, Floats]:
        """The least and the most that each could hold, if it might pass empty or full in that period alone."""
        low, high = self.gain(self.p_range[..., HIGH]), self.gain(self.p_range[..., LOW])
        for t in range(1, len(low)):
            low[t] += np.maximum(low[t - 1], self.empty)
            high[t] += np.minimum(high[t - 1], self.full)
        return low, high

    def ranges(self, least: Floats, blocked: Flags) -> Floats:
        """Of the four units. `blocked` is for the first two.

        A bound that the battery's own range of power implies is moved out of the way: a barrier needs an interior.
        """
        low, high = np.moveaxis(self.p_range, -1, 0)
        most = np.stack((low.clip(max=0), high.clip(min=0))) * ~blocked
        ranges = np.zeros((4, *self.p_range.shape))
        ranges[:KEPT] = np.sort(np.stack(((1 + SLACK) * most, -SLACK * most * ~self.is_two_way), axis=-1))
        (low, high), slack = self.reach(), SLACK * self.size
        ranges[KEPT, ..., LOW] = np.where(low >= least, low - slack, least)
        ranges[KEPT, ..., HIGH] = np.where(high <= self.full, high + slack, self.full)
        return ranges


def paired(by_battery: Floats, spare: float = 0.0) -> Floats:
    """From (…, batteries) to a row of P and Q for each pair."""
    odd = np.full((*by_battery.shape[:-1], by_battery.shape[-1] % 2), spare)
    return np.concatenate((by_battery, odd), axis=-1).reshape(-1, 2)


def ledger_problem(like: AnyProblem, ledgers: Ledgers) -> AnyProblem:
    """With its units fixed at zero, and without the links from the batteries' own units."""
    periods, pairs = len(ledgers.least), (len(ledgers.full) + 1) // 2
    node, unit = (np.arange(count * periods * pairs).reshape(count, periods, pairs) for count in (2, 4))
    onwards = unit[KEPT:, :-1]
    factors = np.r_[paired(ledgers.factors), -np.ones((onwards.size, 2))]
    size = paired(np.minimum(ledgers.size, ledgers.capacity / periods), 1.0)  # the residuals of all periods add up
    fields: dict[str, Any] = {
        "unit_node": node[[TERMINALS, TERMINALS, CONTENTS, CONTENTS]].ravel(),
        "is_source": np.zeros(unit.size, np.bool_),
        **dict.fromkeys(("p_range", "q_range", "p_cost", "q_cost"), np.zeros((unit.size, 2))),
        "s_max": np.full(unit.size, np.inf),
        "fair": np.tile((0.0, 1.0, 1.0), (unit.size, 1)),
        "cut_start": np.zeros(unit.size + 1, np.int64),
        "cuts": np.empty((0, 3)),
        "link_unit": np.concatenate((unit[:KEPT], onwards), axis=None),
        "link_node": np.concatenate([node[CONTENTS]] * 2 + [node[CONTENTS, 1:]] * 2, axis=None),
        "link_factor": np.pad(factors, ((0, 0), (0, 1))),
        "ledger_size": np.tile(size.min(axis=1).clip(max=1), 2 * periods),
    }
    return like._replace(**fields, **_bare_nodes(like, node.size, unit.size))


def _bare_nodes(like: AnyProblem, count: int, units: int) -> dict[str, Any]:
    """Held, and with nothing at them."""

    def none(whole: Any, names: str) -> dict[str, Any]:
        return {name: getattr(whole, name)[:0] for name in names.split()}

    zeros, fields = np.zeros(count, np.complex128), none(like, "ends admittance flow_limit angle_limit")
    if isinstance(like, Problem):
        held = {"band": np.ones((count, 2)), "reference_angle": np.zeros(count), "ratio": like.ratio[:0]}
        return fields | held | {"load": zeros, "shunt": zeros, "regulates": np.zeros(units, np.bool_)}
    forms, ones = Forms(like.ports.start[:1], **none(like.ports, "node by")), np.ones(count)
    return (
        fields
        | none(like, "band divisors")
        | {"no_load": zeros, "own": zeros, "is_held": ones > 0, "weight": ones, "distance": 1e-9 * ones}
        | {"ports": forms, "currents": forms}
        | {"loads": Loads._make(one[:0] for one in like.loads), "feeds": Feeds._make(one[:0] for one in like.feeds)}
    )


def first_ledger(problem: AnyProblem) -> int:
    return count_nodes(problem) - len(problem.ledger_size)


def in_ledgers(problem: AnyProblem) -> Flags:
    """By unit."""
    return problem.unit_node >= first_ledger(problem)


def batteries_of(problem: AnyProblem) -> Indices:
    """By unit and for P and Q, a number that a battery has in all periods and in its ledger; or NO_BATTERY."""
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
    """Without the links to ledgers, so that each period is an island."""
    kept = problem.link_node < first_ledger(problem)
    return problem._replace(
        link_unit=problem.link_unit[kept], link_node=problem.link_node[kept], link_factor=problem.link_factor[kept]
    )
