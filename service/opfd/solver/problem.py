"""The optimal power flow problem, and a solution of it, as per-unit arrays.

maximise    Σ_units  weight · s · A(p / s) − p_cost(p) − q_cost(q)       A: the α-fair utility, s: s_max

subject to  load + conj(shunt) V² + Σ S_end − Σ (p + jq) = 0             at every node
            S_end = E_own · conj(Y_own E_own + Y_mutual E_other)         E = V exp(jφ)
            |I_end| ≤ flow_limit, or |S_end| ≤ flow_limit                at both ends of every branch
            φ_from − φ_to within angle_limit,   V within band,   φ = reference_angle where that is given
            p within p_range,   q within q_range,   p² + q² ≤ s²,   a p + b q ≤ c for each cut

A unit with a link, such as one end of a DC line, also injects (by_p p, by_q q + across p) at a second node.

The periods of a schedule are islands of one problem. Nodes without branches tie them together: see `ledgers.py`.

An unbalanced grid has the same units and the same kinds of limit on other equations, which `UnbalancedProblem` states.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices

LOW, HIGH = 0, 1  # columns of a range
FROM, TO = 0, 1  # columns of what a branch has at each end
P, Q = 0, 1  # columns of a power
MAGNITUDE, ANGLE = 0, 1  # columns of Solution.variables in a balanced grid; an unbalanced one has Re x and Im x
FROM_FROM, FROM_TO, TO_FROM, TO_TO = 0, 1, 2, 3  # columns of Problem.admittance
WEIGHT, OFFSET, ALPHA = 0, 1, 2  # columns of Problem.fair
P_MIN, P_MAX, Q_MIN, Q_MAX, S_MAX = 0, 1, 2, 3, 4  # columns of Limits.unit
P_EXPONENT, Q_EXPONENT, EDGE_EXPONENT, LOW_EDGE, LEAST_EDGE, MOST_EDGE = range(6)  # columns of Loads.model
BY_VOLTAGE, COLLAPSED, SAGGING, OWN_LAW, RAISED = range(-1, 4)  # pieces of a load's model, from low voltages to high
NO_IMPEDANCE = 1e-30  # anything less counts as zero, so that its inverse stays finite when squared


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
    link_factor: Floats = np.empty((0, 3))  # (l, 3) by_p, by_q, across
    source_scale: float = 1.0  # at most 1: the power that counts as large against the sources' finest limit
    # For a least violation, laid out as Solution.limit_price: 0 where a limit of the grid must hold, else how many
    # times softer than usual it is. Empty for all as usual.
    elasticity: Floats = np.empty(0)
    ledger_size: Floats = np.empty(0)  # (j,) the last j nodes are ledgers, and this is what counts as large in each


class Forms(NamedTuple):
    """Linear forms of the variables: form i is Σ by[e] · x[node[e]], for e from start[i] up to start[i + 1]."""

    start: Indices
    node: Indices
    by: Complexes


class Loads(NamedTuple):
    port: Indices
    power: Complexes  # consumed at 1 pu
    scale: Floats  # the load's own pu, for each of its port's
    model: Floats  # (l, 6) as grid.unbalanced.feeder.LoadModel
    piece: Indices  # the piece of its model that it follows at any voltage, or BY_VOLTAGE


class Feeds(NamedTuple):
    """A port takes this share of a device's power, which is conj(x) of the device's node."""

    port: Indices
    node: Indices
    share: Floats


class UnbalancedProblem(NamedTuple):
    """Each node has one complex variable x and one complex balance, and only ports are not linear:

        conj(Σ_j A_ij x_j) + weight_i Σ_ports by_i S / u − Σ_units (p + jq) = 0           at every node
        u = Σ_j by_j x_j,    S = Σ_loads power(|u|) − Σ_feeds share · conj(x)             at every port
        |u| within band,    |current| ≤ flow_limit

    At most nodes x is a conductor's voltage, and the balance is of currents. Behind next to no impedance, x is the
    current through that. A source's node is held at 1, and balances its power. A device's node has A_ii = 1.
    """

    no_load: Complexes  # (n,) x
    is_held: Flags  # (n,)
    own: Complexes  # (n,) A_ii
    weight: Floats  # (n,)
    distance: Floats  # (n,) roughly the impedance to a source
    ends: Indices  # (e, 2) every two nodes that share a balance, a port, a feed or a current, once
    admittance: Complexes  # (e, 2) A_from,to and A_to,from
    ports: Forms
    band: Floats  # (ports, 2)
    loads: Loads
    feeds: Feeds
    currents: Forms
    divisors: Complexes  # a second `by` for the last entries: those forms are ratios, such as a voltage unbalance
    flow_limit: Floats  # (currents, 1)
    unit_node: Indices  # from here on as in Problem
    is_source: Flags
    p_range: Floats
    q_range: Floats
    s_max: Floats
    p_cost: Floats
    q_cost: Floats
    fair: Floats
    cut_start: Indices
    cuts: Floats
    link_unit: Indices = np.empty(0, np.int64)
    link_node: Indices = np.empty(0, np.int64)
    link_factor: Floats = np.empty((0, 3))
    source_scale: float = 1.0
    elasticity: Floats = np.empty(0)
    ledger_size: Floats = np.empty(0)
    angle_limit: Floats = np.empty((0, 2))  # it has none


AnyProblem = Problem | UnbalancedProblem


class Solution(NamedTuple):
    """A point and its multipliers."""

    variables: Floats  # (n, 2) of each node; `network_models` turns them into voltages and currents
    power: Floats  # (k, 2)
    node_price: Floats  # (n, 2) welfare per unit of power injected
    limit_price: Floats  # the welfare gained by relaxing each limit, in the layout of `limits.py`


def count_nodes(problem: AnyProblem) -> int:
    return len(problem.band if isinstance(problem, Problem) else problem.own)


def joined_nodes(problem: AnyProblem) -> Indices:
    """Return the two nodes of each branch, and then those of each link."""
    if not len(problem.link_unit):
        return problem.ends
    return np.vstack((problem.ends, np.column_stack((problem.unit_node[problem.link_unit], problem.link_node))))


class Status(Enum):
    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    TIME_LIMIT = "time_limit"
    ITERATION_LIMIT = "iteration_limit"
    STALLED = "stalled"
