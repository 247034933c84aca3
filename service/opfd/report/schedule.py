"""The two tables that a result has only with a horizon: `schedule` and `periods`."""

from typing import Any

import numpy as np

from opfd.grid.case import Case
from opfd.grid.injections import GENERATING
from opfd.grid.quantities import BUSES, VOLTAGE
from opfd.grid.state import State
from opfd.grid.storage import durations_s
from opfd.report.check import Checked
from opfd.report.tables import Table, cells, curtailed_kw, mark_uncontrollable
from opfd.solver.problem import Status


def schedule_table(checked: list[Checked], periods: list[tuple[Case, State]]) -> Table:
    """Return a row for each device, with a value for each period in every field."""
    ids = periods[0][0].grid.devices.ids
    columns = {
        "p_kw": [state.p[: len(ids)] for _, state in periods],
        "q_kvar": [state.q[: len(ids)] for _, state in periods],
        "curtailed_kw": [curtailed_kw(case.grid.devices, state.p[: len(ids)]) for case, state in periods],
    }
    if envelopes := [one.outcome.envelopes for one in checked if one.outcome.envelopes]:
        columns |= {
            "export_kw": [one.export_kw for one in envelopes],
            "import_kw": [one.import_kw for one in envelopes],
        }
    series = zip(ids, *(np.transpose(column).tolist() for column in columns.values()), strict=True)
    rows = [dict(zip(("id", *columns), row, strict=True)) for row in series]
    if energy := checked[0].energy:
        for row, kwh in zip(energy.storage.row.tolist(), energy.kwh.T.tolist(), strict=True):
            rows[row]["energy_kwh"] = kwh
    mark_uncontrollable(rows, periods[0][0].grid.devices)
    chosen = [case.grid.devices.step for case, _ in periods]
    if any(step is not None for step in chosen):
        steps = np.transpose([np.full(len(ids), np.nan) if step is None else step for step in chosen])
        for row in np.flatnonzero(~np.isnan(steps).all(axis=1)).tolist():
            rows[row]["step"] = cells(steps[row])
    return rows


def period_table(
    checked: list[Checked], periods: list[tuple[Case, State]], welfares: list[float], broken: set[int]
) -> Table:
    """Return a row for each period, with a summary of the grid in that period."""
    seconds, devices = durations_s(periods[0][0].grid), periods[0][0].grid.devices
    generates, count, rows = np.isin(devices.kinds, GENERATING), len(devices.ids), []
    for period, (start_s, (case, state)) in enumerate(zip((seconds.cumsum() - seconds).tolist(), periods, strict=True)):
        p, sources = state.p[:count], case.grid.sources
        delivered, prices = float(p[generates].sum()), sources.p_cost[sources.in_service, 1]
        rows.append(
            {
                "period": period,
                "start_s": start_s,
                "duration_s": seconds.item(period),
                "within_limits": period not in broken,
                "unserved_kw": case.unserved_kw,
                "welfare": welfares[period],
                "price": prices.item(0) if len(prices) else None,
                "available_kw": delivered + float(curtailed_kw(case.grid.devices, p)[generates].sum()),
                "delivered_kw": delivered,
            }
            | {"source_kw": cells((state.p[count:].sum(),))[0]}
            | extremes(case, state)
        )
    for row, one in zip(rows, checked if checked[0].outcome.envelopes else (), strict=False):
        row["solved"] = one.outcome.answer.status is not Status.TIME_LIMIT
        row["within_limits"] = row["within_limits"] and one.is_verified
    return rows


def extremes(case: Case, state: State) -> dict[str, Any]:
    """Return the range of the voltages at buses that no source holds, and the highest loading."""
    quantities, sources = case.quantities, case.grid.sources
    values, element = quantities.corrected(state.values), quantities.element
    is_free_bus = quantities.table == BUSES
    is_free_bus[sources.bus[sources.in_service]] = False
    voltages = values[(quantities.kind == VOLTAGE) & is_free_bus[element]]
    loadings = 100 * (values / quantities.rating)[quantities.rating < np.inf]
    found = {
        "vm_min_pu": np.fmin.reduce(voltages, initial=np.nan),
        "vm_max_pu": np.fmax.reduce(voltages, initial=np.nan),
        "loading_percent": np.fmax.reduce(loadings, initial=np.nan),
    }
    return dict(zip(found, cells(tuple(found.values())), strict=True))
