"""Computes the welfare of the devices' and sources' powers."""

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.grid.case import Case
from opfd.grid.injections import Injections
from opfd.grid.state import State
from opfd.report.kernels import smooth_welfare


def welfare(case: Case, state: State) -> float:
    """Sum the welfare of the devices, and of the sources whose power is known."""
    count, live, p, q = len(case.grid.devices.ids), case.units.live[: len(state.p)], state.p, state.q
    devices = case.grid.devices
    if case.grid.is_operated:  # a given output may be outside the range in which a fair utility is defined
        p = np.append(np.where(devices.fair_weight != 0, p[:count].clip(*devices.p_range.T), p[:count]), p[count:])
    total = _welfare(devices, live[:count], p[:count], q[:count])
    return total + _welfare(case.grid.sources, live[count:] & ~np.isnan(p[count:]), p[count:], q[count:])


def _welfare(rows: Injections, live: Flags, p: Floats, q: Floats) -> float:
    fair = rows.fair_weight, rows.fair_offset, rows.fair_alpha
    total = smooth_welfare(live, p, q, rows.p_cost, rows.q_cost, rows.s_max, *fair)
    for curves, power in ((rows.p_curves, p), (rows.q_curves, q)):
        total -= sum(
            float((lines[:, 0] * power[row] + lines[:, 1]).max()) for row, lines in curves.items() if live[row]
        )
    return total + 0.0
