"""Computes the flows from a result's voltages. This code shares no arithmetic with the solver."""

import math

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.jit.compiled import kernel
from opfd.solver.problem import FROM, TO

AMPERES = 1 / math.sqrt(3)  # the current in A of 1 kVA at 1 kV


@kernel
def flows(
    vm: Floats, va_deg: Floats, load: Complexes, shunt: Complexes, ends: Indices, in_service: Flags, y: Complexes
) -> tuple[Complexes, Floats, Complexes]:
    """Return the power and the current into each branch end, and the power that leaves each bus.

    A current is given as kVA at 1 pu. The power that leaves a bus goes to its load, its shunt and its branches.
    """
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
    """Return a row each for P and Q at either end, the two currents in A, the loading and the loss."""
    out = np.empty((8, len(ends)))
    for k in range(len(ends)):
        for end in range(2):
            out[2 * end, k], out[2 * end + 1, k] = power[k, end].real, power[k, end].imag
            out[4 + end, k] = current[k, end] * AMPERES / kv[ends[k, end]]
        rated = min(rating[k, FROM], rating[k, TO]) < math.inf
        out[6, k] = 100 * max(flow[k, FROM] / rating[k, FROM], flow[k, TO] / rating[k, TO]) if rated else math.nan
        out[7, k] = power[k, FROM].real + power[k, TO].real
    return out
