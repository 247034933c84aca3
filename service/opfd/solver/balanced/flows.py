"""The power flow that given setpoints cause, and what flows at a point."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.solver.balanced import solutions
from opfd.solver.balanced.power_flow import power_flow
from opfd.solver.balanced.presolve import build_model
from opfd.solver.newton.model import LEAST_VIOLATION
from opfd.solver.newton.ordering import Pattern
from opfd.solver.problem import Problem, Solution, count_limits
from opfd.solver.source_sharing import shared_evenly

KEPT = 1e-6  # the imbalance, and the excess over a limit, that still count as none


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
        solutions.restore(model, problem, start)
    imbalance, excess, welfare = power_flow(model, problem, power)
    solution = solutions.extract(model, problem, count_limits(problem))[0]
    balanced = imbalance <= KEPT and bool(np.isfinite(solution.vm).all())
    return Flow(solution, balanced, balanced and excess <= KEPT, welfare)


def limited_flows(problem: Problem, point: Solution) -> Floats:
    """What Problem.flow_limit bounds, at this point."""
    at_ends = (point.vm * np.exp(1j * point.va))[problem.ends]
    current: Floats = abs(np.einsum("kij,kj->ki", problem.admittance.reshape(-1, 2, 2), at_ends))
    return current if problem.limits_current else current * abs(at_ends)
