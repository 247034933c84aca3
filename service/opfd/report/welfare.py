"""The welfare of given injections."""

import numpy as np

from opfd.grid.network import Flags, Floats, Injections


def welfare(injections: Injections, live: Flags, p: Floats, q: Floats) -> float:
    p_cost, q_cost = injections.p_cost, injections.q_cost
    of_p, of_q = p_cost[:, -1], q_cost[:, -1]
    for power in range(p_cost.shape[1] - 2, -1, -1):
        of_p, of_q = of_p * p + p_cost[:, power], of_q * q + q_cost[:, power]
    each = -(of_p + of_q)
    for curves, x in ((injections.p_curves, p), (injections.q_curves, q)):
        for row, lines in curves.items():
            each[row] -= (lines[:, 0] * x[row] + lines[:, 1]).max()

    fair = injections.fair_weight.nonzero()[0]
    if len(fair):
        s, offset, exponent = injections.s_max[fair], injections.fair_offset[fair], 1 - injections.fair_alpha[fair]
        utility = np.log1p(p[fair] / (s * offset))
        if exponent.any():
            utility = np.where(exponent == 0, utility, offset**exponent * np.expm1(exponent * utility) / exponent)
        each[fair] += injections.fair_weight[fair] * s * utility
    return float(each.sum(where=live)) + 0.0
