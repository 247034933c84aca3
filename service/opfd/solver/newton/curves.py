"""The terms that the devices' own curves add to a Newton step, in either network model. Most grids have none.

A curve ties a unit to the voltage V that it senses:

    q = f(V)    an equality with a multiplier of its own
    p ≤ g(V)    the unit's upper side, which moves with V; an equality instead if the unit takes no other P
    q = w(p)    no constraint, because the unit moves on that line

Each tie has a gain k and a slope b by V, so a change of V pushes the unit by m = k b. The unit is eliminated as usual,
with its give G. That adds G m to the slope of its node's balance by V, and k b² − mᵀ G m to the curvature by V.

In a power flow, the unit's power is simply a function of V.
"""

import math

from opfd.jit.compiled import formula, in_place
from opfd.solver.newton.blocks import Record, Records
from opfd.solver.newton.capability import q_interval
from opfd.solver.newton.laws import curvature_for_step, evaluate_law
from opfd.solver.newton.model import LINE, NOWHERE, P_BY_VOLTAGE, Q_BY_P, Q_BY_VOLTAGE, Following, Model
from opfd.solver.newton.ordering import block_at
from opfd.solver.newton.phasors import magnitude, times
from opfd.solver.newton.units import answer_to, into_frame, out_of_frame

STIFFNESS = 1e8  # an equality's gain is this many times the unit's largest price over its size, so it hardly gives


@formula
def _sense(curve: Record, senses: Records, state: Records, is_polar: bool) -> float:
    """Return the sensed voltage, and set its slopes by the variables."""
    total, first = curve.offset, curve.first
    while first < curve.end:
        across, end = 0j, senses[first].end
        for e in range(first, end):
            x = state[senses[e].node]
            across += senses[e].by * complex(x.v, 0.0 if is_polar else x.a)
        size = magnitude(across)
        for e in range(first, end):
            senses[e].slope = times(senses[e].by.conjugate() * across, 1 / size)
        total, first = total + size, end
    return float(total)


@formula
def _add_by_voltage(curve: Record, senses: Records, amount: float, vector: Records) -> None:
    """Add a gradient by the sensed voltage to those by the variables."""
    for e in range(curve.first, curve.end):
        vector[senses[e].node].v += amount * senses[e].slope.real
        vector[senses[e].node].a += amount * senses[e].slope.imag


@formula
def _price_of_p(model: Model, curve: Record) -> float:
    return float(curve.dual_p if curve.side == NOWHERE else model.rows.dual[model.sides[curve.side].row])


@in_place
def evaluate_curves(model: Model) -> None:
    """Evaluate the laws, and move the powers and the sides that follow them. The units are evaluated after this."""
    own, control = model.following, model.control[0]
    for c in range(len(own.curves)):
        curve, of_p, of_q = own.curves[c], own.laws[2 * c], own.laws[2 * c + 1]
        unit, voltage = model.units[curve.unit], _sense(curve, own.senses, model.state, control.is_polar)
        evaluate_law(of_p, own.corners, voltage)
        if control.is_flow:
            if abs(of_p.value) > abs(curve.cap):
                of_p.value, of_p.slope = curve.cap, 0.0
            unit.p = of_p.value
        evaluate_law(of_q, own.corners, unit.p / curve.rating if unit.ties & Q_BY_P else voltage)
        if unit.ties & Q_BY_P and unit.freedom == LINE:
            unit.along_p = 1 / math.sqrt(1 + (of_q.slope / curve.rating) ** 2)
            unit.along_q = unit.along_p * of_q.slope / curve.rating
        if unit.ties & Q_BY_P or (control.is_flow and unit.ties & Q_BY_VOLTAGE):
            unit.q = of_q.value
        elif control.is_flow:  # a limit of the power factor takes Q down with P
            low, high = q_interval(model.problem, curve.unit, unit.p)
            unit.q = min(max(curve.told_q, low), high)
            of_q.slope = of_p.slope * unit.q / unit.p if unit.q != curve.told_q and unit.p != 0 else 0.0
        if control.is_flow:
            continue
        curve.missed_p = unit.p - of_p.value if unit.ties & P_BY_VOLTAGE else 0.0
        curve.missed_q = unit.q - of_q.value if unit.ties & Q_BY_VOLTAGE else 0.0
        if curve.side != NOWHERE:
            model.sides[curve.side].c = of_p.value
        slope = _price_of_p(model, curve) * of_p.slope + curve.dual_q * of_q.slope
        _add_by_voltage(curve, own.senses, -slope, model.residual)


