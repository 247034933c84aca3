"""A problem to the model that the Newton steps work on: only the variables that can move and the rows that can bind.

A barrier needs an interior. A capability without one, as of PV at night or at unity power factor, becomes a point
or a line first. Each of a unit's rows is weighted by the unit's own extent, so that one watt at dawn and a wind
farm are solved to the same share of their size.
"""

import math

import numpy as np

from opfd.solver.kernels.blocks import BLOCK, VECTOR, Record, Records
from opfd.solver.kernels.capability import p_interval, q_interval
from opfd.solver.kernels.compiled import formula, in_place, kernel, subroutine
from opfd.solver.kernels.equations import FLOW_AT_LIMIT, fair_slope, own_price, polynomial
from opfd.solver.kernels.model import (
    BRANCH,
    CONTROL,
    FIXED,
    HELD,
    LINE,
    MERIT_MEMORY,
    NO_ROW,
    NODE,
    ORIGIN,
    PLANE,
    SIDE,
    UNIT,
    WELFARE,
    Model,
    Rows,
)
from opfd.solver.kernels.ordering import Pattern
from opfd.solver.kernels.screening import never_binding
from opfd.solver.kernels.start import flat_start, magnitude
from opfd.solver.problem import (
    ALPHA,
    FROM,
    FROM_FROM,
    FROM_TO,
    HIGH,
    LOW,
    OFFSET,
    P_MAX,
    P_MIN,
    Q_MAX,
    Q_MIN,
    S_MAX,
    TO,
    TO_FROM,
    TO_TO,
    WEIGHT,
    Floats,
    Problem,
)

NO_WIDTH = 1e-9  # a range narrower than this share of the unit's size is a point
WIDEST = 30.0  # a wider range is started and weighted as if it were this wide
FENCE = 1.25
FAR = 100.0  # stands in for a missing bound on a voltage or an angle
VOLTAGE_SOFTNESS = 0.01  # 0.01 pu outside a band weighs as much as 10% over a flow limit
ANGLE_SOFTNESS = 0.1
STIFFEST = 1e12  # the ρ of a flow row stops rising where ρ · slope² reaches this,
STEEP_GIVE = 1e-5  # but not while it is below the inverse of this
WEAK_FEEDER = 0.1  # a node's size is at most the power that moves its voltage by this much
ROUNDING = 4e-15  # of a node's admittance: the imbalance that rounding its voltage may cause
TYPICAL_PRICE = 2.0  # costs are scaled to this


@formula
def _add_row(rows: Rows, origins: Records, j: int, weight: float, softness: float, limit: int, scale: float) -> int:
    rows.weight[j], rows.softness[j], rows.least_give[j] = weight, softness, 0.0
    rows.size[j], rows.slack[j], rows.dual[j] = 1.0 if softness > 0 else weight, 1.0, 0.0
    origins[j].limit, origins[j].scale = limit, scale
    return j + 1


@in_place
def _add_nodes(
    problem: Problem, pattern: Pattern, goal: int, path: Floats, nodes: Records, rows: Rows, origins: Records
) -> int:
    """Expects `stiffness` and `gradient_noise` to hold the sums over each node's branches."""
    for at in range(len(nodes)):
        i, node = pattern.order[at], nodes[at]
        low, high = problem.band[i, LOW], problem.band[i, HIGH]
        node.load, node.shunt = problem.load[i], problem.shunt[i].conjugate()
        node.v_min, node.v_max = (low - 1, high + 1) if low == high else (low, min(high, FAR))
        node.v_hold = HELD if low == high else 0.0
        node.a_hold = 0.0 if math.isnan(problem.reference_angle[i]) else HELD
        node.size = WEAK_FEEDER / max(path[i], WEAK_FEEDER)
        node.noise = ROUNDING * node.stiffness
        node.gradient_noise = ROUNDING * (node.gradient_noise + node.stiffness)
        node.stiffness = min(node.stiffness, 100 / path[i]) + node.size
        softness = VOLTAGE_SOFTNESS / (node.size if goal == WELFARE else 1.0)
        for side in range(2):
            _add_row(rows, origins, 2 * at + side, node.size, softness, 2 * i + side, 1.0)
    return 2 * len(nodes)


