"""Every limit against the value that the returned numbers give it. Only those reached or broken are listed."""

import math
from typing import Any

import numpy as np
from numba import intp

from opfd.arrays import Flags, Floats, Indices
from opfd.compiled import in_place, kernel
from opfd.report.kernels.flows import AMPERES
from opfd.solver.problem import FROM, HIGH, LOW, TO

# `size` is what counts as 100%, in the unit of `value` and `bound`. `excess` is by how much the limit is broken, as
# a share of that.
REACHED = np.dtype([("kind", "i8"), ("row", "i8"), ("value", "f8"), ("bound", "f8"), ("size", "f8"), ("excess", "f8")])
P_MIN, P_MAX, Q_MIN, Q_MAX, S_MAX, PF_MIN, CURVE, V_MIN, V_MAX, ANGLE_MIN, ANGLE_MAX, AMPACITY, APPARENT = range(13)
UNBALANCE = 13

NEAR, VOLTAGE_NEAR = 1e-4, 1e-5  # a limit counts as reached within this share, times `reach`
RADIAN = math.degrees(1.0)


@in_place
def _note(
    out: Any, reach: float, count: int, kind: int, row: int, value: float, bound: float, size: float, excess: float
) -> int:
    """A missing limit or a dead bus gives an excess of −inf or NaN, which is never listed."""
    if not excess > -reach * (VOLTAGE_NEAR if kind in (V_MIN, V_MAX) else NEAR):
        return count
    entry = out[count]
    entry.kind, entry.row, entry.value, entry.bound, entry.size, entry.excess = kind, row, value, bound, size, excess
    return count + 1


@in_place
def _note_range(
    out: Any, reach: float, count: int, lower: int, row: int, value: float, low: float, high: float, size: float
) -> int:
    count = _note(out, reach, count, lower, row, value, low, size, (low - value) / size)
    return _note(out, reach, count, lower + 1, row, value, high, size, (value - high) / size)


@kernel
def grid_limits(
    vm: Floats,
    va_deg: Floats,
    band: Floats,
    kv: Floats,
    ends: Indices,
    in_service: Flags,
    flow: Floats,
    limit: Floats,
    limits_current: bool,
    angle_limit: Floats,
    reach: float,
) -> Any:
    """Of buses and branches. A branch's flow counts at the end that is nearer its limit."""
    out, count = np.empty(2 * len(vm) + 3 * len(ends), REACHED), intp(0)
    for i in range(len(vm)):
        count = _note_range(out, reach, count, intp(V_MIN), i, vm[i], band[i, LOW], band[i, HIGH], 1.0)
    for k in range(len(ends)):
        end = TO if flow[k, TO] / limit[k, TO] > flow[k, FROM] / limit[k, FROM] else FROM
        unit = AMPERES / kv[ends[k, end]] if limits_current else 1.0
        value, bound, kind = flow[k, end] * unit, limit[k, end] * unit, AMPACITY if limits_current else APPARENT
        count = _note(out, reach, count, kind, k, value, bound, bound, flow[k, end] / limit[k, end] - 1)
        if in_service[k]:
            angle = va_deg[ends[k, FROM]] - va_deg[ends[k, TO]]
            angle += 360 if angle < -180 else (-360 if angle >= 180 else 0)
            low, high = angle_limit[k, LOW] * RADIAN, angle_limit[k, HIGH] * RADIAN
            count = _note_range(out, reach, count, intp(ANGLE_MIN), k, angle, low, high, RADIAN)
    return out[:count]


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
    """Of devices or sources: the box, the circle and the cone."""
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
