"""Sets up the units of a model, keeping only the variables that can move and the rows that can bind.

A barrier needs an interior. A capability without one, as of PV at night or at unity power factor, becomes a point
or a line first. Each of a unit's rows is weighted by the unit's own extent, so that one watt at dawn and a wind
farm are solved to the same share of their size.
"""

import math

from opfd.arrays import Floats
from opfd.jit.compiled import formula, in_place, subroutine
from opfd.solver.newton.blocks import Record, Records
from opfd.solver.newton.capability import p_interval, q_interval
from opfd.solver.newton.costs import fair_slope, own_price, polynomial
from opfd.solver.newton.model import FIXED, LINE, P_BY_VOLTAGE, PLANE, Q_BY_P, Q_BY_VOLTAGE, Rows
from opfd.solver.problem import ALPHA, HIGH, LOW, OFFSET, P_MAX, P_MIN, Q_MAX, Q_MIN, S_MAX, WEIGHT, AnyProblem

NO_WIDTH = 1e-9  # a range narrower than this share of the unit's size is treated as a point
LEAST_SIZE = 1e-6  # in that test, a size counts as at least this, so that a tiny range at zero is a point too
LARGEST_WIDTH = 30.0  # a wider range gets its start and its barrier weight as if it had this width
UNLIMITED_WIDTH = 100.0  # a range this wide stands for no limit, and starts near zero, at least 1 inside its bounds
PARALLEL = 1e-6  # a side at an angle below this to a unit's line can never stop the unit, and is left out
CIRCLE_ROUNDING = 1e-12  # a corner within this share of s² counts as on the circle, which allows for rounding
TYPICAL_PRICE = 2.0  # the costs are scaled to this mean marginal cost, so that ρ and μ suit any currency or weight
FENCE = 1.25  # a side that the circle implies is put at this many times the rating, where it only stops an overshoot
BELOW_ZERO = 0.5  # a P that a curve decides may step below zero by this share of the way to its utility's pole
Q_ASYMMETRY = 0.05
"""The barrier is stronger by this share on a unit's upper limit of q, and weaker on its lower limit. If a problem is
symmetric in q, the steps would otherwise stay on the saddle point at q = 0."""


@formula
def add_row(rows: Rows, origins: Records, j: int, weight: float, softness: float, limit: int, scale: float) -> int:
    """Set up row j for the limit with the index `limit`, and return the next free row."""
    rows.weight[j], rows.softness[j], rows.least_give[j], rows.elastic[j] = weight, softness, 0.0, 0.0
    rows.size[j], rows.slack[j], rows.dual[j] = 1.0 if softness > 0 else weight, 1.0, 0.0
    origins[j].limit, origins[j].scale = limit, scale
    return j + 1


@formula
def _inside(low: float, high: float) -> float:
    """Return a starting point in a range: its middle, or a point near zero if the range is very wide."""
    if low == high:
        return low
    margin = min(high - low, LARGEST_WIDTH) / 2 if high - low < UNLIMITED_WIDTH else 1.0
    return min(max(0.0, low + margin), high - margin)


@in_place
def _shape(problem: AnyProblem, u: int, unit: Record) -> tuple[float, float]:
    """Set a unit's freedom and a start inside its capability, and return its extents in p and in q."""
    p_low, p_high = p_interval(problem, u)
    unit.p = _inside(p_low, p_high)
    q_low, q_high = q_interval(problem, u, unit.p)
    unit.q = _inside(q_low, q_high)
    p_width, q_width = min(p_high - p_low, LARGEST_WIDTH), min(q_high - q_low, LARGEST_WIDTH)
    least = NO_WIDTH * max(abs(unit.p), abs(unit.q), p_width, q_width, LEAST_SIZE)
    if p_width > least and q_width > least:
        unit.freedom = PLANE
    elif q_width > least:
        unit.freedom, unit.along_p, unit.along_q = LINE, 0.0, 1.0
    elif p_width > least:
        further = unit.p + p_width / 8
        q_low, q_high = q_interval(problem, u, further)
        slope = ((q_low + q_high) / 2 - unit.q) / (further - unit.p)
        unit.freedom, unit.along_p = LINE, 1 / math.sqrt(1 + slope * slope)
        unit.along_q, q_width = slope * unit.along_p, abs(slope) * p_width
    else:
        unit.freedom = FIXED
    return p_width, q_width


