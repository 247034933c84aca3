"""Handles busbars that have a current limit, but too little impedance for their flow to be computed accurately.

A flow limit's gradient is the admittance over the limit, and its square enters the Newton system. Past 10⁶ it
swamps everything else there. Such a branch is solved with a padded impedance, and the answer's voltages come from a
power flow on the true one.
"""

import numpy as np

from opfd.solver.answer import Answer, Found, Purpose
from opfd.solver.driver import Driver
from opfd.solver.network_models import banded_voltages, limited_flows
from opfd.solver.power_flow import flow_at
from opfd.solver.problem import AnyProblem, Solution, Status
from opfd.solver.subproblem import Stop
from opfd.studies.fallback import stopped
from opfd.studies.relaxation import is_held

SAME_FLOW = 2e-4  # two flows count as the same if they differ by less than this share of the limit or the flow


def on_true_impedances(driver: Driver, found: Found) -> Answer | None:
    """Turn a solution of the padded problem into an answer on the true impedances.

    Returns None if the padding changed how a loop shares its current.
    """
    run, optimal = found.run, found.status is Status.OPTIMAL
    solved = run.problem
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


def _splits_alike(true: AnyProblem, exact: Solution, solved: AnyProblem, found: Solution) -> bool:
    """Tell whether every loop of busbars shares its current in the same way with and without the padding."""
    flow = limited_flows(true, exact)
    return bool((abs(limited_flows(solved, found) - flow) <= SAME_FLOW * np.maximum(true.flow_limit, flow)).all())


def _compensated(true: AnyProblem, exact: Solution, solved: AnyProblem, found: Solution) -> AnyProblem:
    """Move the limits of the padded problem by the error that the padding caused in the solution `found`."""
    more_drawn = (found.power - exact.power) * true.is_source[:, None]
    higher = banded_voltages(solved, found) - banded_voltages(true, exact)
    return solved._replace(
        p_range=true.p_range + more_drawn[:, :1],
        q_range=true.q_range + more_drawn[:, 1:],
        band=true.band + np.where(is_held(true), 0.0, higher)[:, None],
        flow_limit=true.flow_limit + limited_flows(solved, found) - limited_flows(true, exact),
    )
