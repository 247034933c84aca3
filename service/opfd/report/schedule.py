"""The result of a horizon: each period is checked as an instant is, and the stores' energy is counted again."""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.grid.network import Network
from opfd.grid.store_ranges import durations_s, periods_of
from opfd.grid.unbalanced.feeder import Feeder
from opfd.grid.unit_scales import OnBase
from opfd.report.binding import binding
from opfd.report.causes import explain
from opfd.report.check import Check, Violation, check
from opfd.report.element_rows import Table, curtailed_kw
from opfd.report.energy import Energy
from opfd.report.findings import Findings
from opfd.report.result import OF_SOLVER, first_part, last_part, named, settled, total_welfare
from opfd.schemas.options import Options
from opfd.schemas.result import Notice
from opfd.solver.answer import Answer, Origin
from opfd.solver.problem import Solution, Status
from opfd.solver.subproblem import Place, Worst
from opfd.studies.schedules.periods import Periods

_WORST_FIRST = ("time_limit", "iteration_limit", "stalled", "infeasible", "optimal")
_GENERATING = ("pv", "wind", "generator")


class SolvedPeriod(NamedTuple):
    network: Network | Feeder
    grid: OnBase
    solution: Solution
    found: Findings


def build_schedule(
    solved: list[SolvedPeriod], tied: Periods, options: Options, answer: Answer, job_id: str, refuted: list[Violation]
) -> dict[str, Any]:
    """As report.result.build_result."""
    network, grid, solution, found = solved[0]
    findings = [one.found for one in solved]
    schedule = _schedule(network, findings)
    energy = Energy(network, _powers(network, findings, "p")) if network.devices.stores else None
    for row, kwh in zip(energy.stores.row.tolist(), energy.kwh.T.tolist(), strict=True) if energy else ():
        schedule[row]["energy_kwh"] = kwh
    checked = _together([check(one.network, one.found) for one in solved], energy)
    if answer.status is Status.OPTIMAL and tied.falls_short():
        answer = answer._replace(status=Status.INFEASIBLE, origin=Origin.RELAXED)
    answer, violations = settled(answer, checked.violations), checked.violations

    welfares = [total_welfare(one.network, one.grid, one.found) for one in solved]
    result = first_part(network, grid, found, options, answer._replace(solution=solution), job_id, violations)
    result |= {"welfare": float(np.mean(welfares)), "schedule": schedule}
    result["periods"] = _periods(network, findings, welfares, violations)
    if options.detail == "full":
        is_optimum = answer.status is Status.OPTIMAL and not violations
        result["binding"] = _binding(solved, tied, answer, energy) if is_optimum else []
    worst = findings[violations[0]["period"]] if violations else found
    notices = _once([one.grid.warnings + one.found.warnings() for one in solved])
    notices += explain(options, answer, worst, violations, refuted)
    of_solver = {name: _named(solved, tied, getattr(answer.accuracy, name)) for name in OF_SOLVER}
    return result | last_part(answer, grid.base_kva / len(solved), checked, of_solver, notices)


def envelopes_by_period(network: Network | Feeder, each: list[tuple[dict[str, Any], Findings]]) -> dict[str, Any]:
    """From each period's own result. The worst decides the status."""
    results, findings = [one for one, _ in each], [one for _, one in each]
    schedule, welfares = _schedule(network, findings), [one["welfare"] for one in results]
    for row, own in enumerate(schedule):
        own |= {way: [one["envelopes"][row][way] for one in results] for way in ("export_kw", "import_kw")}
    listed = {
        name: [row | {"period": period} for period, one in enumerate(results) for row in one[name]]
        for name in ("violations", "binding")
        if name in results[0]
    }
    notices = _once([[Notice(**notice) for notice in one["warnings"]] for one in results])
    return (
        results[0]
        | listed
        | {
            "status": min((one["status"] for one in results), key=_WORST_FIRST.index),
            "within_limits": not listed["violations"],
            "welfare": float(np.mean(welfares)),
            "schedule": schedule,
            "periods": _periods(network, findings, welfares, listed["violations"]),
            "residuals": _largest([one["residuals"] for one in results]),
            "warnings": [notice.model_dump() for notice in notices],
        }
    )


