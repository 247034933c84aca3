"""Busbars with a current limit: branches whose impedance is too small to tell their flow by.

A flow limit's gradient is the admittance over the limit, and its square enters the Newton system. Past 10⁶ it
swamps everything else there. Such a branch is solved with a padded impedance, and the answer's voltages come from a
power flow on the true one.
"""

import numpy as np

from opfd.solver.answer import Answer, Found, Purpose
from opfd.solver.driver import Driver
from opfd.solver.flows import flow_at
from opfd.solver.network_models import limited_flows
from opfd.solver.problem import FROM, FROM_FROM, FROM_TO, TO_FROM, TO_TO, AnyProblem, Problem, Solution, Status
from opfd.solver.subproblem import Stop
from opfd.studies.fallback import stopped
from opfd.studies.relaxation import is_held

STEEPEST = 1e6
SAME_FLOW = 2e-4  # of a limit


def padded(problem: AnyProblem) -> AnyProblem:
    """The same object if no branch needs padding, or if there is no source to take up the difference in losses."""
    if not isinstance(problem, Problem):  # there, the current through such a branch is a variable
        return problem
    steepness = abs(problem.admittance[:, FROM_TO]) / problem.flow_limit[:, FROM]
    steep = (steepness > STEEPEST).nonzero()[0]
    if not len(steep) or not problem.is_source.any():
        return problem
    y, ratio, removed = problem.admittance.copy(), problem.ratio[steep], 1 - STEEPEST / steepness[steep]
    y[steep, FROM_FROM] += removed * y[steep, FROM_TO] / ratio
    y[steep, TO_TO] += removed * y[steep, TO_FROM] * ratio
    y[steep, FROM_TO] *= 1 - removed
    y[steep, TO_FROM] *= 1 - removed
    return problem._replace(admittance=y)


def on_true_impedances(driver: Driver, found: Found) -> Answer | None:
    """The answer for what was found on the padded problem. None if the padding has changed too much for that."""
    run, optimal = found.run, found.status is Status.OPTIMAL
    solved = run.problem
    assert isinstance(solved, Problem)
    assert isinstance(driver.problem, Problem)
    true = driver.problem if optimal else solved._replace(admittance=driver.problem.admittance)
    exact = flow_at(true, driver.pattern, run.solution.power, run.solution)
    if not _splits_alike(driver.problem, exact.solution, solved, run.solution):
        return None
    if not exact.keeps_limits and run.purpose is not Purpose.LEAST_VIOLATION:
        moved = driver.run(Purpose.CORRECTION, _compensated(true, exact.solution, solved, run.solution), run.solution)
        if moved.stop is Stop.CONVERGED:
            run, exact = moved, flow_at(true, driver.pattern, moved.solution.power, moved.solution)
        elif optimal:
            return stopped(driver, moved, None)
    solution = exact.solution._replace(node_price=run.solution.node_price, limit_price=run.solution.limit_price)
    return driver.answer_with(found._replace(run=run), solution)


def _splits_alike(true: Problem, exact: Solution, solved: Problem, found: Solution) -> bool:
    """False where padding has changed how a loop of busbars shares its current."""
    flow = limited_flows(true, exact)
    return bool((abs(limited_flows(solved, found) - flow) <= SAME_FLOW * np.maximum(true.flow_limit, flow)).all())


def _compensated(true: Problem, exact: Solution, solved: Problem, found: Solution) -> Problem:
    """The padded problem, its limits moved by what the padding did to all that it `found`."""
    more_drawn = (found.power - exact.power) * true.is_source[:, None]
    return solved._replace(
        p_range=true.p_range + more_drawn[:, :1],
        q_range=true.q_range + more_drawn[:, 1:],
        band=true.band + np.where(is_held(true), 0.0, found.vm - exact.vm)[:, None],
        flow_limit=true.flow_limit + limited_flows(solved, found) - limited_flows(true, exact),
    )
