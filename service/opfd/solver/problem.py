"""The optimal power flow problem, and a solution of it, as per-unit arrays.

maximise    Σ_units  weight · s · A(p / s) − p_cost(p) − q_cost(q)       A: the α-fair utility, s: s_max

subject to  load + conj(shunt) V² + Σ S_end − Σ (p + jq) = 0             at every node
            S_end = E_own · conj(Y_own E_own + Y_mutual E_other)         E = V exp(jφ)
            |I_end| ≤ flow_limit, or |S_end| ≤ flow_limit                at both ends of every branch
            φ_from − φ_to within angle_limit,   V within band,   φ = reference_angle where that is given
            p within p_range,   q within q_range,   p² + q² ≤ s²,   a p + b q ≤ c for each cut

A unit with `Curves` also has q = f(V) or q = w(p), and p ≤ g(V).

A unit with a link, such as one end of a DC line, also injects (by_p p, by_q q + across p) at a second node. A unit has
at most two links. The devices of a site are linked to a node without branches, whose source has the site's limits.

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
# The pieces of a load's model, from low voltages to high. BY_VOLTAGE means whichever piece the voltage lies on.
BY_VOLTAGE, COLLAPSED, SAGGING, OWN_LAW, RAISED = range(-1, 4)
# The columns of Curves.table: q by the voltage, q by p, and the most p by the voltage. The last two are the most that
# the unit can give and take by the voltage, if its q has priority.
VOLT_VAR, WATT_VAR, VOLT_WATT, GIVES, TAKES = range(5)
NO_TABLE = -1
NO_IMPEDANCE = 1e-30  # a smaller impedance counts as zero, so that the square of an admittance stays finite


class Forms(NamedTuple):
    """Linear forms of the variables: form i is Σ by[e] · x[node[e]], for e from start[i] up to start[i + 1]."""

    start: Indices
    node: Indices
    by: Complexes


class Curves(NamedTuple):
    """The c units that follow curves of their own. The tables hold shares of the rating, and units may share them.

    A unit with a curve for q has no other limit of q. A unit whose p is fixed is only capped there.
    """

    unit: Indices  # (c,)
    rating: Floats  # (c,)
    width: Floats  # (c,) each corner is a parabola over this distance on either side
    table: Indices  # (c, 5) with the columns VOLT_VAR to TAKES, or NO_TABLE
    start: Indices  # table t has the points from start[t] up to start[t + 1]
    points: Floats  # (points, 2) x and y
    # Unit i senses the voltage offset[i] + Σ |form|, over the forms from phases[i] up to phases[i + 1]. In a balanced
    # grid, these are forms of the voltages' magnitudes.
    offset: Floats
    phases: Indices
    sensed: Forms


_NO_ROWS, _NO_VALUES, _ONE_START = np.empty(0, np.int64), np.empty(0), np.zeros(1, np.int64)
NO_CURVES = Curves(
    unit=_NO_ROWS,
    rating=_NO_VALUES,
    width=_NO_VALUES,
    table=np.empty((0, 5), np.int64),
    start=_ONE_START,
    points=np.empty((0, 2)),
    offset=_NO_VALUES,
    phases=_ONE_START,
    sensed=Forms(_ONE_START, _NO_ROWS, np.empty(0, np.complex128)),
)


class Problem(NamedTuple):
    """The problem of a balanced grid with n nodes, m branches and k units. A unit is a device or a source.

    Every node has a path to an angle reference. A missing limit is ±inf.
    """

    band: Floats  # (n, 2); of zero width where the voltage is held
    reference_angle: Floats  # (n,) NaN where the angle is free
    load: Complexes  # (n,)
    shunt: Complexes  # (n,)
    ends: Indices  # (m, 2); never the same node twice
    admittance: Complexes  # (m, 4)
    ratio: Complexes  # (m,) E_from / E_to when no current flows
    flow_limit: Floats  # (m, 2)
    angle_limit: Floats  # (m, 2)
    limits_current: bool  # whether `flow_limit` bounds the current, and not the apparent power
    unit_node: Indices  # (k,)
    is_source: Flags  # (k,) a source's ranges are limits of the grid, so a least-violation run may break them
    regulates: Flags  # (k,) whether it is a machine that holds its node's voltage in operation, and not its q
    p_range: Floats  # (k, 2)
    q_range: Floats  # (k, 2)
    s_max: Floats  # (k,)
    p_cost: Floats  # (k, d) coefficients of 1, p, p², …
    q_cost: Floats  # (k, d)
    fair: Floats  # (k, 3) the weight, offset and α of the utility
    cut_start: Indices  # (k + 1,) unit u has the cuts from cut_start[u] up to cut_start[u + 1]
    cuts: Floats  # (c, 3) a, b and c of the straight limits a p + b q ≤ c, such as those of a power factor
    link_unit: Indices = np.empty(0, np.int64)  # (l,)
    link_node: Indices = np.empty(0, np.int64)  # (l,) the second node, which is never the unit's own
    link_factor: Floats = np.empty((0, 3))  # (l, 3) by_p, by_q, across
    source_scale: float = 1.0  # the power that is large compared with the smallest limit of a source; at most 1
    # For a least-violation run, in the layout of Solution.limit_price: 0 where a limit of the grid must hold, and
    # otherwise the factor by which its violation weighs less than usual. An empty array means 1 for every limit.
    elasticity: Floats = np.empty(0)
    ledger_size: Floats = np.empty(0)  # (j,) the last j nodes are ledgers; this is what counts as large in each
    curves: Curves = NO_CURVES


class Loads(NamedTuple):
    """The loads of an unbalanced grid. Each is connected across a port."""

    port: Indices
    power: Complexes  # consumed at 1 pu
    scale: Floats  # converts the port's voltage in pu to the load's own pu
    model: Floats  # (l, 6) as grid.unbalanced.feeder.LoadModel
    piece: Indices  # the piece of its model that it follows at any voltage, or BY_VOLTAGE


class Feeds(NamedTuple):
    """The devices' connections. Each port takes a share of a device's power, which is conj(x) of the device's node."""

    port: Indices
    node: Indices
    share: Floats


