"""Safe setpoints for a solve that stops short of the optimum, with the power flow that they give."""

from typing import NamedTuple

import numpy as np

from opfd.solver.answer import Origin
from opfd.solver.kernels import exchange
from opfd.solver.kernels.model import LEAST_VIOLATION
from opfd.solver.kernels.ordering import Pattern
from opfd.solver.kernels.power_flow import power_flow
from opfd.solver.kernels.presolve import build_model
from opfd.solver.problem import Floats, Problem, Solution, count_limits

KEPT = 1e-6  # the imbalance, and the excess over a limit, that still count as none
SHARES = (1.0, 0.98, 0.9, 0.7, 0.4)  # of the way from the safest setpoints to the last iterate's


class Flow(NamedTuple):
    solution: Solution
    balanced: bool
    keeps_limits: bool
    welfare: float


def flow_at(problem: Problem, pattern: Pattern, power: Floats, start: Solution | None = None) -> Flow:
    """From a flat start, or from the voltages of `start`."""
    model = build_model(problem, pattern, LEAST_VIOLATION)
    if start is not None:
        exchange.restore(model, problem, start)
    imbalance, excess, welfare = power_flow(model, problem, power)
    solution = exchange.extract(model, problem, count_limits(problem))[0]
    balanced = imbalance <= KEPT and bool(np.isfinite(solution.vm).all())
    return Flow(solution, balanced, balanced and excess <= KEPT, welfare)


def fall_back(problem: Problem, pattern: Pattern, last: Solution, safe: Solution | None) -> tuple[Solution, Origin]:
    """`last` is where the solve had got to, and `safe` a point that keeps the limits, if one is known."""
    idle = flow_at(problem, pattern, np.zeros_like(last.power))
    anchor = idle if safe is None else flow_at(problem, pattern, safe.power, safe)
    known = [idle, anchor]
    way = np.nan_to_num(last.power - anchor.solution.power)
    for share in SHARES:
        start = last if share == 1 and np.isfinite(last.vm + last.va).all() else safe
        known.append(flow_at(problem, pattern, anchor.solution.power + share * way, start))
        if known[-1].keeps_limits:
            break
    kept = [flow for flow in known if flow.keeps_limits]
    if not kept:
        return idle.solution, Origin.NEAREST_ZERO
    return max(kept, key=lambda flow: flow.welfare).solution, Origin.KEPT
