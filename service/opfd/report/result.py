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
from opfd.solver.answer import Answer, Origin
from opfd.solver.problem import Status
from opfd.solver.subproblem import Place, Worst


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
    count = len(network.devices.ids)
    live = grid.units.live[: count + len(network.sources.ids)]
    checked, status, p, q = check(network, found, corners), answer.status, found.p, found.q
    if status is Status.INFEASIBLE and not checked.violations:  # the least violation is within the check's slack
        status = Status.OPTIMAL if answer.origin is Origin.RELAXED else Status.STALLED
        answer = answer._replace(status=status, origin=Origin.KEPT)

    total = welfare(network.devices, live[:count], p[:count], q[:count])
    total += welfare(network.sources, live[count:] & ~np.isnan(p[count:]), p[count:], q[count:])
    result: dict[str, Any] = {
        "id": job_id,
        "network_id": network.network_id,
        "timestamp": network.timestamp,
        "status": status.value,
        "within_limits": not checked.violations,
        "welfare": total,
        "setpoints": setpoint_table(network.devices, p[:count], q[:count]),
    }
    if network.taps:
        result["taps"] = [{"id": tap.id, "tap_pos": tap.position, "ratio": tap.ratio} for tap in network.taps]
    if options.detail == "full":
        optimum = answer.solution if status is Status.OPTIMAL and not checked.violations else None
        result |= found.tables(optimum)
        result["sources"] = source_table(network.sources, p[count:], q[count:])
        result["binding"] = binding(network, grid, found, optimum, answer.accuracy.least_price) if optimum else []
    notices = grid.warnings + found.warnings() + explain(options, answer, found, checked.violations, refuted)
    return result | {
        "violations": checked.violations,
        "residuals": _residuals(network, grid, answer, found, checked),
        "history": _history(answer, grid.base_kva),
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


def _history(answer: Answer, base_kva: float) -> list[dict[str, Any]]:
    return [
        {
            "iteration": number,
            "welfare": row.welfare * base_kva,
            "rho": row.rho,
            "residual": row.residual,
            "multiplier_change": row.multiplier_change,
            "newton_steps": row.newton_steps,
            "elapsed_ms": row.elapsed_s * 1e3,
        }
        for number, row in enumerate(answer.history, 1)
    ]


def _residuals(
    network: HasInjections, grid: OnBase, answer: Answer, found: Findings, checked: Check
) -> dict[str, dict[str, Any]]:
    def named(worst: Worst) -> dict[str, Any]:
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

    return {
        "power_balance": checked.residuals["power_balance"],
        "voltage_consistency": named(answer.accuracy.voltage_consistency),
        "ampacity": checked.residuals["ampacity"],
        "voltage": checked.residuals["voltage"],
        "capability": checked.residuals["capability"],
        "stationarity": named(answer.accuracy.stationarity),
        "complementarity": named(answer.accuracy.complementarity),
    }
