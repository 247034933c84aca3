"""The rows of a description that are the same for every network model."""

from math import isfinite
from typing import Any

from opfd.arrays import Floats
from opfd.grid.injections import Injections
from opfd.solver.problem import HIGH, LOW

Table = list[dict[str, Any]]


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
    return rows
