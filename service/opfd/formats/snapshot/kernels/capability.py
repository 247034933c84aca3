"""The devices' operating ranges, with the defaults of each kind applied and the P and Q limits cut to the rating."""

import math
from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.jit.compiled import formula, kernel
from opfd.solver.problem import HIGH, LOW

NO_RATING_KVA = 1e-12  # a rating below this counts as none, as the welfare divides by it


class Posted(NamedTuple):
    """Columns of the devices, with NaN where there is no value. `kind` is a row of the default ranges."""

    kind: Floats
    s_max_kva: Floats
    p_min_kw: Floats
    p_max_kw: Floats
    q_min_kvar: Floats
    q_max_kvar: Floats
    pf_min: Floats


class Capability(NamedTuple):
    """The operating range of each device: its rating, its limits of P and Q, and its greatest |Q| / |P|."""

    s_max: Floats
    p_range: Floats
    q_range: Floats
    tan_phi: Floats  # inf for no limit


@formula
def _given(value: float, default: float) -> float:
    return default if math.isnan(value) else value


@kernel
def capability_of(posted: Posted, default_p_range: Floats) -> Capability:
    """Compute each device's operating range. `default_p_range` is by kind, in multiples of the rating."""
    k = len(posted.kind)
    out = Capability(np.empty(k), np.empty((k, 2)), np.empty((k, 2)), np.empty(k))
    for u in range(k):
        s, kind, pf = posted.s_max_kva[u], int(posted.kind[u]), posted.pf_min[u]
        out.s_max[u] = s = s if s >= NO_RATING_KVA else 0.0
        out.p_range[u, LOW] = max(_given(posted.p_min_kw[u], default_p_range[kind, LOW] * s), -s)
        out.p_range[u, HIGH] = min(_given(posted.p_max_kw[u], default_p_range[kind, HIGH] * s), s)
        out.q_range[u, LOW] = max(_given(posted.q_min_kvar[u], -s), -s)
        out.q_range[u, HIGH] = min(_given(posted.q_max_kvar[u], s), s)
        out.tan_phi[u] = math.sqrt((1 - pf) * (1 + pf)) / pf if pf > 0 else math.inf
    return out
