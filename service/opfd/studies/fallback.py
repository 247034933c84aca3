"""Safe setpoints for a solve that stops short of the optimum, with the power flow that they give."""

import time

import numpy as np

from opfd.arrays import Floats
from opfd.solver.answer import Answer, Doubt, Origin, Run
from opfd.solver.driver import Driver
from opfd.solver.newton.ordering import Pattern
from opfd.solver.power_flow import Flow, flow_at
from opfd.solver.problem import AnyProblem, Solution, Status
from opfd.solver.settings import Clock
from opfd.solver.subproblem import Stop
from opfd.studies.relaxation import excesses

TRIES = 5  # the most power flows that are tried between the safest setpoints and those of the last iterate
SAFETY_FACTOR = (
    0.98  # a try goes this share of the way to the nearest limit, because that distance is a linear estimate
)
BACKTRACK_FACTOR = 0.7  # the factor on the distance where no such estimate can be made
AT_A_LIMIT = {Stop.TIME_LIMIT: Status.TIME_LIMIT, Stop.ITERATION_LIMIT: Status.ITERATION_LIMIT}


def stopped(driver: Driver, last: Run, safe: Solution | None) -> Answer:
    """Return the answer of a solve that stopped at the run `last`, with the fall-back's setpoints."""
    status = Status.TIME_LIMIT if driver.runs[-1].stop is Stop.TIME_LIMIT else AT_A_LIMIT.get(last.stop, Status.STALLED)
    return driver.answer(
        status, *fall_back(driver.problem, driver.pattern, last.solution, safe, driver.clock), last.accuracy
    )


def fall_back(
    problem: AnyProblem, pattern: Pattern, last: Solution, safe: Solution | None, clock: Clock | None = None
) -> tuple[Solution, Origin]:
    """Return the best power flow that keeps the limits, on the line from safe setpoints to the `last` iterate.

    `safe` is a point that is known to keep the limits. Without one, the line starts with every device at its point
    nearest zero, and that point is also returned if no power flow keeps the limits.
    """

    def flow(power: Floats, near: Solution | None) -> Flow:
        # With a source, the flat start finds the power flow that the grid would take, and another start might not.
        usable = near is not None and not problem.is_source.any() and np.isfinite(near.variables).all()
        return flow_at(problem, pattern, power, near if usable else None, clock)

    began = time.perf_counter()
    idle = flow(np.zeros_like(last.power), None)
    each_s = time.perf_counter() - began
    anchor = idle if safe is None else flow(safe.power, safe)
    known, way, share = [idle, anchor], np.nan_to_num(last.power - anchor.solution.power), 1.0
    for _ in range(TRIES):
        if clock and clock.is_overdue(each_s):
            break
        known.append(flow(anchor.solution.power + share * way, last if share == 1 else safe))
        if known[-1].keeps_limits:
            break
        share *= _share_that_keeps_limits(problem, anchor, known[-1])
    kept = [one for one in known if one.keeps_limits]
    if not kept:
        return idle.solution, Origin.NEAREST_ZERO
    return max(kept, key=lambda one: one.welfare).solution, Origin.KEPT


def _share_that_keeps_limits(problem: AnyProblem, start: Flow, end: Flow) -> float:
    """Estimate the share of the way from `start` to `end` that keeps the limits, by linear interpolation."""
    if not (start.keeps_limits and end.converged):
        return BACKTRACK_FACTOR
    before, after = excesses(problem, start.solution), excesses(problem, end.solution)
    headroom, broken = (-before).clip(min=0), after > 0
    return SAFETY_FACTOR * float((headroom[broken] / (headroom[broken] + after[broken])).min(initial=1.0))


def retreat(problem: AnyProblem, answer: Answer) -> Answer:
    """Turn an optimum that has failed the independent check into the answer of a stalled solve."""
    solution, origin = fall_back(problem, answer.memory.pattern, answer.solution, None)
    memory = answer.memory._replace(solution=None)
    return answer._replace(
        status=Status.STALLED, solution=solution, origin=origin, memory=memory, doubt=Doubt.FAILED_CHECK
    )