@subroutine
def _add_branches(
    problem: Problem, pattern: Pattern, goal: int, nodes: Records, branches: Records, rows: Rows, origins: Records
) -> int:
    j, m, spare = 2 * len(nodes), len(branches), never_binding(problem, pattern)
    for k in range(m):
        b, y = branches[k], problem.admittance
        near = FROM if pattern.position[problem.ends[k, FROM]] < pattern.position[problem.ends[k, TO]] else TO
        far = FROM + TO - near
        b.near, b.far = pattern.position[problem.ends[k, near]], pattern.position[problem.ends[k, far]]
        b.block = pattern.branch_block[k]
        b.near_own = y[k, FROM_FROM if near == FROM else TO_TO].conjugate()
        b.near_mutual = y[k, FROM_TO if near == FROM else TO_FROM].conjugate()
        b.far_own = y[k, TO_TO if near == FROM else FROM_FROM].conjugate()
        b.far_mutual = y[k, TO_FROM if near == FROM else FROM_TO].conjugate()
        nodes[b.near].stiffness += magnitude(b.near_own)
        nodes[b.far].stiffness += magnitude(b.far_own)

        b.flow_row = b.angle_row = NO_ROW
        limit = min(problem.flow_limit[k, FROM], problem.flow_limit[k, TO])
        if limit < math.inf and not (spare[k] and goal == WELFARE):
            b.flow_row = j
            b.near_scale, b.far_scale = 1 / problem.flow_limit[k, near] ** 2, 1 / problem.flow_limit[k, far] ** 2
            size, steepness = min(limit, 1.0), magnitude(b.near_mutual) / limit
            for node in (nodes[b.near], nodes[b.far]):  # rounding turns the flow, and with it this row's gradient
                node.gradient_noise += steepness * steepness * limit
            softness = 1 / size if goal == WELFARE else 1.0
            for end in (near, far):
                j = _add_row(rows, origins, j, size, softness, 2 * len(nodes) + 2 * k + end, 1 / FLOW_AT_LIMIT)
                rows.least_give[j - 1] = min(steepness * steepness / STIFFEST, STEEP_GIVE)
        low, high = max(problem.angle_limit[k, LOW], -FAR), min(problem.angle_limit[k, HIGH], FAR)
        if low > -FAR or high < FAR:
            b.angle_row = j
            b.angle_min, b.angle_max = (low, high) if near == FROM else (-high, -low)
            for side in (near, far):  # seen from the to end, the least angle is the greatest
                j = _add_row(rows, origins, j, 1.0, ANGLE_SOFTNESS, 2 * len(nodes) + 2 * m + 2 * k + side, 1.0)
    return j


@formula
def _inside(low: float, high: float) -> float:
    """The middle of a range; in a very wide one, a point near zero."""
    if low == high:
        return low
    margin = min(high - low, WIDEST) / 2
    return min(max(0.0, low + margin), high - margin)


@in_place
def _shape(problem: Problem, u: int, unit: Record) -> tuple[float, float]:
    """Sets a unit's freedom and a start inside its capability. Returns its extent in p and in q."""
    p_low, p_high = p_interval(problem, u)
    unit.p = _inside(p_low, p_high)
    q_low, q_high = q_interval(problem, u, unit.p)
    unit.q = _inside(q_low, q_high)
    p_width, q_width = min(p_high - p_low, WIDEST), min(q_high - q_low, WIDEST)
    least = NO_WIDTH * max(abs(unit.p), abs(unit.q), p_width, q_width, 1e-6)
    if p_width > least and q_width > least:
        unit.freedom = PLANE
    elif q_width > least:
        unit.freedom, unit.along_p, unit.along_q = LINE, 0.0, 1.0
    elif p_width > least:
        further = unit.p + p_width / 8
        q_low, q_high = q_interval(problem, u, further)
        slope = ((q_low + q_high) / 2 - unit.q) / (further - unit.p)
        unit.freedom, unit.along_p = LINE, 1 / math.sqrt(1 + slope * slope)
        unit.along_q, q_width = slope * unit.along_p, abs(slope) * p_width
    else:
        unit.freedom = FIXED
    return p_width, q_width


