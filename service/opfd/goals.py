"""From a modelled grid to its result, for each `goal`."""

from typing import Any, NamedTuple

import numpy as np

from opfd.grid.positions import at_positions, nearest_posted
from opfd.modelling import TOO_MESHED, Modelled, WarmStart, model
from opfd.report.binding import binding
from opfd.report.element_rows import envelope_table
from opfd.report.result import build_result
from opfd.schemas.options import Options
from opfd.schemas.problem import InputError
from opfd.schemas.result import Notice
from opfd.solver.answer import Run
from opfd.solver.driver import recall
from opfd.solver.newton.ordering import Pattern
from opfd.solver.problem import Status
from opfd.solver.settings import Clock, Settings
from opfd.studies import optimum
from opfd.studies.taps.gangs import gangs_of
from opfd.studies.taps.search import Search
from opfd.studies.taps.trials import Trials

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


def _broken(outcome: Outcome) -> set[tuple[str, str, str]]:
    return {(row["table"], row["id"], row["limit"]) for row in outcome.result["violations"]}


def _solved(modelled: Modelled, job: Job, runs: list[Run]) -> Outcome:
    """`runs` are those that have led here."""
    network, grid = modelled.network, modelled.grid
    answer = optimum.solve(grid.problem, job.settings, job.clock, modelled.memory)
    if answer is None:
        raise InputError(413, TOO_MESHED)
    answer.runs[:0], solve_s = runs, job.clock.elapsed_s()
    result = build_result(network, grid, modelled.findings(answer.solution), job.options, answer, job.id)
    if answer.status is Status.OPTIMAL and not result["within_limits"]:
        answer, refuted = optimum.retreat(grid.problem, answer), result["violations"]
        result = build_result(network, grid, modelled.findings(answer.solution), job.options, answer, job.id, refuted)
    return Outcome(result, modelled.warm_start(answer.memory), solve_s)


def _pattern(modelled: Modelled) -> Pattern:
    if (pattern := recall(modelled.grid.problem, modelled.memory)[0]) is None:
        raise InputError(413, TOO_MESHED)
    return pattern


def _with_best_taps(posted: Modelled, job: Job) -> tuple[Modelled, list[Run]]:
    _pattern(posted)
    network, alike = posted.network, posted.warm_start(None)
    trials = Trials(
        network, lambda moved: model(moved, job.options, alike).grid, job.settings, job.clock, posted.memory
    )
    choice = Search(network.tap_changers, gangs_of(network), trials, job.options.time_limit_s, job.steady).best()
    modelled = model(at_positions(network, choice.positions), job.options, posted.warm_start(choice.memory))
    if not choice.is_finished:
        modelled.grid.warnings.append(_TAPS_UNFINISHED)
    return modelled, trials.runs


def envelopes(modelled: Modelled, job: Job) -> Outcome:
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

    result = report(found, [])
    if found.answer.status is Status.OPTIMAL and not result["within_limits"]:
        result = report(found.given_up(), result["violations"])
    elif found.answer.status is Status.OPTIMAL and options.detail == "full":
        solution, least_price = found.answer.solution, found.answer.accuracy.least_price
        every = modelled.findings(solution, np.inf)
        every.limits["grid"].sort(key=lambda limit: -limit[-1])  # of the limits that share a price, the tightest first
        result["binding"] = binding(network, grid, every, solution, least_price)
    return Outcome(result, modelled.warm_start(found.answer.memory), solve_s)
