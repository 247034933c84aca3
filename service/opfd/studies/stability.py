"""Whether the grid would stay at a point that meets the conditions of an optimum."""

from opfd.solver.answer import Answer, Doubt, Origin, Purpose, Run
from opfd.solver.balanced.flows import flow_at
from opfd.solver.driver import Driver
from opfd.solver.newton.ordering import Pattern
from opfd.solver.problem import Problem, Solution, Status
from opfd.studies.fallback import stopped

FAR_FROM_NO_LOAD, ANOTHER_FLOW = 0.3, 1e-3  # pu


def if_unstable(driver: Driver, posed: Problem, status: Status, run: Run) -> Answer | None:
    """The answer to give instead, if the grid would not stay at the point of `run`."""
    stable = _stable_flow(driver.problem, driver.pattern, run.solution, run.accuracy.swing)
    if stable is None:
        return None
    if status is not Status.OPTIMAL:
        return driver.answer(status, stable, Origin.SOLVED, run.accuracy)
    safe = driver.run(Purpose.LEAST_VIOLATION, posed).solution
    return stopped(driver, run, safe)._replace(doubt=Doubt.UNSTABLE)


def _stable_flow(problem: Problem, pattern: Pattern, point: Solution, swing: float) -> Solution | None:
    """The power flow that the grid would take at these setpoints, if that is not `point`.

    Far from no load the AC equations have a second solution, beyond the point of voltage collapse. It can keep limits
    that the first does not.
    """
    if swing < FAR_FROM_NO_LOAD or not problem.is_source.any():
        return None
    flow = flow_at(problem, pattern, point.power)
    return flow.solution if flow.balanced and (flow.solution.vm - point.vm).max() > ANOTHER_FLOW else None
