"""The power flow that given setpoints cause."""

from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Complexes, Floats
from opfd.solver.limits import count_limits
from opfd.solver.network_models import build_model, load_powers, set_load_powers, with_load_powers
from opfd.solver.newton import power_flow, solutions
from opfd.solver.newton.model import LEAST_VIOLATION
from opfd.solver.newton.ordering import Pattern, steps_between_polls
from opfd.solver.problem import BY_VOLTAGE, AnyProblem, Problem, Solution
from opfd.solver.settings import Clock
from opfd.solver.source_sharing import shared_evenly

FLOW_TOLERANCE = 1e-6  # a mismatch, or an excess over a limit, up to this size counts as none
# A power flow may make the usual number of factorisations even when the clock is overdue, because a solve cannot answer
# without one. It gives up after the larger number.
USUAL_STEPS, MOST_STEPS = 3, 30
WIDE_CORNERS = (0.05, 0.015, 0.005, 0.0015, 0.0005)  # in pu: the distances over which those stages round the corners


class Flow(NamedTuple):
    """The result of one power flow."""

    solution: Solution
    converged: bool
    keeps_limits: bool
    welfare: float


def flow_at(
    problem: AnyProblem, pattern: Pattern, power: Floats, start: Solution | None = None, clock: Clock | None = None
) -> Flow:
    """Solve a single power flow, in which the sources on one node share its power evenly."""
    flows = PowerFlow(problem, pattern, start, clock)
    flow = flows.solve(power)
    shared = shared_evenly(problem, flow.solution.power, whatever_the_cost=not flow.keeps_limits)
    return flow if shared is flow.solution.power else flows.solve(shared)


class PowerFlow:
    """Solves power flows of one problem. Each starts from the last one, which `model` holds."""

    def __init__(
        self, problem: AnyProblem, pattern: Pattern, start: Solution | None = None, clock: Clock | None = None
    ) -> None:
        """Prepare a first flow from `start`, or else from no load. A slow flow is cut off when `clock` is overdue."""
        self.problem, self.pattern, self._clock = problem, pattern, clock
        self.model = build_model(problem, pattern, LEAST_VIOLATION)
        self._start: Any = None
        self._loads = load_powers(problem)
        if start is not None:
            solutions.restore(self.model, start)

    def move_to(self, power: Floats) -> None:
        """Put the devices at these powers, pulled inside their capabilities, and leave the voltages as they are."""
        power_flow.place_units(self.model, power)

    def solve(self, power: Floats) -> Flow:
        """Find the voltages for these powers of the units, by Newton's method.

        Its steps can hop across a steep part of a curve for ever. They then start again from the power flow with widely
        rounded curves, which are sharpened in stages.
        """
        curves = self.problem.curves
        start = self.model.state.copy() if len(curves.unit) else None
        flow = self._newton(power)
        if flow.converged or start is None or (self._clock and self._clock.is_overdue()):
            return flow
        for width in WIDE_CORNERS:
            problem = with_load_powers(self.problem, self._loads)._replace(
                curves=curves._replace(width=curves.width.clip(min=width))
            )
            rounded = PowerFlow(problem, self.pattern, clock=self._clock)
            rounded.model.state[:] = start
            start = rounded.model.state if rounded._newton(power).converged else start
        self.model.state[:] = start
        return self._newton(power)

    def _newton(self, power: Floats) -> Flow:
        self.move_to(power)
        model, clock, at_once = self.model, self._clock, min(steps_between_polls(self.pattern), MOST_STEPS)
        for done in range(at_once, MOST_STEPS + at_once, at_once):
            if power_flow.balance(model, at_once) or (clock and done >= USUAL_STEPS and clock.is_overdue()):
                break
        mismatch, excess, welfare = power_flow.settle(model)
        solution = solutions.extract(model, count_limits(self.problem))[0]
        converged = mismatch <= FLOW_TOLERANCE and bool(np.isfinite(solution.variables).all())
        return Flow(solution, converged, converged and excess <= FLOW_TOLERANCE, welfare)

    def search(self, power: Floats, loads: Complexes | None = None, afresh: bool = False) -> Solution | None:
        """Solve a power flow, with other `load_powers` if they are given, and try other starts if it fails.

        Returns None if all starts fail. With `afresh`, the last flow is not one of them.
        """
        model, is_balanced = self.model, isinstance(self.problem, Problem)
        self._start = model.state.copy() if self._start is None else self._start
        if loads is not None:
            set_load_powers(self.problem, model, loads)
            self._loads = loads
        # Start from the last flow, and then from the state at the first search. An unbalanced grid gets two more
        # attempts, which first keep each load on one piece of its model.
        for attempt in range(int(afresh), 2 if is_balanced else 4):
            if attempt == 1:
                model.state[:] = self._start
            elif attempt > 1:
                self._settle_on_present_pieces(power)
            if (flow := self.solve(power)).converged:
                return flow.solution
        return None

    def _settle_on_present_pieces(self, power: Floats) -> None:
        """Solve a power flow in which each load stays on the piece of its model that it is on now.

        Newton steps may oscillate for ever across a jump in a load's model, but not along one piece of it.
        """
        self.move_to(power)
        loads, ports = self.model.network.loads, self.model.network.ports
        level = ports["size"][loads["port"]] * loads["scale"]
        loads["piece"] = sum((level > loads[edge]).astype(int) for edge in ("low", "least", "most"))
        power_flow.balance(self.model, MOST_STEPS)
        loads["piece"] = BY_VOLTAGE