@in_place
def price_ties(own: Following, units: Records) -> None:
    """Add the equalities' multipliers to their units' gradients."""
    for c in range(len(own.curves)):
        curve = own.curves[c]
        units[curve.unit].gradient_p += curve.dual_p
        units[curve.unit].gradient_q += curve.dual_q


@in_place
def start_ties(own: Following, units: Records) -> None:
    """Give each equality the multiplier at which its unit is stationary. A warm start therefore need not keep it."""
    for c in range(len(own.curves)):
        curve = own.curves[c]
        unit = units[curve.unit]
        along = unit.gradient_q * own.laws[2 * c + 1].slope / curve.rating if unit.ties & Q_BY_P else 0.0
        curve.dual_p -= unit.gradient_p + along if unit.ties & P_BY_VOLTAGE else 0.0
        curve.dual_q -= unit.gradient_q if unit.ties & Q_BY_VOLTAGE else 0.0


@in_place
def condense_curves(model: Model) -> None:
    """Add the ties' gains and pushes to their units, once for each step and after the rows have been condensed."""
    own = model.following
    for c in range(len(own.curves)):
        curve, of_p, of_q = own.curves[c], own.laws[2 * c], own.laws[2 * c + 1]
        unit = model.units[curve.unit]
        curve.curvature = curvature_for_step(of_p, own.corners, -_price_of_p(model, curve))
        if unit.ties & Q_BY_P:
            unit.curve_p += curvature_for_step(of_q, own.corners, unit.gradient_q) / curve.rating**2
        else:
            curve.curvature += curvature_for_step(of_q, own.corners, -curve.dual_q)
        gain = STIFFNESS * max(1.0, unit.own_price, abs(curve.dual_p), abs(curve.dual_q)) / unit.size
        curve.gain_p = gain if unit.ties & P_BY_VOLTAGE else 0.0
        curve.gain_q = gain if unit.ties & Q_BY_VOLTAGE else 0.0
        curve.push_p, curve.push_q = curve.gain_p * curve.missed_p, curve.gain_q * curve.missed_q
        unit.curve_p, unit.curve_q = unit.curve_p + curve.gain_p, unit.curve_q + curve.gain_q
        unit.gradient_p, unit.gradient_q = unit.gradient_p + curve.push_p, unit.gradient_q + curve.push_q
        if curve.side != NOWHERE:
            row = model.sides[curve.side].row
            curve.gain_p, curve.push_p = model.rows.gain[row], model.rows.push[row]
        curve.pull_p, curve.pull_q = curve.gain_p * of_p.slope, curve.gain_q * of_q.slope


@formula
def _block(model: Model, one: int, other: int) -> Record:
    pattern = model.pattern
    return model.blocks[one if one == other else block_at(pattern.start, pattern.column, one, other)]


@in_place
def _add_response(model: Model, curve: Record, node: int, p: float, q: float) -> None:
    """Add the Jacobian's terms for a power that a node is given in proportion to the sensed voltage."""
    for e in range(curve.first, curve.end):
        sense = model.following.senses[e]
        block = _block(model, min(node, sense.node), max(node, sense.node))
        v, a = sense.slope.real, sense.slope.imag
        if node < sense.node:
            block.pv, block.pa, block.qv, block.qa = (
                block.pv - p * v,
                block.pa - p * a,
                block.qv - q * v,
                block.qa - q * a,
            )
        else:
            block.vp, block.ap, block.vq, block.aq = (
                block.vp - p * v,
                block.ap - p * a,
                block.vq - q * v,
                block.aq - q * a,
            )


@in_place
def assemble_followers(model: Model) -> None:
    """Add the slopes of the units' powers by their voltages to a power flow's Jacobian."""
    own = model.following
    for c in range(len(own.curves)):
        curve, p, q = own.curves[c], own.laws[2 * c].slope, own.laws[2 * c + 1].slope
        unit = model.units[curve.unit]
        _add_response(model, curve, int(unit.node), p, q * p / curve.rating if unit.ties & Q_BY_P else q)


