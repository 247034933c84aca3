"""The units' part of a Newton step. Each unit is eliminated in closed form, and adds to the N of its node's block.

A strongly binding limit can make a unit's curvature 10¹⁵ times larger across that limit than along it. In the
coordinates p and q, the smaller curvature would be lost in the rounding of the larger. Each unit therefore has a
*frame* of its own, whose axes lie along and across that limit.
"""

import math

import numpy as np

from opfd.arrays import Floats
from opfd.jit.compiled import formula, in_place
from opfd.jit.simd import larger
from opfd.solver.newton.blocks import Record, Records
from opfd.solver.newton.model import FIXED, LINE, NO_ROW, Rows
from opfd.solver.newton.rows import STOP_SHORT_SHARE

LEAST_CURVATURE = 1e-10  # keeps the give finite for a unit with no limit and a linear cost, such as a source
LEAST_DETERMINANT = 1e-15  # as a share of the diagonal's product; a smaller determinant is only rounding error

Symmetric = tuple[float, float, float]  # a symmetric 2×2 matrix, as its entries along, mixed and across


@formula
def into_frame(unit: Record, p: float, q: float) -> tuple[float, float]:
    """Rotate a vector from p and q into the unit's frame."""
    return unit.along_p * p + unit.along_q * q, unit.along_p * q - unit.along_q * p


@formula
def out_of_frame(unit: Record, along: float, across: float) -> tuple[float, float]:
    """Rotate a vector from the unit's frame back into p and q."""
    return unit.along_p * along - unit.along_q * across, unit.along_q * along + unit.along_p * across


@formula
def answer_to(unit: Record, along: float, across: float) -> tuple[float, float]:
    """Return how far the unit moves for this change of price. Both are in the unit's frame."""
    return unit.give_along * along + unit.give_mixed * across, unit.give_mixed * along + unit.give_across * across


@formula
def give_in_p_and_q(unit: Record) -> Symmetric:
    """Return the unit's give in the coordinates p and q, as the entries pp, pq and qq."""
    by_p, by_q = into_frame(unit, 1.0, 0.0), into_frame(unit, 0.0, 1.0)
    for_p, for_q = answer_to(unit, by_p[0], by_p[1]), answer_to(unit, by_q[0], by_q[1])
    return (
        by_p[0] * for_p[0] + by_p[1] * for_p[1],
        by_p[0] * for_q[0] + by_p[1] * for_q[1],
        by_q[0] * for_q[0] + by_q[1] * for_q[1],
    )


@formula
def _plus_outer(h: Symmetric, unit: Record, gain: float, p: float, q: float) -> Symmetric:
    """Return h plus `gain` times the outer product of (p, q) with itself, in the unit's frame."""
    along, across = into_frame(unit, p, q)
    return h[0] + gain * along * along, h[1] + gain * along * across, h[2] + gain * across * across


@formula
def _follow_hardest_limit(unit: Record, sides: Records, gain: Floats) -> None:
    """Align the unit's frame with the limit that adds the most curvature."""
    hardest, a, b = unit.curve_q if unit.ties else 0.0, 0.0, 1.0
    for k in range(unit.first_side, unit.end_side):
        side, harder = sides[k], gain[sides[k].row] > hardest
        side_a, side_b = side.a, side.b
        hardest, a, b = larger(hardest, gain[side.row]), side_a if harder else a, side_b if harder else b
    square = unit.p * unit.p + unit.q * unit.q
    if unit.circle_row != NO_ROW and gain[unit.circle_row] * square > hardest * unit.s_max * unit.s_max:
        a, b = unit.p / math.sqrt(square), unit.q / math.sqrt(square)
    unit.along_p, unit.along_q = b, -a


