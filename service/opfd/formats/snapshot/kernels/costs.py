"""Converts a snapshot's utilities and converter losses to the costs of `Injections`."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.jit.compiled import kernel


class Utilities(NamedTuple):
    is_quadratic: Flags
    alpha: Floats  # 1 for `log`, and 0 for the kinds that are polynomials
    weight: Floats
    offset: Floats
    c1: Floats
    c2: Floats


class Costs(NamedTuple):
    p_cost: Floats
    q_cost: Floats
    fair_weight: Floats
    fair_offset: Floats
    fair_alpha: Floats


@kernel
def device_costs(utility: Utilities, eta: Floats, s_max: Floats, in_service: Flags) -> Costs:
    """Compute the polynomial costs and the fairness terms of each device from its utility and its loss factor."""
    k = len(eta)
    out = Costs(np.zeros((k, 3)), np.zeros((k, 3)), np.empty(k), np.empty(k), np.empty(k))
    for u in range(k):
        alpha, loss = utility.alpha[u], eta[u] / s_max[u] if s_max[u] > 0 else 0.0
        out.p_cost[u, 1] -= utility.weight[u] if alpha == 0 and not utility.is_quadratic[u] else utility.c1[u]
        out.p_cost[u, 2], out.q_cost[u, 2] = utility.c2[u] + loss, loss
        is_fair = alpha > 0 and s_max[u] > 0 and in_service[u]
        fair = (utility.weight[u], utility.offset[u], alpha) if is_fair else (0.0, 1.0, 1.0)
        out.fair_weight[u], out.fair_offset[u], out.fair_alpha[u] = fair
    return out