class UnbalancedProblem(NamedTuple):
    """The problem of an unbalanced grid, in which each node has one complex variable x and one complex balance.

    A *port* is a pair of terminals with the voltage u, across which loads and devices draw the power S. Only the ports
    are nonlinear:

        conj(Σ_j A_ij x_j) + weight_i Σ_ports by_i S / u − Σ_units (p + jq) = 0           at every node
        u = Σ_j by_j x_j,    S = Σ_loads power(|u|) − Σ_feeds share · conj(x)             at every port
        |u| within band,    |current| ≤ flow_limit

    At most nodes, x is a conductor's voltage and the balance is one of currents. Behind an element with almost no
    impedance, x stands for the current through that element. A source's node is held at x = 1, and balances the
    source's power. A device has a node of its own with A_ii = 1, whose multiplier is the price that the device sees.
    """

    no_load: Complexes  # (n,) x at no load, which is where a cold run starts
    is_held: Flags  # (n,) whether x is fixed
    own: Complexes  # (n,) A_ii
    weight: Floats  # (n,) the factor on the ports' currents in the node's balance
    distance: Floats  # (n,) roughly the impedance to a source
    ends: Indices  # (e, 2) each pair of nodes that share a balance, a port, a feed or a current, listed once
    admittance: Complexes  # (e, 2) A_from,to and A_to,from
    ports: Forms
    band: Floats  # (ports, 2)
    loads: Loads
    feeds: Feeds
    currents: Forms
    # A second `by` for the last entries of `currents`. Those forms are ratios, such as a voltage unbalance, and these
    # coefficients give their denominators.
    divisors: Complexes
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
    curves: Curves = NO_CURVES
    angle_limit: Floats = np.empty((0, 2))  # always empty, because an unbalanced grid has no angle limits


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
    """Return the two nodes of each branch, then those of each link, and then those that only a unit ties together."""
    pairs = [problem.ends]
    if len(problem.link_unit):
        pairs.append(np.column_stack((problem.unit_node[problem.link_unit], problem.link_node)))
        order = problem.link_unit.argsort(kind="stable")
        linked = problem.link_node[order]
        pairs.append(np.column_stack((linked[:-1], linked[1:]))[np.diff(problem.link_unit[order]) == 0])
    if len(problem.curves.unit) and not isinstance(problem, Problem):
        pairs += _tied_by_curves(problem)
    return np.vstack(pairs) if len(pairs) > 1 else problem.ends


def _tied_by_curves(problem: AnyProblem) -> list[Indices]:
    """Pair the nodes that each curve senses with each other, and with the nodes of its unit's links."""
    curves, linked = problem.curves, np.full((2, len(problem.unit_node)), -1)
    linked[0, problem.link_unit], linked[1, problem.link_unit[::-1]] = problem.link_node, problem.link_node[::-1]
    lengths = np.diff(curves.sensed.start[curves.phases])
    unit, node = curves.unit.repeat(lengths), curves.sensed.node
    pairs = [np.column_stack((node, own[unit]))[own[unit] >= 0] for own in linked]
    for apart in range(1, lengths.max()):
        one, other = node[:-apart], node[apart:]
        pairs.append(np.column_stack((one, other))[(unit[:-apart] == unit[apart:]) & (one != other)])
    return pairs


class Status(Enum):
    """How a solve ended."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    TIME_LIMIT = "time_limit"
    ITERATION_LIMIT = "iteration_limit"
    STALLED = "stalled"
