"""Finds the flow limits that can never bind, as on the spur to a single house. Leaving them out changes no solution.

All other limits are in the problem from the start. Adding them only as they come near would make the Newton steps
cheaper, but would take more of them.
"""

import math

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.jit.compiled import subroutine
from opfd.solver.newton.ordering import Pattern
from opfd.solver.newton.phasors import magnitude
from opfd.solver.problem import FROM, HIGH, LOW, TO, Problem

MOST_LOADING = 0.99  # a limit is left out only if the largest possible flow stays below this share of it


@subroutine
def _most_current(problem: Problem) -> Floats:
    """Return the largest current that each node's load, shunt and units can draw or inject within its band."""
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
    for u in problem.curves.unit:  # its q is not inside its range
        most[problem.unit_node[u]] += problem.s_max[u] / problem.band[problem.unit_node[u], LOW]
    return most


@subroutine
def never_binding(problem: Problem, pattern: Pattern) -> Flags:
    """Mark the branches whose flow limit can never bind.

    By Kirchhoff's law, the only branch into a subtree carries no more than everything in that subtree can draw. A
    missing voltage band makes this bound infinite or NaN, and in both cases the limit stays.
    """
    n, ends, y = len(problem.band), problem.ends, problem.admittance
    most, slack = _most_current(problem), np.zeros(len(ends), np.bool_)
    # For each node, the number of its branches that have no bound yet, and the sum of their indices.
    count, total = np.zeros(n, np.int64), np.zeros(n, np.int64)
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
        slack[k] = (
            at_near < MOST_LOADING * problem.flow_limit[k, near] and at_far < MOST_LOADING * problem.flow_limit[k, far]
        )
    return slack
