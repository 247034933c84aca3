"""What the limits on a branch's flow and angle add to each part of a Newton step."""

import math
from typing import NamedTuple

from opfd.arrays import Floats
from opfd.jit.compiled import formula, in_place
from opfd.solver.balanced.records import Balanced
from opfd.solver.newton.blocks import Record, Records
from opfd.solver.newton.grid_limits import FLOW_AT_LIMIT, FLOW_ROUNDING
from opfd.solver.newton.model import Model, Rows
from opfd.solver.newton.phasors import dot, times


class Flow(NamedTuple):
    """The limited current or power at one end of a branch, with its first derivatives.

    They are with respect to that end's voltage (v), the other end's voltage (w) and the angle between them (a). The
    second derivatives ww, va and aa follow from these.
    """

    value: complex
    v: complex
    w: complex
    a: complex


class Curvature(NamedTuple):
    """The second derivatives with respect to the variables v, w and a of `Flow`."""

    vv: float
    vw: float
    ww: float
    va: float
    wa: float
    aa: float


@formula
def _flow(own: complex, cross: complex, v: float, w: float, is_current: bool) -> Flow:
    """Return the current or the power at one end, as equations.py defines them, with its derivatives."""
    driven = times(cross, w)
    current, by_angle = times(own, v) + driven, complex(-driven.imag, driven.real)
    if is_current:
        return Flow(current, own, cross, by_angle)
    return Flow(times(current, v), current + times(own, v), times(cross, v), times(by_angle, v))


@formula
def _row(flow: Flow, scale: float) -> tuple[float, float, float, float]:
    """Return the value g of a flow limit's row, and its derivatives with respect to v, w and a."""
    size = math.sqrt(dot(flow.value, flow.value) * scale + FLOW_ROUNDING**2)
    outward = times(flow.value, scale / size)
    return size - FLOW_AT_LIMIT, dot(outward, flow.v), dot(outward, flow.w), dot(outward, flow.a)


@formula
def _add_gradient(near: Record, far: Record, limit: Record, of_near: float, of_far: float) -> None:
    """Add the gradients of a flow limit's two rows, times `of_near` and `of_far`, to the vectors of its nodes."""
    by_near = of_near * limit.near_by_near + of_far * limit.far_by_near
    by_far = of_near * limit.near_by_far + of_far * limit.far_by_far
    by_angle = of_near * limit.near_by_angle + of_far * limit.far_by_angle
    near.v, near.a = near.v + by_near, near.a + by_angle
    far.v, far.a = far.v + by_far, far.a - by_angle


@in_place
def evaluate_limits(model: Model) -> None:
    """Compute the values and gradients of the flow and angle rows, and add their terms to the residuals."""
    grid, state, residual, rows = model.network, model.state, model.residual, model.rows
    is_current = model.control[0].limits_current
    for k in range(len(grid.flow_limits)):
        limit = grid.flow_limits[k]
        b, j = grid.branches[limit.branch], limit.row
        v, w = state[b.near].v, state[b.far].v
        at_near, at_far = (
            _flow(b.near_own, b.near_cross, v, w, is_current),
            _flow(b.far_own, b.far_cross, w, v, is_current),
        )
        rows.value[j], limit.near_by_near, limit.near_by_far, limit.near_by_angle = _row(at_near, limit.near_scale)
        rows.value[j + 1], limit.far_by_far, limit.far_by_near, by_own_angle = _row(at_far, limit.far_scale)
        limit.far_by_angle = -by_own_angle
        _add_gradient(residual[b.near], residual[b.far], limit, rows.dual[j], rows.dual[j + 1])
    for k in range(len(grid.angle_limits)):
        limit = grid.angle_limits[k]
        b, j = grid.branches[limit.branch], limit.row
        angle, by_angle = state[b.near].a - state[b.far].a, rows.dual[j + 1] - rows.dual[j]
        rows.value[j], rows.value[j + 1] = limit.least - angle, angle - limit.most
        residual[b.near].a += by_angle
        residual[b.far].a -= by_angle


