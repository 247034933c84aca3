"""What follows a run that finds no optimum.

    least violation ─┬─ none ─→ retry ──────────────────────→ optimal, or stalled
                     ├─ some ─→ relaxed ────────────────────→ infeasible
                     └─ fails → least imbalance ─┬─ some ───→ infeasible: no power flow
                                                 └─ none ───→ least violation again, from there

A run that fails proves nothing. Only one that converges to a least violation or imbalance says "infeasible".
"""

from typing import NamedTuple

import numpy as np

from opfd.solver.answer import Answer, Origin, Purpose, Run
from opfd.solver.balanced.flows import flow_at
from opfd.solver.driver import Driver
from opfd.solver.problem import Problem, Solution, Status
from opfd.solver.subproblem import Stop
from opfd.studies.fallback import stopped
from opfd.studies.relaxation import relaxed_to, with_devices_at, without_grid_limits

NO_VIOLATION = 3e-6
NO_IMBALANCE = 1e-4


class Found(NamedTuple):
    """A verdict, and the run that has converged to its point."""

    status: Status
    run: Run


def diagnose(driver: Driver, posed: Problem, cold: Run) -> Found | Answer:
    least = driver.run(Purpose.LEAST_VIOLATION, posed)
    if least.stop not in (Stop.CONVERGED, Stop.TIME_LIMIT):
        flow = driver.run(Purpose.LEAST_IMBALANCE, without_grid_limits(driver.problem))
        if flow.stop is not Stop.CONVERGED:
            return stopped(driver, cold, None)
        if flow.history[-1].residual > NO_IMBALANCE:
            return _without_power_flow(driver, flow)
        least = driver.run(Purpose.LEAST_VIOLATION, posed, _without_prices(flow.solution))
    if least.stop is not Stop.CONVERGED:
        return stopped(driver, cold, None)

    relaxed, violation = relaxed_to(posed, least.solution)
    if violation > NO_VIOLATION:
        best = driver.run(Purpose.RELAXED, relaxed)
        return Found(Status.INFEASIBLE, best if best.stop is Stop.CONVERGED else least)
    retry = driver.run(Purpose.RETRY, relaxed, _without_prices(least.solution))
    return Found(Status.OPTIMAL, retry) if retry.stop is Stop.CONVERGED else stopped(driver, retry, least.solution)


def _without_power_flow(driver: Driver, run: Run) -> Answer:
    """No voltage or current is known, so no setpoint is known to be safe but the one nearest zero.

    Where the devices are all the generation there is, they stay where the imbalance is least.
    """
    problem = driver.problem
    if not problem.is_source.any():
        return driver.answer(Status.INFEASIBLE, run.solution, Origin.SOLVED, run.accuracy)
    idle = flow_at(problem, driver.pattern, np.zeros_like(run.solution.power)).solution.power
    run = driver.run(Purpose.LEAST_IMBALANCE, with_devices_at(without_grid_limits(problem), idle))
    return driver.answer(Status.INFEASIBLE, run.solution, Origin.NEAREST_ZERO, run.accuracy)


def _without_prices(solution: Solution) -> Solution:
    return solution._replace(node_price=0 * solution.node_price, limit_price=0 * solution.limit_price)
