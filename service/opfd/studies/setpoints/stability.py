"""Checks whether the grid would stay at a point that meets the conditions of an optimum."""

from opfd.solver.answer import Answer, Doubt, Found, Purpose, Run
from opfd.solver.driver import Driver
from opfd.solver.network_models import as_operated, banded_voltages
from opfd.solver.power_flow import flow_at
from opfd.solver.problem import AnyProblem, Solution, Status
from opfd.studies.fallback import stopped

FAR_FROM_NO_LOAD, ANOTHER_FLOW = 0.3, 1e-3  # pu


def stable_flow(driver: Driver, run: Run) -> Solution | None:
    """Return the power flow that the grid would take at the run's setpoints, if that is not the run's own.

    Far from no load the AC equations have a second solution, beyond the point of voltage collapse. It can keep limits
    that the first does not. A machine that regulates its voltage does so in both.
    """
    problem, point = driver.problem, run.solution
    if run.accuracy.swing < FAR_FROM_NO_LOAD or not problem.is_source.any():
        return None
    problem = as_operated(problem, run.problem, point)
    flow = flow_at(problem, driver.pattern, point.power, clock=driver.clock)
    higher = banded_voltages(problem, flow.solution) - banded_voltages(problem, point)
    return flow.solution if flow.converged and higher.max() > ANOTHER_FLOW else None


def instead_of(driver: Driver, posed: AnyProblem, found: Found, stable: Solution) -> Answer:
    """Replace a point beyond voltage collapse. An optimum there gives way to setpoints that are known to be safe."""
    if found.status is not Status.OPTIMAL:
        return driver.answer_with(found, stable)
    safe = driver.run(Purpose.LEAST_VIOLATION, posed).solution
    return stopped(driver, found.run, safe)._replace(doubt=Doubt.UNSTABLE)
