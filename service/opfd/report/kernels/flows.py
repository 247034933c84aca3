"""Flows and welfare from the returned voltages and powers."""

import math

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.compiled import kernel
from opfd.solver.problem import FROM, TO

AMPERES = 1 / math.sqrt(3)  # per kVA at 1 pu of 1 kV


@kernel
def flows(
    vm: Floats, va_deg: Floats, load: Complexes, shunt: Complexes, ends: Indices, in_service: Flags, y: Complexes
) -> tuple[Complexes, Floats, Complexes]:
    """The power into each end of each branch, the current there as kVA at 1 pu, and what each bus gives off."""
    n, m = len(vm), len(ends)
    voltage, given = np.empty(n, np.complex128), np.empty(n, np.complex128)
    for i in range(n):
        angle = math.radians(va_deg[i])
        voltage[i] = 0j if math.isnan(vm[i]) else complex(vm[i] * math.cos(angle), vm[i] * math.sin(angle))
        given[i] = load[i] + shunt[i].conjugate() * (vm[i] * vm[i])
    power, current = np.empty((m, 2), np.complex128), np.empty((m, 2))
    for k in range(m):
        for end in range(2):
            amps = y[k, 2 * end] * voltage[ends[k, FROM]] + y[k, 2 * end + 1] * voltage[ends[k, TO]]
            amps = amps if in_service[k] else 0j
            power[k, end] = voltage[ends[k, end]] * amps.conjugate() if amps != 0 else 0j
            current[k, end] = math.sqrt(amps.real * amps.real + amps.imag * amps.imag)
            given[ends[k, end]] += power[k, end]
    return power, current, given


@kernel
def branch_columns(
    power: Complexes, current: Floats, flow: Floats, rating: Floats, ends: Indices, kv: Floats
) -> Floats:
    """(8, m): P and Q at the from end and at the to end, the two currents in A, the loading and the loss."""
    out = np.empty((8, len(ends)))
    for k in range(len(ends)):
        for end in range(2):
            out[2 * end, k], out[2 * end + 1, k] = power[k, end].real, power[k, end].imag
            out[4 + end, k] = current[k, end] * AMPERES / kv[ends[k, end]]
        rated = min(rating[k, FROM], rating[k, TO]) < math.inf
        out[6, k] = 100 * max(flow[k, FROM] / rating[k, FROM], flow[k, TO] / rating[k, TO]) if rated else math.nan
        out[7, k] = power[k, FROM].real + power[k, TO].real
    return out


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
    """As grid.network.Injections defines it, but for piecewise-linear costs."""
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
