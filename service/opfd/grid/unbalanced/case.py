"""An unbalanced grid that is ready to solve."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.grid.base_power import base_power, unit_fields
from opfd.grid.case import Case, LoadShares
from opfd.grid.curves import Sensing
from opfd.grid.metering import Metering
from opfd.grid.model import Change
from opfd.grid.phasors import Phasors
from opfd.grid.quantities import Name, Quantities
from opfd.grid.solver_units import gather_units
from opfd.grid.state import injected
from opfd.grid.supply import outside_band_warnings, refuse_arbitrage
from opfd.grid.unbalanced.equations import Equations
from opfd.grid.unbalanced.feeder import Feeder
from opfd.grid.unbalanced.metering import metering
from opfd.grid.unbalanced.phasors import phasors_of
from opfd.grid.unbalanced.quantities import conductor_name, quantities_of
from opfd.grid.unbalanced.state import FeederState
from opfd.grid.unbalanced.tap_slopes import tap_slopes
from opfd.grid.unbalanced.voltage_control import RESPONDS_PU, settled_loads, unmet_pu
from opfd.grid.unbalanced.warm_up import warm_up
from opfd.solver.answer import Memory
from opfd.solver.problem import HIGH, LOW, AnyProblem, Forms, Solution, UnbalancedProblem
from opfd.solver.sparse_rows import spans, starts

# This many sets of equations are cached, so that those of a tap position and its neighbours are not rebuilt at every
# measurement post.
CACHED_EQUATIONS = 4
BAND_ROUNDING = 1e-9  # in pu: a source's voltage counts as inside a band if it is no further outside than this


class _Kept(NamedTuple):
    """A cached set of equations, and the tables that are computed from it on first use."""

    equations: Equations
    quantities: Callable[[], Quantities]
    metering: Callable[[], Metering]
    phasors: Callable[[], Phasors]


class FeederCase(Case):
    """The `Case` of an unbalanced grid."""

    grid: Feeder
    problem: UnbalancedProblem

    def __init__(self, grid: Feeder, like: "FeederCase | None", leeway: float) -> None:
        self.grid, self.load_kva, devices = grid, np.array([one.kva for one in grid.loads], np.complex128), grid.devices
        ratings = devices.s_max[devices.in_service & (devices.s_max > 0) & (devices.s_max < np.inf)]
        demand = sum(abs(load.kva) for load in grid.loads if load.in_service)
        self.base_kva = base = base_power(ratings, demand, len(grid.loads), like.base_kva if like else None, leeway)
        self._all_kept: list[_Kept] = like._all_kept if like and like.grid.buses is grid.buses else []
        self._kept = self._find_or_build()
        self.equations = equations = self._kept.equations

        variables, count = equations.idle.variables, len(equations.idle.x)
        self.units = units = gather_units(
            grid, np.concatenate((equations.device_node, variables.of_source)), count + len(devices.ids)
        )
        units.node[units.node < len(variables.origin)] = count - 1  # put dead and switched-off units at a source's node
        refuse_arbitrage(grid.sources, variables.of_source)
        self.source_factors = equations.source_factors(grid)
        fields = equations.fields(self.load_kva, self.source_factors)
        self.problem = self._with_sites(UnbalancedProblem(**fields, **unit_fields(grid, units, base, demand, ratings)))

        held = equations.ports.held
        level = held.levels(np.append(variables.to_volts @ self.problem.no_load[:count], 0j))
        outside = np.unique(
            held.bus[(level < held.band[:, LOW] - BAND_ROUNDING) | (level > held.band[:, HIGH] + BAND_ROUNDING)]
        )
        of_sources = outside_band_warnings([grid.buses[bus].id for bus in outside.tolist()])
        self.warnings = [*grid.warnings, *equations.ports.warnings, *of_sources, *equations.dead_warnings]

    def _find_or_build(self) -> _Kept:
        """Return cached equations that are valid for the grid, or build them. They move to the front of the cache."""
        found = next((one for one in self._all_kept if one.equations.serves(self.grid, self.base_kva)), None)
        if found is None:
            built = Equations(self.grid, self.base_kva)
            tables: list[Any] = [cache(partial(table, built)) for table in (quantities_of, metering, phasors_of)]
            found = _Kept(built, *tables)
        self._all_kept[:] = [found, *(one for one in self._all_kept if one is not found)][:CACHED_EQUATIONS]
        return found

    @staticmethod
    def load_kernels() -> None:
        warm_up(lambda feeder: FeederCase.of(feeder).problem)

    def state(self, point: Solution, load_kva: Complexes | None = None) -> FeederState:
        return FeederState(self, point, self.load_kva if load_kva is None else load_kva)

    def responding_to(self, point: Solution, memory: Memory | None) -> "FeederCase | None":
        grid, equations = self.grid, self.equations
        if not grid.voltage_controls:
            return None
        if unmet_pu(grid, equations.idle.circuit, equations.volts(point)).max() < RESPONDS_PU:
            return None
        p, q = injected(grid, self.units, self.base_kva, point)
        return self.with_settled_generators((p + 1j * q)[: len(grid.devices.ids)], memory)

    def with_settled_generators(self, outputs: Complexes, memory: Memory | None) -> "FeederCase | None":
        """Return the case in which the generators hold their voltages at these outputs, or None if none is found."""

        def flow(load_kva: Complexes) -> Complexes:
            """Return the nodes' voltages at these powers of the loads."""
            trial = self.changed(Change(load_kva=load_kva))
            return trial.equations.volts(trial.power_flow(outputs, memory))

        found = settled_loads(self.grid, self.equations.idle.circuit, self.base_kva, flow)
        return None if found is None else self.changed(Change(load_kva=found))

    def load_shares(self) -> LoadShares:
        return self.equations.load_shares

    def sensing(self, devices: Indices) -> Sensing:
        ports, device = self.equations.ports, self.equations.idle.customers.row - len(self.grid.loads)
        span = np.isin(device, devices).nonzero()[0]
        span = span[device[span].argsort(kind="stable")]
        port, (start, node, by) = ports.port[span], self.problem.ports
        owner, entry = spans(start[port], start[port + 1])
        in_own_pu = by[entry] * (ports.volts[port] / ports.spans.volts[span])[owner]
        return Sensing(device[span], span, Forms(starts(start[port + 1] - start[port]), node[entry], in_own_pu))

    def phasors(self, problem: AnyProblem) -> Phasors:
        return self._kept.phasors()

    def tap_slopes(self, positions: Indices, optimum: Solution) -> Floats:
        return tap_slopes(self, positions, optimum)

    def current_prices(self, optimum: Solution) -> Complexes:
        """Return a price for each node and the earth. A current I that is drawn there costs Re(price · I) / 1000."""
        count = len(self.equations.idle.x)
        multipliers = optimum.node_price[:count] @ (1, 1j) * self.problem.weight[:count]
        return np.append(self.equations.idle.variables.to_volts.conj() @ multipliers, 0j)

    def node_name(self, node: int) -> Name | None:
        count, origin = len(self.equations.idle.x), self.equations.idle.variables.origin
        if node >= count:
            return self.unit_name(node - count) if node - count < len(self.grid.devices.ids) else None
        return conductor_name(self.equations, self.quantities, origin.item(node)) if node < len(origin) else None

    def energised_buses(self) -> Flags:
        return self.equations.live_buses

    def _costs_at_banks(self, optimum: Solution) -> Complexes:
        circuit, volts, prices = (
            self.equations.idle.circuit,
            self.equations.volts(optimum),
            self.current_prices(optimum),
        )
        costs = []
        for bank in self.grid.banks:
            near, far = (
                circuit.node_of(np.array(end.bus), np.array(end.nodes)) for end in self.grid.lines[bank.row].ends
            )
            costs.append((prices[near] - prices[far]) @ (volts[near] - volts[far]) / 1e3)
        return np.array(costs)

    def _quantities(self) -> Quantities:
        return self._kept.quantities()

    def _metering(self) -> Metering:
        return self._kept.metering()
