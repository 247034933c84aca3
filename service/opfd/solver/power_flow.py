"""The power flow that given setpoints cause, and its slopes."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.solver.limits import FLOW, count_limits, locate_limit
from opfd.solver.network_models import build_model
from opfd.solver.newton import power_flow, solutions
from opfd.solver.newton.grid_limits import FLOW_ROUNDING
from opfd.solver.newton.model import LEAST_VIOLATION
from opfd.solver.newton.ordering import Pattern, steps_between_polls
from opfd.solver.newton.sensitivity import find_effects, respond
from opfd.solver.problem import BY_VOLTAGE, AnyProblem, Problem, Solution
from opfd.solver.settings import Clock
from opfd.solver.source_sharing import shared_evenly

KEPT = 1e-6  # the mismatch, and the excess over a limit, that still count as none
USUAL_STEPS, MOST_STEPS = 3, 30  # factorisations
PERTURBATION = 1e-4  # pu of power, for a finite difference

Sparse = Any  # a csr_array


class Flow(NamedTuple):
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
    """The power flows of one problem. Each begins where the last one ended, and slopes are taken at the last one."""

    def __init__(
        self, problem: AnyProblem, pattern: Pattern, start: Solution | None = None, clock: Clock | None = None
    ) -> None:
        """The first flow begins at `start`, or else at no load. One that drags on ends when the clock is overdue."""
        self._problem, self._pattern, self._clock = problem, pattern, clock
        self._model = build_model(problem, pattern, LEAST_VIOLATION)
        self._start: Any = None
        if start is not None:
            solutions.restore(self._model, start)

    def move_to(self, power: Floats) -> None:
        """Put the devices at these powers, pulled inside their capabilities, and leave the voltages as they are."""
        power_flow.place_units(self._model, power)

    def solve(self, power: Floats) -> Flow:
        """Find the voltages for these powers of the units, by Newton's method."""
        self.move_to(power)
        model, clock, at_once = self._model, self._clock, min(steps_between_polls(self._pattern), MOST_STEPS)
        for done in range(at_once, MOST_STEPS + at_once, at_once):
            if power_flow.balance(model, at_once) or (clock and done >= USUAL_STEPS and clock.is_overdue()):
                break
        mismatch, excess, welfare = power_flow.settle(model)
        solution = solutions.extract(model, count_limits(self._problem))[0]
        converged = mismatch <= KEPT and bool(np.isfinite(solution.variables).all())
        return Flow(solution, converged, converged and excess <= KEPT, welfare)

    def search(self, power: Floats, loads: Complexes | None = None) -> Solution | None:
        """Solve at other `load_powers` too, and try further starts after a failure. Returns None if all fail."""
        model, is_balanced = self._model, isinstance(self._problem, Problem)
        self._start = model.state.copy() if self._start is None else self._start
        if loads is not None and is_balanced:
            model.nodes["load"] = loads[self._pattern.order]
        elif loads is not None:
            model.network.loads["power"] = loads
        for attempt in range(2 if is_balanced else 4):
            if attempt == 1:
                model.state[:] = self._start
            elif attempt > 1:
                self._settle_on_present_pieces(power)
            if (flow := self.solve(power)).converged:
                return flow.solution
        return None

    def _settle_on_present_pieces(self, power: Floats) -> None:
        """Newton steps may hop for ever across a jump in a load's model, but not along one piece of it."""
        self.move_to(power)
        loads, ports = self._model.network.loads, self._model.network.ports
        level = ports["size"][loads["port"]] * loads["scale"]
        loads["piece"] = sum((level > loads[edge]).astype(int) for edge in ("low", "least", "most"))
        power_flow.balance(self._model, MOST_STEPS)
        loads["piece"] = BY_VOLTAGE

    def effects_on(self, limits: Flags) -> tuple[Floats, Floats]:
        """Return the steepest slope of each of these limits by a unit of power anywhere.

        Also return, for each unit and each kind of move, the most that it relieves any of them, as a share of that.
        """
        steepest, shares = np.zeros(len(limits)), np.zeros((len(self._problem.unit_node), 3))
        find_effects(self._model, limits, steepest, shares)
        return steepest, shares

    def slopes_of(self, limit: int, excess: float, swings: Sparse) -> tuple[Floats, Floats, float]:
        """Return one limit's slopes by each unit's P and by each swing, and its steepest by a unit of power anywhere.

        Each column of `swings` is a change of the `load_powers`. The slopes are those of the limit's excess, or for a
        source's limit those of its power.
        """
        model, wanted, scale = self._model, np.zeros(count_limits(self._problem), np.bool_), 1.0
        kind, row, _ = locate_limit(self._problem, limit)
        if kind == FLOW:
            scale = np.hypot(1 + excess, FLOW_ROUNDING) / max(1 + excess, 1e-9)
            if not isinstance(self._problem, Problem):
                model.network.currents["is_near"][row] = True
        wanted[limit], by_swing = True, np.empty(0)
        steepest = self.effects_on(wanted)[0].item(limit)
        if swings.shape[1]:
            by_swing = ((model.step["p"] - 1j * model.step["q"]) @ self._at_nodes(swings)).real
        return scale * model.units["gradient_p"], scale * by_swing, scale * steepest

    def responses(self, point: Solution, units: Indices, swings: Sparse = None, kva: complex = 1) -> Iterator[Solution]:
        """Yield the last flow, which is `point`, as it is to first order after each of several small changes.

        The changes are PERTURBATION times `kva` at each of these units, and then PERTURBATION times each swing.
        """
        self.effects_on(np.zeros(len(point.limit_price), np.bool_))  # this factorises the Jacobian
        step, position = self._model.step, self._pattern.position
        changes: Iterable[tuple[Any, Any]] = (([node], kva) for node in self._model.units["node"][units])
        if swings is not None and swings.shape[1]:
            loads = self._at_nodes(swings).tocsc()
            spans = zip(loads.indptr, loads.indptr[1:], strict=False)
            changes = [*changes, *((loads.indices[a:b], -loads.data[a:b]) for a, b in spans)]
        for nodes, injected in changes:
            step[:] = 0
            step["p"][nodes], step["q"][nodes] = np.real(injected), np.imag(injected)
            respond(self._model)
            moves = np.column_stack((step["v"], step["a"]))[position]
            yield point._replace(variables=point.variables + PERTURBATION * moves)

    def _at_nodes(self, swings: Sparse) -> Sparse:
        """Return what each swing adds to the balance of each node, as if the loads were of constant power."""
        from scipy.sparse import csr_array  # a plain solve of a balanced grid does not wait for SciPy

        problem = self._problem
        if isinstance(problem, Problem):
            return swings[self._pattern.order]
        (start, node, by), voltages = problem.ports, self._model.network.ports["voltage"]
        entries = by * problem.weight[node] / voltages.repeat(np.diff(start))
        ports = csr_array((entries, self._pattern.position[node], start), (len(voltages), len(problem.own)))
        return ports[problem.loads.port].T @ swings
