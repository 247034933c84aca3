"""Assembles the Newton system of an unbalanced grid. It is like the balanced one, with a 4×4 block per conductor.

Each 2×2 quarter of a block is a real-linear map of a complex number, z ↦ plain · z + mirrored · conj(z).
"""

from opfd.jit.compiled import formula, implements, in_place
from opfd.jit.simd import clear
from opfd.solver.newton import network
from opfd.solver.newton.blocks import Record, Records
from opfd.solver.newton.grid_limits import FLOW_AT_LIMIT
from opfd.solver.newton.model import Model, Rows
from opfd.solver.newton.phasors import dot, times
from opfd.solver.newton.units import expand_units
from opfd.solver.unbalanced.equations import add_gradient, direction, value_of
from opfd.solver.unbalanced.records import Unbalanced


@formula
def _add_curvature(block: Record, plain: complex, mirrored: complex) -> None:
    """Add a map to the block's second derivatives with respect to the two nodes' variables."""
    block.vv += plain.real + mirrored.real
    block.va += mirrored.imag - plain.imag
    block.av += mirrored.imag + plain.imag
    block.aa += plain.real - mirrored.real


@formula
def _add_slope(block: Record, plain: complex, mirrored: complex) -> None:
    """Add a map to the derivative of the row node's balance with respect to the column node's variable."""
    block.pv += plain.real + mirrored.real
    block.pa += mirrored.imag - plain.imag
    block.qv += mirrored.imag + plain.imag
    block.qa += plain.real - mirrored.real


@formula
def _add_slope_back(block: Record, plain: complex, mirrored: complex) -> None:
    """Add a map to the derivative of the column node's balance with respect to the row node's variable."""
    block.vp += plain.real + mirrored.real
    block.ap += mirrored.imag - plain.imag
    block.vq += mirrored.imag + plain.imag
    block.aq += plain.real - mirrored.real


@formula
def _spread(form: Record, grid: Unbalanced, blocks: Records, plain: float, mirrored: complex) -> None:
    """Add a curvature with respect to a form's value to the blocks of the form's variables, by the chain rule."""
    at, entries = form.first_block, grid.entries
    for j in range(form.first, form.end):
        back = entries[j].by.conjugate()
        own_plain, own_mirrored = times(back, plain), back * mirrored
        for k in range(j, form.end):
            by = entries[k].by
            _add_curvature(blocks[grid.blocks[at]], own_plain * by, own_mirrored * by.conjugate())
            at += 1


@in_place
def _assemble_ports(grid: Unbalanced, rows: Rows, blocks: Records, bend: float) -> None:
    """Add the derivatives of the currents that the ports draw, and the curvature of their voltage bands."""
    entries = grid.entries
    for i in range(len(grid.ports)):
        port = grid.ports[i]
        along, price, over = direction(port), times(port.price, bend), 1 / port.size
        turn, both = along * along, price.conjugate() * (2 * port.slope + port.curve)
        # A band's curvature is its gain along the voltage, and its dual divided by |u| across the voltage.
        gain, across = rows.gain[2 * i] + rows.gain[2 * i + 1], (rows.dual[2 * i + 1] - rows.dual[2 * i]) * over
        plain = 2 * dot(along, both) * over + (gain + across) / 2
        mirrored = times((price * port.curve.conjugate() * turn + both) * along, over) + times(turn, gain - across) / 2
        _spread(port, grid, blocks, plain, mirrored)

        at, by_u, by_mirror = port.first_block, port.slope * turn.conjugate(), port.draw + port.slope
        for j in range(port.first, port.end):
            near = entries[j]
            for k in range(j, port.end):
                far, block = entries[k], blocks[grid.blocks[at]]
                same, mixed = near.by * far.by * by_u, near.by * far.by.conjugate()
                _add_slope(block, times(same, near.weight), times(mixed * by_mirror, near.weight))
                _add_slope_back(block, times(same, far.weight), times(mixed.conjugate() * by_mirror, far.weight))
                at += 1