@formula
def _opened(unit: Record, p_width: float, q_width: float) -> tuple[float, float]:
    """Free the powers that the unit's curves decide by the voltage, and return its extents in p and in q."""
    p_moves = bool(unit.ties & P_BY_VOLTAGE) or unit.freedom == PLANE or (unit.freedom == LINE and unit.along_p != 0)
    q_moves = bool(unit.ties & Q_BY_VOLTAGE) or unit.freedom == PLANE or (unit.freedom == LINE and unit.along_p == 0)
    if p_moves and q_moves:
        unit.freedom = PLANE
    elif p_moves or q_moves:
        unit.freedom, unit.along_p, unit.along_q = LINE, 1.0 * p_moves, 1.0 * q_moves
    p_width = abs(unit.p) if unit.ties & P_BY_VOLTAGE else p_width
    return p_width, min(unit.s_max, LARGEST_WIDTH) if unit.ties & Q_BY_VOLTAGE else q_width


@in_place
def _side(problem: AnyProblem, u: int, number: int) -> tuple[float, float, float]:
    """Return a, b and c of one of the unit's straight limits a p + b q ≤ c. The box comes first, and then the cuts."""
    if number == P_MIN:
        return -1.0, 0.0, -problem.p_range[u, LOW]
    if number == P_MAX:
        return 1.0, 0.0, problem.p_range[u, HIGH]
    if number == Q_MIN:
        return 0.0, -1.0, -problem.q_range[u, LOW]
    if number == Q_MAX:
        return 0.0, 1.0, problem.q_range[u, HIGH]
    cut = problem.cut_start[u] + number - S_MAX
    return problem.cuts[cut, 0], problem.cuts[cut, 1], problem.cuts[cut, 2]


@in_place
def add_units(
    problem: AnyProblem, soft_sources: bool, units: Records, sides: Records, rows: Rows, origins: Records, j: int
) -> int:
    """Fill the units' records, add their rows from row j on, and return the total number of rows.

    With `soft_sources`, the sources may leave their ranges at a penalty.
    """
    first_limit, count = problem.band.size + problem.flow_limit.size + problem.angle_limit.size, 0
    for u in range(len(units)):
        unit = units[u]
        unit.s_max = problem.s_max[u]
        unit.fair_weight, unit.fair_offset = problem.fair[u, WEIGHT], problem.fair[u, OFFSET]
        unit.fair_alpha = problem.fair[u, ALPHA]
        p_width, q_width = _shape(problem, u, unit)
        if unit.ties & (P_BY_VOLTAGE | Q_BY_VOLTAGE):
            p_width, q_width = _opened(unit, p_width, q_width)
        soft = soft_sources and problem.is_source[u]
        if soft:
            unit.freedom, p_width, q_width = PLANE, 1.0, 1.0
        unit.size = max(p_width, q_width)
        unit.first_side = unit.end_side = count
        if unit.freedom == FIXED:
            continue
        cuts = problem.cut_start[u + 1] - problem.cut_start[u]
        for number in range(S_MAX + cuts):
            a, b, c = _side(problem, u, number)
            norm = math.sqrt(a * a + b * b)
            parallel = unit.freedom == LINE and abs(a * unit.along_p + b * unit.along_q) <= PARALLEL * norm
            # A step may overshoot the circle, but never a side. So a side that the circle implies is moved outside it
            # and kept as a fence. The lower limit of p stays in place if a utility is undefined beyond it, and a limit
            # of q is dropped if cuts do its job.
            if c >= norm * unit.s_max and not (number == P_MIN and unit.fair_weight != 0):
                c = math.inf if b != 0 and cuts >= 2 else FENCE * norm * unit.s_max
            if unit.ties & P_BY_VOLTAGE and number <= P_MAX:
                c = BELOW_ZERO * unit.fair_offset * unit.s_max if number == P_MIN and unit.fair_weight else math.inf
            if unit.ties & (Q_BY_VOLTAGE | Q_BY_P) and b != 0:
                continue
            if parallel or c == math.inf or (b == 0 and c == 0 and _is_cone(problem, u)):
                continue
            side = sides[count]
            side.a, side.b, side.c, side.row = a / norm, b / norm, c / norm, j
            limit = 5 * u + number if number < S_MAX else 5 * len(units) + problem.cut_start[u] + number - S_MAX
            weight = (abs(side.a) * p_width + abs(side.b) * q_width) * (1 + Q_ASYMMETRY * side.b)
            large = max(abs(c), problem.source_scale)
            if problem.is_source[u]:  # a source's range may be unlimited
                weight = min(weight, large)
            j = add_row(rows, origins, j, weight, large if soft else 0.0, first_limit + limit, 1 / norm)
            rows.size[j - 1] = weight
            count += 1
        unit.end_side = count
        if _meets_circle(problem, u, unit):
            unit.circle_row = j
            j = add_row(rows, origins, j, unit.size, 0.0, first_limit + 5 * u + S_MAX, 1.0)
    return j


