"""The sensitivities of a power flow to changes of power, with the devices following their curves."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.solver import sparse_rows
from opfd.solver.limits import count_limits
from opfd.solver.newton import power_flow
from opfd.solver.newton.grid_limits import FLOW_ROUNDING
from opfd.solver.newton.model import Q_BY_P, Q_BY_VOLTAGE
from opfd.solver.newton.sensitivity import find_effects, find_prices, respond
from opfd.solver.power_flow import PowerFlow
from opfd.solver.problem import NO_CURVES, Forms, Problem, Solution, count_nodes

PERTURBATION = 1e-4  # the change of power for a finite difference, in pu
LEAST_LOADING = 1e-9  # a flow counts as at least this share of its limit, which avoids a division by zero
# The setpoint of a device that its curve holds back has no effect. It counts with this share of the usual one, so that
# its slope still tells which way it would act. A device is held back if it is the second share of its rating short.
HELD_BACK_SHARE, HELD_BACK_FROM = 0.05, 1e-3
GAIN_ROUNDS = 6

Sparse = Any  # SciPy's csr_array
_NO_LIMITS = np.zeros(0, np.int64)


class Prices(NamedTuple):
    """A row for each of some limits. The slopes are those of a limit's excess, and for a source's limit in pu."""

    at_nodes: Complexes  # the prices of P + jQ if that limit alone has a price of 1, which are minus its slopes
    steepest: Floats  # its slope with respect to power at the most effective place in the grid


class Slopes:
    """The slopes at the last power flow that a `PowerFlow` has solved."""

    def __init__(self, flow: PowerFlow) -> None:
        self._problem, self._pattern, self._model = flow.problem, flow.pattern, flow.model

    def effects_on(self, limits: Flags) -> tuple[Floats, Floats]:
        """Return each marked limit's steepest slope with respect to power at any place, and the units' effects.

        The effects have a row for each unit and a column for each kind of move, as in newton/sensitivity.py. Each is
        the most that the move relieves any of the limits, as a share of that limit's steepest slope.
        """
        steepest, shares = np.zeros(len(limits)), np.zeros((len(self._problem.unit_node), 3))
        find_effects(self._model, limits, steepest, shares)
        return steepest, shares

    def prices(self, limits: Indices, excess: Floats) -> Prices:
        """Return the prices for each of these limits, which must all differ. `excess` is that of each."""
        problem, place = self._problem, np.full(count_limits(self._problem), -1)
        place[limits], flow = np.arange(len(limits)), limits - problem.band.size
        is_flow = (flow >= 0) & (flow < problem.flow_limit.size)
        if not isinstance(problem, Problem):
            self._model.network.currents["is_near"][flow[is_flow]] = True
        found = Prices(np.zeros((len(limits), count_nodes(problem)), np.complex128), np.zeros(len(limits)))
        find_prices(self._model, place, *found)
        # The row of a flow is smoothed, so its slope is converted to that of the flow's magnitude.
        scale = np.where(is_flow, np.hypot(1 + excess, FLOW_ROUNDING) / np.maximum(1 + excess, LEAST_LOADING), 1.0)
        found.at_nodes[is_flow] *= scale[is_flow, None]
        return found._replace(steepest=found.steepest * scale)

    def by_setpoint(self, prices: Prices, units: Indices, kva: complex = 1) -> Floats:
        """Return the limits' slopes with respect to this change of each of these units' setpoints."""
        problem, outputs = self._problem, self._outputs_for(kva)
        slopes: Floats = -(prices.at_nodes[:, problem.unit_node[units]].conj() * outputs[units]).real
        if len(problem.link_unit):
            place = np.full(len(outputs), -1)
            place[units] = np.arange(len(units))
            own = place[problem.link_unit] >= 0
            (by_p, by_q, across), output = problem.link_factor[own].T, outputs[problem.link_unit[own]]
            injected = by_p * output.real + 1j * (by_q * output.imag + across * output.real)
            through = (prices.at_nodes[:, problem.link_node[own]].conj() * injected).real
            np.subtract.at(slopes.T, place[problem.link_unit[own]], through.T)
        return slopes

    def by_swing(self, prices: Prices, swings: Sparse) -> Floats:
        """Return the limits' slopes with respect to each *swing*, which is a change of the `load_powers`.

        Each column of `swings` is one.
        """
        if not swings.shape[1]:
            return np.zeros((len(prices.steepest), 0))
        slopes: Floats = (prices.at_nodes.conj() @ self._at_nodes(swings)).real
        return slopes

    def of_rows(self, rows: Forms, units: Indices, swings: Sparse = None) -> NDArray[np.float32]:
        """Return the slopes of some linear forms of the variables, with a row for each unit's P and for each swing."""
        injections = sparse_rows.single(self._problem.unit_node[units])._replace(by=self._outputs_for(1)[units])
        if swings is not None and swings.shape[1]:
            loads = self._at_nodes(swings).tocsc()
            of_loads = Forms(loads.indptr.astype(np.int64), loads.indices.astype(np.int64), -loads.data + 0j)
            injections = sparse_rows.stacked(injections, of_loads)
        self._factorise()
        return self._respond(injections, rows)

    def responses(self, point: Solution, units: Indices, kva: complex = 1) -> list[Solution]:
        """Estimate the power flow after a change of PERTURBATION times `kva` at each of these units in turn.

        `point` must be the last flow.
        """
        self._factorise()
        found, step, outputs = [], self._model.step, self._outputs_for(kva)
        for unit in units.tolist():
            self._respond(sparse_rows.single(self._problem.unit_node[[unit]], outputs.item(unit)), NO_CURVES.sensed)
            moves = np.column_stack((step["v"], step["a"]))[self._pattern.position]
            found.append(point._replace(variables=point.variables + PERTURBATION * moves))
        return found

    def loop_gain(self, point: Solution) -> tuple[float, Floats]:
        """Return the curves' loop gain, and how much each of their units' power would swing.

        `point` must be the last flow. The gain is found by power iteration on the grid without its curves.
        """
        problem, curves = self._problem, self._problem.curves
        power_flow.linearise(self._model)
        of_p, of_q = self._model.following.laws["slope"].reshape(-1, 2).T
        by_p = self._model.units["ties"][curves.unit] & Q_BY_P > 0
        slopes = of_p + 1j * np.where(by_p, of_q * of_p / curves.rating, of_q)
        gain, change = 0.0, np.ones(len(slopes))
        if not slopes.any():
            return gain, abs(slopes)
        flow = PowerFlow(problem._replace(curves=NO_CURVES), self._pattern, point)
        flow.move_to(point.power)
        (plain := Slopes(flow))._factorise()
        senses, whole = self._model.following.senses["slope"].copy(), np.array([0, len(slopes)])
        sensed = Forms(curves.sensed.start[curves.phases], curves.sensed.node, senses)
        for _ in range(GAIN_ROUNDS):
            change = plain._respond(Forms(whole, problem.unit_node[curves.unit], slopes * change), sensed)[0] + 0.0
            gain = float(abs(change).max())
            change /= gain or 1.0
        return gain, abs(slopes * change)

    def _factorise(self) -> None:
        self.prices(_NO_LIMITS, np.zeros(0))

    def _respond(self, injections: Forms, rows: Forms) -> NDArray[np.float32]:
        slopes = np.empty((len(injections.start) - 1, len(rows.start) - 1), np.float32)
        respond(self._model, injections, rows, slopes)
        return slopes

    def _outputs_for(self, kva: complex) -> Complexes:
        """Return how each unit's output follows a small change of its setpoint, at unchanged voltages."""
        outputs = np.full(len(self._problem.unit_node), kva, np.complex128)
        if len(unit := self._problem.curves.unit):
            (curves, laws, *_), ties = self._model.following, self._model.units["ties"][unit]
            is_held_back = abs(curves["cap"] - laws["value"][::2]) > HELD_BACK_FROM * curves["rating"]
            p = kva.real * np.where(is_held_back, HELD_BACK_SHARE, 1.0)
            by_p = p * laws["slope"][1::2] / curves["rating"]
            outputs[unit] = p + 1j * np.select((ties & Q_BY_P > 0, ties & Q_BY_VOLTAGE > 0), (by_p, 0.0), kva.imag)
        return outputs

    def _at_nodes(self, swings: Sparse) -> Sparse:
        """Return what each swing adds to the balance of each node, as if the loads were of constant power."""
        from scipy.sparse import csr_array  # imported late, because a plain balanced solve does not need SciPy

        problem = self._problem
        if isinstance(problem, Problem):
            return swings
        (start, node, by), voltages = problem.ports, self._model.network.ports["voltage"]
        entries = by * problem.weight[node] / voltages.repeat(np.diff(start))
        ports = csr_array((entries, node, start), (len(voltages), len(problem.own)))
        return ports[problem.loads.port].T @ swings
