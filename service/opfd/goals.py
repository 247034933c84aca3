"""From a modelled grid to its result, for each `goal`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.grid.positions import at_positions, nearest_posted
from opfd.modelling import TOO_MESHED, TOO_TIED, Modelled, WarmStart, model
from opfd.report.binding import binding
from opfd.report.element_rows import envelope_table
from opfd.report.findings import Findings
from opfd.report.result import build_result
from opfd.report.schedule import SolvedPeriod, build_schedule, envelopes_by_period
from opfd.schemas.options import Options
from opfd.schemas.problem import InputError
from opfd.schemas.result import Notice
from opfd.solver.answer import Run
from opfd.solver.driver import recall
from opfd.solver.newton.ordering import Pattern
from opfd.solver.problem import Solution, Status
from opfd.solver.settings import Clock, Settings
from opfd.studies import optimum
from opfd.studies.schedules.study import find_schedule, without_overflow
from opfd.studies.taps.gangs import gangs_of
from opfd.studies.taps.search import Search
from opfd.studies.taps.trials import Posed, Trials, posed

_TAPS_UNFINISHED = Notice(
    code="taps_unfinished",
    message="The search for the taps' positions ran out of time, or found no solve to start from. All else in the "
    "result holds for the positions in `taps`, but others may be better.",
)


class Job(NamedTuple):
    id: str
    options: Options
    settings: Settings
    clock: Clock
    steady: bool


class Outcome(NamedTuple):
    result: dict[str, Any]  # all but `timing`
    warm: WarmStart
    solve_s: float


def setpoints(modelled: Modelled, job: Job) -> Outcome:
    if job.options.load_margin_percent:
        raise InputError(422, "load_margin_percent is for goal=envelopes. Add that, or leave it out.")
    changers = modelled.network.tap_changers
    if not changers:
        return _solved(modelled, job, [])
    moved, runs = _with_best_taps(modelled, job)
    outcome, posted = _solved(moved, job, runs), nearest_posted(changers)
    if outcome.result["violations"] and [tap.position for tap in moved.network.taps] != posted.tolist():
        held = _solved(model(at_positions(modelled.network, posted), job.options), job, runs)
        if _broken(outcome) - _broken(held):  # the taps would break a limit that can be kept without them
            return held
    return outcome


def _broken(outcome: Outcome) -> set[tuple[Any, ...]]:
    return {(row["table"], row["id"], row["limit"], row.get("period")) for row in outcome.result["violations"]}


def _solved(modelled: Modelled, job: Job, runs: list[Run]) -> Outcome:
    """`runs` are those that have led here."""
    network, grid = modelled.network, modelled.grid
    if network.horizon:
        return _scheduled(modelled, job, runs)
    answer = optimum.solve(grid.problem, job.settings, job.clock, modelled.memory)
    if answer is None:
        raise InputError(413, TOO_MESHED)
    answer.runs[:0], solve_s = runs, job.clock.elapsed_s()
    result = build_result(network, grid, modelled.findings(answer.solution), job.options, answer, job.id)
    if answer.status is Status.OPTIMAL and not result["within_limits"]:
        answer, refuted = optimum.retreat(grid.problem, answer), result["violations"]
        result = build_result(network, grid, modelled.findings(answer.solution), job.options, answer, job.id, refuted)
    return Outcome(result, modelled.warm_start(answer.memory), solve_s)


def _scheduled(modelled: Modelled, job: Job, runs: list[Run]) -> Outcome:
    periods, each = modelled.tied(), (modelled, *modelled.later)
    found = find_schedule(periods, job.settings, job.clock, modelled.memory, modelled.plan)
    if found is None:
        raise InputError(413, TOO_TIED)
    answer, plan = found.answer, found.plan
    answer.runs[:0], solve_s = runs, job.clock.elapsed_s()

    def report(refuted: list[dict[str, Any]]) -> dict[str, Any]:
        parts = zip(each, periods.split(answer.solution), strict=True)
        solved = [SolvedPeriod(one.network, one.grid, own, one.findings(own)) for one, own in parts]
        return build_schedule(solved, periods, job.options, answer, job.id, refuted)

    result = report([])
    if result["status"] == "optimal" and not result["within_limits"]:
        answer, plan = without_overflow(periods, found.problem, optimum.retreat(found.problem, answer)), None
        result = report(result["violations"])
    return Outcome(result, modelled.warm_start(answer.memory, plan), solve_s)


def _pattern(modelled: Modelled) -> Pattern:
    if (pattern := recall(modelled.grid.problem, modelled.memory)[0]) is None:
        raise InputError(413, TOO_MESHED)
    return pattern


def _with_best_taps(posted: Modelled, job: Job) -> tuple[Modelled, list[Run]]:
    if recall(_posed(posted, nearest_posted(posted.network.tap_changers)).problem, posted.memory)[0] is None:
        raise InputError(413, TOO_MESHED)
    network, alike = posted.network, posted.warm_start(None)

    def pose(positions: Indices) -> Posed:
        return _posed(model(at_positions(network, positions), job.options, alike), positions)

    trials = Trials(pose, job.settings, job.clock, posted.memory)
    choice = Search(network.tap_changers, gangs_of(network), trials, job.options.time_limit_s, job.steady).best()
    modelled = model(
        at_positions(network, choice.positions), job.options, posted.warm_start(choice.memory, posted.plan)
    )
    if not choice.is_finished:
        modelled.grid.warnings.append(_TAPS_UNFINISHED)
    return modelled, trials.runs


def _posed(modelled: Modelled, positions: Indices) -> Posed:
    """With a horizon, the taps keep these positions throughout, and the mean welfare counts."""
    each = [posed(one.network, one.grid, positions) for one in (modelled, *modelled.later)]
    if modelled.network.horizon is None:
        return each[0]
    periods = modelled.tied()

    def slopes(solution: Solution) -> Floats:
        parts = zip(each, periods.stack.split(solution), strict=False)
        return np.mean([one.slopes(own) for one, own in parts], axis=0)  # type: ignore[no-any-return]

    return Posed(periods.problem(periods.reachable(), periods.all_open()), each[0].worth / len(each), slopes)


def envelopes(modelled: Modelled, job: Job) -> Outcome:
    """Each period of a horizon has its own."""
    if modelled.network.horizon is None:
        return _envelopes(modelled, job)[0]
    instants = (one._replace(network=replace(one.network, horizon=None)) for one in (modelled, *modelled.later))
    each = [_envelopes(one, job) for one in instants]
    result = envelopes_by_period(modelled.network, [(one.result, found) for one, found in each])
    return Outcome(result, each[0][0].warm, job.clock.elapsed_s())


def _envelopes(modelled: Modelled, job: Job) -> tuple[Outcome, Findings]:
    """Only they need SciPy's dense algebra."""
    from opfd.studies.envelopes.study import Envelopes, find_envelopes
    from opfd.studies.envelopes.uncertainty import down_to_zero, margins_of, ranges_of, refuse_unsuited, with_loads

    options, devices = job.options, modelled.network.devices
    refuse_unsuited(modelled.network, modelled.grid.problem, options.formulation)
    if (network := down_to_zero(modelled.network)) is not modelled.network:
        modelled = model(network, options, modelled.warm_start(modelled.memory))
    grid = modelled.grid
    ranges, margins = (
        ranges_of(grid.problem, devices, grid.base_kva),
        margins_of(network, grid, options.load_margin_percent),
    )
    found = find_envelopes(grid.problem, _pattern(modelled), ranges, margins, job.clock)
    solve_s = job.clock.elapsed_s()

    def report(found: Envelopes, refuted: list[dict[str, Any]]) -> dict[str, Any]:
        corners = [
            modelled._replace(network=with_loads(network, margins, one.shifts)).findings(one.flow)
            for one in found.corners
        ]
        exporting, count = modelled.findings(found.answer.solution), len(network.devices.ids)
        result = build_result(network, grid, exporting, options, found.answer, job.id, refuted, corners)
        return result | {"envelopes": envelope_table(network.devices, *grid.base_kva * found.reaches[:, :count])}

    result, shown = report(found, []), found.answer.solution
    if found.answer.status is Status.OPTIMAL and not result["within_limits"]:
        result, shown = report(found.given_up(), result["violations"]), found.given_up().answer.solution
    elif found.answer.status is Status.OPTIMAL and options.detail == "full":
        solution, least_price = found.answer.solution, found.answer.accuracy.least_price
        every = modelled.findings(solution, np.inf)
        every.limits["grid"].sort(key=lambda limit: -limit[-1])  # of the limits that share a price, the tightest first
        result["binding"] = binding(network, grid, every, solution, least_price)
    return Outcome(result, modelled.warm_start(found.answer.memory), solve_s), modelled.findings(shown)
