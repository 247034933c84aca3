"""The power flow that given setpoints cause, and its slopes."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.solver.network_models import build_model
from opfd.solver.newton import power_flow, solutions
from opfd.solver.newton.model import LEAST_VIOLATION, Model
from opfd.solver.newton.ordering import Pattern, steps_between_polls
from opfd.solver.newton.sensitivity import find_effects
from opfd.solver.problem import AnyProblem, Solution, count_limits
from opfd.solver.settings import Clock
from opfd.solver.source_sharing import shared_evenly

KEPT = 1e-6  # the imbalance, and the excess over a limit, that still count as none
USUAL_STEPS, MOST_STEPS = 3, 30  # factorisations


class Flow(NamedTuple):
    solution: Solution
    balanced: bool
    keeps_limits: bool
    welfare: float


def flow_at(
    problem: AnyProblem, pattern: Pattern, power: Floats, start: Solution | None = None, clock: Clock | None = None
) -> Flow:
    """From a flat start, or from the voltages of `start`. A search that drags on ends once the clock is overdue."""
    flow = _flow(problem, pattern, power, start, clock)
    shared = shared_evenly(problem, flow.solution.power, whatever_the_cost=not flow.keeps_limits)
    return flow if shared is flow.solution.power else _flow(problem, pattern, shared, flow.solution, clock)


def _flow(problem: AnyProblem, pattern: Pattern, power: Floats, start: Solution | None, clock: Clock | None) -> Flow:
    model, at_once = _model_at(problem, pattern, power, start), min(steps_between_polls(pattern), MOST_STEPS)
    for done in range(at_once, MOST_STEPS + at_once, at_once):
        if power_flow.balance(model, at_once) or (clock and done >= USUAL_STEPS and clock.is_overdue()):
            break
    imbalance, excess, welfare = power_flow.settle(model)
    solution = solutions.extract(model, count_limits(problem))[0]
    balanced = imbalance <= KEPT and bool(np.isfinite(solution.vm).all())
    return Flow(solution, balanced, balanced and excess <= KEPT, welfare)


def _model_at(problem: AnyProblem, pattern: Pattern, power: Floats, start: Solution | None) -> Model:
    model = build_model(problem, pattern, LEAST_VIOLATION)
    if start is not None:
        solutions.restore(model, start)
    power_flow.place_units(model, power)
    return model


def effects_on(problem: AnyProblem, pattern: Pattern, point: Solution, limits: Flags) -> tuple[Floats, Floats]:
    """For each of these limits, the most that a unit of power anywhere does to it. And for each unit and each kind
    of move, the most that it relieves any of them, as a share of that."""
    best, shares = np.zeros(len(limits)), np.zeros((len(point.power), 3))
    find_effects(_model_at(problem, pattern, point.power, point), limits, best, shares)
    return best, shares
