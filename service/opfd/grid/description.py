"""The rows of a description that are the same for every network model."""

from math import isfinite
from typing import Any

import numpy as np

from opfd.arrays import Floats
from opfd.grid.injections import Injections
from opfd.grid.model import Grid
from opfd.grid.sites import DIRECTIONS, NO_SITE
from opfd.solver.problem import HIGH, LOW

Table = list[dict[str, Any]]

_CURVES = ("volt_var", "watt_var", "volt_watt", "p_steps")


def from_columns(**columns: list[Any]) -> Table:
    """Turn named columns into a list of rows."""
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def finite(column: Floats) -> list[float | None]:
    """Return a column as a list, with None for every value that is missing or infinite."""
    return [value if isfinite(value) else None for value in column.tolist()]


def capabilities(units: Injections) -> Table:
    """Describe what each device or source can do."""
    rows = from_columns(
        id=units.ids,
        kind=units.kinds,
        bus_index=units.bus.tolist(),
        in_service=units.in_service.tolist(),
        p_min_kw=finite(units.p_range[:, LOW]),
        p_max_kw=finite(units.p_range[:, HIGH]),
        q_min_kvar=finite(units.q_range[:, LOW]),
        q_max_kvar=finite(units.q_range[:, HIGH]),
        s_max_kva=finite(units.s_max),
        tan_phi=finite(units.tan_phi),
        q_per_p=finite(units.q_per_p),
        cuts=[units.cuts[row].tolist() if row in units.cuts else [] for row in range(len(units.ids))],
    )
    if storage := units.storage:
        for row, capacity, energy in zip(storage.row, storage.capacity.tolist(), storage.energy.tolist(), strict=True):
            rows[row] |= {"capacity_kwh": capacity, "energy_kwh": energy}
    for row, own in units.behaviours.items():
        rows[row] |= {name: np.array(points).tolist() for name in _CURVES if (points := getattr(own, name))}
    return rows


def described_taps(grid: Grid) -> Table:
    return [
        {"id": one.id, "tap_min": int(one.lowest), "tap_max": int(one.highest), "posted": float(one.posted)}
        | ({"tap_neutral": one.neutral} if one.neutral else {})
        for one in grid.tap_changers
    ]


def described_switchables(grid: Grid) -> Table:
    return [
        {"table": one.table, "id": one.id, "ends": list(one.ends), "closed": one.posted, "opens_at": one.opens_at}
        for one in grid.switchables
    ]


def described_sites(grid: Grid) -> Table:
    """Describe where each site is, and its limits in each period."""
    if (sites := grid.sites) is None:
        return []
    members, buses = np.r_[sites.of_load, sites.of_device], np.r_[grid.demand().bus, grid.devices.bus]
    first_bus = dict(zip(members[::-1].tolist(), buses[::-1].tolist(), strict=True))
    rows: Table = [{"id": name, "bus_index": first_bus[row], "devices": []} for row, name in enumerate(sites.ids)]
    for device in (sites.of_device != NO_SITE).nonzero()[0].tolist():
        rows[sites.of_device[device]]["devices"].append(grid.devices.ids[device])
    limits = np.stack([(own.most_kw, own.guaranteed_kw) for one in grid.periods if (own := one.sites)], axis=-1)
    for end, by_direction in zip(("max", "min"), limits, strict=True):
        for direction, by_site in zip(DIRECTIONS, by_direction, strict=True):
            for row, series in zip(rows, by_site, strict=True):
                row[f"{direction}_{end}_kw"] = finite(series)
    return rows
