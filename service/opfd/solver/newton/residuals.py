"""Measures how far the iterate is from the subproblem's solution, and from the optimum."""

import math

from opfd.arrays import Floats
from opfd.jit.compiled import in_place, vectorised
from opfd.jit.simd import larger
from opfd.solver.newton.blocks import is_finite
from opfd.solver.newton.curves import missed_ties
from opfd.solver.newton.model import FIXED, LINE, Model, Rows

LEAST_PRICE_LEVEL = 1e-7  # a small price tightens the tolerance and the final μ, but by no more than this factor
PRICE_HEADROOM = 10.0  # a price up to this many times below the typical one needs no tighter tolerance


@vectorised
def _row_errors(rows: Rows, multipliers: Floats, barrier: float, tolerance: float) -> tuple[float, float, float, float]:
    """Return the rows' largest excess, elastic violation, complementarity error and error in the subproblem.

    A limit within the tolerance on either side counts as reached, whatever its price. The reason is that the two ends
    of a short line may be nearer to each other than that, and then share one multiplier.
    """
    excess = violation = complementarity = inner = 0.0
    for j in range(len(rows.value)):
        g, s, z, size, weight = rows.value[j], rows.slack[j], rows.dual[j], rows.size[j], rows.weight[j]
        over_both, near = 1 / (size * weight), tolerance * size
        per_size, per_weight = weight * over_both, size * over_both
        missed = g + s - rows.give[j] * (z - multipliers[j])
        excess = larger(excess, g * per_size * (1 - rows.elastic[j]))
        violation = larger(violation, g * rows.elastic[j])
        inner = larger(inner, larger(abs(missed) * per_size, (s - near) * z * per_weight - barrier))
        complementarity = larger(complementarity, (-g - near) * z * per_weight)
    return excess, violation, complementarity, inner


@in_place
def _price_level(model: Model) -> float:
    """Return the factor, at most 1, by which the unit with the lowest price tightens the tolerance."""
    level = 1.0
    for u in range(len(model.units)):
        unit = model.units[u]
        if unit.freedom != FIXED and unit.own_price > 0:
            price = model.state[unit.node]
            level = min(level, PRICE_HEADROOM * (unit.own_price + abs(price.p) + abs(price.q)))
    return max(level, LEAST_PRICE_LEVEL)


@in_place
def measure(model: Model, multipliers: Floats) -> None:
    """Compute the residuals in `model.control`, each relative to the size and the price at its own place.

    `inner_error` becomes NaN if the iterate is not finite.
    """
    control, n, level = model.control[0], len(model.nodes), _price_level(model)
    imbalance = inner = stationarity = 0.0
    worst, finite = 0, True
    for i in range(n):
        node, x, r = model.nodes[i], model.state[i], model.residual[i]
        give, over = control.balance_give * node.size, 1 / node.size
        missed = larger(abs(r.p - give * (x.p - multipliers[2 * i])), abs(r.q - give * (x.q - multipliers[2 * i + 1])))
        imbalance = larger(imbalance, (larger(abs(r.p), abs(r.q)) - node.noise) * over)
        inner = larger(inner, (missed - node.noise) * over)
        gradient = larger(abs(r.v) if node.v_hold == 0 else 0.0, abs(r.a) if node.a_hold == 0 else 0.0)
        price = larger(level, abs(x.p) + abs(x.q))
        error = (gradient - price * node.gradient_noise) / (price * node.stiffness)
        stationarity, worst = larger(error, stationarity), i if error > stationarity else worst
        finite &= is_finite(r)
    for u in range(len(model.units)):
        unit = model.units[u]
        if unit.freedom == FIXED:
            continue
        if unit.freedom == LINE:
            gradient = abs(unit.gradient_p * unit.along_p + unit.gradient_q * unit.along_q)
        else:
            gradient = larger(abs(unit.gradient_p), abs(unit.gradient_q))
        x = model.state[unit.node]
        error = gradient / larger(larger(level, unit.own_price), abs(x.p) + abs(x.q))
        stationarity, worst = larger(error, stationarity), n + u if error > stationarity else worst
        finite &= abs(unit.gradient_p + unit.gradient_q) < math.inf

    excess, control.violation, complementarity, in_rows = _row_errors(
        model.rows, multipliers[2 * n :], control.barrier, control.feasibility_tolerance
    )
    missed = missed_ties(model.following)[0]
    excess, inner = max(excess, missed), max(inner, missed)
    control.imbalance, control.excess, control.price_level = imbalance, excess, level
    control.stationarity, control.worst_gradient, control.complementarity = stationarity, worst, complementarity / level
    control.inner_error = max(inner, in_rows, stationarity) if finite else math.nan
