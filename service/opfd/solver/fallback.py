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
from opfd.solver.sharing import shared_evenly

KEPT = 1e-6  # the imbalance, and the excess over a limit, that still count as none
FAR_FROM_NO_LOAD, ANOTHER_FLOW = 0.3, 1e-3  # pu
SHARES = (1.0, 0.98, 0.9, 0.7, 0.4)  # of the way from the safest setpoints to the last iterate's


class Flow(NamedTuple):
    solution: Solution
    balanced: bool
    keeps_limits: bool
    welfare: float


def flow_at(problem: Problem, pattern: Pattern, power: Floats, start: Solution | None = None) -> Flow:
    """From a flat start, or from the voltages of `start`."""
    flow = _flow(problem, pattern, power, start)
    shared = shared_evenly(problem, flow.solution.power, whatever_the_cost=not flow.keeps_limits)
    return flow if shared is flow.solution.power else _flow(problem, pattern, shared, flow.solution)


def _flow(problem: Problem, pattern: Pattern, power: Floats, start: Solution | None) -> Flow:
    model = build_model(problem, pattern, LEAST_VIOLATION)
    if start is not None:
        exchange.restore(model, problem, start)
    imbalance, excess, welfare = power_flow(model, problem, power)
    solution = exchange.extract(model, problem, count_limits(problem))[0]
    balanced = imbalance <= KEPT and bool(np.isfinite(solution.vm).all())
    return Flow(solution, balanced, balanced and excess <= KEPT, welfare)


def fall_back(problem: Problem, pattern: Pattern, last: Solution, safe: Solution | None) -> tuple[Solution, Origin]:
    """`last` is where the solve had got to, and `safe` a point that keeps the limits, if one is known."""

    def flow(power: Floats, near: Solution | None) -> Flow:
        # With a source, the flat start finds the power flow that the grid would take, and another start might not.
        usable = near is not None and not problem.is_source.any() and np.isfinite(near.vm + near.va).all()
        return flow_at(problem, pattern, power, near if usable else None)

    idle = flow(np.zeros_like(last.power), None)
    anchor = idle if safe is None else flow(safe.power, safe)
    known = [idle, anchor]
    way = np.nan_to_num(last.power - anchor.solution.power)
    for share in SHARES:
        known.append(flow(anchor.solution.power + share * way, last if share == 1 else safe))
        if known[-1].keeps_limits:
            break
    kept = [one for one in known if one.keeps_limits]
    if not kept:
        return idle.solution, Origin.NEAREST_ZERO
    return max(kept, key=lambda one: one.welfare).solution, Origin.KEPT


def stable_flow(problem: Problem, pattern: Pattern, point: Solution, swing: float) -> Solution | None:
    """The power flow that the grid would take at these setpoints, if that is not `point`.

    Far from no load the AC equations have a second solution, beyond the point of voltage collapse. It can keep limits
    that the first does not.
    """
    if swing < FAR_FROM_NO_LOAD or not problem.is_source.any():
        return None
    flow = flow_at(problem, pattern, point.power)
    return flow.solution if flow.balanced and (flow.solution.vm - point.vm).max() > ANOTHER_FLOW else None
