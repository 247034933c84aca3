"""Many power flows of one problem at Q = 0, with other outputs and loads each, and the slopes of its limits there."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from opfd.arrays import Complexes, Floats, Indices
from opfd.solver.flows import KEPT, MOST_STEPS
from opfd.solver.network_models import banded_voltages, build_model, limited_phasors
from opfd.solver.newton import power_flow, solutions
from opfd.solver.newton.grid_limits import FLOW_ROUNDING
from opfd.solver.newton.model import LEAST_VIOLATION
from opfd.solver.newton.ordering import Pattern
from opfd.solver.newton.sensitivity import find_effects, respond
from opfd.solver.problem import BY_VOLTAGE, AnyProblem, P, Problem, Solution, count_limits

ATTEMPTS = 4  # at one power flow
TRACE = 1e-4  # pu of power, for a finite difference


class CornerFlows:
    """`swings` is sparse, with a column for each uncertain load: what its margin adds to each node's load, or in an
    unbalanced problem to each of `loads`. A shift of ±1 takes the load to an end of its margin."""

    def __init__(self, problem: AnyProblem, pattern: Pattern, swings: Any) -> None:
        self._problem, self._pattern, self._swings = problem, pattern, swings
        self._model = model = build_model(problem, pattern, LEAST_VIOLATION)
        self._start, self._wanted = model.state.copy(), np.zeros(count_limits(problem), np.bool_)
        if isinstance(problem, Problem):
            self._loads, self._swings = model.nodes["load"], swings[pattern.order]
        else:
            self._loads, (start, node, by) = model.network.loads["power"], problem.ports
            ports = csr_array(
                (by * problem.weight[node], pattern.position[node], start), (len(start) - 1, len(model.nodes))
            )
            self._into_nodes = ports[problem.loads.port].T.tocsr()
        self._usual = self._loads.copy()

    def flow(self, p: Floats, shifts: Floats) -> Solution | None:
        """`p` is by unit. None if no power flow is found."""
        model, power = self._model, np.zeros((len(p), 2))
        power[:, P] = p
        if len(shifts):
            self._loads[:] = self._usual + self._swings @ shifts
        power_flow.place_units(model, power)
        for attempt in range(ATTEMPTS):
            if attempt == 1:
                model.state[:] = self._start
            elif attempt > 1:
                self._settle_on_present_pieces()
            power_flow.balance(model, MOST_STEPS)
            if power_flow.settle(model)[0] <= KEPT and np.isfinite(model.state["v"]).all():
                return solutions.extract(model, len(self._wanted))[0]
            power_flow.place_units(model, power)
        return None

    def _settle_on_present_pieces(self) -> None:
        """The steps may hop for ever across a jump in a load's model, but not along one piece of it."""
        if not isinstance(self._problem, Problem):
            loads, ports = self._model.network.loads, self._model.network.ports
            level = ports["size"][loads["port"]] * loads["scale"]
            loads["piece"] = sum((level > loads[edge]).astype(int) for edge in ("low", "least", "most"))
            power_flow.balance(self._model, MOST_STEPS)
            loads["piece"] = BY_VOLTAGE

    def slopes_of(self, limit: int, excess: float) -> tuple[Floats, Floats, float]:
        """At the last flow: one limit's slopes by each unit's P and by each load's shift, and the steepest by a kVA
        anywhere. They are those of its excess, or for a source's limit of its power."""
        model, scale = self._model, 1.0
        if 0 <= (flow := limit - self._problem.band.size) < self._problem.flow_limit.size:
            scale = np.hypot(1 + excess, FLOW_ROUNDING) / max(1 + excess, 1e-9)
            if not isinstance(self._problem, Problem):
                model.network.currents["is_near"][flow] = True
        best = self._linearise(limit)
        by_load = np.empty(0)
        if self._swings.shape[1]:
            by_load = ((model.step["p"] - 1j * model.step["q"]) @ self._load_columns()).real
        return scale * model.units["gradient_p"], scale * by_load, scale * best

    def responses(self, point: Solution, units: Indices, with_loads: bool) -> Iterator[tuple[Floats, Complexes]]:
        """At the last flow, which is `point`: the slopes of all banded voltages and limited flows, by the P of each of
        these units, and then by each load's shift."""
        self._linearise(None)
        problem, step, position = self._problem, self._model.step, self._pattern.position
        voltages, flows = banded_voltages(problem, point), limited_phasors(problem, point)
        columns = [([node], 1.0) for node in self._model.units["node"][units]]
        if with_loads and self._swings.shape[1]:
            loads = self._load_columns().tocsc()
            columns += [
                (loads.indices[a:b], -loads.data[a:b]) for a, b in zip(loads.indptr, loads.indptr[1:], strict=False)
            ]
        for nodes, injected in columns:
            step[:] = 0
            step["p"][nodes], step["q"][nodes] = np.real(injected), np.imag(injected)
            respond(self._model)
            moved = point._replace(vm=point.vm + TRACE * step["v"][position], va=point.va + TRACE * step["a"][position])
            yield (
                (banded_voltages(problem, moved) - voltages) / TRACE,
                (limited_phasors(problem, moved) - flows).ravel() / TRACE,
            )

    def _linearise(self, limit: int | None) -> float:
        best, wanted = np.zeros(len(self._wanted)), self._wanted.copy()
        if limit is not None:
            wanted[limit] = True
        find_effects(self._model, wanted, best, np.zeros((len(self._model.units), 3)))
        return float(best.max())

    def _load_columns(self) -> Any:
        """What each shift adds to the balances, as if the loads were of constant power."""
        if isinstance(self._problem, Problem):
            return self._swings
        voltages = self._model.network.ports["voltage"][self._problem.loads.port]
        return self._into_nodes @ diags_array(1 / voltages) @ self._swings
