"""An answer of the solver to the result that a client gets."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from opfd.grid.network import Network
from opfd.grid.unbalanced.feeder import Feeder
from opfd.grid.unit_scales import OnBase
from opfd.grid.units import HasInjections
from opfd.report.binding import binding
from opfd.report.causes import explain
from opfd.report.check import Check, Violation, check, residual
from opfd.report.element_rows import setpoint_table, source_table
from opfd.report.findings import Findings
from opfd.report.welfare import welfare
from opfd.schemas.options import Options
from opfd.schemas.result import Notice, Residuals
from opfd.solver.answer import Answer, Origin
from opfd.solver.problem import Status
from opfd.solver.subproblem import Place, Worst

OF_SOLVER = ("voltage_consistency", "stationarity", "complementarity")
_RESIDUALS = tuple(Residuals.model_fields)


def build_result(
    network: Network | Feeder,
    grid: OnBase,
    found: Findings,
    options: Options,
    answer: Answer,
    job_id: str,
    refuted: Sequence[Violation] = (),
    corners: Sequence[Findings] = (),
) -> dict[str, Any]:
    """All of schemas.result.Result but `timing`. `refuted` is what an optimum that was given up for it violated.

    For envelopes, the limits are checked at these `corners` too.
    """
    checked = check(network, found, corners)
    answer = settled(answer, checked.violations)
    optimum = answer.solution if answer.status is Status.OPTIMAL and not checked.violations else None
    result = first_part(network, grid, found, options, answer, job_id, checked.violations)
    if options.detail == "full":
        result["binding"] = binding(network, grid, found, optimum, answer.accuracy.least_price) if optimum else []
    notices = grid.warnings + found.warnings() + explain(options, answer, found, checked.violations, refuted)
    of_solver = {name: named(network, grid, found, getattr(answer.accuracy, name)) for name in OF_SOLVER}
    return result | last_part(answer, grid.base_kva, checked, of_solver, notices)


def settled(answer: Answer, violations: Sequence[Violation]) -> Answer:
    """A least violation may be within the check's slack."""
    if answer.status is not Status.INFEASIBLE or violations:
        return answer
    return answer._replace(
        status=Status.OPTIMAL if answer.origin is Origin.RELAXED else Status.STALLED, origin=Origin.KEPT
    )


def total_welfare(network: HasInjections, grid: OnBase, found: Findings) -> float:
    count, p, q = len(network.devices.ids), found.p, found.q
    live = grid.units.live[: len(p)]
    total = welfare(network.devices, live[:count], p[:count], q[:count])
    return total + welfare(network.sources, live[count:] & ~np.isnan(p[count:]), p[count:], q[count:])


def first_part(
    network: Network | Feeder,
    grid: OnBase,
    found: Findings,
    options: Options,
    answer: Answer,
    job_id: str,
    violations: Sequence[Violation],
) -> dict[str, Any]:
    """The verdict, the setpoints and the grid's tables."""
    count, p, q = len(network.devices.ids), found.p, found.q
    result: dict[str, Any] = {
        "id": job_id,
        "network_id": network.network_id,
        "timestamp": network.timestamp,
        "status": answer.status.value,
        "within_limits": not violations,
        "welfare": total_welfare(network, grid, found),
        "setpoints": setpoint_table(network.devices, p[:count], q[:count]),
    }
    if network.taps:
        result["taps"] = [{"id": tap.id, "tap_pos": tap.position, "ratio": tap.ratio} for tap in network.taps]
    if options.detail == "full":
        result |= found.tables(answer.solution if answer.status is Status.OPTIMAL and not violations else None)
        result["sources"] = source_table(network.sources, p[count:], q[count:])
    return result


def last_part(
    answer: Answer, worth: float, checked: Check, of_solver: dict[str, dict[str, Any]], notices: list[Notice]
) -> dict[str, Any]:
    """How the solve went. `worth` is the welfare for one of the solver's own."""
    residuals = checked.residuals | of_solver
    return {
        "violations": checked.violations,
        "residuals": {name: residuals[name] for name in _RESIDUALS},
        "history": _history(answer, worth),
        "runs": [
            {
                "purpose": run.purpose.value,
                "stop": run.stop.value,
                "iterations": len(run.history),
                "newton_steps": sum(row.newton_steps for row in run.history),
            }
            for run in answer.runs
        ],
        "warnings": [{"code": notice.code, "message": notice.message} for notice in notices],
    }


def _finite(value: float) -> float | None:
    return value if abs(value) < np.inf else None


def _history(answer: Answer, worth: float) -> list[dict[str, Any]]:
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


def named(network: HasInjections, grid: OnBase, found: Findings, worst: Worst) -> dict[str, Any]:
    place = None
    if worst.place is Place.UNIT:
        row, count = int(grid.units.owner[worst.row]), len(network.devices.ids)
        place = {
            "table": "devices" if row < count else "sources",
            "id": (network.devices.ids + network.sources.ids)[row],
        }
    elif worst.place is not Place.NOWHERE:
        place = found.place(worst.place, worst.row)
    return residual(_finite(worst.value), "pu", place)
