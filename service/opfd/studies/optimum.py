"""One solve, from the problem to its answer: warm, then cold, then island by island, then the diagnosis."""

from collections.abc import Callable

import numpy as np

from opfd.solver.answer import Answer, Doubt, Found, Memory, Purpose, Run
from opfd.solver.driver import Driver, recall
from opfd.solver.problem import AnyProblem, Solution, Status
from opfd.solver.settings import Clock, Settings
from opfd.solver.source_sharing import shared_evenly
from opfd.solver.subproblem import Stop
from opfd.studies.busbars import on_true_impedances, padded
from opfd.studies.diagnosis import diagnose
from opfd.studies.fallback import AT_A_LIMIT, fall_back, stopped
from opfd.studies.islands import halves, joined
from opfd.studies.load_pieces import has_edges, jumps, piece_by_piece
from opfd.studies.stability import instead_of, stable_flow

Diagnosis = Callable[[Driver, AnyProblem, Run], Found | Answer]


def solve(problem: AnyProblem, settings: Settings, clock: Clock, memory: Memory | None = None) -> Answer | None:
    """None if the grid is too densely meshed to factorise. A memory that does not fit the problem is ignored."""
    pattern, previous = recall(problem, memory)
    if pattern is None:
        return None
    return optimise(Driver(problem, pattern, settings, clock), previous)


def diagnosed(driver: Driver, posed: AnyProblem, cold: Run) -> Found | Answer:
    return _in_halves(driver) or diagnose(driver, posed, cold)


def optimise(
    driver: Driver, previous: Solution | None, diagnosis: Diagnosis = diagnosed, warm: Purpose = Purpose.WARM
) -> Answer:
    """`diagnosis` follows a run that has failed, and `warm` names the run from `previous`."""
    posed = padded(driver.problem)
    return _after(driver, posed, attempt(driver, posed, previous, warm), diagnosis)


def _after(driver: Driver, posed: AnyProblem, run: Run, diagnosis: Diagnosis) -> Answer:
    if run.stop in AT_A_LIMIT:
        return stopped(driver, run, None)
    found = Found(Status.OPTIMAL, run) if run.stop is Stop.CONVERGED else diagnosis(driver, posed, run)
    if isinstance(found, Answer):
        return found
    if stable := stable_flow(driver, found.run):
        return _in_halves(driver) or instead_of(driver, posed, found, stable)
    if posed is driver.problem:
        return _with_sources_sharing(driver, found)
    return on_true_impedances(driver, found) or _after(
        driver, driver.problem, attempt(driver, driver.problem, None), diagnosis
    )


def attempt(driver: Driver, posed: AnyProblem, previous: Solution | None, purpose: Purpose = Purpose.WARM) -> Run:
    """For the most welfare: warm, and if that fails, cold."""
    if previous is not None and driver.settings.formulation == "bus":
        warm = _run(driver, purpose, posed, previous)
        if warm.stop in (Stop.CONVERGED, Stop.TIME_LIMIT):
            return warm
    cold = _run(driver, Purpose.COLD, posed, None)
    if cold.stop is Stop.STEPS_FAILED and ((kinks := has_edges(posed)) & ~jumps(posed)).any():
        return piece_by_piece(driver, posed, kinks, None, Purpose.COLD)
    return cold


def _run(driver: Driver, purpose: Purpose, posed: AnyProblem, start: Solution | None) -> Run:
    """One that fails next to its optimum may have hopped across a kink in a load's model."""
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


def _in_halves(driver: Driver) -> Answer | None:
    """None for a single island."""
    if not (parts := halves(driver.problem)):
        return None
    whole = joined(parts, [optimise(driver.for_part(part.problem), None) for part in parts])
    return driver.answer(whole.status, whole.solution, whole.origin, whole.accuracy, whole.doubt)


def _with_sources_sharing(driver: Driver, found: Found) -> Answer:
    solution = found.run.solution
    return driver.answer_with(found, solution._replace(power=shared_evenly(driver.problem, solution.power)))


def retreat(problem: AnyProblem, answer: Answer) -> Answer:
    """For an optimum that has failed the independent check: the answer of a stalled solve."""
    solution, origin = fall_back(problem, answer.memory.pattern, answer.solution, None)
    memory = answer.memory._replace(solution=None)
    return answer._replace(
        status=Status.STALLED, solution=solution, origin=origin, memory=memory, doubt=Doubt.FAILED_CHECK
    )
