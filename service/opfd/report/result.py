"""Turns checked outcomes into the result that a client gets."""

from typing import Any

import numpy as np

from opfd.grid.case import Case
from opfd.grid.quantities import Name
from opfd.report.binding import binding
from opfd.report.causes import explain, with_unsolved_counted
from opfd.report.check import Checked, Residual, keep_largest
from opfd.report.curtailment import curtailment_table
from opfd.report.schedule import period_table, schedule_table
from opfd.report.sites import site_envelope_table, site_table
from opfd.report.tables import Table, grid_tables, limit_row, mark_uncontrollable, setpoint_table, shunt_table
from opfd.report.welfare import welfare
from opfd.schemas.options import Options
from opfd.schemas.result import Notice, Residuals
from opfd.solver.answer import Answer
from opfd.solver.islands import WORST_FIRST
from opfd.solver.limits import limit_entries
from opfd.solver.problem import Status
from opfd.solver.subproblem import Place, Worst
from opfd.studies.outcome import Outcome

_OF_SOLVER = ("voltage_consistency", "stationarity", "complementarity")
_RESIDUAL_UNITS = dict.fromkeys(Residuals.model_fields, "pu") | {
    "power_balance": "kVA",
    "ampacity": "share of the limit",
    "capability": "share of the device's size",
}


def worst_status(checked: list[Checked]) -> Status:
    return min((one.outcome.answer.status for one in checked), key=WORST_FIRST.index)


def build_result(checked: list[Checked], options: Options, job_id: str) -> dict[str, Any]:
    """Build all of schemas.result.Result but its `timing`.

    There is either one outcome for all periods, or one for each. The setpoints and tables are the first period's.
    """
    periods = [pair for one in checked for pair in zip(one.outcome.cases, one.states, strict=True)]
    first, (case, state), welfares = checked[0], periods[0], [welfare(*period) for period in periods]
    grid, outcome = case.grid, first.outcome

    def joined(tables: list[Table]) -> Table:
        """Join the outcomes' tables into one, and add the period to each row if they were solved separately."""
        if not grid.horizon or outcome.coupling:
            return tables[0]
        return [row | {"period": period} for period, rows in enumerate(tables) for row in rows]

    violations = joined([[limit_row(one.of) | {"value": one.value} for one in own.violations] for own in checked])
    result: dict[str, Any] = {
        "id": job_id,
        "network_id": grid.network_id,
        "timestamp": grid.timestamp,
        "status": worst_status(checked).value,
        "within_limits": not violations and all(one.is_verified for one in checked),
        "unserved_kw": case.unserved_kw,
        "welfare": sum(welfares) / len(welfares),
        "setpoints": setpoint_table(grid.devices, state),
    }
    if options.goal == "state":
        result["goal"] = options.goal
    if grid.taps:
        result["taps"] = [{"id": tap.id, "tap_pos": tap.position, "ratio": tap.ratio} for tap in grid.taps]
    taps_vary = options.taps == "scheduled" if grid.tap_changers else options.shapes != "ignored"
    if taps_vary and grid.horizon and grid.taps:
        for row, tap in enumerate(result["taps"]):
            tap["schedule"] = [own.grid.taps[row].position for own, _ in periods]
    if grid.switching is not None:
        result["switching"] = [one._asdict() for one in grid.switching]
    if grid.set_banks:
        result["shunts"] = shunt_table(grid)
    if envelopes := outcome.envelopes:
        rows = zip(grid.devices.ids, envelopes.export_kw.tolist(), envelopes.import_kw.tolist(), strict=True)
        result["envelopes"] = [{"id": name, "export_kw": export, "import_kw": drawn} for name, export, drawn in rows]
        mark_uncontrollable(result["envelopes"], grid.devices)
    if grid.sites and (of_sites := [own.sites.kw for one in checked if (own := one.outcome.envelopes) and own.sites]):
        result["site_envelopes"] = site_envelope_table(grid.sites, of_sites[0])
        if grid.horizon:
            result["site_schedule"] = site_envelope_table(grid.sites, np.stack(of_sites, axis=-1))
    if grid.horizon:
        result["schedule"] = schedule_table(checked, periods)
        result["periods"] = period_table(checked, periods, welfares, {row["period"] for row in violations})
    if options.detail != "setpoints":
        result |= grid_tables(case, state, outcome.solutions[0] if first.is_optimum else None, outcome.estimated)
        result |= {"sites": site_table(case, state)} if grid.sites else {}
        result["binding"] = joined([binding(one) if one.is_optimum else [] for one in checked])
    if options.detail == "causes":
        result["curtailment"] = curtailment_table(checked)
    notices = with_unsolved_counted(options, checked, _once([_notices(one, options) for one in checked]))
    return result | {
        "violations": violations,
        "residuals": _residuals(checked),
        "history": _history(outcome.answer, case.base_kva / len(outcome.cases)),
        "runs": _runs(outcome.answer),
        "warnings": [{"code": notice.code, "message": notice.message} for notice in notices],
    }