@in_place
def _side(problem: Problem, u: int, number: int) -> tuple[float, float, float]:
    """The unit's straight limits as a p + b q ≤ c: the box, then the cuts."""
    if number == P_MIN:
        return -1.0, 0.0, -problem.p_range[u, LOW]
    if number == P_MAX:
        return 1.0, 0.0, problem.p_range[u, HIGH]
    if number == Q_MIN:
        return 0.0, -1.0, -problem.q_range[u, LOW]
    if number == Q_MAX:
        return 0.0, 1.0, problem.q_range[u, HIGH]
    cut = problem.cut_start[u] + number - S_MAX
    return problem.cuts[cut, 0], problem.cuts[cut, 1], problem.cuts[cut, 2]


@in_place
def _add_units(
    problem: Problem, soft_sources: bool, units: Records, sides: Records, rows: Rows, origins: Records, j: int
) -> int:
    first_limit, count = 2 * len(problem.band) + 4 * len(problem.ends), 0
    for u in range(len(units)):
        unit = units[u]
        unit.s_max = problem.s_max[u]
        unit.fair_weight, unit.fair_offset = problem.fair[u, WEIGHT], problem.fair[u, OFFSET]
        unit.fair_alpha = problem.fair[u, ALPHA]
        p_width, q_width = _shape(problem, u, unit)
        soft = soft_sources and problem.is_source[u]
        if soft:
            unit.freedom, p_width, q_width = PLANE, 1.0, 1.0
        unit.size = max(p_width, q_width)
        unit.first_side = unit.end_side = count
        if unit.freedom == FIXED:
            continue
        cuts = problem.cut_start[u + 1] - problem.cut_start[u]
        for number in range(S_MAX + cuts):
            a, b, c = _side(problem, u, number)
            norm = math.sqrt(a * a + b * b)
            parallel = unit.freedom == LINE and abs(a * unit.along_p + b * unit.along_q) <= 1e-6 * norm
            # A step may overshoot the circle, but never a side. So a side that the circle implies stays as a fence
            # beyond it, unless it keeps a utility defined or a cone does its job.
            if c >= norm * unit.s_max and not (number == P_MIN and unit.fair_weight != 0):
                c = math.inf if b != 0 and cuts >= 2 else FENCE * norm * unit.s_max
            if parallel or c == math.inf or (b == 0 and c == 0 and _is_cone(problem, u)):
                continue
            side = sides[count]
            side.a, side.b, side.c, side.row = a / norm, b / norm, c / norm, j
            limit = 5 * u + number if number < S_MAX else 5 * len(units) + problem.cut_start[u] + number - S_MAX
            weight = abs(side.a) * p_width + abs(side.b) * q_width
            if problem.is_source[u]:  # its range may be endless
                weight = min(weight, max(abs(c), 1.0))
            softness = max(abs(c), 1.0) if soft else 0.0
            j = _add_row(rows, origins, j, weight, softness, first_limit + limit, 1 / norm)
            count += 1
        unit.end_side = count
        if _meets_circle(problem, u):
            unit.circle_row = j
            j = _add_row(rows, origins, j, unit.size, 0.0, first_limit + 5 * u + S_MAX, 1.0)
    return j


