"""The result's tables that every grid has: a row per element, in plain Python values."""

from typing import Any

import numpy as np

from opfd.arrays import Floats
from opfd.grid.network import Injections
from opfd.solver.problem import HIGH, LOW

Table = list[dict[str, Any]]

_LAST = ("loading_percent", "loss_kw")
LINE_COLUMNS = ("id", "p_from_kw", "q_from_kvar", "p_to_kw", "q_to_kvar", "i_from_a", "i_to_a", *_LAST)
TRANSFORMER_COLUMNS = ("id", "p_hv_kw", "q_hv_kvar", "p_lv_kw", "q_lv_kvar", "i_hv_a", "i_lv_a", *_LAST)


def cells(columns: Floats | tuple[Floats, ...]) -> list[list[Any]]:
    """The columns as lists, with None for NaN."""
    block = np.asarray(columns)
    missing = np.isnan(block)
    if np.count_nonzero(missing):
        block = block.astype(object)
        block[missing] = None
    lists: list[list[Any]] = block.tolist()
    return lists


def curtailed_kw(devices: Injections, p: Floats) -> Floats:
    unused = devices.p_range[:, HIGH] - p
    if "load" in devices.kinds or "storage" in devices.kinds:
        kinds = np.array(devices.kinds)
        unused = np.where(kinds == "load", p - devices.p_range[:, LOW], np.where(kinds == "storage", 0.0, unused))
    if devices.stores:
        unused[devices.stores.row] = 0.0
    return np.where(devices.in_service & (unused > 0) & (unused < np.inf), unused, 0.0)


def setpoint_table(devices: Injections, p: Floats, q: Floats) -> Table:
    rows = zip(devices.ids, p.tolist(), q.tolist(), curtailed_kw(devices, p).tolist(), strict=True)
    return [{"id": name, "p_kw": p, "q_kvar": q, "curtailed_kw": curtailed} for name, p, q, curtailed in rows]


def source_table(sources: Injections, p: Floats, q: Floats) -> Table:
    rows = zip(sources.ids, *cells((p, q)), strict=True)
    return [{"id": name, "p_kw": p, "q_kvar": q} for name, p, q in rows]


def envelope_table(devices: Injections, exports: Floats, imports: Floats) -> Table:
    """Cut to the devices' ranges, which undoes the rounding of the change of units."""
    exports, imports = np.minimum(exports, devices.p_range[:, HIGH]), np.minimum(imports, -devices.p_range[:, LOW])
    rows = zip(devices.ids, (exports + 0.0).tolist(), (imports + 0.0).tolist(), strict=True)
    return [{"id": name, "export_kw": export, "import_kw": drawn} for name, export, drawn in rows]