@formula
def _curvature(
    own: complex,
    cross: complex,
    v: float,
    w: float,
    is_current: bool,
    scale: float,
    rows: Rows,
    j: int,
    g: tuple[float, float, float],
) -> Curvature:
    """Return the curvature that the flow row j, with the gradient g, adds to the Lagrangian once it is condensed.

    z g has the curvature (z / size) (scale (∇flow·∇flow + flow·∇²flow) − ∇g ∇gᵀ), where size = g + FLOW_AT_LIMIT.
    """
    flow, per_size = _flow(own, cross, v, w, is_current), rows.dual[j] / (rows.value[j] + FLOW_AT_LIMIT)
    bend, gain = per_size * scale, rows.gain[j] - per_size
    x = flow.value.conjugate() * cross
    if is_current:
        h = Curvature(0.0, 0.0, 0.0, 0.0, -x.imag, -x.real * w)  # flow·∇²flow
    else:
        h = Curvature(2 * dot(flow.value, own), x.real, 0.0, -x.imag * w, -x.imag * v, -x.real * v * w)
    by_v, by_w, by_a = g
    return Curvature(
        bend * (h.vv + dot(flow.v, flow.v)) + gain * by_v * by_v,
        bend * (h.vw + dot(flow.v, flow.w)) + gain * by_v * by_w,
        bend * (h.ww + dot(flow.w, flow.w)) + gain * by_w * by_w,
        bend * (h.va + dot(flow.v, flow.a)) + gain * by_v * by_a,
        bend * (h.wa + dot(flow.w, flow.a)) + gain * by_w * by_a,
        bend * (h.aa + dot(flow.a, flow.a)) + gain * by_a * by_a,
    )


@formula
def _add_curvature(blocks: Records, b: Record, h: Curvature) -> None:
    """Add the curvature `h`, as seen from the near end, to the three blocks of a branch."""
    near, far, between = blocks[b.near], blocks[b.far], blocks[b.block]
    near.vv, near.va, near.aa = near.vv + h.vv, near.va + h.va, near.aa + h.aa
    far.vv, far.va, far.aa = far.vv + h.ww, far.va - h.wa, far.aa + h.aa
    between.vv, between.va = between.vv + h.vw, between.va - h.va
    between.av, between.aa = between.av + h.wa, between.aa - h.aa


@in_place
def assemble_limits(model: Model) -> None:
    """Add the curvature of every flow and angle limit to the blocks."""
    grid, state, rows, is_current = model.network, model.state, model.rows, model.control[0].limits_current
    for k in range(len(grid.flow_limits)):
        limit = grid.flow_limits[k]
        b, j = grid.branches[limit.branch], limit.row + 0  # of the same type as j + 1, to compile one _curvature
        v, w = state[b.near].v, state[b.far].v
        gradient = (limit.near_by_near, limit.near_by_far, limit.near_by_angle)
        n = _curvature(b.near_own, b.near_cross, v, w, is_current, limit.near_scale, rows, j, gradient)
        gradient = (limit.far_by_far, limit.far_by_near, -limit.far_by_angle)
        f = _curvature(b.far_own, b.far_cross, w, v, is_current, limit.far_scale, rows, j + 1, gradient)
        both = Curvature(n.vv + f.ww, n.vw + f.vw, n.ww + f.vv, n.va - f.wa, n.wa - f.va, n.aa + f.aa)
        _add_curvature(model.blocks, b, both)
    for k in range(len(grid.angle_limits)):
        limit = grid.angle_limits[k]
        gain = rows.gain[limit.row] + rows.gain[limit.row + 1]
        _add_curvature(model.blocks, grid.branches[limit.branch], Curvature(0.0, 0.0, 0.0, 0.0, 0.0, gain))


@in_place
def push_limits(grid: Balanced, push: Floats, step: Records) -> None:
    """Subtract each flow and angle row's gradient, times its push, from the right-hand side in `step`."""
    for k in range(len(grid.flow_limits)):
        limit = grid.flow_limits[k]
        b = grid.branches[limit.branch]
        _add_gradient(step[b.near], step[b.far], limit, -push[limit.row], -push[limit.row + 1])
    for k in range(len(grid.angle_limits)):
        limit = grid.angle_limits[k]
        b, by_angle = grid.branches[limit.branch], push[limit.row + 1] - push[limit.row]
        step[b.near].a -= by_angle
        step[b.far].a += by_angle


@in_place
def expand_limits(grid: Balanced, step: Records, change: Floats) -> None:
    """Write into `change` how much the solved `step` changes each flow and angle row, to first order."""
    for k in range(len(grid.flow_limits)):
        limit = grid.flow_limits[k]
        b = grid.branches[limit.branch]
        near, far, angle = step[b.near].v, step[b.far].v, step[b.near].a - step[b.far].a
        change[limit.row] = limit.near_by_near * near + limit.near_by_far * far + limit.near_by_angle * angle
        change[limit.row + 1] = limit.far_by_near * near + limit.far_by_far * far + limit.far_by_angle * angle
    for k in range(len(grid.angle_limits)):
        limit = grid.angle_limits[k]
        b = grid.branches[limit.branch]
        angle = step[b.near].a - step[b.far].a
        change[limit.row], change[limit.row + 1] = -angle, angle