@formula
def _is_cone(problem: Problem, u: int) -> bool:
    """Whether the unit's first cuts are ±q ≤ tan φ · |p|, which keep p to one side of zero by themselves."""
    first, cuts = problem.cut_start[u], problem.cuts
    if problem.cut_start[u + 1] - first < 2 or cuts[first, 2] != 0 or cuts[first + 1, 2] != 0:
        return False
    return bool(cuts[first, 0] == cuts[first + 1, 0] != 0 and cuts[first, 1] == -cuts[first + 1, 1])


@formula
def _meets_circle(problem: Problem, u: int) -> bool:
    """Whether the circle can bind. The corners of a box or a cone lie at the ends of the range of p."""
    s = problem.s_max[u]
    if s == math.inf:
        return False
    if problem.cut_start[u + 1] - problem.cut_start[u] > 2:
        return True
    for p in p_interval(problem, u):
        low, high = q_interval(problem, u, p)
        if p * p + max(low * low, high * high) >= s * s * (1 - 1e-12):
            return True
    return False


@in_place
def _typical_price(problem: Problem, units: Records) -> float:
    """The geometric mean, by size, of the units' marginal costs at the start."""
    total = size = 0.0
    for u in range(len(units)):
        unit = units[u]
        _, p_slope, p_curve = polynomial(problem.p_cost, u, unit.p)
        _, q_slope, q_curve = polynomial(problem.q_cost, u, unit.q)
        slope = own_price(unit, abs(p_slope) + fair_slope(unit)[0], q_slope, p_curve, q_curve)
        if unit.freedom != FIXED and slope > 0:
            total, size = total + math.log(slope) * unit.size, size + unit.size
    return math.exp(total / size) if size > 0 else 1.0


@kernel
def build_model(problem: Problem, pattern: Pattern, goal: int) -> Model:
    """The model at the flat start, before its slacks are set."""
    least_violation = goal != WELFARE
    n, m, k = len(problem.band), len(problem.ends), len(problem.unit_node)
    nodes, branches, units = np.zeros(n, NODE), np.empty(m, BRANCH), np.zeros(k, UNIT)
    sides, control = np.empty(4 * k + len(problem.cuts), SIDE), np.zeros(1, CONTROL)
    state, residual, step = np.zeros(n, VECTOR), np.empty(n, VECTOR), np.empty(n, VECTOR)
    blocks = np.empty(n + len(pattern.column) + 1, BLOCK)
    most = 2 * n + 4 * m + k + len(sides)
    table, origins = np.empty((13, most)), np.empty(most, ORIGIN)
    rows = _rows(table, most)

    path = flat_start(problem, pattern, state, blocks, step)
    count = _add_branches(problem, pattern, goal, nodes, branches, rows, origins)
    _add_nodes(problem, pattern, goal, path, nodes, rows, origins)
    count = _add_units(problem, least_violation, units, sides, rows, origins, count)
    for i in range(n):
        nodes[i].v_start, nodes[i].a_start = state[i].v, state[i].a
    for u in range(k):
        units[u].node = pattern.position[problem.unit_node[u]]
    control[0].goal, control[0].limits_current = goal, problem.limits_current
    control[0].cost_unit = 1.0 if least_violation else _typical_price(problem, units) / TYPICAL_PRICE
    control[0].cost_scale = 0.0 if least_violation else 1 / control[0].cost_unit
    return Model(
        control,
        pattern,
        nodes,
        branches,
        units,
        sides,
        problem.p_cost,
        problem.q_cost,
        _rows(table, count),
        origins,
        state,
        residual,
        step,
        blocks,
        np.empty(2 * n + count),
        np.empty(MERIT_MEMORY),
    )


@subroutine
def _rows(table: Floats, count: int) -> Rows:
    return Rows(
        table[0, :count],
        table[1, :count],
        table[2, :count],
        table[3, :count],
        table[4, :count],
        table[5, :count],
        table[6, :count],
        table[7, :count],
        table[8, :count],
        table[9, :count],
        table[10, :count],
        table[11, :count],
        table[12, :count],
    )
