"""The report's compiled loops over devices and sources. They share no arithmetic with the solver."""

import math
from typing import Any

import numpy as np
from numba import intp

from opfd.arrays import Flags, Floats
from opfd.jit.compiled import in_place, kernel
from opfd.solver.problem import HIGH, LOW

# `size` is what counts as 100%, in the unit of `value` and `bound`. `excess` is by how much the limit is broken, as
# a share of that.
REACHED = np.dtype([("kind", "i8"), ("row", "i8"), ("value", "f8"), ("bound", "f8"), ("size", "f8"), ("excess", "f8")])
P_MIN, P_MAX, Q_MIN, Q_MAX, S_MAX, PF_MIN, CURVE = range(7)

NEAR = 1e-4  # a limit counts as reached within this share of its size, times the argument `reach`


@in_place
def _note(
    out: Any, reach: float, count: int, kind: int, row: int, value: float, bound: float, size: float, excess: float
) -> int:
    """Append a limit to `out` if it is reached or broken, and return the new count.

    A missing limit has an excess of −inf or NaN, so it is never appended.
    """
    if not excess > -reach * NEAR:
        return count
    entry = out[count]
    entry.kind, entry.row, entry.value, entry.bound, entry.size, entry.excess = kind, row, value, bound, size, excess
    return count + 1


@in_place
def _note_range(
    out: Any, reach: float, count: int, lower: int, row: int, value: float, low: float, high: float, size: float
) -> int:
    """Call `_note` for both ends of a range. `lower` is the kind of the lower limit."""
    count = _note(out, reach, count, lower, row, value, low, size, (low - value) / size)
    return _note(out, reach, count, lower + 1, row, value, high, size, (value - high) / size)


@kernel
def injection_limits(
    live: Flags,
    p: Floats,
    q: Floats,
    p_range: Floats,
    q_range: Floats,
    s_max: Floats,
    tan_phi: Floats,
    base_kva: float,
    reach: float,
) -> Any:
    """List the limits on P, Q, apparent power and power factor that these devices or sources reach or break."""
    out, count = np.empty(6 * len(p), REACHED), intp(0)
    for u in range(len(p)):
        if not live[u]:
            continue
        apparent, pf_min = math.sqrt(p[u] * p[u] + q[u] * q[u]), 1 / math.sqrt(1 + tan_phi[u] * tan_phi[u])
        size = s_max[u] if s_max[u] < math.inf else max(apparent, base_kva)
        count = _note_range(out, reach, count, intp(P_MIN), u, p[u], p_range[u, LOW], p_range[u, HIGH], size)
        count = _note_range(out, reach, count, intp(Q_MIN), u, q[u], q_range[u, LOW], q_range[u, HIGH], size)
        count = _note(out, reach, count, intp(S_MAX), u, apparent, s_max[u], size, (apparent - s_max[u]) / size)
        if tan_phi[u] < math.inf:
            beyond_cone = (abs(q[u]) - tan_phi[u] * abs(p[u])) * pf_min / size
            count = _note(out, reach, count, intp(PF_MIN), u, abs(p[u]) / apparent, pf_min, 1.0, beyond_cone)
    return out[:count]


@kernel
def smooth_welfare(
    live: Flags,
    p: Floats,
    q: Floats,
    p_cost: Floats,
    q_cost: Floats,
    s: Floats,
    weight: Floats,
    offset: Floats,
    alpha: Floats,
) -> float:
    """Return the welfare as `Injections` defines it, without the piecewise-linear costs."""
    total = 0.0
    for u in range(len(p)):
        if not live[u]:
            continue
        of_p = of_q = 0.0
        for power in range(p_cost.shape[1] - 1, -1, -1):
            of_p, of_q = of_p * p[u] + p_cost[u, power], of_q * q[u] + q_cost[u, power]
        total -= of_p + of_q
        if weight[u] != 0:
            utility, exponent = math.log1p(p[u] / (s[u] * offset[u])), 1 - alpha[u]
            if exponent != 0:
                utility = offset[u] ** exponent * math.expm1(exponent * utility) / exponent
            total += weight[u] * s[u] * utility
    return total
