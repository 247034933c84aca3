"""Turns an unbalanced problem into the model for the Newton steps, with each node and limit scaled to its own size."""

import numpy as np

from opfd.arrays import Complexes
from opfd.jit.compiled import formula, in_place, kernel
from opfd.jit.pinning import pin
from opfd.solver.newton.blocks import BLOCK, VECTOR, Record, Records
from opfd.solver.newton.build import Built, new_rows, with_units
from opfd.solver.newton.grid_limits import FAR, ROUNDING, add_band, add_flow_limit, weak_size
from opfd.solver.newton.model import HELD, Rows
from opfd.solver.newton.ordering import Pattern, block_at
from opfd.solver.newton.phasors import magnitude, times
from opfd.solver.problem import (
    EDGE_EXPONENT,
    FROM,
    HIGH,
    LEAST_EDGE,
    LOW,
    LOW_EDGE,
    MOST_EDGE,
    P_EXPONENT,
    Q_EXPONENT,
    TO,
    Forms,
    Loads,
    UnbalancedProblem,
)
from opfd.solver.unbalanced.equations import value_of
from opfd.solver.unbalanced.records import COUPLING, CURRENT, ENTRY, FEED, LOAD, NODE, PORT, RATIO, Unbalanced

MOST_STIFFNESS = 100  # a node's stiffness counts as at most this many times the admittance of its path to a source


@formula
def _block(pattern: Pattern, one: int, other: int) -> int:
    """Return the index of the block between the nodes at these two positions."""
    return np.int64(one) if one == other else block_at(pattern.start, pattern.column, min(one, other), max(one, other))  # type: ignore[return-value]


@in_place
def _count_blocks(forms: Forms) -> int:
    """Count the pairs of entries within each form, including each entry with itself."""
    count = 0
    for i in range(len(forms.start) - 1):
        length = forms.start[i + 1] - forms.start[i]
        count += length * (length + 1) // 2
    return count


@in_place
def _add_nodes(
    problem: UnbalancedProblem, pattern: Pattern, nodes: Records, couplings: Records, state: Records
) -> None:
    """Fill the records of the nodes and the couplings, and set the state to that of no load.

    `noise` and `gradient_noise` are left with the sums of the magnitudes in each node's row and column of A.
    """
    for at in range(len(nodes)):
        i, node = pattern.order[at], nodes[at]
        node.own, node.size = problem.own[i], min(weak_size(problem.distance[i]), problem.source_scale)
        node.v_hold = node.a_hold = HELD if problem.is_held[i] else 0.0
        node.noise = node.gradient_noise = own = magnitude(node.own)
        node.stiffness = min(own, MOST_STIFFNESS / problem.distance[i]) + weak_size(problem.distance[i])
        state[at].v, state[at].a = problem.no_load[i].real, problem.no_load[i].imag
    for k in range(len(problem.ends)):
        c = couplings[pattern.branch_block[k] - len(nodes)]
        near = FROM if pattern.position[problem.ends[k, FROM]] < pattern.position[problem.ends[k, TO]] else TO
        c.near_by_far += problem.admittance[k, near]
        c.far_by_near += problem.admittance[k, FROM + TO - near]
    for at in range(len(nodes)):
        for e in range(pattern.start[at], pattern.start[at + 1]):
            here, there = nodes[at], nodes[pattern.column[e]]
            out, back = magnitude(couplings[e].near_by_far), magnitude(couplings[e].far_by_near)
            here.noise, here.gradient_noise = here.noise + out, here.gradient_noise + back
            there.noise, there.gradient_noise = there.noise + back, there.gradient_noise + out


@in_place
def _add_form(
    problem: UnbalancedProblem, pattern: Pattern, forms: Forms, i: int, scale: float, form: Record, grid: Unbalanced
) -> int:
    """Fill the entries and the blocks of form i, and return the next form's first block.

    The form's `first` and `first_block` must already be set.
    """
    entries, first, last = grid.entries, forms.start[i], forms.start[i + 1]
    form.end = form.first + last - first
    for e in range(first, last):
        entry = entries[form.first + _rank(pattern, forms, i, e)]
        entry.node, entry.by = pattern.position[forms.node[e]], times(forms.by[e], scale)
        entry.weight = problem.weight[forms.node[e]]
    at = np.int64(form.first_block)
    for j in range(form.first, form.end):
        for k in range(j, form.end):
            grid.blocks[at] = _block(pattern, entries[j].node, entries[k].node)
            at += 1
    return int(at)


@formula
def _rank(pattern: Pattern, forms: Forms, i: int, e: int) -> int:
    """Return the position of entry e within form i, when the form's entries are in the order of elimination."""
    rank = 0
    for other in range(forms.start[i], forms.start[i + 1]):
        rank += pattern.position[forms.node[other]] < pattern.position[forms.node[e]]
    return rank


