"""The power flow that given setpoints cause, and its sensitivities to changes of power."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.solver.limits import FLOW, count_limits, locate_limit
from opfd.solver.network_models import build_model, set_load_powers
from opfd.solver.newton import power_flow, solutions
from opfd.solver.newton.grid_limits import FLOW_ROUNDING
from opfd.solver.newton.model import LEAST_VIOLATION, Q_BY_P, Q_BY_VOLTAGE
from opfd.solver.newton.ordering import Pattern, steps_between_polls
from opfd.solver.newton.sensitivity import find_effects, respond
from opfd.solver.problem import BY_VOLTAGE, NO_CURVES, AnyProblem, Problem, Solution
from opfd.solver.settings import Clock
from opfd.solver.source_sharing import shared_evenly

FLOW_TOLERANCE = 1e-6  # a mismatch, or an excess over a limit, up to this size counts as none
# A power flow may make the usual number of factorisations even when the clock is overdue, because a solve cannot answer
# without one. It gives up after the larger number.
USUAL_STEPS, MOST_STEPS = 3, 30
PERTURBATION = 1e-4  # the change of power for a finite difference, in pu
LEAST_LOADING = 1e-9  # a flow counts as at least this share of its limit, which avoids a division by zero

# The setpoint of a device that its curve holds back has no effect. It counts with this share of the usual one, so that
# its slope still tells which way it would act. A device is held back if it is the second share of its rating short.
HELD_BACK_SHARE, HELD_BACK_FROM = 0.05, 1e-3
GAIN_ROUNDS = 6

Sparse = Any  # SciPy's csr_array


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
    """Solves power flows of one problem. Each starts from the last one, and slopes are taken at the last one."""

    def __init__(
        self, problem: AnyProblem, pattern: Pattern, start: Solution | None = None, clock: Clock | None = None
    ) -> None:
        """Prepare a first flow from `start`, or else from no load. A slow flow is cut off when `clock` is overdue."""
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
        converged = mismatch <= FLOW_TOLERANCE and bool(np.isfinite(solution.variables).all())
        return Flow(solution, converged, converged and excess <= FLOW_TOLERANCE, welfare)

    def search(self, power: Floats, loads: Complexes | None = None) -> Solution | None:
        """Solve a power flow, with other `load_powers` if they are given, and try other starts if it fails.

        Returns None if all starts fail.
        """
        model, is_balanced = self._model, isinstance(self._problem, Problem)
        self._start = model.state.copy() if self._start is None else self._start
        if loads is not None:
            set_load_powers(self._problem, model, loads)
        # Start from the last flow, and then from the state at the first search. An unbalanced grid gets two more
        # attempts, which first keep each load on one piece of its model.
        for attempt in range(2 if is_balanced else 4):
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
        loads, ports = self._model.network.loads, self._model.network.ports
        level = ports["size"][loads["port"]] * loads["scale"]
        loads["piece"] = sum((level > loads[edge]).astype(int) for edge in ("low", "least", "most"))
        power_flow.balance(self._model, MOST_STEPS)
        loads["piece"] = BY_VOLTAGE

    def effects_on(self, limits: Flags) -> tuple[Floats, Floats]:
        """Return each marked limit's steepest slope with respect to power at any place, and the units' effects.

        The effects have a row for each unit and a column for each kind of move, as in newton/sensitivity.py. Each is
        the most that the move relieves any of the limits, as a share of that limit's steepest slope.
        """
        steepest, shares = np.zeros(len(limits)), np.zeros((len(self._problem.unit_node), 3))
        find_effects(self._model, limits, steepest, shares)
        return steepest, shares

    def slopes_of(self, limit: int, excess: float, swings: Sparse) -> tuple[Floats, Floats, float]:
        """Return one limit's slopes with respect to each unit's P and to each swing, and its steepest slope anywhere.

        A *swing* is a change of the `load_powers`, and each column of `swings` is one. The slopes are those of the
        limit's excess, or for a source's limit those of its power.
        """
        model, wanted, scale = self._model, np.zeros(count_limits(self._problem), np.bool_), 1.0
        kind, row, _ = locate_limit(self._problem, limit)
        if kind == FLOW:
            # Convert the slope of the smoothed limit to that of the flow's magnitude.
            scale = np.hypot(1 + excess, FLOW_ROUNDING) / max(1 + excess, LEAST_LOADING)
            if not isinstance(self._problem, Problem):
                model.network.currents["is_near"][row] = True
        wanted[limit], by_swing = True, np.empty(0)
        steepest = self.effects_on(wanted)[0].item(limit)
        if swings.shape[1]:
            by_swing = ((model.step["p"] - 1j * model.step["q"]) @ self._at_nodes(swings)).real
        return scale * self._through_curves(1), scale * by_swing, scale * steepest

    def slopes_by_setpoint(self, limit: int, excess: float) -> Floats:
        """Return the slopes of one limit's row with respect to each unit's setpoint, in the columns P and Q."""
        self.slopes_of(limit, excess, np.empty((0, 0)))
        return np.column_stack((self._through_curves(1), self._through_curves(1j)))

    def _through_curves(self, kva: complex) -> Floats:
        """Return the slopes of the last row of `effects_on` with respect to this change of each unit's setpoint."""
        units = self._model.units
        slopes: Floats = ((units["gradient_p"] - 1j * units["gradient_q"]) * self._outputs_for(kva)).real
        return slopes

    def responses(self, point: Solution, units: Indices, swings: Sparse = None, kva: complex = 1) -> Iterator[Solution]:
        """Yield the first-order estimate of the power flow after each of several small changes.

        `point` must be the last flow. The changes are PERTURBATION times `kva` at each of these units, and then
        PERTURBATION times each swing.
        """
        self.effects_on(np.zeros(len(point.limit_price), np.bool_))  # this factorises the Jacobian
        step, position = self._model.step, self._pattern.position
        changes: Iterable[tuple[Any, Any]] = zip(
            self._model.units["node"][units], self._outputs_for(kva)[units], strict=True
        )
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

    def _outputs_for(self, kva: complex) -> Complexes:
        """Return how each unit's output follows a small change of its setpoint, at unchanged voltages."""
        outputs = np.full(len(self._problem.unit_node), kva, np.complex128)
        if len(unit := self._problem.curves.unit):
            curves, laws, ties = (
                self._model.following.curves,
                self._model.following.laws,
                self._model.units["ties"][unit],
            )
            is_held_back = abs(curves["cap"] - laws["value"][::2]) > HELD_BACK_FROM * curves["rating"]
            p = kva.real * np.where(is_held_back, HELD_BACK_SHARE, 1.0)
            by_p = p * laws["slope"][1::2] / curves["rating"]
            outputs[unit] = p + 1j * np.select((ties & Q_BY_P > 0, ties & Q_BY_VOLTAGE > 0), (by_p, 0.0), kva.imag)
        return outputs

    def loop_gain(self, point: Solution) -> tuple[float, Floats]:
        """Return the curves' loop gain at the last flow, and how much each of their units' power would swing.

        `point` must be that flow. The gain is found by power iteration on the grid without its curves.
        """
        problem, curves = self._problem, self._problem.curves
        power_flow.linearise(self._model)
        of_p, of_q = self._model.following.laws["slope"].reshape(-1, 2).T
        by_p = self._model.units["ties"][curves.unit] & Q_BY_P > 0
        slopes = of_p + 1j * np.where(by_p, of_q * of_p / curves.rating, of_q)
        gain, change, senses = 0.0, np.ones(len(slopes)), self._model.following.senses
        if not slopes.any():
            return gain, abs(slopes)
        plain = PowerFlow(problem._replace(curves=NO_CURVES), self._pattern, point)
        plain.move_to(point.power)
        plain.effects_on(np.zeros(len(point.limit_price), np.bool_))  # this factorises the Jacobian
        step, node = plain._model.step, self._model.units["node"][curves.unit]
        for _ in range(GAIN_ROUNDS):
            step[:] = 0
            np.add.at(step["p"], node, slopes.real * change)
            np.add.at(step["q"], node, slopes.imag * change)
            respond(plain._model)
            rises = senses["slope"].real * step["v"][senses["node"]] + senses["slope"].imag * step["a"][senses["node"]]
            change = np.add.reduceat(rises, curves.sensed.start[curves.phases[:-1]])
            gain = float(abs(change).max())
            change /= gain or 1.0
        return gain, abs(slopes * change)

    def _at_nodes(self, swings: Sparse) -> Sparse:
        """Return what each swing adds to the balance of each node, as if the loads were of constant power."""
        from scipy.sparse import csr_array  # imported late, because a plain balanced solve does not need SciPy

        problem = self._problem
        if isinstance(problem, Problem):
            return swings[self._pattern.order]
        (start, node, by), voltages = problem.ports, self._model.network.ports["voltage"]
        entries = by * problem.weight[node] / voltages.repeat(np.diff(start))
        ports = csr_array((entries, self._pattern.position[node], start), (len(voltages), len(problem.own)))
        return ports[problem.loads.port].T @ swings
