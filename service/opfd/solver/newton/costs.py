"""Computes the values and derivatives of the units' costs and limits at the iterate."""

import math

from opfd.arrays import Floats
from opfd.jit.compiled import formula, in_place
from opfd.solver.newton.blocks import Record
from opfd.solver.newton.model import FIXED, LINE, NO_ROW, Model

LARGEST_WHOLE_EXPONENT = 8  # whole exponents up to this are computed by multiplication, which is faster than pow


@formula
def polynomial(coefficients: Floats, u: int, x: float) -> tuple[float, float, float]:
    """Return the value, slope and curvature of unit u's polynomial at x, by Horner's rule."""
    value = slope = curve = 0.0
    for power in range(coefficients.shape[1] - 1, -1, -1):
        value, slope, curve = value * x + coefficients[u, power], slope * x + value, curve * x + 2 * slope
    return value, slope, curve


@formula
def _power(x: float, exponent: float) -> float:
    """Return x ** exponent. The usual exponents are small and whole, and for those multiplying is many times faster."""
    if not (1 <= exponent <= LARGEST_WHOLE_EXPONENT and exponent == int(exponent)):
        return math.pow(x, exponent)
    product = x
    for _ in range(1, int(exponent)):
        product *= x
    return product


@formula
def fair_slope(unit: Record) -> tuple[float, float]:
    """Return the slope of the unit's α-fair utility, and the rate at which that slope falls."""
    if unit.fair_weight == 0:
        return 0.0, 0.0
    inverse = 1 / (unit.fair_offset * unit.s_max + unit.p)
    share = unit.s_max * inverse
    slope = unit.fair_weight * _power(share, unit.fair_alpha)
    return slope, unit.fair_alpha * slope * inverse


@formula
def own_price(unit: Record, p_slope: float, q_slope: float, p_curve: float, q_curve: float) -> float:
    """Return the order of magnitude of a unit's marginal cost, in the directions in which it can move."""
    of_p, of_q = abs(p_slope) + abs(p_curve) * unit.size / 4, abs(q_slope) + abs(q_curve) * unit.size / 4
    return float(of_p * abs(unit.along_p) + of_q * abs(unit.along_q) if unit.freedom == LINE else of_p + of_q)


@in_place
def evaluate_units(model: Model) -> None:
    """Subtract the units' powers from the mismatches, and compute their gradients, curvatures and rows' values."""
    rows, scale = model.rows, model.control[0].cost_scale
    for u in range(len(model.units)):
        unit = model.units[u]
        p, q, price, r = unit.p, unit.q, model.state[unit.node], model.residual[unit.node]
        r.p -= p
        r.q -= q
        if unit.freedom == FIXED:
            continue
        _, p_slope, p_curve = polynomial(model.problem.p_cost, u, p)
        _, q_slope, q_curve = polynomial(model.problem.q_cost, u, q)
        slope, fall = fair_slope(unit)
        unit.own_price = scale * own_price(unit, abs(p_slope) + slope, q_slope, p_curve, q_curve)
        unit.curve_p, unit.curve_q = scale * max(p_curve + fall, 0.0), scale * max(q_curve, 0.0)
        by_p, by_q = scale * (p_slope - slope) - price.p, scale * q_slope - price.q
        for k in range(unit.first_side, unit.end_side):
            side = model.sides[k]
            rows.value[side.row] = side.a * p + side.b * q - side.c
            by_p += rows.dual[side.row] * side.a
            by_q += rows.dual[side.row] * side.b
        if unit.circle_row != NO_ROW:
            j = unit.circle_row
            rows.value[j] = ((p * p + q * q) / unit.s_max - unit.s_max) / 2
            by_p += rows.dual[j] * p / unit.s_max
            by_q += rows.dual[j] * q / unit.s_max
        unit.gradient_p, unit.gradient_q = by_p, by_q


@in_place
def total_cost(model: Model) -> float:
    """Return the total cost, which is the negative of the welfare, without the solver's scaling."""
    problem, total = model.problem, 0.0
    for u in range(len(model.units)):
        unit = model.units[u]
        total += polynomial(problem.p_cost, u, unit.p)[0] + polynomial(problem.q_cost, u, unit.q)[0]
        if unit.fair_weight != 0:
            power = 1 - unit.fair_alpha
            utility = math.log1p(unit.p / (unit.s_max * unit.fair_offset))
            if power != 0:
                utility = math.expm1(power * utility) / (power * _power(unit.fair_offset, -power))
            total -= unit.fair_weight * unit.s_max * utility
    return total
