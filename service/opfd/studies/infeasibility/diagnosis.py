"""Finds out why a run has found no optimum.

    least violation ─┬─ none ─→ retry ──────────────────────→ optimal, or stalled
                     ├─ some ─→ relief ─────────────────────→ infeasible
                     └─ fails → least imbalance ─┬─ some ───→ infeasible: no power flow
                                                 └─ none ───→ least violation again, from there

Only the limits that are broken with every device at zero output may be violated. A run that fails proves nothing:
only one that converges to a least violation or mismatch says "infeasible".
"""

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.solver.answer import Answer, Found, Origin, Purpose, Run
from opfd.solver.driver import Driver
from opfd.solver.limits import split_limits
from opfd.solver.power_flow import Flow, flow_at
from opfd.solver.problem import AnyProblem, Solution, Status
from opfd.solver.subproblem import Stop
from opfd.studies.fallback import stopped
from opfd.studies.infeasibility.relief import relieve
from opfd.studies.relaxation import (
    NO_VIOLATION,
    excesses,
    ranked,
    relaxed_to,
    with_units_at,
    without_grid_limits,
    without_held_voltages,
)

NO_MISMATCH = 1e-4  # in pu: a power flow exists if the least mismatch is no larger than this
SMALL_DEVICE = 0.1  # in pu: the least power that an overload is measured against; see `_elastic`
# Least squares spreads a large violation onto other limits. So a violation below this share of the worst may not be
# real, and those limits are made to hold if that is possible.
SPREAD_SHARE = 0.25


def diagnose(driver: Driver, posed: AnyProblem, cold: Run) -> Found | Answer:
    """Decide whether the limits can be kept, and return the optimum or the setpoints that relieve them."""
    idle = _at_zero_output(driver, posed)
    least = _least_violation(driver, posed, idle)
    if least.stop not in (Stop.CONVERGED, Stop.TIME_LIMIT):
        flow = driver.run(Purpose.LEAST_IMBALANCE, without_grid_limits(driver.problem))
        if flow.stop is not Stop.CONVERGED:
            return stopped(driver, cold, None)
        if flow.history[-1].residual > NO_MISMATCH:
            return _without_power_flow(driver, flow, idle.solution.power)
        least = driver.run(Purpose.LEAST_VIOLATION, posed, _without_prices(flow.solution))
    if least.stop is not Stop.CONVERGED:
        return stopped(driver, cold, None)

    safe = least.solution
    if excesses(posed, safe).max() > NO_VIOLATION:
        least = least if len(least.problem.elasticity) else _concentrated(driver, least)
        found = relieve(driver, least.problem, least, idle.solution if idle.converged else least.solution)
        if excesses(posed, safe := found.run.solution).max() > NO_VIOLATION:
            return found
    run = retry(driver, posed, safe)
    return Found(Status.OPTIMAL, run) if run.stop is Stop.CONVERGED else stopped(driver, run, safe)


def retry(driver: Driver, posed: AnyProblem, safe: Solution) -> Run:
    """Maximise the welfare again, starting from a point that keeps the limits."""
    return driver.run(Purpose.RETRY, relaxed_to(posed, safe), _without_prices(safe))


def _at_zero_output(driver: Driver, problem: AnyProblem) -> Flow:
    """Solve the power flow with every device nearest zero, freeing any voltage that they cannot hold from there."""
    zero = np.zeros((len(problem.unit_node), 2))
    flow = flow_at(problem, driver.pattern, zero, clock=driver.clock)
    if flow.converged or (unheld := without_held_voltages(problem)) is problem:
        return flow
    loose = flow_at(unheld, driver.pattern, zero, clock=driver.clock)
    return loose if loose.converged else flow


def _least_violation(driver: Driver, problem: AnyProblem, idle: Flow) -> Run:
    """Minimise the violation of the limits that are broken at zero output, or failing that of all limits."""
    if idle.converged:
        excess = excesses(problem, idle.solution)
        run = driver.run(Purpose.LEAST_VIOLATION, _elastic(problem, excess > 0, excess))
        if run.stop in (Stop.CONVERGED, Stop.TIME_LIMIT):
            return run
    return driver.run(Purpose.LEAST_VIOLATION, problem)


def _concentrated(driver: Driver, least: Run) -> Run:
    """Minimise the violation again with only the badly broken limits elastic. Return `least` if that fails."""
    excess = excesses(least.problem, least.solution)
    rank = ranked(least.problem, excess)
    large = rank > SPREAD_SHARE * rank.max()
    if not (excess[~large] > NO_VIOLATION).any():
        return least
    run = driver.run(Purpose.LEAST_VIOLATION, _elastic(least.problem, large, excess))
    return run if run.stop is Stop.CONVERGED else least


def _elastic(problem: AnyProblem, limits: Flags, excess: Floats) -> AnyProblem:
    """Return the problem in which a least-violation run may break these limits and no others.

    An overload counts as a share of the flow, or of a small device's power if that is more. As a share of a rating
    that is a thousand times too small, it would outweigh the power balance.
    """
    elasticity = limits.astype(float)
    flow, overload = split_limits(problem, elasticity).flow, split_limits(problem, excess).flow
    size = np.maximum(1 + overload.clip(min=0), SMALL_DEVICE / problem.flow_limit)
    flow[:] = flow.max(axis=1, keepdims=True) * size.max(axis=1, keepdims=True) ** 2
    return problem._replace(elasticity=elasticity)


def _without_power_flow(driver: Driver, run: Run, zero_output: Floats) -> Answer:
    """Return the answer for a grid without a power flow, with the devices at their points nearest zero.

    Only those setpoints are known to be safe. In a grid without a source, the devices stay where the mismatch is least.
    """
    problem = driver.problem
    if not problem.is_source.any():
        return driver.answer(Status.INFEASIBLE, run.solution, Origin.SOLVED, run.accuracy)
    run = driver.run(Purpose.LEAST_IMBALANCE, with_units_at(run.problem, ~problem.is_source, zero_output))
    return driver.answer(Status.INFEASIBLE, run.solution, Origin.NEAREST_ZERO, run.accuracy)


def _without_prices(solution: Solution) -> Solution:
    return solution._replace(node_price=0 * solution.node_price, limit_price=0 * solution.limit_price)