@in_place
def _add_ports(
    problem: UnbalancedProblem, pattern: Pattern, goal: int, grid: Unbalanced, rows: Rows, origins: Records
) -> int:
    """Fill the records of the ports and the feeds, add the bands' rows, and return the next free entry of `blocks`."""
    at = 0
    for i in range(len(grid.ports)):
        port, distance = grid.ports[i], 0.0
        port.first, port.first_block = problem.ports.start[i], at
        at = _add_form(problem, pattern, problem.ports, i, 1.0, port, grid)
        port.v_min, port.v_max = problem.band[i, LOW], min(problem.band[i, HIGH], FAR)
        for e in range(port.first, port.end):
            distance = max(distance, problem.distance[problem.ports.node[e]])
        add_band(rows, origins, 2 * i, goal, weak_size(distance), 2 * i)
    for k in range(len(grid.feeds)):
        feed = grid.feeds[k]
        feed.port, feed.share, feed.first_block = problem.feeds.port[k], problem.feeds.share[k], at
        feed.node = pattern.position[problem.feeds.node[k]]
        for e in range(grid.ports[feed.port].first, grid.ports[feed.port].end):
            grid.blocks[at] = _block(pattern, feed.node, grid.entries[e].node)
            at += 1
    return at


@in_place
def _add_loads(loads: Loads, records: Records) -> None:
    for k in range(len(records)):
        load, model = records[k], loads.model
        load.port, load.power, load.scale = loads.port[k], loads.power[k], loads.scale[k]
        load.p_exponent, load.q_exponent = model[k, P_EXPONENT], model[k, Q_EXPONENT]
        load.low, load.least, load.most = model[k, LOW_EDGE], model[k, LEAST_EDGE], model[k, MOST_EDGE]
        load.piece = loads.piece[k]
        edge = model[k, EDGE_EXPONENT]
        load.at_least, load.above_most = load.least ** (edge - 1), load.most ** (edge - 2)


@in_place
def _add_currents(
    problem: UnbalancedProblem,
    pattern: Pattern,
    goal: int,
    grid: Unbalanced,
    nodes: Records,
    rows: Rows,
    origins: Records,
    at: int,
) -> None:
    """Fill the records of the limited currents, each scaled to be 1 at its limit, and add their rows."""
    forms, first_row, after_ports = problem.currents, 2 * len(grid.ports), len(problem.ports.node)
    for k in range(len(grid.currents)):
        form, limit, steepness = grid.currents[k], problem.flow_limit[k, 0], 0.0
        form.first, form.first_block = after_ports + forms.start[k], at
        at = _add_form(problem, pattern, forms, k, 1 / limit, form, grid)
        _add_divisors(pattern, forms, k, problem.divisors, 1 / limit, grid.ratios)
        for e in range(form.first, form.end):
            steepness = max(steepness, magnitude(grid.entries[e].by))
        for e in range(form.first, form.end):  # rounding rotates the current, and so this row's gradient
            nodes[grid.entries[e].node].gradient_noise += steepness * steepness * min(limit, FAR)
        add_flow_limit(rows, origins, first_row + k, goal, limit, steepness, first_row + k)


@in_place
def _add_divisors(pattern: Pattern, forms: Forms, k: int, divisors: Complexes, scale: float, ratios: Records) -> None:
    """Fill in the numerator and the denominator of form k, if it is a ratio."""
    before = len(forms.node) - len(divisors)
    for e in range(max(forms.start[k], before), forms.start[k + 1]):
        ratio = ratios[forms.start[k] - before + _rank(pattern, forms, k, e)]
        ratio.above, ratio.below = times(forms.by[e], scale), divisors[e - before]


@kernel
def build_model(problem: UnbalancedProblem, pattern: Pattern, goal: int) -> Built:
    """Build the model at the voltages of no load. Its slacks are not set yet."""
    n, ports, currents, feeds = len(problem.own), problem.ports, problem.currents, problem.feeds
    block_count = _count_blocks(ports) + _count_blocks(currents)
    for port in feeds.port:
        block_count += ports.start[port + 1] - ports.start[port]
    grid = Unbalanced(
        np.zeros(len(pattern.column), COUPLING),
        np.empty(len(ports.node) + len(currents.node), ENTRY),
        np.empty(block_count, np.uint32),
        np.zeros(len(problem.band), PORT),
        np.empty(len(problem.loads.port), LOAD),
        np.empty(len(feeds.port), FEED),
        np.zeros(len(problem.flow_limit), CURRENT),
        np.empty(len(problem.divisors), RATIO),
    )
    nodes, state, blocks = np.empty(n, NODE), np.zeros(n, VECTOR), np.empty(n + len(pattern.column) + 1, BLOCK)
    count = 2 * len(grid.ports) + len(grid.currents)
    table, rows, origins = new_rows(problem, count)

    _add_nodes(problem, pattern, nodes, grid.couplings, state)
    _add_loads(problem.loads, grid.loads)
    at = _add_ports(problem, pattern, goal, grid, rows, origins)
    _add_currents(problem, pattern, goal, grid, nodes, rows, origins, at)
    for i in range(n):
        nodes[i].noise *= ROUNDING
        nodes[i].gradient_noise *= ROUNDING
    for i in range(len(grid.ports)):
        grid.ports[i].no_load = value_of(grid.ports[i], grid.entries, state)
    model = with_units(problem, pattern, goal, nodes, grid, state, blocks, table, origins, count)
    model.control[0].may_flatten = True
    for u in range(len(model.units)):
        unit = model.units[u]
        if nodes[unit.node].v_hold == 0:
            state[unit.node].v, state[unit.node].a = unit.p, -unit.q
    return pin(model), model.control, model.estimate
