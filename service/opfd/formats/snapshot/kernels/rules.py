"""The conditions that a snapshot's elements must meet. Each row gets one bit for each condition that it breaks.

`checks.py` turns the bits into messages. A value that could not be read is NaN, and breaks no condition.
"""

import math

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.formats.snapshot.kernels.capability import Capability, Posted
from opfd.jit.compiled import formula, in_place, kernel
from opfd.solver.problem import HIGH, LOW

ROUNDING = 1e-12  # relative; lets a point that is given exactly on the rating circle or power factor cone pass
SAME_LEVEL = 1e-6  # relative
RATED_VOLTAGE_RATIO = 1.5  # the most that a winding's rated voltage may differ from its bus's
MOST_UTILITY_DECADES = 100

SAME_BUS, TWO_LEVELS, SIDES_SWAPPED, HV_RATING, LV_RATING = (1 << bit for bit in range(5))
P_CROSSED, Q_CROSSED, P_MIN_BEYOND, P_MAX_BEYOND, NOT_CONVEX, BEYOND_CIRCLE, BEYOND_CONE = (1 << b for b in range(7))
CONVEX_UTILITY, UNDEFINED_UTILITY, STEEP_UTILITY = (1 << bit for bit in range(7, 10))


@formula
def _level(level_kv: Floats, bus: int) -> float:
    return float(level_kv[bus]) if bus >= 0 else math.nan


@kernel
def connection_faults(one: Indices, other: Indices, level_kv: Floats) -> Indices:
    """Return the error bits of each line or switch."""
    broken = np.empty(len(one), np.int64)
    for k in range(len(one)):
        start, end = _level(level_kv, one[k]), _level(level_kv, other[k])
        broken[k] = SAME_BUS * (one[k] == other[k] >= 0) + TWO_LEVELS * (abs(start - end) > SAME_LEVEL * start)
    return broken


@kernel
def winding_faults(hv_bus: Indices, lv_bus: Indices, hv_kv: Floats, lv_kv: Floats, level_kv: Floats) -> Indices:
    """Return the error bits of each transformer."""
    broken = np.empty(len(hv_bus), np.int64)
    for k in range(len(hv_bus)):
        high, low = _level(level_kv, hv_bus[k]), _level(level_kv, lv_bus[k])
        if hv_bus[k] == lv_bus[k] >= 0:
            broken[k] = SAME_BUS
        elif high < low:
            broken[k] = SIDES_SWAPPED
        else:
            broken[k] = HV_RATING * (max(hv_kv[k] / high, high / hv_kv[k]) > RATED_VOLTAGE_RATIO)
            broken[k] += LV_RATING * (max(lv_kv[k] / low, low / lv_kv[k]) > RATED_VOLTAGE_RATIO)
    return broken


@in_place
def _first_capability_fault(posted: Posted, capability: Capability, u: int) -> int:
    """Return the bit of the first error in the limits of device `u`, or 0 if there is none."""
    s, tan_phi = capability.s_max[u], capability.tan_phi[u]
    p_min, p_max = capability.p_range[u, LOW], capability.p_range[u, HIGH]
    if posted.p_min_kw[u] > posted.p_max_kw[u]:
        return P_CROSSED
    if posted.q_min_kvar[u] > posted.q_max_kvar[u]:
        return Q_CROSSED
    if p_min > p_max:
        return P_MIN_BEYOND if posted.p_min_kw[u] > p_max else P_MAX_BEYOND
    if p_min < 0 < p_max and 0 < tan_phi < math.inf:
        return NOT_CONVEX
    least_p = max(p_min, -p_max, 0.0)
    least_q = max(capability.q_range[u, LOW], -capability.q_range[u, HIGH], 0.0)
    if math.sqrt(least_p * least_p + least_q * least_q) > s * (1 + ROUNDING):
        return BEYOND_CIRCLE
    # The power factor limit is easiest to meet at the least |Q| and the greatest |P| that the other limits allow.
    most_p = min(max(p_max, -p_min), math.sqrt(max(s * s - least_q * least_q, 0.0)))
    return BEYOND_CONE if tan_phi < math.inf and least_q > tan_phi * most_p * (1 + ROUNDING) else 0


@kernel
def device_faults(
    posted: Posted, capability: Capability, in_service: Floats, alpha: Floats, weight: Floats, offset: Floats
) -> Indices:
    """Return the error bits of each device. One out of service may have any limits, and is checked when it returns."""
    broken = np.empty(len(alpha), np.int64)
    for u in range(len(alpha)):
        broken[u] = _first_capability_fault(posted, capability, u) if in_service[u] == 1 else 0
        if alpha[u] > 0 and in_service[u] == 1 and broken[u] == 0 and capability.s_max[u] > 0:
            lowest = offset[u] + capability.p_range[u, LOW] / capability.s_max[u]
            if lowest <= ROUNDING * offset[u]:
                broken[u] = UNDEFINED_UTILITY
            elif -alpha[u] * math.log10(min(lowest, offset[u])) > MOST_UTILITY_DECADES:
                broken[u] = STEEP_UTILITY
        broken[u] += CONVEX_UTILITY * (alpha[u] > 0 and weight[u] < 0)
    return broken
