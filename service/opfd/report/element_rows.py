"""The result's tables: a row per element, in plain Python values."""

from itertools import compress
from typing import Any

import numpy as np

from opfd.arrays import Floats
from opfd.grid.network import Injections, Network
from opfd.report.kernels.flows import branch_columns
from opfd.report.state import State
from opfd.solver.problem import HIGH, LOW, P, Q

Table = list[dict[str, Any]]


def _cells(columns: Floats | tuple[Floats, ...]) -> list[list[Any]]:
    """The columns as lists, with None for NaN."""
    block = np.asarray(columns)
    missing = np.isnan(block)
    if np.count_nonzero(missing):
        block = block.astype(object)
        block[missing] = None
    cells: list[list[Any]] = block.tolist()
    return cells


def setpoint_table(devices: Injections, state: State) -> Table:
    count = len(devices.ids)
    p, q = state.p[:count], state.q[:count]
    unused = devices.p_range[:, HIGH] - p
    if "load" in devices.kinds or "storage" in devices.kinds:
        kinds = np.array(devices.kinds)
        unused = np.where(kinds == "load", p - devices.p_range[:, LOW], np.where(kinds == "storage", 0.0, unused))
    curtailed = np.where(devices.in_service & (unused > 0) & (unused < np.inf), unused, 0.0)
    rows = zip(devices.ids, p.tolist(), q.tolist(), curtailed.tolist(), strict=True)
    return [{"id": name, "p_kw": p, "q_kvar": q, "curtailed_kw": curtailed} for name, p, q, curtailed in rows]


def bus_table(network: Network, state: State, price: Floats) -> Table:
    rows = zip(network.buses.ids, *_cells((state.vm, state.va_deg, price[:, P], price[:, Q])), strict=False)
    return [{"id": name, "vm_pu": vm, "va_deg": va, "price_p": p, "price_q": q} for name, vm, va, p, q in rows]


def source_table(network: Network, state: State) -> Table:
    first = len(network.devices.ids)
    rows = zip(network.sources.ids, *_cells((state.p[first:], state.q[first:])), strict=True)
    return [{"id": name, "p_kw": p, "q_kvar": q} for name, p, q in rows]


def branch_tables(network: Network, state: State) -> tuple[Table, Table]:
    """The lines, and the transformers."""
    branches, kv = network.branches, network.buses.vn_kv
    cells = _cells(branch_columns(state.power, state.current, state.flow, branches.rating, branches.ends, kv))
    lines = [
        {
            "id": name,
            "p_from_kw": p_from,
            "q_from_kvar": q_from,
            "p_to_kw": p_to,
            "q_to_kvar": q_to,
            "i_from_a": i_from,
            "i_to_a": i_to,
            "loading_percent": percent,
            "loss_kw": loss,
        }
        for name, p_from, q_from, p_to, q_to, i_from, i_to, percent, loss in compress(
            zip(branches.ids, *cells, strict=True), (~branches.is_transformer).tolist()
        )
    ]
    names = ("id", "p_hv_kw", "q_hv_kvar", "p_lv_kw", "q_lv_kvar", "i_hv_a", "i_lv_a", "loading_percent", "loss_kw")
    rows = ((branches.ids[k], *[column[k] for column in cells]) for k in branches.is_transformer.nonzero()[0].tolist())
    return lines, [dict(zip(names, row, strict=True)) for row in rows]
