"""The current balance and the grid's limits at the iterate: values and first derivatives.

The gradient g of a real function by a complex x is complex too: the function changes by dot(g, dx). A port draws

    S / u = K conj(u),    d(S / u) = slope · conj(u) / u · du + (K + slope) · conj(du)
"""

import math

from opfd.jit.compiled import formula, implements, in_place
from opfd.jit.simd import clear
from opfd.solver.newton import network
from opfd.solver.newton.blocks import Record, Records
from opfd.solver.newton.grid_limits import FLOW_AT_LIMIT, FLOW_ROUNDING
from opfd.solver.newton.model import Model, Rows
from opfd.solver.newton.ordering import Pattern
from opfd.solver.newton.phasors import dot, magnitude, times
from opfd.solver.unbalanced.loads import add_load, add_power
from opfd.solver.unbalanced.records import Unbalanced

NEAR = 0.5  # of a current limit


@formula
def variable(x: Record) -> complex:
    return complex(x.v, x.a)


@formula
def multiplier(x: Record) -> complex:
    return complex(x.p, x.q)


@formula
def value_of(form: Record, entries: Records, vector: Records) -> complex:
    value = 0j
    for e in range(form.first, form.end):
        value += entries[e].by * variable(vector[entries[e].node])
    return value


@formula
def price_at(port: Record, entries: Records, vector: Records) -> complex:
    price = 0j
    for e in range(port.first, port.end):
        entry = entries[e]
        price += times(entry.by.conjugate(), entry.weight) * multiplier(vector[entry.node])
    return price


@formula
def add_gradient(form: Record, entries: Records, gradient: complex, vector: Records) -> None:
    """From a gradient by the form to that by its variables."""
    for e in range(form.first, form.end):
        _add(vector[entries[e].node], entries[e].by.conjugate() * gradient)


@formula
def direction(port: Record) -> complex:
    return times(port.voltage, 1 / port.size)


@formula
def _add(r: Record, gradient: complex) -> None:
    r.v += gradient.real
    r.a += gradient.imag


@formula
def _draw(r: Record, balance: complex) -> None:
    r.p += balance.real
    r.q += balance.imag


@in_place
def _evaluate_admittances(
    pattern: Pattern, nodes: Records, couplings: Records, state: Records, residual: Records
) -> None:
    for i in range(len(nodes)):
        clear(residual[i])
    for i in range(len(nodes)):
        x, y = variable(state[i]), multiplier(state[i])
        current, gradient = nodes[i].own * x, nodes[i].own * y
        for e in range(pattern.start[i], pattern.start[i + 1]):
            out, back, far = couplings[e].near_by_far, couplings[e].far_by_near, pattern.column[e]
            current, gradient = current + out * variable(state[far]), gradient + back * multiplier(state[far])
            _add(residual[far], (out * y).conjugate())
            _draw(residual[far], (back * x).conjugate())
        _add(residual[i], gradient.conjugate())
        _draw(residual[i], current.conjugate())


@in_place
def _evaluate_ports(grid: Unbalanced, state: Records, rows: Rows, residual: Records) -> None:
    entries, ports = grid.entries, grid.ports
    for i in range(len(ports)):
        port = ports[i]
        port.voltage, port.price = value_of(port, entries, state), price_at(port, entries, state)
        port.size = magnitude(port.voltage)
        port.draw = port.slope = port.curve = 0j
        rows.value[2 * i], rows.value[2 * i + 1] = port.v_min - port.size, port.size - port.v_max
    for k in range(len(grid.loads)):
        add_load(ports[grid.loads[k].port], grid.loads[k])
    for k in range(len(grid.feeds)):
        feed = grid.feeds[k]
        port = ports[feed.port]
        add_power(port, times(variable(state[feed.node]).conjugate(), -feed.share), 0.0)
        _add(residual[feed.node], times((port.price * port.voltage).conjugate(), -feed.share / port.size**2))
    for i in range(len(ports)):
        port = ports[i]
        along, drawn = direction(port), port.draw * port.voltage.conjugate()
        gradient = port.price * port.slope.conjugate() * along * along
        gradient += port.price.conjugate() * (port.draw + port.slope)
        add_gradient(port, entries, gradient + times(along, rows.dual[2 * i + 1] - rows.dual[2 * i]), residual)
        for e in range(port.first, port.end):
            _draw(residual[entries[e].node], times(entries[e].by, entries[e].weight) * drawn)


@in_place
def _ratio_of(form: Record, entries: Records, ratios: Records, state: Records) -> complex:
    """Sets its entries to its slopes. Its own curvature is left out: that is smaller than its row's by the ratio."""
    above = below = 0j
    before = len(entries) - len(ratios)
    for e in range(form.first, form.end):
        x = variable(state[entries[e].node])
        above, below = above + ratios[e - before].above * x, below + ratios[e - before].below * x
    over = times(below.conjugate(), 1 / dot(below, below))
    for e in range(form.first, form.end):
        entries[e].by = (ratios[e - before].above - above * over * ratios[e - before].below) * over
    return above * over


@in_place
def _evaluate_currents(grid: Unbalanced, state: Records, rows: Rows, residual: Records) -> None:
    entries, first_ratio = grid.entries, len(grid.entries) - len(grid.ratios)
    for k in range(len(grid.currents)):
        form, j = grid.currents[k], 2 * len(grid.ports) + k
        is_ratio = form.first >= first_ratio
        share = _ratio_of(form, entries, grid.ratios, state) if is_ratio else value_of(form, entries, state)
        size = math.sqrt(dot(share, share) + FLOW_ROUNDING**2)
        rows.value[j], form.outward = size - FLOW_AT_LIMIT, times(share, 1 / size)
        form.is_near = form.is_near or is_ratio or dot(share, share) > NEAR * NEAR
        if form.is_near:
            add_gradient(form, entries, times(form.outward, rows.dual[j]), residual)


@implements(network.evaluate_network, Unbalanced)
def evaluate_network(model: Model) -> None:
    _evaluate_admittances(model.pattern, model.nodes, model.network.couplings, model.state, model.residual)
    _evaluate_ports(model.network, model.state, model.rows, model.residual)
    _evaluate_currents(model.network, model.state, model.rows, model.residual)
