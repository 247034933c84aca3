"""The grid model to the solver's per-unit problem."""

from dataclasses import dataclass

import numpy as np

from opfd.grid import held
from opfd.grid.network import Complexes, Floats, Indices, Network
from opfd.grid.topology import DEAD, Topology
from opfd.grid.units import Units, gather_cuts, gather_units
from opfd.schemas.result import Notice
from opfd.solver.problem import FROM, FROM_FROM, FROM_TO, TO, TO_FROM, TO_TO, Problem

LEAST_DROP = 1e-8
"""A branch that drops less than this many pu at the most it can carry is given that drop. Below it, the rounding
of the voltages would swamp the flow that is computed from their difference."""

LEAST_BASE = 1e-3  # of the total load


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


def to_per_unit(network: Network, topology: Topology, base_kva: float | None = None) -> PerUnit:
    """Raises InputError where sources contradict each other."""
    buses, branches, solved = network.buses, network.branches, topology.solved
    units = gather_units(network, topology)
    demand = float(abs(buses.load).sum())
    ratings = _ratings(units, len(network.devices.ids), demand)
    supply = float(ratings.sum())
    base = base_kva or max(supply / len(ratings) if supply else demand / len(buses.load), LEAST_BASE * demand) or 1.0

    admittance = _admittances(network, topology, max(demand + supply, base))
    shunt = _per_node(buses.shunt, topology.node, topology.node_count)
    if len(topology.looped):
        at = topology.node[branches.ends[topology.looped, FROM]]
        shunt = shunt + _per_node(admittance[topology.looped].sum(axis=1), at, topology.node_count, True)
    bus_band, warnings = held.bus_bands(network, topology)
    cut_start, cuts = gather_cuts(network, units)
    cuts[:, 2] /= base
    cost_scale = base ** np.arange(-1.0, units.p_cost.shape[1] - 1)
    problem = Problem(
        band=held.node_bands(bus_band, topology),
        reference_angle=held.reference_angles(network, topology),
        load=_per_node(buses.load, topology.node, topology.node_count) * (1 / base),
        shunt=shunt * (1 / base),
        ends=topology.ends,
        admittance=admittance.take(solved, axis=0) * (1 / base),
        ratio=branches.ratio[solved],
        flow_limit=branches.limit.take(solved, axis=0) / base,
        angle_limit=branches.angle_limit.take(solved, axis=0),
        limits_current=bool(network.limits_current),
        unit_node=units.node,
        is_source=units.live & (units.owner >= len(network.devices.ids)),
        p_range=units.p_range / base,
        q_range=units.q_range / base,
        s_max=units.s_max / base,
        p_cost=units.p_cost * cost_scale,
        q_cost=units.q_cost * cost_scale,
        fair=units.fair,
        cut_start=cut_start,
        cuts=cuts,
    )
    warnings = [*network.warnings, *warnings, *held.dead_island_warnings(network, topology)]
    return PerUnit(problem, base, topology, units, bus_band, admittance, warnings)


def _ratings(units: Units, device_count: int, demand: float) -> Floats:
    """The sizes of the devices that have one. A range without a rating counts for no more than all the load."""
    ratings = units.s_max[:device_count]
    if not np.isfinite(ratings).all():
        reach = np.minimum(abs(units.p_range[:device_count]).max(axis=1), demand)
        ratings = np.where(ratings < np.inf, ratings, reach)
        ratings = ratings[ratings > 0]
    return ratings


def _per_node(values: Complexes, node: Indices, count: int, scattered: bool = False) -> Complexes:
    if len(values) == count and not scattered:
        return values
    total = np.zeros(count + 1, np.complex128)  # dead buses land on the extra row
    np.add.at(total, node, values)
    return total[:DEAD]


def _admittances(network: Network, topology: Topology, most_flow: float) -> Complexes:
    branches = network.branches
    impedance, ratio = branches.impedance, branches.ratio
    least = LEAST_DROP / np.minimum(branches.limit[:, FROM], most_flow)
    size = abs(impedance[:, FROM])
    tiny = (size < least).nonzero()[0]
    if len(tiny):
        impedance = impedance.copy()
        impedance[tiny] = (least[tiny] * np.exp(1j * np.angle(impedance[tiny, FROM])))[:, None]
        impedance[tiny[size[tiny] == 0]] *= 1j  # an ideal connection loses nothing
        impedance[topology.fused] = np.inf
    series = 1 / impedance
    own = series + branches.shunt
    admittance = np.empty((len(ratio), 4), np.complex128)
    inverse = 1 / ratio
    turned = inverse.conj()
    admittance[:, FROM_FROM] = own[:, FROM] * (inverse * turned)
    admittance[:, FROM_TO] = -series[:, FROM] * turned
    admittance[:, TO_FROM] = -series[:, TO] * inverse
    admittance[:, TO_TO] = own[:, TO]
    return admittance
