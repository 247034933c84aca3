"""The result's tables, with a row for each element, in plain Python values."""

from itertools import compress
from typing import Any

import numpy as np

from opfd.arrays import Floats
from opfd.grid.case import Case
from opfd.grid.description import Table as Table
from opfd.grid.injections import Injections
from opfd.grid.model import Grid
from opfd.grid.state import Columns, State
from opfd.report.limits import Limit
from opfd.solver.problem import HIGH, LOW, Solution
from opfd.studies.outcome import Estimated

_TRANSFORMER = ("id", "p_hv_kw", "q_hv_kvar", "p_lv_kw", "q_lv_kvar", "i_hv_a", "i_lv_a", "loading_percent", "loss_kw")


def cells(values: Floats | tuple[Floats, ...]) -> list[Any]:
    """Turn an array into lists, with None for NaN."""
    block = np.asarray(values)
    missing = np.isnan(block)
    if np.count_nonzero(missing):
        block = block.astype(object)
        block[missing] = None
    lists: list[Any] = block.tolist()
    return lists


def curtailed_kw(devices: Injections, p: Floats) -> Floats:
    """Return the power that each device could have generated or drawn, and does not."""
    unused = devices.p_range[:, HIGH] - p
    if "load" in devices.kinds or "storage" in devices.kinds:
        kinds = np.array(devices.kinds)
        unused = np.where(kinds == "load", p - devices.p_range[:, LOW], np.where(kinds == "storage", 0.0, unused))
    if devices.storage:
        unused[devices.storage.row] = 0.0
    return np.where(devices.in_service & (unused > 0) & (unused < np.inf), unused, 0.0)


def setpoint_table(devices: Injections, state: State) -> Table:
    unused = curtailed_kw(devices, state.p[: len(devices.ids)])
    rows = zip(devices.ids, state.p.tolist(), state.q.tolist(), unused.tolist(), strict=False)
    table = [{"id": name, "p_kw": p, "q_kvar": q, "curtailed_kw": curtailed} for name, p, q, curtailed in rows]
    mark_uncontrollable(table, devices)
    if devices.step is not None:
        for row in np.flatnonzero(~np.isnan(devices.step)).tolist():
            table[row]["step"] = devices.step.item(row)
    return table


def mark_uncontrollable(table: Table, devices: Injections) -> None:
    """Add `controllable` to the rows of the devices that take no setpoint, in a table with a row for each device."""
    for row, behaviour in devices.behaviours.items():
        if not behaviour.controllable:
            table[row]["controllable"] = False


def shunt_table(grid: Grid) -> Table:
    steps = {bank.id: bank.steps for bank in grid.banks}
    return [{"id": bank.id, "step": bank.step, "steps": steps[bank.id]} for bank in grid.set_banks]


def grid_tables(case: Case, state: State, optimum: Solution | None, estimated: Estimated | None) -> dict[str, Table]:
    """Return the tables of buses, conductors, branches and sources, and of any estimated loads.

    Only an optimum has prices.
    """
    deviations = estimated and np.append(estimated.deviations[: len(state.values)], np.nan)

    def with_deviations(columns: Columns, field: str, value: int, per_unit: Floats | float = 1.0) -> Columns:
        """Add the deviation of the column `value`, which is null wherever that is."""
        if deviations is None:
            return columns
        own = (deviations * per_unit)[columns.shown] + 0 * columns.numbers[value]
        return columns._replace(more=columns.more | {field: own})

    buses, count = with_deviations(state.buses(optimum), "vm_std_pu", 0), len(case.grid.devices.ids)
    rows = [{"id": name, "vm_pu": vm, "va_deg": va, "price_p": p, "price_q": q} for name, vm, va, p, q in _rows(buses)]
    tables = {"buses": _with_more(rows, buses)}
    if conductors := state.conductors():
        rows = [{"bus": bus, "node": 0, "v_kv": kv, "va_deg": va, "vm_pu": vm} for bus, kv, va, vm in _rows(conductors)]
        tables["nodes"] = _with_more(rows, with_deviations(conductors, "vm_std_pu", 2))

    branches, is_transformer = state.branches()
    if estimated:
        branches = with_deviations(branches, "loading_std_percent", 6, np.append(100 / case.quantities.rating, 0.0))
    rows = [
        dict(zip(_TRANSFORMER, (name, p_from, q_from, p_to, q_to, i_from, i_to, percent, loss), strict=True))
        if transforms
        else {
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
        for name, p_from, q_from, p_to, q_to, i_from, i_to, percent, loss, transforms in _rows(
            branches, is_transformer.tolist()
        )
    ]
    tables["lines"] = list(compress(_with_more(rows, branches), (~is_transformer).tolist()))
    tables["transformers"] = [rows[row] for row in is_transformer.nonzero()[0].tolist()]
    sources = zip(case.grid.sources.ids, *cells((state.p[count:], state.q[count:])), strict=True)
    tables["sources"] = [{"id": name, "p_kw": p, "q_kvar": q} for name, p, q in sources]
    return tables | {"loads": _load_table(estimated)} if estimated else tables


def _load_table(estimated: Estimated) -> Table:
    kva, std = estimated.load_kva, estimated.load_std
    rows = zip(estimated.load_ids, *np.nan_to_num((kva.real, kva.imag, std.real, std.imag)).tolist(), strict=True)
    return [
        {"id": name, "p_kw": p, "q_kvar": q, "p_std_kw": p_std, "q_std_kvar": q_std}
        for name, p, q, p_std, q_std in rows
    ]


def _rows(columns: Columns, *more: list[Any]) -> "zip[tuple[Any, ...]]":
    return zip(columns.ids, *cells(columns.numbers), *more, strict=True)


def _with_more(rows: Table, columns: Columns) -> Table:
    """Add the fields that only one network model has."""
    for field, values in columns.more.items():
        for row, value in zip(rows, values if isinstance(values, list) else cells(values), strict=True):
            row[field] = value
    return rows


def limit_row(limit: Limit) -> dict[str, Any]:
    """Return the fields that a violation and a binding limit have in common."""
    (table, name, phase), what, bound, unit, correction, period = limit
    row: dict[str, Any] = {"table": table, "id": name, "limit": what, "bound": bound, "unit": unit}
    if phase:
        row["phase"] = phase
    if correction:
        row["correction"] = correction
    return row if period is None else row | {"period": period}
