"""The Newton system of the barrier subproblem, condensed to one 4×4 block a node.

With x the voltages and angles, u the units' powers, y the balance's multipliers, z the rows' and σ = 1/ρ:

    [ H_x    0     Jᵀ    G_xᵀ      ] [dx]       [ ∇_x L                          ]
    [  0    H_u   −1     G_uᵀ      ] [du]  = −  [ ∇_u L                          ]
    [  J    −1    −σ      0        ] [dy]       [ c − σ (y − λ)                  ]
    [ G_x   G_u    0   −(s/z + σ)  ] [dz]       [ g − σ (z − λ) + target / z     ]

The last line gives dz = push + gain · dg, and the second then du = give · (dy − ∇_u L − G_uᵀ push). What is left
has the pattern of the grid. The penalty never appears as ρ JᵀJ, which would square the condition number.
"""

from typing import NamedTuple

from opfd.compiled import formula, implements, in_place
from opfd.solver.balanced.equations import Flow, end_flows
from opfd.solver.balanced.records import Balanced
from opfd.solver.newton import network
from opfd.solver.newton.blocks import Record, Records
from opfd.solver.newton.grid_limits import FLOW_AT_LIMIT
from opfd.solver.newton.model import NO_ROW, Model, Rows
from opfd.solver.newton.phasors import dot, times
from opfd.solver.newton.simd import clear
from opfd.solver.newton.units import expand_units


class Curvature(NamedTuple):
    """Second derivatives by an end's own voltage (v), the other end's (w) and the angle between them (a)."""

    vv: float
    vw: float
    ww: float
    va: float
    wa: float
    aa: float


@formula
def _power_curvature(price: complex, own: complex, cross: complex, v: float, w: float) -> Curvature:
    """Of price · power."""
    x = price.conjugate() * cross
    return Curvature(2 * dot(price, own), x.real, 0.0, -x.imag * w, -x.imag * v, -x.real * v * w)


@formula
def _with_flow_limit(
    h: Curvature, flow: Flow, bend: float, gain: float, by_v: float, by_w: float, by_a: float
) -> Curvature:
    """Adds bend · ∇flow·∇flow + gain · ∇g ∇gᵀ."""
    v, w, a = times(flow.by_own, bend), times(flow.by_other, bend), times(flow.by_angle, bend)
    return Curvature(
        h.vv + dot(v, flow.by_own) + gain * by_v * by_v,
        h.vw + dot(v, flow.by_other) + gain * by_v * by_w,
        h.ww + dot(w, flow.by_other) + gain * by_w * by_w,
        h.va + dot(v, flow.by_angle) + gain * by_v * by_a,
        h.wa + dot(w, flow.by_angle) + gain * by_w * by_a,
        h.aa + dot(a, flow.by_angle) + gain * by_a * by_a,
    )


@formula
def _limited_end(
    x: Record,
    w: float,
    current: Flow,
    power: Flow,
    scale: float,
    rows: Rows,
    j: int,
    gradient: tuple[float, float, float],
    limits_current: bool,
) -> Curvature:
    """The Lagrangian's curvature from one end of a branch with flow row j, that row condensed."""
    # z g has the curvature (z / size) (scale (∇flow·∇flow + flow·∇²flow) − ∇g ∇gᵀ), where size = g + FLOW_AT_LIMIT.
    per_size = rows.dual[j] / (rows.value[j] + FLOW_AT_LIMIT)
    bend, gain, price = per_size * scale, rows.gain[j] - per_size, complex(x.p, x.q)
    if limits_current:
        h = _power_curvature(price, current.by_own, current.by_other, x.v, w)
        turned = times(current.value, bend).conjugate() * current.by_other
        h = Curvature(h.vv, h.vw, h.ww, h.va, h.wa - turned.imag, h.aa - turned.real * w)
    else:
        h = _power_curvature(price + times(power.value, bend), current.by_own, current.by_other, x.v, w)
    return _with_flow_limit(h, current if limits_current else power, bend, gain, gradient[0], gradient[1], gradient[2])


@formula
def _add_to_diagonal(block: Record, vv: float, va: float, aa: float, power: Flow) -> None:
    block.vv += vv
    block.va += va
    block.aa += aa
    block.vp += power.by_own.real
    block.vq += power.by_own.imag
    block.ap += power.by_angle.real
    block.aq += power.by_angle.imag


