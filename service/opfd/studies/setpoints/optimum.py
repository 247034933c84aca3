"""Solves one problem: from a warm start, then from a cold one, then island by island, and last by a diagnosis."""

from collections.abc import Callable

import numpy as np

from opfd.solver.answer import Answer, Found, Purpose, Run
from opfd.solver.driver import Driver
from opfd.solver.islands import Part, is_single_island, joined, search_islands
from opfd.solver.load_pieces import has_edges, jumps, piece_by_piece
from opfd.solver.network_models import padded
from opfd.solver.problem import AnyProblem, Solution, Status
from opfd.solver.source_sharing import shared_evenly
from opfd.solver.subproblem import Stop
from opfd.studies.fallback import AT_A_LIMIT, stopped
from opfd.studies.infeasibility.diagnosis import diagnose
from opfd.studies.setpoints.busbars import on_true_impedances
from opfd.studies.setpoints.stability import instead_of, stable_flow

Diagnosis = Callable[[Driver, AnyProblem, Run], Found | Answer | None]
"""A function that is called after a failed run. It returns None to have the islands solved separately."""


def diagnosed(driver: Driver, posed: AnyProblem, cold: Run) -> Found | Answer | None:
    """Diagnose a failed run on a single island. With several islands, return None to have them solved separately."""
    return diagnose(driver, posed, cold) if is_single_island(driver.problem) else None


def optimise(
    driver: Driver, previous: Solution | None, diagnosis: Diagnosis = diagnosed, warm: Purpose = Purpose.WARM
) -> Answer:
    """Solve the driver's problem. `warm` is the purpose of the run that starts from `previous`."""
    if answer := _together(driver, padded(driver.problem), previous, diagnosis, warm):
        return answer

    def alone(part: Part) -> Answer | None:
        return _together(driver.for_part(part.problem), padded(part.problem))

    parts, answers = zip(*search_islands(Part.whole(driver.problem), alone, has_failed=True), strict=True)
    whole = joined(driver.problem, parts, answers)
    return driver.answer(whole.status, whole.solution, whole.origin, whole.accuracy, whole.doubt)


def _together(
    driver: Driver,
    posed: AnyProblem,
    previous: Solution | None = None,
    diagnosis: Diagnosis = diagnosed,
    warm: Purpose = Purpose.WARM,
) -> Answer | None:
    """Solve all islands as one system. Returns None if that fails and there are several."""
    run = attempt(driver, posed, previous, warm)
    if run.stop in AT_A_LIMIT:
        return stopped(driver, run, None)
    found = Found(Status.OPTIMAL, run) if run.stop is Stop.CONVERGED else diagnosis(driver, posed, run)
    if not isinstance(found, Found):
        return found
    if stable := stable_flow(driver, found.run):
        return instead_of(driver, posed, found, stable) if is_single_island(driver.problem) else None
    if posed is not driver.problem:
        return on_true_impedances(driver, found) or _together(driver, driver.problem, None, diagnosis)
    solution = found.run.solution
    return driver.answer_with(found, solution._replace(power=shared_evenly(driver.problem, solution.power)))


def attempt(driver: Driver, posed: AnyProblem, previous: Solution | None, purpose: Purpose = Purpose.WARM) -> Run:
    """Maximise the welfare from the previous solution, and from a flat start if that fails."""
    if previous is not None and driver.settings.formulation == "bus":
        warm = _run(driver, purpose, posed, previous)
        if warm.stop in (Stop.CONVERGED, Stop.TIME_LIMIT):
            return warm
    cold = _run(driver, Purpose.COLD, posed, None)
    if cold.stop is Stop.STEPS_FAILED and ((kinks := has_edges(posed)) & ~jumps(posed)).any():
        return piece_by_piece(driver, posed, kinks, None, Purpose.COLD)
    return cold


def _run(driver: Driver, purpose: Purpose, posed: AnyProblem, start: Solution | None) -> Run:
    """Run the method once, and again on fixed pieces of the load models if it fails close to its optimum.

    Such a failure may come from steps that hop back and forth across a kink in a load's model.
    """
    is_jumping = jumps(posed)
    run = (
        piece_by_piece(driver, posed, is_jumping, start, purpose)
        if np.count_nonzero(is_jumping)
        else driver.run(purpose, posed, start)
    )
    is_near = run.stop is Stop.STEPS_FAILED and run.history[-1].residual < driver.settings.residual_small
    if is_near and (kinks := has_edges(posed)).any():
        return piece_by_piece(driver, posed, kinks, run.solution, Purpose.CORRECTION, free_runs=1)
    return run
