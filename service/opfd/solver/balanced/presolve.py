"""A problem to the model that the Newton steps work on, with each node and limit scaled to its own size."""

import math

import numpy as np

from opfd.arrays import Floats
from opfd.compiled import in_place, kernel, subroutine
from opfd.solver.balanced.equations import FLOW_AT_LIMIT
from opfd.solver.balanced.flat_start import flat_start, magnitude
from opfd.solver.balanced.records import BRANCH, NODE, Balanced
from opfd.solver.balanced.screening import never_binding
from opfd.solver.newton.blocks import BLOCK, VECTOR, Records
from opfd.solver.newton.model import (
    CONTROL,
    HELD,
    LINK,
    MERIT_MEMORY,
    NO_ROW,
    ORIGIN,
    SIDE,
    UNIT,
    WELFARE,
    Model,
    Rows,
)
from opfd.solver.newton.ordering import Pattern
from opfd.solver.newton.presolve import TYPICAL_PRICE, add_row, add_units, make_elastic, rows_of, typical_price
from opfd.solver.problem import (
    FROM,
    FROM_FROM,
    FROM_TO,
    HIGH,
    LOW,
    TO,
    TO_FROM,
    TO_TO,
    P,
    Problem,
    Q,
)

FAR = 100.0  # stands in for a missing bound on a voltage or an angle
VOLTAGE_SOFTNESS = 0.01  # 0.01 pu outside a band weighs as much as 10% over a flow limit
ANGLE_SOFTNESS = 0.1
STIFFEST = 1e12  # the ρ of a flow row stops rising where ρ · slope² reaches this,
STEEP_GIVE = 1e-5  # but not while it is below the inverse of this
WEAK_FEEDER = 0.1  # a node's size is at most the power that moves its voltage by this much
ROUNDING = 4e-15  # of a node's admittance: the imbalance that rounding its voltage may cause
ROW_COLUMNS = len(Rows._fields)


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
        size = WEAK_FEEDER / max(path[i], WEAK_FEEDER)
        node.size = min(size, problem.source_scale)
        node.noise = ROUNDING * node.stiffness
        node.gradient_noise = ROUNDING * (node.gradient_noise + node.stiffness)
        node.stiffness = min(node.stiffness, 100 / path[i]) + size
        softness = VOLTAGE_SOFTNESS / (size if goal == WELFARE else 1.0)
        for side in range(2):
            add_row(rows, origins, 2 * at + side, size, softness, 2 * i + side, 1.0)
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
                j = add_row(rows, origins, j, size, softness, 2 * len(nodes) + 2 * k + end, 1 / FLOW_AT_LIMIT)
                rows.least_give[j - 1] = min(steepness * steepness / STIFFEST, STEEP_GIVE)
        low, high = max(problem.angle_limit[k, LOW], -FAR), min(problem.angle_limit[k, HIGH], FAR)
        if low > -FAR or high < FAR:
            b.angle_row = j
            b.angle_min, b.angle_max = (low, high) if near == FROM else (-high, -low)
            for side in (near, far):  # seen from the to end, the least angle is the greatest
                j = add_row(rows, origins, j, 1.0, ANGLE_SOFTNESS, 2 * len(nodes) + 2 * m + 2 * k + side, 1.0)
    return j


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
    table, origins = np.empty((ROW_COLUMNS, most)), np.empty(most, ORIGIN)
    rows = rows_of(table, most)

    path = flat_start(problem, pattern, state, blocks, step)
    count = _add_branches(problem, pattern, goal, nodes, branches, rows, origins)
    _add_nodes(problem, pattern, goal, path, nodes, rows, origins)
    count = add_units(problem, least_violation, units, sides, rows, origins, count)
    rows = rows_of(table, count)
    if least_violation:
        make_elastic(rows, origins, problem.elasticity)
    for i in range(n):
        nodes[i].v_start, nodes[i].a_start = state[i].v, state[i].a
    for u in range(k):
        units[u].node = pattern.position[problem.unit_node[u]]
    links = np.empty(len(problem.link_unit), LINK)
    for i in range(len(links)):
        link = links[i]
        link.unit, link.node, link.block = (
            problem.link_unit[i],
            pattern.position[problem.link_node[i]],
            pattern.branch_block[m + i],
        )
        link.by_p, link.by_q = problem.link_factor[i, P], problem.link_factor[i, Q]
    control[0].goal, control[0].limits_current = goal, problem.limits_current
    control[0].cost_unit = 1.0 if least_violation else typical_price(problem, units) / TYPICAL_PRICE
    control[0].cost_scale = 0.0 if least_violation else 1 / control[0].cost_unit
    return Model(
        control,
        pattern,
        nodes,
        Balanced(branches),
        units,
        sides,
        links,
        problem.p_cost,
        problem.q_cost,
        rows,
        origins,
        state,
        residual,
        step,
        blocks,
        np.empty(2 * n + count),
        np.empty(MERIT_MEMORY),
    )