@formula
def _is_cone(problem: AnyProblem, u: int) -> bool:
    """Tell whether the unit's first two cuts are ±q ≤ tan φ · |p|, which already keep p on one side of zero."""
    first, cuts = problem.cut_start[u], problem.cuts
    if problem.cut_start[u + 1] - first < 2 or cuts[first, 2] != 0 or cuts[first + 1, 2] != 0:
        return False
    return bool(cuts[first, 0] == cuts[first + 1, 0] != 0 and cuts[first, 1] == -cuts[first + 1, 1])


@formula
def _meets_circle(problem: AnyProblem, u: int, unit: Record) -> bool:
    """Tell whether the circle can bind.

    The corners of a box or a cone lie at the ends of the range of p, so only those ends are tested.
    """
    s = problem.s_max[u]
    if s == math.inf or (unit.ties & P_BY_VOLTAGE and (unit.ties & Q_BY_VOLTAGE or unit.freedom == LINE)):
        return False  # curves that decide both powers stay inside it
    if unit.ties & Q_BY_VOLTAGE:
        return bool(unit.freedom == PLANE and problem.p_range[u, LOW] < problem.p_range[u, HIGH])
    if problem.cut_start[u + 1] - problem.cut_start[u] > 2:
        return True
    for p in p_interval(problem, u):
        low, high = q_interval(problem, u, p)
        if p * p + max(low * low, high * high) >= s * s * (1 - CIRCLE_ROUNDING):
            return True
    return False


@in_place
def typical_price(problem: AnyProblem, units: Records) -> float:
    """Return the geometric mean of the units' marginal costs at their present powers, weighted by their sizes."""
    total = size = 0.0
    for u in range(len(units)):
        unit = units[u]
        _, p_slope, p_curve = polynomial(problem.p_cost, u, unit.p)
        _, q_slope, q_curve = polynomial(problem.q_cost, u, unit.q)
        slope = own_price(unit, abs(p_slope) + fair_slope(unit)[0], q_slope, p_curve, q_curve)
        if unit.freedom != FIXED and slope > 0:
            total, size = total + math.log(slope) * unit.size, size + unit.size
    return math.exp(total / size) if size > 0 else 1.0


@in_place
def make_elastic(rows: Rows, origins: Records, elasticity: Floats) -> None:
    """Mark the grid's limits that a least-violation run may break, and scale their softness by `elasticity`."""
    for j in range(len(rows.value)):
        factor = elasticity[origins[j].limit] if len(elasticity) else 1.0
        if rows.softness[j] > 0 and factor > 0:
            rows.elastic[j], rows.softness[j] = 1.0, rows.softness[j] * factor


@subroutine
def rows_of(table: Floats, count: int) -> Rows:
    """Return the first `count` rows of the table, as views."""
    return Rows(
        table[0, :count],
        table[1, :count],
        table[2, :count],
        table[3, :count],
        table[4, :count],
        table[5, :count],
        table[6, :count],
        table[7, :count],
        table[8, :count],
        table[9, :count],
        table[10, :count],
        table[11, :count],
        table[12, :count],
        table[13, :count],
    )
