"""The welfare of given injections."""

from opfd.arrays import Flags, Floats
from opfd.grid.network import Injections
from opfd.report.kernels.flows import smooth_welfare


def welfare(rows: Injections, live: Flags, p: Floats, q: Floats) -> float:
    fair = rows.fair_weight, rows.fair_offset, rows.fair_alpha
    total = smooth_welfare(live, p, q, rows.p_cost, rows.q_cost, rows.s_max, *fair)
    for curves, power in ((rows.p_curves, p), (rows.q_curves, q)):
        total -= sum(
            float((lines[:, 0] * power[row] + lines[:, 1]).max()) for row, lines in curves.items() if live[row]
        )
    return total + 0.0
