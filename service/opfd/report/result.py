"""An answer of the solver to the result that a client gets."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from opfd.grid.network import Network
from opfd.grid.per_unit import PerUnit
from opfd.report.binding import binding
from opfd.report.causes import explain
from opfd.report.check import Check, Violation, check, residual
from opfd.report.element_rows import branch_tables, bus_table, setpoint_table, source_table
from opfd.report.limits import element
from opfd.report.state import per_bus, read_state
from opfd.report.welfare import welfare
from opfd.schemas.options import Options
from opfd.solver.answer import Answer, Origin
from opfd.solver.problem import Status
from opfd.solver.subproblem import Place, Worst


def build_result(
    network: Network, grid: PerUnit, options: Options, answer: Answer, job_id: str, refuted: Sequence[Violation] = ()
) -> dict[str, Any]:
    """All of schemas.result.Result but `timing`. `refuted` is what an optimum that was given up for it violated."""
    count = len(network.devices.ids)
    live = grid.units.live[: count + len(network.sources.ids)]
    found = check(network, grid, read_state(network, grid, answer.solution))
    state, status = found.state, answer.status
    if status is Status.INFEASIBLE and not found.violations:  # the least violation is within the check's slack
        status = Status.OPTIMAL if answer.origin is Origin.RELAXED else Status.STALLED
        answer = answer._replace(status=status, origin=Origin.KEPT)

    total = welfare(network.devices, live[:count], state.p[:count], state.q[:count])
    total += welfare(network.sources, live[count:] & ~np.isnan(state.p[count:]), state.p[count:], state.q[count:])
    result: dict[str, Any] = {
        "id": job_id,
        "network_id": network.network_id,
        "timestamp": network.timestamp,
        "status": status.value,
        "within_limits": not found.violations,
        "welfare": total,
        "setpoints": setpoint_table(network.devices, state),
    }
    if options.detail == "full":
        optimal, solution = status is Status.OPTIMAL and not found.violations, answer.solution
        price = per_bus(solution.node_price, grid) if optimal else np.full((len(state.vm), 2), np.nan)
        result["buses"] = bus_table(network, state, price)
        result["lines"], result["transformers"] = branch_tables(network, state)
        result["sources"] = source_table(network, state)
        least_price = answer.accuracy.least_price
        result["binding"] = binding(network, grid, state, solution, found.limits, least_price) if optimal else []
    notices = grid.warnings + explain(network, grid, options, answer, found, refuted)
    return result | {
        "violations": found.violations,
        "residuals": _residuals(network, grid, answer, found),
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


def _residuals(network: Network, grid: PerUnit, answer: Answer, found: Check) -> dict[str, dict[str, Any]]:
    def named(worst: Worst) -> dict[str, Any]:
        place = None
        if worst.place is Place.NODE and worst.row < grid.topology.node_count:
            place = element(network, "buses", int((grid.topology.node == worst.row).argmax()))
        elif worst.place is Place.BRANCH:
            place = element(network, "branches", int(grid.topology.solved[worst.row]))
        elif worst.place is Place.UNIT:
            row, count = int(grid.units.owner[worst.row]), len(network.devices.ids)
            place = element(network, "devices", row) if row < count else element(network, "sources", row - count)
        return residual(_finite(worst.value), "pu", place)

    return {
        "power_balance": found.residuals["power_balance"],
        "voltage_consistency": named(answer.accuracy.voltage_consistency),
        "ampacity": found.residuals["ampacity"],
        "voltage": found.residuals["voltage"],
        "capability": found.residuals["capability"],
        "stationarity": named(answer.accuracy.stationarity),
        "complementarity": named(answer.accuracy.complementarity),
    }
