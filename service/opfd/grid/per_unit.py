"""The grid model to the solver's per-unit problem."""

from dataclasses import dataclass

import numpy as np

from opfd.arrays import Complexes, Flags, Floats
from opfd.grid.held_voltages import bus_bands, dead_island_warnings, reference_angles
from opfd.grid.kernels.nodes import at_nodes
from opfd.grid.kernels.sections import admittances
from opfd.grid.network import Network
from opfd.grid.topology import DEAD, Topology
from opfd.grid.unit_scales import LEEWAY, base_power, unit_fields
from opfd.grid.units import Units, gather_units
from opfd.schemas.result import Notice
from opfd.solver.problem import FROM, HIGH, LOW, Problem

CARRYING_ANGLE = 0.3  # a branch without a limit counts as carrying the power that this many radians drive


@dataclass(frozen=True, slots=True)
class PerUnit:
    """The problem, and what is needed to read its solution in the grid's own terms."""

    problem: Problem
    base_kva: float
    topology: Topology
    units: Units
    bus_band: Floats  # (buses, 2) as enforced
    admittance: Complexes  # (branches, 4) in kVA; a fused branch has only its shunts
    warnings: list[Notice]


def to_per_unit(network: Network, topology: Topology, base_kva: float | None = None, leeway: float = LEEWAY) -> PerUnit:
    """Keeps `base_kva` if it still suits the grid. Raises InputError where sources contradict each other."""
    buses, branches, solved = network.buses, network.branches, topology.solved
    units = gather_units(
        network, topology.node[np.concatenate((network.devices.bus, network.sources.bus))], topology.node_count
    )
    demand = float(abs(buses.load).sum())
    ratings = _ratings(network, units, demand)
    base = base_power(ratings, demand, len(buses.load), base_kva, leeway)
    most_flow = max(demand + float(ratings.sum()), base)
    admittance = admittances(
        branches.impedance, branches.shunt, branches.ratio, branches.limit, topology.fused, most_flow
    )
    bus_band, warnings = bus_bands(network, topology)
    band, load, shunt = at_nodes(topology.node, topology.node_count, bus_band, buses.load, buses.shunt, base)
    if len(topology.looped):
        _add_loops(network, topology, admittance, base, band, shunt)
    problem = Problem(
        band=band,
        reference_angle=reference_angles(network, topology, bus_band),
        load=load,
        shunt=shunt,
        ends=topology.ends,
        admittance=admittance.take(solved, axis=0) * (1 / base),
        ratio=branches.ratio[solved],
        flow_limit=branches.limit.take(solved, axis=0) / base,
        angle_limit=branches.angle_limit.take(solved, axis=0),
        limits_current=bool(network.limits_current),
        regulates=_regulating(network, units),
        **unit_fields(network, units, base, demand, ratings),
    )
    if units.links:
        problem = _with_links(problem, units)
    dead = buses.ids_of((topology.node == DEAD).nonzero()[0].tolist())
    warnings = [*network.warnings, *warnings, *dead_island_warnings(dead)]
    return PerUnit(problem, base, topology, units, bus_band, admittance, warnings)


def _with_links(problem: Problem, units: Units) -> Problem:
    """A node that only a link reaches has nothing to solve for but its balance."""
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
    """The sizes of the devices that have one.

    A range without a rating may be a stand-in for no limit. Such ranges share what the grid could take: its load,
    and what devices and sources can draw through their buses' branches.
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
    """The devices that their file gives a voltage to hold."""
    regulates = np.zeros(len(units.node), np.bool_)
    if network.details is not None:
        regulates[: len(network.devices.ids)] = [name in network.details.set_voltage for name in network.devices.ids]
    return regulates & units.live


def _add_loops(
    network: Network, topology: Topology, admittance: Complexes, base: float, band: Floats, shunt: Complexes
) -> None:
    """A branch from a node to itself is a shunt. Its flow goes with the voltage, so its limit is one on that."""
    looped = topology.looped
    node, per_end = topology.node[network.branches.ends[looped, FROM]], admittance[looped].reshape(-1, 2, 2).sum(axis=2)
    np.add.at(shunt, node, per_end.sum(axis=1) / base)
    highest = (network.branches.limit[looped] / abs(per_end)).min(axis=1) ** (1 if network.limits_current else 0.5)
    free = band[node, LOW] != band[node, HIGH]
    np.minimum.at(band[:, HIGH], node[free], highest[free])
