"""Flow limits that can never bind, as on the spur to a single house. Leaving them out changes no solution."""

import math

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.jit.compiled import subroutine
from opfd.solver.newton.ordering import Pattern
from opfd.solver.newton.phasors import magnitude
from opfd.solver.problem import FROM, HIGH, LOW, TO, Problem

HEADROOM = 0.99


@subroutine
def _most_current(problem: Problem) -> Floats:
    """The most that a node's own load, shunt and units can draw or feed, within its band."""
    most = np.empty(len(problem.band))
    for i in range(len(most)):
        most[i] = (
            magnitude(problem.load[i]) / problem.band[i, LOW] + magnitude(problem.shunt[i]) * problem.band[i, HIGH]
        )
    for u in range(len(problem.unit_node)):
        p = max(-problem.p_range[u, LOW], problem.p_range[u, HIGH])
        q = max(-problem.q_range[u, LOW], problem.q_range[u, HIGH])
        i = problem.unit_node[u]
        most[i] += min(problem.s_max[u], math.sqrt(p * p + q * q)) / problem.band[i, LOW]
    return most


@subroutine
def never_binding(problem: Problem, pattern: Pattern) -> Flags:
    """Per branch. By Kirchhoff's law, the one branch into a subtree carries no more than all within it can draw.

    A missing band makes a bound infinite or NaN, and either keeps the limit.
    """
    n, ends, y = len(problem.band), problem.ends, problem.admittance
    most, slack = _most_current(problem), np.zeros(len(ends), np.bool_)
    count, total = np.zeros(n, np.int64), np.zeros(n, np.int64)  # of each node's branches not yet bounded, by number
    for k in range(len(ends)):
        for end in range(2):
            count[ends[k, end]] += 1
            total[ends[k, end]] += k
    for i in pattern.order:  # leaves come first
        if count[i] != 1:
            continue
        k = total[i]
        near = FROM if ends[k, FROM] == i else TO
        far = FROM + TO - near
        j = ends[k, far]
        # I_far = through · I_near + (Y_far,near − through · Y_near,near) · E_near
        through = y[k, 3 * far] / y[k, 2 * near + far]
        charging = magnitude(y[k, 2 * far + near] - through * y[k, 3 * near])
        at_near, at_far = most[i], magnitude(through) * most[i] + charging * problem.band[i, HIGH]
        most[j] += at_far
        count[i], count[j], total[j] = 0, count[j] - 1, total[j] - k
        if not problem.limits_current:
            at_near, at_far = at_near * problem.band[i, HIGH], at_far * problem.band[j, HIGH]
        slack[k] = at_near < HEADROOM * problem.flow_limit[k, near] and at_far < HEADROOM * problem.flow_limit[k, far]
    return slack
