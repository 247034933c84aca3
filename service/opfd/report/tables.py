"""The result's tables: a row per element, in plain Python values."""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np

from opfd.grid.network import Flags, Floats, Injections, Network
from opfd.report.state import AMPERES, State
from opfd.solver.problem import FROM, HIGH, LOW, TO, P, Q

Table = list[dict[str, Any]]


def _cells(*columns: Floats) -> list[list[Any]]:
    """The columns as lists, with None for NaN."""
    block = np.array(columns)
    missing = np.isnan(block)
    if missing.any():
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
    rows = zip(network.buses.ids, *_cells(state.vm, state.va_deg, price[:, P], price[:, Q]), strict=False)
    return [{"id": name, "vm_pu": vm, "va_deg": va, "price_p": p, "price_q": q} for name, vm, va, p, q in rows]


def source_table(network: Network, state: State) -> Table:
    first = len(network.devices.ids)
    rows = zip(network.sources.ids, *_cells(state.p[first:], state.q[first:]), strict=True)
    return [{"id": name, "p_kw": p, "q_kvar": q} for name, p, q in rows]


def branch_tables(network: Network, state: State) -> tuple[Table, Table]:
    """The lines, and the transformers."""
    branches, power = network.branches, state.power + 0.0
    amperes = state.current * AMPERES / network.buses.vn_kv[branches.ends]
    share = (state.current if network.limits_current else abs(power)) / branches.rating
    rated = np.minimum(branches.rating[:, FROM], branches.rating[:, TO]) < np.inf
    loading = np.where(rated, 100 * np.maximum(share[:, FROM], share[:, TO]), np.nan)
    p, q = power.real, power.imag
    cells = _cells(
        p[:, FROM], q[:, FROM], p[:, TO], q[:, TO], amperes[:, FROM], amperes[:, TO], loading, p[:, FROM] + p[:, TO]
    )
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
        for name, p_from, q_from, p_to, q_to, i_from, i_to, percent, loss in _rows(
            ~branches.is_transformer, branches.ids, cells
        )
    ]
    names = ("id", "p_hv_kw", "q_hv_kvar", "p_lv_kw", "q_lv_kvar", "i_hv_a", "i_lv_a", "loading_percent", "loss_kw")
    return lines, [dict(zip(names, row, strict=True)) for row in _rows(branches.is_transformer, branches.ids, cells)]


def _rows(selected: Flags, ids: list[str], cells: list[list[Any]]) -> Iterator[tuple[Any, ...]]:
    return compress(zip(ids, *cells, strict=True), selected.tolist())
