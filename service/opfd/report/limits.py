"""The kinds of limit, and those of devices and sources that the returned numbers reach or break."""

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.grid.network import Injections
from opfd.grid.unit_scales import OnBase
from opfd.grid.units import HasInjections
from opfd.report.findings import Limits, Reached
from opfd.report.kernels import limits as kinds

NAME_AND_UNIT = {
    kinds.P_MIN: ("p_min", "kW"),
    kinds.P_MAX: ("p_max", "kW"),
    kinds.Q_MIN: ("q_min", "kvar"),
    kinds.Q_MAX: ("q_max", "kvar"),
    kinds.S_MAX: ("s_max", "kVA"),
    kinds.PF_MIN: ("pf_min", "none"),
    kinds.CURVE: ("capability_curve", "kVA"),
    kinds.V_MIN: ("v_min", "pu"),
    kinds.V_MAX: ("v_max", "pu"),
    kinds.ANGLE_MIN: ("angle_min", "degree"),
    kinds.ANGLE_MAX: ("angle_max", "degree"),
    kinds.AMPACITY: ("ampacity", "A"),
    kinds.APPARENT: ("apparent_power", "kVA"),
    kinds.UNBALANCE: ("unbalance", "%"),
}
VOLTAGES = (kinds.V_MIN, kinds.V_MAX)


def injection_limits(network: HasInjections, grid: OnBase, p: Floats, q: Floats, reach: float) -> Limits:
    count, live, source_kva = len(network.devices.ids), grid.units.live, grid.base_kva * grid.problem.source_scale
    return {
        "sources": _of(network.sources, live[count:], p[count:], q[count:], source_kva, reach),
        "devices": _of(network.devices, live, p[:count], q[:count], grid.base_kva, 1.0),
    }


def _of(rows: Injections, live: Flags, p: Floats, q: Floats, base_kva: float, reach: float) -> list[Reached]:
    found = kinds.injection_limits(live, p, q, rows.p_range, rows.q_range, rows.s_max, rows.tan_phi, base_kva, reach)
    reached: list[Reached] = found.tolist()
    for row in {*rows.cuts, *(rows.q_per_p == rows.q_per_p).nonzero()[0].tolist()}:
        beyond = abs(q[row] - rows.q_per_p[row] * p[row])
        if row in rows.cuts:
            a, b, c = rows.cuts[row].T
            beyond = np.fmax(beyond, ((a * p[row] + b * q[row] - c) / np.hypot(a, b)).max())
        size = max(float(np.hypot(p[row], q[row])), base_kva)
        if live[row] and beyond > -kinds.NEAR * size:
            reached.append((kinds.CURVE, row, float(beyond), 0.0, size, float(beyond) / size))
    return reached
