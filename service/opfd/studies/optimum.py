"""One solve, from the problem to its answer: warm, then cold, then the diagnosis."""

from collections.abc import Callable

from opfd.solver.answer import Answer, Doubt, Memory, Origin, Purpose, Run
from opfd.solver.driver import Driver, recall
from opfd.solver.problem import Problem, Solution, Status
from opfd.solver.settings import Clock, Progress, Settings
from opfd.solver.source_sharing import shared_evenly
from opfd.solver.subproblem import Stop
from opfd.studies.busbars import on_true_impedances, padded
from opfd.studies.diagnosis import Found, diagnose
from opfd.studies.fallback import AT_A_LIMIT, fall_back, stopped
from opfd.studies.stability import if_unstable


def solve(
    problem: Problem,
    settings: Settings,
    memory: Memory | None = None,
    monitor: Callable[[Progress], None] | None = None,
) -> Answer | None:
    """None if the grid is too densely meshed to factorise. A memory that does not fit the problem is ignored."""
    clock = Clock(settings.time_limit_s, monitor)
    pattern, previous = recall(problem, memory)
    if pattern is None:
        return None
    driver = Driver(problem, pattern, settings, clock)
    return _optimise(driver, padded(problem), previous if settings.formulation == "bus" else None)


def _optimise(driver: Driver, posed: Problem, previous: Solution | None) -> Answer:
    found = _search(driver, posed, previous)
    if isinstance(found, Answer):
        return found
    if instead := if_unstable(driver, posed, *found):
        return instead
    if posed is driver.problem:
        return _with_sources_sharing(driver, *found)
    return on_true_impedances(driver, posed, *found) or _optimise(driver, driver.problem, None)


def _search(driver: Driver, posed: Problem, previous: Solution | None) -> Found | Answer:
    if previous is not None:
        warm = driver.run(Purpose.WARM, posed, previous)
        if warm.stop is Stop.CONVERGED:
            return Found(Status.OPTIMAL, warm)
        if warm.stop is Stop.TIME_LIMIT:
            return stopped(driver, warm, None)
    cold = driver.run(Purpose.COLD, posed)
    if cold.stop is Stop.CONVERGED:
        return Found(Status.OPTIMAL, cold)
    return stopped(driver, cold, None) if cold.stop in AT_A_LIMIT else diagnose(driver, posed, cold)


def _with_sources_sharing(driver: Driver, status: Status, run: Run) -> Answer:
    solution = run.solution._replace(power=shared_evenly(driver.problem, run.solution.power))
    return driver.answer(status, solution, Origin.SOLVED, run.accuracy)


def retreat(problem: Problem, answer: Answer) -> Answer:
    """For an optimum that has failed the independent check: the answer of a stalled solve."""
    solution, origin = fall_back(problem, answer.memory.pattern, answer.solution, None)
    memory = answer.memory._replace(solution=None)
    return answer._replace(
        status=Status.STALLED, solution=solution, origin=origin, memory=memory, doubt=Doubt.FAILED_CHECK
    )
