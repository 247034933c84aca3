"""Turns a problem into the model that the Newton steps work on, with each node and limit scaled to its own size."""

import math

import numpy as np

from opfd.arrays import Floats
from opfd.jit.compiled import in_place, kernel, subroutine
from opfd.jit.pinning import pin
from opfd.solver.balanced.flat_start import flat_start
from opfd.solver.balanced.records import ANGLE_LIMIT, BRANCH, FLOW_LIMIT, NODE, Balanced
from opfd.solver.balanced.screening import never_binding
from opfd.solver.newton.blocks import BLOCK, VECTOR, Records
from opfd.solver.newton.build import Built, new_rows, with_units
from opfd.solver.newton.grid_limits import FAR, ROUNDING, add_band, add_flow_limit, weak_size
from opfd.solver.newton.model import HELD, WELFARE, Rows
from opfd.solver.newton.ordering import Pattern
from opfd.solver.newton.phasors import magnitude
from opfd.solver.newton.presolve import add_row
from opfd.solver.problem import FROM, FROM_FROM, FROM_TO, HIGH, LOW, TO, TO_FROM, TO_TO, Problem

ANGLE_SOFTNESS = 0.1  # the softness of an angle limit's row, as VOLTAGE_SOFTNESS is that of a band's
MOST_STIFFNESS = 100  # a node's stiffness counts as at most this many times the admittance of its path to a reference


@in_place
def _add_nodes(
    problem: Problem, pattern: Pattern, goal: int, path: Floats, nodes: Records, rows: Rows, origins: Records
) -> int:
    """Fill the nodes' records and the rows of their voltage bands, and return the number of those rows.

    `own`, `stiffness` and `gradient_noise` must already hold the sums over each node's branches.
    """
    for at in range(len(nodes)):
        i, node = pattern.order[at], nodes[at]
        low, high = problem.band[i, LOW], problem.band[i, HIGH]
        node.load, node.shunt = problem.load[i], problem.shunt[i].conjugate()
        node.own += node.shunt
        node.v_min, node.v_max = (low - 1, high + 1) if low == high else (low, min(high, FAR))
        node.v_hold = HELD if low == high else 0.0
        node.a_hold = 0.0 if math.isnan(problem.reference_angle[i]) else HELD
        size = weak_size(path[i])
        node.size = min(size, problem.source_scale)
        node.noise = ROUNDING * node.stiffness
        node.gradient_noise = ROUNDING * (node.gradient_noise + node.stiffness)
        node.stiffness = min(node.stiffness, MOST_STIFFNESS / path[i]) + size
        add_band(rows, origins, 2 * at, goal, size, 2 * i)
    return 2 * len(nodes)


@in_place
def _add_branches(problem: Problem, pattern: Pattern, nodes: Records, branches: Records) -> None:
    """Fill the branches' records, and add their own admittances to their nodes."""
    for k in range(len(branches)):
        b, y = branches[k], problem.admittance
        near = FROM if pattern.position[problem.ends[k, FROM]] < pattern.position[problem.ends[k, TO]] else TO
        b.near, b.far = pattern.position[problem.ends[k, near]], pattern.position[problem.ends[k, FROM + TO - near]]
        b.block = pattern.branch_block[k]
        b.near_own = y[k, FROM_FROM if near == FROM else TO_TO].conjugate()
        b.near_mutual = y[k, FROM_TO if near == FROM else TO_FROM].conjugate()
        b.far_own = y[k, TO_TO if near == FROM else FROM_FROM].conjugate()
        b.far_mutual = y[k, TO_FROM if near == FROM else FROM_TO].conjugate()
        for node, own in ((nodes[b.near], b.near_own), (nodes[b.far], b.far_own)):
            node.own += own
            node.stiffness += magnitude(own)


@subroutine
def _add_limits(
    problem: Problem, pattern: Pattern, goal: int, nodes: Records, branches: Records, rows: Rows, origins: Records
) -> tuple[Records, Records, int]:
    """Add the rows of the branches' limits. Return the flow limits, the angle limits and the network's row count."""
    j, m, spare = 2 * len(nodes), len(branches), never_binding(problem, pattern)
    flow_limits, angle_limits, flows, angles = np.empty(m, FLOW_LIMIT), np.empty(m, ANGLE_LIMIT), 0, 0
    for k in range(m):
        b = branches[k]
        near, far = (FROM, TO) if pattern.position[problem.ends[k, FROM]] == b.near else (TO, FROM)
        most = min(problem.flow_limit[k, FROM], problem.flow_limit[k, TO])
        if most < math.inf and not (spare[k] and goal == WELFARE):
            flow, flows = flow_limits[flows], flows + 1
            flow.branch, flow.row = k, j
            flow.near_scale, flow.far_scale = 1 / problem.flow_limit[k, near] ** 2, 1 / problem.flow_limit[k, far] ** 2
            steepness = magnitude(b.near_mutual) / most
            for node in (nodes[b.near], nodes[b.far]):  # rounding rotates the flow, and so this row's gradient
                node.gradient_noise += steepness * steepness * most
            for end in (near, far):
                j = add_flow_limit(rows, origins, j, goal, most, steepness, 2 * len(nodes) + 2 * k + end)
        low, high = max(problem.angle_limit[k, LOW], -FAR), min(problem.angle_limit[k, HIGH], FAR)
        if low > -FAR or high < FAR:
            angle, angles = angle_limits[angles], angles + 1
            angle.branch, angle.row = k, j
            angle.least, angle.most = (low, high) if near == FROM else (-high, -low)
            for side in (near, far):  # seen from the to end, the least angle is the greatest
                j = add_row(rows, origins, j, 1.0, ANGLE_SOFTNESS, 2 * len(nodes) + 2 * m + 2 * k + side, 1.0)
    return flow_limits[:flows], angle_limits[:angles], j


@kernel
def build_model(problem: Problem, pattern: Pattern, goal: int) -> Built:
    """Build the model at the flat start. Its slacks are not set yet."""
    n, m = len(problem.band), len(problem.ends)
    nodes, branches = np.zeros(n, NODE), np.empty(m, BRANCH)
    state, scratch, blocks = np.zeros(n, VECTOR), np.empty(n, VECTOR), np.empty(n + len(pattern.column) + 1, BLOCK)
    table, rows, origins = new_rows(problem, 2 * n + 4 * m)

    path = flat_start(problem, pattern, state, blocks, scratch)
    _add_branches(problem, pattern, nodes, branches)
    flow_limits, angle_limits, count = _add_limits(problem, pattern, goal, nodes, branches, rows, origins)
    _add_nodes(problem, pattern, goal, path, nodes, rows, origins)
    for i in range(n):
        nodes[i].v_start, nodes[i].a_start = state[i].v, state[i].a
    network = Balanced(branches, flow_limits, angle_limits, scratch)
    model = with_units(problem, pattern, goal, nodes, network, state, blocks, table, origins, count)
    model.control[0].limits_current, model.control[0].is_polar = problem.limits_current, True
    return pin(model), model.control, model.estimate