@in_place
def _assemble_branches(branches: Records, state: Records, rows: Rows, blocks: Records, limits_current: bool) -> None:
    for k in range(len(branches)):
        b = branches[k]
        near, far = state[b.near], state[b.far]
        near_current, near_power = end_flows(b.near_own, b.near_mutual * b.turn, near.v, far.v)
        far_current, far_power = end_flows(b.far_own, b.far_mutual * b.turn.conjugate(), far.v, near.v)
        if b.flow_row != NO_ROW:
            j = b.flow_row + 0
            gradient = (b.near_by_near, b.near_by_far, b.near_by_angle)
            n = _limited_end(near, far.v, near_current, near_power, b.near_scale, rows, j, gradient, limits_current)
            gradient = (b.far_by_far, b.far_by_near, -b.far_by_angle)
            f = _limited_end(far, near.v, far_current, far_power, b.far_scale, rows, j + 1, gradient, limits_current)
        else:
            n = _power_curvature(complex(near.p, near.q), b.near_own, near_current.by_other, near.v, far.v)
            f = _power_curvature(complex(far.p, far.q), b.far_own, far_current.by_other, far.v, near.v)
        near_angle, far_angle, angle = n.va - f.wa, n.wa - f.va, n.aa + f.aa
        if b.angle_row != NO_ROW:
            angle += rows.gain[b.angle_row] + rows.gain[b.angle_row + 1]

        _add_to_diagonal(blocks[b.near], n.vv + f.ww, near_angle, angle, near_power)
        _add_to_diagonal(blocks[b.far], n.ww + f.vv, -far_angle, angle, far_power)
        between = blocks[b.block]  # rows are the near node's, columns the far node's
        between.vv += n.vw + f.vw
        between.va -= near_angle
        between.av += far_angle
        between.aa -= angle
        between.pv += near_power.by_other.real
        between.qv += near_power.by_other.imag
        between.pa -= near_power.by_angle.real
        between.qa -= near_power.by_angle.imag
        between.vp += far_power.by_other.real
        between.vq += far_power.by_other.imag
        between.ap -= far_power.by_angle.real
        between.aq -= far_power.by_angle.imag


@implements(network.assemble_network, Balanced)
def assemble_network(model: Model, shift: float) -> None:
    control, rows, blocks = model.control[0], model.rows, model.blocks
    for i in range(len(model.nodes)):
        node, x, block = model.nodes[i], model.state[i], blocks[i]
        clear(block)
        barrier = rows.gain[2 * i] + rows.gain[2 * i + 1]
        block.vv = 2 * dot(node.shunt, complex(x.p, x.q)) + barrier + shift + node.v_hold
        block.aa = shift + node.a_hold
        block.vp, block.vq = 2 * node.shunt.real * x.v, 2 * node.shunt.imag * x.v
        block.pp = block.qq = -control.balance_give * node.size
    for i in range(len(model.nodes), len(blocks)):
        clear(blocks[i])
    _assemble_branches(model.network.branches, model.state, rows, blocks, control.limits_current)


@implements(network.push_rows, Balanced)
def push_rows(model: Model) -> None:
    push, step = model.rows.push, model.step
    for i in range(len(model.nodes)):
        step[i].v += push[2 * i] - push[2 * i + 1]
    for k in range(len(model.network.branches)):
        b = model.network.branches[k]
        near, far, by_angle = step[b.near], step[b.far], 0.0
        if b.flow_row != NO_ROW:
            at_near, at_far = push[b.flow_row], push[b.flow_row + 1]
            near.v -= at_near * b.near_by_near + at_far * b.far_by_near
            far.v -= at_near * b.near_by_far + at_far * b.far_by_far
            by_angle = at_near * b.near_by_angle + at_far * b.far_by_angle
        if b.angle_row != NO_ROW:
            by_angle += push[b.angle_row + 1] - push[b.angle_row]
        near.a -= by_angle
        far.a += by_angle


@implements(network.expand_step, Balanced)
def expand_step(model: Model) -> None:
    change, step = model.rows.d_dual, model.step
    for i in range(len(model.nodes)):
        change[2 * i], change[2 * i + 1] = -step[i].v, step[i].v
    for k in range(len(model.network.branches)):
        b = model.network.branches[k]
        near, far, angle = step[b.near].v, step[b.far].v, step[b.near].a - step[b.far].a
        if b.flow_row != NO_ROW:
            change[b.flow_row] = b.near_by_near * near + b.near_by_far * far + b.near_by_angle * angle
            change[b.flow_row + 1] = b.far_by_near * near + b.far_by_far * far + b.far_by_angle * angle
        if b.angle_row != NO_ROW:
            change[b.angle_row], change[b.angle_row + 1] = -angle, angle
    expand_units(model.units, model.sides, step, change)