@in_place
def assemble_curves(model: Model) -> None:
    """Add what the eliminated units contribute through their voltages. Their gives must be up to date."""
    own = model.following
    for c in range(len(own.curves)):
        curve = own.curves[c]
        unit = model.units[curve.unit]
        along, across = into_frame(unit, curve.pull_p, curve.pull_q)
        curve.along, curve.across = answer_to(unit, along, across)
        p, q = out_of_frame(unit, curve.along, curve.across)
        _add_response(model, curve, int(unit.node), p, q)
        at = curve.link
        while at != NOWHERE:
            link = model.links[at]
            _add_response(model, curve, int(link.node), link.by_p * p, link.by_q * q + link.across * p)
            at = link.earlier
        held_back = curve.pull_p * (own.laws[2 * c].slope - p) + curve.pull_q * (own.laws[2 * c + 1].slope - q)
        curvature = curve.curvature + max(held_back, 0.0)
        for e in range(curve.first, curve.end):
            for f in range(curve.first, curve.end):
                one, other = own.senses[e], own.senses[f]
                if one.node <= other.node:
                    block, slope = _block(model, one.node, other.node), times(one.slope, curvature)
                    block.vv += slope.real * other.slope.real
                    block.va += slope.real * other.slope.imag
                    block.av += slope.imag * other.slope.real
                    block.aa += slope.imag * other.slope.imag


@in_place
def push_curves(own: Following, units: Records, step: Records) -> None:
    """Add the ties' pushes to the voltages' right-hand sides, after the units' moves at unchanged prices."""
    for c in range(len(own.curves)):
        curve = own.curves[c]
        unit = units[curve.unit]
        p, q = out_of_frame(unit, unit.d_along, unit.d_across)
        of_p, of_q = curve.push_p + curve.gain_p * p, curve.push_q + curve.gain_q * q
        _add_by_voltage(curve, own.senses, of_p * own.laws[2 * c].slope + of_q * own.laws[2 * c + 1].slope, step)


@in_place
def expand_curves(own: Following, units: Records, step: Records) -> None:
    """Add each unit's response to the change of its voltage to its step."""
    for c in range(len(own.curves)):
        curve, rise = own.curves[c], 0.0
        for e in range(curve.first, curve.end):
            sense = own.senses[e]
            rise += sense.slope.real * step[sense.node].v + sense.slope.imag * step[sense.node].a
        curve.rise = rise
        units[curve.unit].d_along += curve.along * rise
        units[curve.unit].d_across += curve.across * rise


@in_place
def step_ties(model: Model) -> None:
    """Work out the steps of the equalities' multipliers, and add the moves of the caps to their rows' dg."""
    own = model.following
    for c in range(len(own.curves)):
        curve = own.curves[c]
        unit = model.units[curve.unit]
        p, q = out_of_frame(unit, unit.d_along, unit.d_across)
        curve.d_dual_q = curve.push_q + curve.gain_q * (q - own.laws[2 * c + 1].slope * curve.rise)
        if curve.side == NOWHERE:
            curve.d_dual_p = curve.push_p + curve.gain_p * (p - own.laws[2 * c].slope * curve.rise)
        else:
            model.rows.d_dual[model.sides[curve.side].row] -= own.laws[2 * c].slope * curve.rise


@in_place
def move_ties(own: Following, length: float) -> None:
    for c in range(len(own.curves)):
        curve = own.curves[c]
        curve.dual_p += length * curve.d_dual_p
        curve.dual_q += length * curve.d_dual_q


@in_place
def missed_ties(own: Following) -> tuple[float, float]:
    """Return the largest error of an equality as a share of its rating, and the sum of all errors at their prices."""
    worst = total = 0.0
    for c in range(len(own.curves)):
        curve = own.curves[c]
        worst = max(worst, max(abs(curve.missed_p), abs(curve.missed_q)) / curve.rating)
        total += abs(curve.dual_p * curve.missed_p) + abs(curve.dual_q * curve.missed_q)
    return worst, total
