"""A balanced grid that is ready to solve."""

from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.grid.balanced import quantities
from opfd.grid.balanced.held_voltages import bus_bands, reference_angles
from opfd.grid.balanced.kernels.nodes import at_nodes
from opfd.grid.balanced.kernels.sections import admittances
from opfd.grid.balanced.machines import balancing_machines, hold_set_voltages, shared_by_range
from opfd.grid.balanced.network import Network
from opfd.grid.balanced.phasors import phasors_of
from opfd.grid.balanced.state import NetworkState
from opfd.grid.balanced.tap_slopes import tap_slopes
from opfd.grid.balanced.topology import Topology, find_topology
from opfd.grid.base_power import base_power, unit_fields
from opfd.grid.case import Case, LoadShares
from opfd.grid.curves import Sensing
from opfd.grid.metering import Metering
from opfd.grid.phasors import Phasors
from opfd.grid.quantities import Name, Quantities
from opfd.grid.solver_units import DEAD, Units, gather_units
from opfd.grid.supply import dead_island_warnings
from opfd.solver.problem import FROM, HIGH, LOW, MAGNITUDE, AnyProblem, Problem, Q, Solution
from opfd.solver.sparse_rows import single

CARRYING_ANGLE = 0.3  # in radians: a branch counts as able to carry at most the power that this angle drives


class NetworkCase(Case):
    """The `Case` of a balanced grid."""

    grid: Network
    problem: Problem
    topology: Topology
    bus_band: Floats  # (buses, 2) the voltage bands that are enforced
    admittance: Complexes  # (branches, 4) in kVA; a fused branch has only its shunts

    def __init__(self, grid: Network, like: "NetworkCase | None", leeway: float) -> None:
        buses, branches = grid.buses, grid.branches
        self.grid, self.topology = grid, (topology := find_topology(grid, like.topology if like else None))
        node, solved = topology.node, topology.solved
        self.units = units = gather_units(
            grid, node[np.concatenate((grid.devices.bus, grid.sources.bus))], topology.node_count
        )
        demand = float(abs(buses.load).sum())
        ratings = _ratings(grid, units, demand)
        self.base_kva = base = base_power(ratings, demand, len(buses.load), like.base_kva if like else None, leeway)
        most_flow = max(demand + float(ratings.sum()), base)
        self.admittance = admittances(
            branches.impedance, branches.shunt, branches.ratio, branches.limit, topology.fused, most_flow
        )
        self.bus_band, warnings = bus_bands(grid, topology)
        band, load, shunt = at_nodes(node, topology.node_count, self.bus_band, buses.load, buses.shunt, base)
        if len(topology.looped):
            _add_loops(grid, topology, self.admittance, base, band, shunt)
        if grid.is_operated:
            hold_set_voltages(grid, topology, band)

        problem = Problem(
            band=band,
            reference_angle=reference_angles(grid, topology, self.bus_band),
            load=load,
            shunt=shunt,
            ends=topology.ends,
            admittance=self.admittance.take(solved, axis=0) * (1 / base),
            ratio=branches.ratio[solved],
            flow_limit=branches.limit.take(solved, axis=0) / base,
            angle_limit=branches.angle_limit.take(solved, axis=0),
            limits_current=bool(grid.limits_current),
            regulates=_regulating(grid, units),
            **unit_fields(grid, units, base, demand, ratings),
        )
        self.problem = self._with_sites(_with_links(problem, units) if units.links else problem)
        self.warnings = [*grid.warnings, *warnings, *dead_island_warnings(buses.ids_of((node == DEAD).nonzero()[0]))]
        self._rows: Callable[[], quantities.Rows]
        is_alike = like and like.topology is topology and len(like.problem.band) == len(self.problem.band)
        if like and is_alike and like.grid.branches.ids is branches.ids:
            self._rows = like._rows
        else:
            self._rows = cache(partial(quantities.lay_out_rows, grid, topology, self.problem))

    @cached_property
    def balancing(self) -> Flags:
        marked, vm_set = super().balancing, self.grid.devices.vm_set
        if self.grid.is_operated and vm_set is not None:
            marked[: len(vm_set)] = balancing_machines(vm_set, self.units.live[: len(vm_set)], self.problem)
        return marked

    def shared_out(self, point: Solution) -> Solution:
        devices = self.grid.devices
        if not len(rows := np.flatnonzero(self.balancing[: len(devices.ids), Q])):
            return point
        power = point.power.copy()
        power[rows, Q] = shared_by_range(power[rows, Q], devices.q_range[rows] / self.base_kva, self.units.node[rows])
        return point._replace(power=power)

    def state(self, point: Solution, load_kva: Complexes | None = None) -> NetworkState:
        loads, buses = self.grid.loads, self.grid.buses
        load = buses.load if load_kva is None else loads._replace(power=load_kva).by_bus(len(buses.load))
        return NetworkState(self, point, load)

    def load_shares(self) -> LoadShares:
        node = self.topology.node[self.grid.loads.bus]
        rows = (self.grid.loads.in_service & (node != DEAD)).nonzero()[0]
        return LoadShares(node[rows], rows, np.ones(len(rows)))

    def sensing(self, devices: Indices) -> Sensing:
        bus = self.grid.devices.bus[devices]
        return Sensing(devices, bus, single(self.topology.node[bus]))

    def phasors(self, problem: AnyProblem) -> Phasors:
        admittance, solved = self.admittance.copy(), self.topology.solved
        admittance[solved] = problem.admittance * self.base_kva
        return phasors_of(self.grid, self.topology, self.islands, admittance)

    def tap_slopes(self, positions: Indices, optimum: Solution) -> Floats:
        return tap_slopes(self, positions, optimum)

    def node_name(self, node: int) -> Name | None:
        is_real = node < self.topology.node_count
        return self.quantities.name(int((self.topology.node == node).argmax())) if is_real else None

    def energised_buses(self) -> Flags:
        energised: Flags = self.topology.node != DEAD
        return energised

    def _costs_at_banks(self, optimum: Solution) -> Complexes:
        nodes = self.topology.node[[bank.row for bank in self.grid.banks]]
        return np.where(
            nodes == DEAD, 0j, optimum.variables[nodes, MAGNITUDE] ** 2 * (optimum.node_price[nodes] @ (1, 1j))
        )

    def _quantities(self) -> Quantities:
        return quantities.fill_in(self._rows(), self)

    def _metering(self) -> Metering:
        return quantities.metering(self.grid, self.topology)


