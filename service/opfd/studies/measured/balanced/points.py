"""The points of a Network: the buses, then the two ends of each branch."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.grid.network import Network
from opfd.grid.per_unit import PerUnit, to_per_unit
from opfd.grid.topology import DEAD, Topology, find_topology
from opfd.solver.answer import Memory
from opfd.solver.driver import recall
from opfd.solver.flows import flow_at
from opfd.studies.measured.points import CURRENTS, MOST_CURRENT_ERROR, MOST_VOLTAGE_ERROR, VOLTAGE, Name

_MOST_HALVINGS = 16


@dataclass(eq=False)
class NetworkPoints:
    """As studies.measured.points.Points."""

    network: Network
    topology: Topology

    @property
    def bus_count(self) -> int:
        return len(self.network.buses.ids)

    @cached_property
    def amperes(self) -> Floats:
        """(branches, 2) per kVA at 1 pu."""
        return 3**-0.5 / self.network.buses.vn_kv[self.network.branches.ends]

    @cached_property
    def most_error(self) -> Floats:
        return self._joined(MOST_VOLTAGE_ERROR, MOST_CURRENT_ERROR * self.network.branches.rating * self.amperes)

    @cached_property
    def easiest(self) -> Floats:
        buses = self.network.buses
        return self._joined((buses.v_min + buses.v_max)[: self.bus_count] / 2, 0.0)

    @cached_property
    def modelled(self) -> Flags:
        topology = self.topology
        branches = (topology.energised & ~topology.fused).repeat(2)
        return np.concatenate((topology.node[: self.bus_count] != DEAD, branches))

    def measured(self, metered: Mapping[str, Floats]) -> Floats:
        is_transformer = self.network.branches.is_transformer
        current = np.full((len(is_transformer), 2), np.nan)
        for table, rows in (("lines", ~is_transformer), ("transformers", is_transformer)):
            for end, field in enumerate(CURRENTS[table]):
                if field in metered:
                    current[rows, end] = abs(metered[field])
        return self._joined(metered.get(VOLTAGE, np.nan), current)

    def flow(self, outputs: Complexes, memory: Memory | None) -> Floats:
        network, topology = self.network, self.topology
        load = network.buses.load.copy()
        np.subtract.at(load, network.devices.bus, outputs)
        buses = replace(network.buses, load=load, v_min=np.zeros(len(load)), v_max=np.full(len(load), np.inf))
        devices = replace(network.devices, in_service=np.zeros(len(outputs), np.bool_))
        voltage, admittance = _by_islands(replace(network, buses=buses, devices=devices), topology, memory)
        current = abs(np.einsum("kij,kj->ki", admittance.reshape(-1, 2, 2), voltage[network.branches.ends]))
        current = np.where(topology.energised[:, None], current * self.amperes, 0.0)
        return self._joined(np.abs(voltage[: self.bus_count]), current)

    def names(self, points: Indices) -> list[Name]:
        buses, branches, count = self.network.buses.ids, self.network.branches, self.bus_count

        def of_branch(row: int, end: int) -> Name:
            table = "transformers" if branches.is_transformer[row] else "lines"
            return Name(table, branches.ids[row], CURRENTS[table][end], "A")

        return [
            Name("buses", buses[point], VOLTAGE, "pu") if point < count else of_branch(*divmod(point - count, 2))
            for point in points.tolist()
        ]

    def _joined(self, of_buses: Floats | float, of_ends: Floats | float) -> Floats:
        values = np.empty(self.bus_count + self.network.branches.ends.size)
        values[: self.bus_count], values[self.bus_count :].reshape(-1, 2)[:] = of_buses, of_ends
        return values


def _by_islands(network: Network, topology: Topology, memory: Memory | None) -> tuple[Complexes, Complexes]:
    """The buses' voltages and the branches' admittances. Islands that have no power flow together are halved."""
    grid = to_per_unit(network, topology)
    voltage, island = _voltages(grid, memory), topology.island[network.reference_bus]
    failed = [np.unique(island)] if np.isnan(voltage).any() else []
    for group in islice(failed, _MOST_HALVINGS):  # it grows meanwhile
        for half in np.array_split(group, 2) if len(group) > 1 else ():
            fed = np.isin(island, half)
            part = replace(
                network, reference_bus=network.reference_bus[fed], reference_angle=network.reference_angle[fed]
            )
            found, inside = _voltages(to_per_unit(part, find_topology(part)), None), np.isin(topology.island, half)
            voltage[inside] = found[inside]
            failed += [half] if np.isnan(found).any() else []
    return voltage, grid.admittance


def _voltages(grid: PerUnit, memory: Memory | None) -> Complexes:
    """0 where a bus is dead, and NaN for all others if there is no power flow."""
    problem, node = grid.problem, grid.topology.node
    pattern = recall(problem, memory)[0]
    flow = None if pattern is None else flow_at(problem, pattern, np.zeros((len(problem.unit_node), 2)))
    found = (flow.solution.vm * np.exp(1j * flow.solution.va))[node] if flow and flow.balanced else np.nan
    return np.where(node == DEAD, 0j, found)
