"""Checks that an optimum is the power flow that the grid would really take, and not one beyond voltage collapse."""

from opfd.solver.answer import Answer, Doubt, Found, Purpose, Run
from opfd.solver.driver import Driver
from opfd.solver.network_models import as_operated, banded_voltages
from opfd.solver.power_flow import flow_at
from opfd.solver.problem import AnyProblem, Solution, Status
from opfd.studies.fallback import stopped

# The second solution exists only far from no load. So an optimum must be confirmed by a power flow from the flat start
# only if some voltage has moved this far from that start, in pu plus radians.
FAR_FROM_NO_LOAD = 0.3
ANOTHER_FLOW = 1e-3  # in pu: that power flow is a different solution if some voltage in it is higher by this much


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
    """Return an answer to replace a point beyond voltage collapse.

    An optimum is replaced by setpoints that are known to be safe. Any other point is replaced by its `stable` flow.
    """
    if found.status is not Status.OPTIMAL:
        return driver.answer_with(found, stable)
    safe = driver.run(Purpose.LEAST_VIOLATION, posed).solution
    return stopped(driver, found.run, safe)._replace(doubt=Doubt.UNSTABLE)