def _with_links(problem: Problem, units: Units) -> Problem:
    """Add the units' links to the problem. A node that only a link reaches gets a fixed voltage and angle."""
    more = (0, units.node_count - len(problem.band))
    return problem._replace(
        band=np.pad(problem.band, (more, (0, 0)), constant_values=1.0),
        reference_angle=np.pad(problem.reference_angle, more),
        load=np.pad(problem.load, more),
        shunt=np.pad(problem.shunt, more),
        link_unit=np.array([link.unit for link in units.links], np.int64),
        link_node=np.array([link.node for link in units.links], np.int64),
        link_factor=np.array([(link.by_p, link.by_q, 0.0) for link in units.links], np.float64),
    )


def _ratings(network: Network, units: Units, demand: float) -> Floats:
    """Return the size in kVA of each device that has one, for choosing the base power.

    A device without a rating counts by its range of P, but a very wide range may only stand for "no limit". Such ranges
    together count for no more than the grid could take: its load, plus what the devices and sources can draw through
    the branches at their buses.
    """
    count = len(network.devices.ids)
    ratings = units.s_max[:count]
    if not np.count_nonzero(ratings == np.inf):
        return ratings
    branches = network.branches
    each = np.minimum(branches.limit[:, FROM], CARRYING_ANGLE / abs(branches.impedance[:, FROM]))
    each = np.where(branches.in_service & (each < np.inf), each, 0.0)
    carried = np.bincount(branches.ends.ravel(), each.repeat(2), len(network.buses.load))[units.bus]
    carried = np.where(carried > 0, carried, np.inf)
    drawn = np.minimum(-units.p_range[:, LOW], carried).clip(min=0)
    taken = np.maximum(demand, np.minimum(demand + drawn.sum(), carried[:count]))
    reach = abs(units.p_range[:count]).max(axis=1)
    is_endless = (ratings == np.inf) & (reach > taken)
    reach = np.where(is_endless, taken / max(np.count_nonzero(is_endless), 1), reach)
    ratings = np.where(ratings < np.inf, ratings, reach)
    return ratings[(ratings > 0) & (ratings < np.inf)]


def _regulating(network: Network, units: Units) -> Flags:
    """Mark the devices for which the input gives a voltage setpoint."""
    regulates = np.zeros(len(units.node), np.bool_)
    if network.details is not None:
        regulates[: len(network.devices.ids)] = [name in network.details.set_voltage for name in network.devices.ids]
    return regulates & units.live


def _add_loops(
    network: Network, topology: Topology, admittance: Complexes, base: float, band: Floats, shunt: Complexes
) -> None:
    """Turn each branch from a node to itself into a shunt, and its flow limit into a limit on the voltage."""
    looped = topology.looped
    node, per_end = topology.node[network.branches.ends[looped, FROM]], admittance[looped].reshape(-1, 2, 2).sum(axis=2)
    np.add.at(shunt, node, per_end.sum(axis=1) / base)
    highest = (network.branches.limit[looped] / abs(per_end)).min(axis=1) ** (1 if network.limits_current else 0.5)
    free = band[node, LOW] != band[node, HIGH]
    np.minimum.at(band[:, HIGH], node[free], highest[free])