def _notices(checked: Checked, options: Options) -> list[Notice]:
    """Return the warnings of one outcome: those of its periods, those of the study, and the explanation."""
    each = [case.warnings + state.warnings() for case, state in zip(checked.outcome.cases, checked.states, strict=True)]
    return [*_once(each), *checked.outcome.warnings, *explain(options, checked)]


def _once(by_period: list[list[Notice]]) -> list[Notice]:
    """Return all of the first period's warnings, and each later period's warnings whose code is new."""
    codes, notices = {one.code for one in by_period[0]}, list(by_period[0])
    for period, own in enumerate(by_period[1:], 1):
        notices += [
            Notice(code=one.code, message=f"In period {period}: {one.message}") for one in own if one.code not in codes
        ]
        codes |= {one.code for one in own}
    return notices


def _residuals(checked: list[Checked]) -> dict[str, Any]:
    """Return the largest of each residual, with the element that has it."""
    largest: dict[str, Residual] = {}
    for one in checked:
        accuracy = one.outcome.answer.accuracy
        keep_largest(
            largest, **one.residuals, **{name: _placed(one.outcome, getattr(accuracy, name)) for name in _OF_SOLVER}
        )
    return {
        residual: {"value": value, "unit": unit, "table": name and name.table, "id": name and name.id}
        for residual, unit in _RESIDUAL_UNITS.items()
        for value, name in [largest[residual]]
    }


def _placed(outcome: Outcome, worst: Worst) -> Residual:
    """Turn one of the solver's residuals into a `Residual` that names its element."""
    period, own = outcome.coupling.locate(worst) if outcome.coupling else (0, worst)
    return Residual(own.value if abs(own.value) < np.inf else None, _name(outcome.cases[period], own))


def _name(case: Case, worst: Worst) -> Name | None:
    """Name the element at a place in the case's problem."""
    if worst.place is Place.UNIT:
        return case.unit_name(worst.row)
    if worst.place in (Place.NODE, Place.NOWHERE):
        return case.node_name(worst.row) if worst.place is Place.NODE else None
    entries = limit_entries(case.problem)
    entry = (entries.band if worst.place is Place.PORT else entries.flow)[worst.row, 0]
    return case.quantities.name(int((case.quantities.entries == entry).argmax()) // 2)


def _history(answer: Answer, worth: float) -> Table:
    """List the iterations. `worth` is the welfare for one unit of the solver's objective."""
    return [
        {
            "iteration": number,
            "welfare": row.welfare * worth,
            "rho": row.rho,
            "residual": row.residual,
            "multiplier_change": row.multiplier_change,
            "newton_steps": row.newton_steps,
            "elapsed_ms": row.elapsed_s * 1e3,
        }
        for number, row in enumerate(answer.history, 1)
    ]


def _runs(answer: Answer) -> Table:
    return [
        {
            "purpose": run.purpose.value,
            "stop": run.stop.value,
            "iterations": len(run.history),
            "newton_steps": sum(row.newton_steps for row in run.history),
        }
        for run in answer.runs
    ]
