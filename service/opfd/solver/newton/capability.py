"""The geometry of a unit's capability: a box, cut by a circle about the origin and by straight lines."""

import math

from opfd.jit.compiled import in_place
from opfd.solver.problem import HIGH, LOW, AnyProblem


@in_place
def p_interval(problem: AnyProblem, u: int) -> tuple[float, float]:
    """Return the range of p in which the unit has some allowed q."""
    q_low, q_high, s = problem.q_range[u, LOW], problem.q_range[u, HIGH], problem.s_max[u]
    least_q = max(q_low, -q_high, 0.0)
    reach = math.sqrt(max(s * s - least_q * least_q, 0.0))
    low, high = max(problem.p_range[u, LOW], -reach), min(problem.p_range[u, HIGH], reach)
    cuts, first, last = problem.cuts, problem.cut_start[u], problem.cut_start[u + 1]
    for i in range(first, last):
        a, b, c = cuts[i, 0], cuts[i, 1], cuts[i, 2]
        for j in range(i, last):
            # Eliminating q between this cut and the box, or an opposite cut, leaves slope · p ≤ bound.
            if j == i:
                slope, bound = a, (c if b == 0 else c - b * (q_low if b > 0 else q_high))
            elif b * cuts[j, 1] < 0:
                share = -b / cuts[j, 1]
                slope, bound = a + share * cuts[j, 0], c + share * cuts[j, 2]
            else:
                continue
            if slope > 0:
                high = min(high, bound / slope)
            elif slope < 0:
                low = max(low, bound / slope)
    return min(low, high), high


@in_place
def q_interval(problem: AnyProblem, u: int, p: float) -> tuple[float, float]:
    """Return the range of q that the unit allows at this p."""
    s, cuts = problem.s_max[u], problem.cuts
    reach = math.sqrt(max((s - p) * (s + p), 0.0))
    low, high = -reach, reach
    for i in range(problem.cut_start[u], problem.cut_start[u + 1]):
        if cuts[i, 1] > 0:
            high = min(high, (cuts[i, 2] - cuts[i, 0] * p) / cuts[i, 1])
        elif cuts[i, 1] < 0:
            low = max(low, (cuts[i, 2] - cuts[i, 0] * p) / cuts[i, 1])
    q_low, q_high = problem.q_range[u, LOW], problem.q_range[u, HIGH]
    return min(max(low, q_low), q_high), min(max(high, q_low), q_high)


@in_place
def pull_inside(problem: AnyProblem, u: int, p: float, q: float) -> tuple[float, float]:
    """Return a point of the unit's capability near (p, q). For (0, 0), it is the point nearest to zero."""
    if not math.isfinite(p + q):
        p = q = 0.0
    shrink = problem.s_max[u] / math.sqrt(p * p + q * q)
    if shrink < 1:
        p, q = p * shrink, q * shrink
    low, high = p_interval(problem, u)
    p = min(max(p, low), high)
    low, high = q_interval(problem, u, p)
    return p, min(max(q, low), high)
