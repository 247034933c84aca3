"""The AC equations and the grid's limits at the iterate: values and first derivatives.

A branch's quantities depend on three variables: the voltage at this end, the voltage at the other, and the angle
between them. With turn = exp(j (φ_own − φ_other)) and conjugated admittances,

    current = own · V + mutual · turn · V_other        conj(I), turned by φ_own
    power   = V · current                              S = E conj(I), into the branch
"""

import math
from typing import NamedTuple

from opfd.compiled import formula, implements, in_place
from opfd.solver.balanced.records import Balanced
from opfd.solver.newton import network
from opfd.solver.newton.blocks import Record, Records
from opfd.solver.newton.grid_limits import FLOW_AT_LIMIT, FLOW_ROUNDING
from opfd.solver.newton.model import NO_ROW, Model, Rows
from opfd.solver.newton.phasors import dot, times


class Flow(NamedTuple):
    """A complex quantity at one end of a branch, and its derivatives."""

    value: complex
    by_own: complex
    by_other: complex
    by_angle: complex


@formula
def turn_by(angle: float) -> complex:
    """exp(j angle). The series is exact to rounding for the small angles across most branches, and far quicker."""
    if abs(angle) > 0.1:
        return complex(math.cos(angle), math.sin(angle))
    x = angle * angle
    cos = 1 + x * (-1 / 2 + x * (1 / 24 + x * (-1 / 720 + x * (1 / 40320))))
    return complex(cos, angle + angle * x * (-1 / 6 + x * (1 / 120 + x * (-1 / 5040 + x * (1 / 362880)))))


@formula
def end_flows(own: complex, cross: complex, v: float, v_other: float) -> tuple[Flow, Flow]:
    """The current and the power at one end; `cross` is mutual · turn."""
    driven = times(cross, v_other)
    current = Flow(times(own, v) + driven, own, cross, complex(-driven.imag, driven.real))
    power = Flow(times(current.value, v), current.value + times(own, v), times(cross, v), times(current.by_angle, v))
    return current, power


@formula
def _flow_limit(flow: Flow, scale: float) -> tuple[float, float, float, float]:
    """A flow row's g, and its derivatives by the own voltage, the other voltage and the angle."""
    size = math.sqrt(dot(flow.value, flow.value) * scale + FLOW_ROUNDING**2)
    outward = times(flow.value, scale / size)
    return size - FLOW_AT_LIMIT, dot(outward, flow.by_own), dot(outward, flow.by_other), dot(outward, flow.by_angle)


@in_place
def _evaluate_nodes(nodes: Records, state: Records, rows: Rows, residual: Records) -> None:
    for i in range(len(nodes)):
        node, x, r = nodes[i], state[i], residual[i]
        rows.value[2 * i], rows.value[2 * i + 1] = node.v_min - x.v, x.v - node.v_max
        r.v = 2 * x.v * dot(node.shunt, complex(x.p, x.q)) + rows.dual[2 * i + 1] - rows.dual[2 * i]
        r.a = 0.0
        r.p = node.load.real + node.shunt.real * x.v * x.v
        r.q = node.load.imag + node.shunt.imag * x.v * x.v


@in_place
def _evaluate_branches(branches: Records, state: Records, rows: Rows, residual: Records, limits_current: bool) -> None:
    for k in range(len(branches)):
        b = branches[k]
        near, far = state[b.near], state[b.far]
        angle = near.a - far.a
        turn = turn_by(angle)
        near_current, near_power = end_flows(b.near_own, b.near_mutual * turn, near.v, far.v)
        far_current, far_power = end_flows(b.far_own, b.far_mutual * turn.conjugate(), far.v, near.v)
        near_price, far_price = complex(near.p, near.q), complex(far.p, far.q)
        by_near = dot(near_price, near_power.by_own) + dot(far_price, far_power.by_other)
        by_far = dot(near_price, near_power.by_other) + dot(far_price, far_power.by_own)
        by_angle = dot(near_price, near_power.by_angle) - dot(far_price, far_power.by_angle)
        b.turn = turn

        if b.flow_row != NO_ROW:
            j = b.flow_row
            rows.value[j], b.near_by_near, b.near_by_far, b.near_by_angle = _flow_limit(
                near_current if limits_current else near_power, b.near_scale
            )
            rows.value[j + 1], b.far_by_far, b.far_by_near, by_own_angle = _flow_limit(
                far_current if limits_current else far_power, b.far_scale
            )
            b.far_by_angle = -by_own_angle
            by_near += rows.dual[j] * b.near_by_near + rows.dual[j + 1] * b.far_by_near
            by_far += rows.dual[j] * b.near_by_far + rows.dual[j + 1] * b.far_by_far
            by_angle += rows.dual[j] * b.near_by_angle + rows.dual[j + 1] * b.far_by_angle
        if b.angle_row != NO_ROW:
            j = b.angle_row
            rows.value[j], rows.value[j + 1] = b.angle_min - angle, angle - b.angle_max
            by_angle += rows.dual[j + 1] - rows.dual[j]

        _add(residual[b.near], by_near, by_angle, near_power.value)
        _add(residual[b.far], by_far, -by_angle, far_power.value)


@formula
def _add(r: Record, by_voltage: float, by_angle: float, power: complex) -> None:
    r.v += by_voltage
    r.a += by_angle
    r.p += power.real
    r.q += power.imag


@implements(network.evaluate_network, Balanced)
def evaluate_network(model: Model) -> None:
    _evaluate_nodes(model.nodes, model.state, model.rows, model.residual)
    _evaluate_branches(model.network.branches, model.state, model.rows, model.residual, model.control[0].limits_current)
