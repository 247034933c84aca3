"""The limits of the grid and its devices that the returned numbers reach or break."""

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.grid.network import Injections, Network
from opfd.grid.per_unit import PerUnit
from opfd.report.kernels import limits as kinds
from opfd.report.state import State

Reached = tuple[int, int, float, float, float, float]
"""kind, row, value, bound, size and excess, as kernels.limits.REACHED."""

Limits = dict[str, list[Reached]]
"""Under "grid" (buses and branches), "sources" and "devices"."""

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
}
VOLTAGES = (kinds.V_MIN, kinds.V_MAX)


def reached_limits(network: Network, grid: PerUnit, state: State) -> Limits:
    branches, count, live = network.branches, len(network.devices.ids), grid.units.live
    of_grid = kinds.grid_limits(
        state.vm,
        state.va_deg,
        grid.bus_band,
        network.buses.vn_kv,
        branches.ends,
        branches.in_service,
        state.flow,
        branches.limit,
        grid.problem.limits_current,
        branches.angle_limit,
    )
    source_kva = grid.base_kva * grid.problem.source_scale
    return {
        "grid": of_grid.tolist(),
        "sources": _of(network.sources, live[count:], state.p[count:], state.q[count:], source_kva),
        "devices": _of(network.devices, live, state.p[:count], state.q[:count], grid.base_kva),
    }


def _of(rows: Injections, live: Flags, p: Floats, q: Floats, base_kva: float) -> list[Reached]:
    found = kinds.injection_limits(live, p, q, rows.p_range, rows.q_range, rows.s_max, rows.tan_phi, base_kva)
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


def owner(network: Network, group: str, kind: int, row: int) -> tuple[str, str]:
    """The table and the id of the element that has this limit."""
    return element(network, group if group != "grid" else "buses" if kind in VOLTAGES else "branches", row)


def element(network: Network, table: str, row: int) -> tuple[str, str]:
    """The table and the id that a result names a row by. "branches" stands for both lines and transformers."""
    if table == "branches":
        return "transformers" if network.branches.is_transformer[row] else "lines", network.branches.ids[row]
    ids: list[str] = getattr(network, table).ids
    if row < len(ids):
        return table, ids[row]
    return element(network, "branches", int((network.branches.ends == row).any(axis=1).argmax()))  # an inner point