@in_place
def _assemble_feeds(grid: Unbalanced, blocks: Records, bend: float) -> None:
    """Add the terms that couple each device's power to the voltages of its ports."""
    for k in range(len(grid.feeds)):
        feed = grid.feeds[k]
        port = grid.ports[feed.port]
        price, inverse = times(port.price, bend), times(port.voltage.conjugate(), 1 / port.size**2)
        for e in range(port.first, port.end):
            entry, block = grid.entries[e], blocks[grid.blocks[feed.first_block + e - port.first]]
            per_power = times(entry.by * inverse, feed.share)
            curvature, slope = price.conjugate() * inverse * per_power, times(per_power, -entry.weight)
            if feed.node < entry.node:
                _add_curvature(block, curvature, 0j)
                _add_slope_back(block, 0j, slope)
            else:
                _add_curvature(block, curvature.conjugate(), 0j)
                _add_slope(block, 0j, slope)


@in_place
def _assemble_currents(grid: Unbalanced, rows: Rows, blocks: Records) -> None:
    """Add the curvature of each current limit that has come near to binding."""
    for k in range(len(grid.currents)):
        form, j = grid.currents[k], 2 * len(grid.ports) + k
        if not form.is_near:
            continue
        # z g has the curvature (z / size) (1 − ∇g ∇gᵀ), where size = g + FLOW_AT_LIMIT.
        per_size, out = rows.dual[j] / (rows.value[j] + FLOW_AT_LIMIT), form.outward
        half_gain = (rows.gain[j] - per_size) / 2
        _spread(form, grid, blocks, per_size + half_gain * dot(out, out), times(out * out, half_gain))


@implements(network.assemble_network, Unbalanced)
def assemble_network(model: Model, shift: float) -> None:
    grid, blocks, give = model.network, model.blocks, model.control[0].balance_give
    for i in range(len(model.nodes)):
        node, block = model.nodes[i], blocks[i]
        clear(block)
        block.vv = block.aa = shift + node.v_hold
        block.pp = block.qq = -give * node.size
        _add_slope_back(block, 0j, node.own.conjugate())
    for e in range(len(grid.couplings)):
        out, back = grid.couplings[e].near_by_far, grid.couplings[e].far_by_near
        block = blocks[len(model.nodes) + e]
        clear(block)
        _add_slope(block, 0j, out.conjugate())
        _add_slope_back(block, 0j, back.conjugate())
    _assemble_ports(grid, model.rows, blocks, model.control[0].bend)
    _assemble_feeds(grid, blocks, model.control[0].bend)
    _assemble_currents(grid, model.rows, blocks)


@implements(network.push_rows, Unbalanced)
def push_rows(model: Model) -> None:
    grid, push = model.network, model.rows.push
    for i in range(len(grid.ports)):
        port = grid.ports[i]
        add_gradient(port, grid.entries, times(direction(port), push[2 * i] - push[2 * i + 1]), model.step)
    for k in range(len(grid.currents)):
        form = grid.currents[k]
        if form.is_near:
            add_gradient(form, grid.entries, times(form.outward, -push[2 * len(grid.ports) + k]), model.step)


@implements(network.expand_step, Unbalanced)
def expand_step(model: Model) -> None:
    grid, change = model.network, model.rows.d_dual
    for i in range(len(grid.ports)):
        rise = dot(direction(grid.ports[i]), value_of(grid.ports[i], grid.entries, model.step))
        change[2 * i], change[2 * i + 1] = -rise, rise
    for k in range(len(grid.currents)):
        form = grid.currents[k]
        rise = dot(form.outward, value_of(form, grid.entries, model.step)) if form.is_near else 0.0
        change[2 * len(grid.ports) + k] = rise
    expand_units(model.units, model.sides, model.step, change)