@in_place
def assemble_units(units: Records, sides: Records, rows: Rows, blocks: Records, shift: float) -> None:
    """Compute each unit's give, which is the inverse of its curvature, and add it to the N of its node's block."""
    for u in range(len(units)):
        unit = units[u]
        if unit.freedom == FIXED:
            continue
        if unit.freedom != LINE:
            _follow_hardest_limit(unit, sides, rows.gain)
        least = shift * unit.per_shift + LEAST_CURVATURE
        h = (least, 0.0, least)
        if unit.circle_row != NO_ROW:
            bend = h[0] + rows.dual[unit.circle_row] / unit.s_max
            h = _plus_outer((bend, 0.0, bend), unit, rows.gain[unit.circle_row] / unit.s_max**2, unit.p, unit.q)
        h = _plus_outer(_plus_outer(h, unit, unit.curve_p, 1.0, 0.0), unit, unit.curve_q, 0.0, 1.0)
        for k in range(unit.first_side, unit.end_side):
            h = _plus_outer(h, unit, rows.gain[sides[k].row], sides[k].a, sides[k].b)
        along, mixed, across = h
        if unit.freedom == LINE:
            unit.give_along, unit.give_mixed, unit.give_across = 1 / along, 0.0, 0.0
        else:
            over = 1 / larger(along * across - mixed * mixed, LEAST_DETERMINANT * along * across)
            unit.give_along, unit.give_mixed, unit.give_across = across * over, -mixed * over, along * over

        block, (pp, pq, qq) = blocks[unit.node], give_in_p_and_q(unit)
        block.pp -= pp
        block.pq -= pq
        block.qq -= qq


@in_place
def push_units(units: Records, sides: Records, push: Floats, step: Records) -> None:
    """Add to each node's right-hand side the moves that its units would make at unchanged prices."""
    for u in range(len(units)):
        unit = units[u]
        if unit.freedom == FIXED:
            continue
        p, q = -unit.gradient_p, -unit.gradient_q
        for k in range(unit.first_side, unit.end_side):
            side = sides[k]
            p, q = p - push[side.row] * side.a, q - push[side.row] * side.b
        if unit.circle_row != NO_ROW:
            outward = push[unit.circle_row] / unit.s_max
            p, q = p - outward * unit.p, q - outward * unit.q
        along, across = into_frame(unit, p, q)
        unit.d_along, unit.d_across = answer_to(unit, along, across)
        p, q = out_of_frame(unit, unit.d_along, unit.d_across)
        step[unit.node].p += p
        step[unit.node].q += q


@in_place
def expand_units(units: Records, sides: Records, step: Records, change: Floats) -> None:
    """Add each unit's response to the new prices to its step, and write its rows' dg to `change`."""
    for u in range(len(units)):
        unit = units[u]
        if unit.freedom == FIXED:
            continue
        along, across = into_frame(unit, step[unit.node].p, step[unit.node].q)
        along, across = answer_to(unit, along, across)
        unit.d_along += along
        unit.d_across += across
        for k in range(unit.first_side, unit.end_side):
            along, across = into_frame(unit, sides[k].a, sides[k].b)
            change[sides[k].row] = along * unit.d_along + across * unit.d_across
        if unit.circle_row != NO_ROW:
            along, across = into_frame(unit, unit.p, unit.q)
            change[unit.circle_row] = (along * unit.d_along + across * unit.d_across) / unit.s_max


@in_place
def stop_units_short(units: Records, sides: Records, rows: Rows, length: float) -> None:
    """Shorten the whole step of each unit that a step of this length would take too near to one of its limits."""
    for u in range(len(units)):
        unit, worst = units[u], 0.0
        count = np.int64(unit.end_side) - np.int64(unit.first_side)
        first = np.int64(sides[unit.first_side].row if count else unit.circle_row)
        end = first + count + np.int64(unit.circle_row != NO_ROW)
        for j in range(first, end):
            worst = larger(worst, -length * rows.d_slack[j] / rows.slack[j])
        if worst > STOP_SHORT_SHARE:
            unit.d_along *= STOP_SHORT_SHARE / worst
            unit.d_across *= STOP_SHORT_SHARE / worst
            for j in range(first, end):
                rows.d_slack[j] *= STOP_SHORT_SHARE / worst