def _powers(network: Network | Feeder, findings: Sequence[Findings], name: str) -> Floats:
    return np.stack([getattr(one, name)[: len(network.devices.ids)] for one in findings])


def _schedule(network: Network | Feeder, findings: Sequence[Findings]) -> Table:
    p, q = _powers(network, findings, "p"), _powers(network, findings, "q")
    unused = np.stack([curtailed_kw(one.devices, own) for one, own in zip(periods_of(network), p, strict=True)])
    rows = zip(network.devices.ids, p.T.tolist(), q.T.tolist(), unused.T.tolist(), strict=True)
    return [{"id": name, "p_kw": p, "q_kvar": q, "curtailed_kw": unused} for name, p, q, unused in rows]


def _periods(
    network: Network | Feeder, findings: Sequence[Findings], welfares: list[float], violations: list[Violation]
) -> Table:
    seconds, broken, rows = durations_s(network), {one["period"] for one in violations}, []
    generates, count = np.isin(network.devices.kinds, _GENERATING), len(network.devices.ids)
    starts = (seconds.cumsum() - seconds).tolist()
    for period, (one, found) in enumerate(zip(periods_of(network), findings, strict=True)):
        (voltages, loadings), p = found.levels(), found.p[:count]
        delivered, prices = float(p[generates].sum()), one.sources.p_cost[one.sources.in_service, 1]
        rows.append(
            {
                "period": period,
                "start_s": starts[period],
                "duration_s": seconds.item(period),
                "within_limits": period not in broken,
                "welfare": welfares[period],
                "price": prices.item(0) if len(prices) else None,
                "source_kw": _known(found.p[count:].sum()),
                "available_kw": delivered + float(curtailed_kw(one.devices, p)[generates].sum()),
                "delivered_kw": delivered,
                "vm_min_pu": _known(np.fmin.reduce(voltages, initial=np.nan)),
                "vm_max_pu": _known(np.fmax.reduce(voltages, initial=np.nan)),
                "loading_percent": _known(np.fmax.reduce(loadings, initial=np.nan)),
            }
        )
    return rows


def _known(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _together(checks: list[Check], energy: Energy | None) -> Check:
    ranked = [
        (rank, one | {"period": period})
        for period, own in enumerate(checks)
        for rank, one in zip(own.ranks, own.violations, strict=True)
    ]
    ranked = sorted(ranked + (energy.violations() if energy else []), key=itemgetter(0), reverse=True)
    return Check([one for _, one in ranked], [rank for rank, _ in ranked], _largest([one.residuals for one in checks]))


def _largest(each: list[dict[str, dict[str, Any]]]) -> dict[str, dict[str, Any]]:
    return {name: max((one[name] for one in each), key=lambda one: one["value"] or 0.0) for name in each[0]}


def _binding(solved: list[SolvedPeriod], tied: Periods, answer: Answer, energy: Energy | None) -> Table:
    least = answer.accuracy.least_price
    rows = [
        row | {"period": period}
        for period, (network, grid, solution, found) in enumerate(solved)
        for row in binding(network, grid, found, solution, least)
    ]
    rows += energy.binding(tied.energy_prices(answer.solution), least) if energy else []
    return sorted(rows, key=lambda row: (row["table"] == "devices", -row["welfare_per_percent"]))


def _named(solved: list[SolvedPeriod], tied: Periods, worst: Worst) -> dict[str, Any]:
    period, own = (0, worst) if worst.place is Place.NOWHERE else tied.stack.find(worst)
    if period < len(solved):
        return named(solved[period].network, solved[period].grid, solved[period].found, own)
    return named(
        solved[0].network, solved[0].grid, solved[0].found, Worst(own.value, Place.UNIT, tied.unit_near(own.row))
    )


def _once(each: list[list[Notice]]) -> list[Notice]:
    """The first period's, and of each further kind the first."""
    codes, notices = {one.code for one in each[0]}, list(each[0])
    for period, own in enumerate(each):
        notices += [
            Notice(code=one.code, message=f"In period {period}: {one.message}") for one in own if one.code not in codes
        ]
        codes |= {one.code for one in own}
    return notices
