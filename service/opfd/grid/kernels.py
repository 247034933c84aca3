"""Compiled loops that both network models use. On a small grid they are faster than the equivalent NumPy calls."""

import math

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.jit.compiled import kernel
from opfd.solver.problem import LOW, P, Q


@kernel
def power_factor_cuts(p_range: Floats, tan_phi: Floats, q_per_p: Floats, more: Indices) -> tuple[Indices, Floats]:
    """Return Problem.cut_start and Problem.cuts, with the two power factor cuts of each unit that has them.

    Unit u also gets `more[u]` empty rows, for the caller to fill. A minimum power factor is the cone ±q ≤ tan_phi |p|,
    and a constant power factor is ±(q − q_per_p · p) ≤ 0.
    """
    start = np.zeros(len(more) + 1, np.int64)
    for u in range(len(more)):
        start[u + 1] = start[u] + more[u] + (2 if tan_phi[u] < math.inf or not math.isnan(q_per_p[u]) else 0)
    cuts = np.zeros((start[-1], 3))
    for u in range(len(more)):
        if start[u + 1] - start[u] > more[u]:
            cone = tan_phi[u] if p_range[u, LOW] < 0 else -tan_phi[u]
            upper, lower = (cone, cone) if math.isnan(q_per_p[u]) else (-q_per_p[u], q_per_p[u])
            cuts[start[u], P], cuts[start[u], Q] = upper, 1.0
            cuts[start[u] + 1, P], cuts[start[u] + 1, Q] = lower, -1.0
    return start, cuts
