"""Shares a node's power among the sources on it.

Nothing in the physics decides their shares, so these are made as even as the sources' ranges allow.
"""

from collections import defaultdict

import numpy as np

from opfd.arrays import Floats, filled
from opfd.solver.problem import HIGH, LOW, AnyProblem, P, Q


def shared_evenly(problem: AnyProblem, power: Floats, whatever_the_cost: bool = False) -> Floats:
    """Return the units' powers, with the sources on each node sharing evenly.

    Only sources with the same linear cost share, unless `whatever_the_cost` is set. If none do, the result is the array
    `power` itself.
    """
    sources = problem.is_source.nonzero()[0].tolist()
    if len(set(map(problem.unit_node.item, sources))) == len(sources):
        return power
    shared = power
    for axis, ranges, cost in ((P, problem.p_range, problem.p_cost), (Q, problem.q_range, problem.q_cost)):
        groups = defaultdict(list)
        for u in sources:
            if whatever_the_cost or not cost[u, 2:].any():
                groups[problem.unit_node[u], 0.0 if whatever_the_cost else cost[u, 1]].append(u)
        for group in groups.values():
            if len(group) > 1:
                shared = power.copy() if shared is power else shared
                shared[group, axis] = _equal_shares(power[group, axis].sum(), ranges[group, LOW], ranges[group, HIGH])
    return shared


def _equal_shares(total: float, low: Floats, high: Floats) -> Floats:
    """Split `total` into shares that are as equal as their ranges allow, and spread any remainder over all of them."""
    if max(low.tolist()) <= total / len(low) <= min(high.tolist()):
        return filled(len(low), total / len(low))
    bounds = np.concatenate((low, high))
    reach = abs(total) + abs(bounds[np.isfinite(bounds)]).sum() + 1
    levels = np.unique(bounds.clip(-reach, reach))
    level = np.interp(total, levels[:, None].clip(low, high).sum(axis=1), levels)
    shares: Floats = np.clip(level, low, high)
    return shares + float(total - shares.sum()) / len(shares)
