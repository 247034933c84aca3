"""Every limit of the grid and its devices beside the value that the returned numbers give it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opfd.grid.network import Flags, Floats, Injections, Network
from opfd.grid.per_unit import PerUnit
from opfd.report.state import AMPERES, State
from opfd.solver.problem import FROM, HIGH, LOW, TO


class Limit(NamedTuple):
    """One kind of limit over one table. Where a row has no such limit, its excess is −inf or NaN."""

    table: str  # "branches" stands for both lines and transformers
    name: str
    unit: str
    value: Floats
    bound: Floats
    size: Floats | float  # what counts as 100%, in the same unit
    excess: Floats  # by how much the limit is broken, as a share of `size`


def _range(table: str, prefix: str, unit: str, value: Floats, bounds: Floats, size: Floats | float) -> list[Limit]:
    low, high = bounds[:, LOW], bounds[:, HIGH]
    return [
        Limit(table, f"{prefix}_min", unit, value, low, size, (low - value) / size),
        Limit(table, f"{prefix}_max", unit, value, high, size, (value - high) / size),
    ]


def grid_limits(network: Network, grid: PerUnit, state: State) -> Iterator[Limit]:
    yield from _range("buses", "v", "pu", state.vm, grid.bus_band, 1.0)
    yield _flow_limit(network, state)

    branches = network.branches
    if np.isfinite(branches.angle_limit).any():
        angle = state.va_deg[branches.ends[:, FROM]] - state.va_deg[branches.ends[:, TO]]
        angle = np.where(branches.in_service, (angle + 180) % 360 - 180, np.nan)
        yield from _range("branches", "angle", "degree", angle, np.degrees(branches.angle_limit), np.degrees(1.0))

    sources, first = network.sources, len(network.devices.ids)
    for prefix, unit, power, bounds in (("p", "kW", state.p, sources.p_range), ("q", "kvar", state.q, sources.q_range)):
        if np.isfinite(bounds).any():
            value = np.where(grid.units.live[first : len(power)], power[first:], np.nan)
            yield from _range("sources", prefix, unit, value, bounds, np.fmax(abs(value), grid.base_kva))


def _flow_limit(network: Network, state: State) -> Limit:
    """Of a branch's two ends, the one nearer its limit."""
    branches = network.branches
    share = (state.current if network.limits_current else abs(state.power)) / branches.limit
    at_to = share[:, TO] > share[:, FROM]
    bound = np.where(at_to, branches.limit[:, TO], branches.limit[:, FROM])
    fullest = np.maximum(share[:, TO], share[:, FROM])
    if not network.limits_current:
        return Limit("branches", "apparent_power", "kVA", fullest * bound, bound, bound, fullest - 1)
    bound *= AMPERES / network.buses.vn_kv[np.where(at_to, branches.ends[:, TO], branches.ends[:, FROM])]
    return Limit("branches", "ampacity", "A", fullest * bound, bound, bound, fullest - 1)


def device_limits(devices: Injections, live: Flags, base_kva: float, state: State) -> Iterator[Limit]:
    count = len(devices.ids)
    p, q = np.where(live, state.p[:count], np.nan), np.where(live, state.q[:count], np.nan)
    apparent = np.hypot(p, q)
    size = np.where(devices.s_max < np.inf, devices.s_max, np.fmax(apparent, base_kva))
    yield from _range("devices", "p", "kW", p, devices.p_range, size)
    yield from _range("devices", "q", "kvar", q, devices.q_range, size)
    yield Limit("devices", "s_max", "kVA", apparent, devices.s_max, size, (apparent - devices.s_max) / size)

    pf_min = 1 / np.hypot(1, devices.tan_phi)
    beyond_cone = (abs(q) - devices.tan_phi * abs(p)) * pf_min / size
    yield Limit("devices", "pf_min", "none", abs(p) / apparent, pf_min, 1.0, beyond_cone)
    if devices.cuts or not np.isnan(devices.q_per_p).all():
        beyond = abs(q - devices.q_per_p * p)
        for row, cuts in devices.cuts.items():
            distance = (cuts[:, 0] * p[row] + cuts[:, 1] * q[row] - cuts[:, 2]) / np.hypot(cuts[:, 0], cuts[:, 1])
            beyond[row] = np.fmax(beyond[row], distance.max())
        yield Limit("devices", "capability_curve", "kVA", beyond, np.zeros(count), size, beyond / size)


def element(network: Network, table: str, row: int) -> tuple[str, str]:
    """The table and the id that a result names a row by."""
    if table == "branches":
        return "transformers" if network.branches.is_transformer[row] else "lines", network.branches.ids[row]
    ids: list[str] = getattr(network, table).ids
    if row < len(ids):
        return table, ids[row]
    return element(network, "branches", int((network.branches.ends == row).any(axis=1).argmax()))  # an inner point
