"""Computes the values and first derivatives of the current balances and the grid's limits at the iterate.

The gradient g of a real function with respect to a complex x is complex too, and the function changes by dot(g, dx).
With K = S / |u|², what a port draws and its differential are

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

# A current limit enters the Newton system once its current has passed this share of it, and then stays there. Until
# then it is far from binding, and its blocks need not be assembled.
NEAR = 0.5


@formula
def variable(x: Record) -> complex:
    return complex(x.v, x.a)


@formula
def multiplier(x: Record) -> complex:
    return complex(x.p, x.q)


@formula
def value_of(form: Record, entries: Records, vector: Records) -> complex:
    """Return the value of a linear form for the variables in `vector`."""
    value = 0j
    for e in range(form.first, form.end):
        value += entries[e].by * variable(vector[entries[e].node])
    return value


@formula
def price_at(port: Record, entries: Records, vector: Records) -> complex:
    """Return the price of what a port draws, from its nodes' multipliers in `vector`."""
    price = 0j
    for e in range(port.first, port.end):
        entry = entries[e]
        price += times(entry.by.conjugate(), entry.weight) * multiplier(vector[entry.node])
    return price


@formula
def add_gradient(form: Record, entries: Records, gradient: complex, vector: Records) -> None:
    """Add a gradient with respect to a form's value to the gradients of the form's variables, by the chain rule."""
    for e in range(form.first, form.end):
        _to_gradient(vector[entries[e].node], entries[e].by.conjugate() * gradient)


@formula
def direction(port: Record) -> complex:
    """Return u / |u|, the unit phasor of the port's voltage."""
    return times(port.voltage, 1 / port.size)


@formula
def _to_gradient(r: Record, gradient: complex) -> None:
    """Add to the gradient in a node's residual."""
    r.v += gradient.real
    r.a += gradient.imag


@formula
def _to_balance(r: Record, balance: complex) -> None:
    """Add to the mismatch in a node's residual."""
    r.p += balance.real
    r.q += balance.imag


@in_place
def _evaluate_admittances(
    pattern: Pattern, nodes: Records, couplings: Records, state: Records, residual: Records
) -> None:
    """Set the residuals to the terms of the linear network: its currents, and their share of the gradient."""
    for i in range(len(nodes)):
        clear(residual[i])
    for i in range(len(nodes)):
        x, y = variable(state[i]), multiplier(state[i])
        current, gradient = nodes[i].own * x, nodes[i].own * y
        for e in range(pattern.start[i], pattern.start[i + 1]):
            out, back, far = couplings[e].near_by_far, couplings[e].far_by_near, pattern.column[e]
            current, gradient = current + out * variable(state[far]), gradient + back * multiplier(state[far])
            _to_gradient(residual[far], (out * y).conjugate())
            _to_balance(residual[far], (back * x).conjugate())
        _to_gradient(residual[i], gradient.conjugate())
        _to_balance(residual[i], current.conjugate())


@in_place
def _evaluate_ports(grid: Unbalanced, state: Records, rows: Rows, residual: Records) -> None:
    """Compute each port's voltage and its band's rows, and add what its loads and devices draw to the residuals."""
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
        _to_gradient(residual[feed.node], times((port.price * port.voltage).conjugate(), -feed.share / port.size**2))
    for i in range(len(ports)):
        port = ports[i]
        along, drawn = direction(port), port.draw * port.voltage.conjugate()
        gradient = port.price * port.slope.conjugate() * along * along
        gradient += port.price.conjugate() * (port.draw + port.slope)
        add_gradient(port, entries, gradient + times(along, rows.dual[2 * i + 1] - rows.dual[2 * i]), residual)
        for e in range(port.first, port.end):
            _to_balance(residual[entries[e].node], times(entries[e].by, entries[e].weight) * drawn)


@in_place
def _ratio_of(form: Record, entries: Records, ratios: Records, state: Records) -> complex:
    """Return the value of a ratio of two forms, and set its entries to the ratio's slopes at the iterate.

    The ratio's own curvature is left out. It is smaller than that of its row by a factor equal to the ratio.
    """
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
    """Compute the rows of the current limits, and add the gradients of those that have come near to the residuals."""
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
