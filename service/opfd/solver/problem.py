"""The optimal power flow problem, and a solution of it, as per-unit arrays.

maximise    Σ_units  weight · s · A(p / s) − p_cost(p) − q_cost(q)       A: the α-fair utility, s: s_max

subject to  load + conj(shunt) V² + Σ S_end − Σ (p + jq) = 0             at every node
            S_end = E_own · conj(Y_own E_own + Y_mutual E_other)         E = V exp(jφ)
            |I_end| ≤ flow_limit, or |S_end| ≤ flow_limit                at both ends of every branch
            φ_from − φ_to within angle_limit,   V within band,   φ = reference_angle where that is given
            p within p_range,   q within q_range,   p² + q² ≤ s²,   a p + b q ≤ c for each cut

A unit with a link, such as one end of a DC line, also injects link_factor · (p, q) at a second node.
"""

from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from opfd.arrays import Complexes, Flags, Floats, Indices

LOW, HIGH = 0, 1  # columns of a range
FROM, TO = 0, 1  # columns of what a branch has at each end
P, Q = 0, 1  # columns of a power
FROM_FROM, FROM_TO, TO_FROM, TO_TO = 0, 1, 2, 3  # columns of Problem.admittance
WEIGHT, OFFSET, ALPHA = 0, 1, 2  # columns of Problem.fair
P_MIN, P_MAX, Q_MIN, Q_MAX, S_MAX = 0, 1, 2, 3, 4  # columns of Prices.unit


class Problem(NamedTuple):
    """Every node has a path to a reference. A missing limit is ±inf. A unit is a device or a source."""

    band: Floats  # (n, 2); of zero width where the voltage is held
    reference_angle: Floats  # (n,) NaN where the angle is free
    load: Complexes  # (n,)
    shunt: Complexes  # (n,)
    ends: Indices  # (m, 2); never the same node twice
    admittance: Complexes  # (m, 4)
    ratio: Complexes  # (m,) E_from / E_to when no current flows
    flow_limit: Floats  # (m, 2)
    angle_limit: Floats  # (m, 2)
    limits_current: bool
    unit_node: Indices  # (k,)
    is_source: Flags  # (k,) a source's ranges are limits of the grid: a least-violation solve may leave them
    regulates: Flags  # (k,) a machine that is run to its node's voltage, and not to its q
    p_range: Floats  # (k, 2)
    q_range: Floats  # (k, 2)
    s_max: Floats  # (k,)
    p_cost: Floats  # (k, d) coefficients of 1, p, p², …
    q_cost: Floats  # (k, d)
    fair: Floats  # (k, 3)
    cut_start: Indices  # (k + 1,) unit u has the cuts from cut_start[u] up to cut_start[u + 1]
    cuts: Floats  # (c, 3) a, b, c
    link_unit: Indices = np.empty(0, np.int64)  # (l,)
    link_node: Indices = np.empty(0, np.int64)  # (l,) not the unit's own
    link_factor: Floats = np.empty((0, 2))  # (l, 2)
    source_scale: float = 1.0  # at most 1: the power that counts as large against the sources' finest limit
    # For a least violation, laid out as Solution.limit_price: 0 where a limit of the grid must hold, else how many
    # times softer than usual it is. Empty for all as usual.
    elasticity: Floats = np.empty(0)


class Prices(NamedTuple):
    """The welfare gained by relaxing each limit."""

    band: Floats  # (n, 2)
    flow: Floats  # (m, 2) per share of the limit
    angle: Floats  # (m, 2)
    unit: Floats  # (k, 5)
    cut: Floats  # (c,) per unit of c


class Solution(NamedTuple):
    """A point and its multipliers."""

    vm: Floats  # (n,)
    va: Floats  # (n,)
    power: Floats  # (k, 2)
    node_price: Floats  # (n, 2) welfare per unit of power injected
    limit_price: Floats  # the fields of Prices, flat and one after the other


def joined_nodes(problem: Problem) -> Indices:
    """The two nodes of each branch, and then of each link."""
    if not len(problem.link_unit):
        return problem.ends
    return np.vstack((problem.ends, np.column_stack((problem.unit_node[problem.link_unit], problem.link_node))))


def count_limits(problem: Problem) -> int:
    """The length of Solution.limit_price."""
    return 2 * len(problem.band) + 4 * len(problem.ends) + 5 * len(problem.unit_node) + len(problem.cuts)


def split_prices(problem: Problem, flat: NDArray[Any]) -> Prices:
    """Views of a Solution.limit_price, or of anything laid out like it, by kind of limit."""
    flow = 2 * len(problem.band)
    angle = flow + 2 * len(problem.ends)
    unit = angle + 2 * len(problem.ends)
    cut = unit + 5 * len(problem.unit_node)
    return Prices(
        flat[:flow].reshape(-1, 2),
        flat[flow:angle].reshape(-1, 2),
        flat[angle:unit].reshape(-1, 2),
        flat[unit:cut].reshape(-1, 5),
        flat[cut:],
    )


class Status(Enum):
    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    TIME_LIMIT = "time_limit"
    ITERATION_LIMIT = "iteration_limit"
    STALLED = "stalled"
