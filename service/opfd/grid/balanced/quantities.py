"""The quantities of a balanced grid: each bus's voltage, the flow at each end of each branch, and limited angles."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from opfd.arrays import Complexes, Floats, Indices, filled
from opfd.grid.balanced.kernels.flows import AMPERES, flows
from opfd.grid.balanced.network import Network
from opfd.grid.balanced.topology import Topology
from opfd.grid.metering import Metering
from opfd.grid.quantities import ANGLE, APPARENT_POWER, BUSES, CURRENT, LINES, NONE, VOLTAGE, Quantities
from opfd.grid.solver_units import DEAD
from opfd.solver.limits import limit_entries
from opfd.solver.problem import FROM, HIGH, LOW, TO, Problem, Solution

if TYPE_CHECKING:
    from opfd.grid.balanced.case import NetworkCase

RADIAN = float(np.degrees(1.0))


class Rows(NamedTuple):
    """The columns of `Quantities` that depend on the topology alone."""

    ids: list[str]
    table: Indices
    kind: Indices
    element: Indices
    end: Indices
    conductors: Indices
    island: Indices
    entries: Indices


def lay_out_rows(network: Network, topology: Topology, problem: Problem) -> Rows:
    """Build the columns that depend on the topology alone. An inner point is named after a branch that ends there."""
    branches, named, n, angled = network.branches, len(network.buses.ids), len(topology.node), angled_branches(network)
    m, limits = len(branches.ids), limit_entries(problem)
    element = np.concatenate((np.arange(n), named + np.arange(2 * m) // 2, named + angled))
    end, entries = np.zeros(len(element), np.int64), np.full((len(element), 2), NONE)
    end[n + 1 : n + 2 * m : 2] = 1
    if n > named:
        inner, first = np.unique(branches.ends, return_index=True)
        element[inner[inner >= named]] = named + first[inner >= named] // 2
    island = np.where(topology.node == DEAD, NONE, topology.island)
    of_branch = np.where(topology.energised & ~topology.fused, island[branches.ends[:, FROM]], NONE)
    entries[:n] = np.where(topology.node[:, None] == DEAD, NONE, limits.band[topology.node])
    entries[n : n + 2 * m, HIGH].reshape(m, 2)[topology.solved] = limits.flow
    entries[n + 2 * m :][np.isin(angled, topology.solved)] = limits.angle[np.isin(topology.solved, angled)]
    return Rows(
        network.buses.ids + branches.ids,
        np.concatenate((np.full(named, BUSES), LINES + branches.is_transformer)),
        np.repeat((VOLTAGE, CURRENT if network.limits_current else APPARENT_POWER, ANGLE), (n, 2 * m, len(angled))),
        element,
        end,
        np.full((len(element), 2), NONE),
        np.concatenate((island, of_branch.repeat(2), of_branch[angled])),
        entries,
    )


def fill_in(rows: Rows, case: "NetworkCase") -> Quantities:
    """Return the complete table, with the columns that depend on the case's limits added to `rows`."""
    network, count, n = case.grid, len(rows.kind), len(case.bus_band)
    branches, unit = network.branches, flow_unit(network)
    of_flows, of_angles = slice(n, n + unit.size), slice(n + unit.size, None)
    bounds, (scale, per_unit), rating = np.full((count, 2), -np.inf), np.ones((2, count)), filled(count, np.inf)
    bounds[:n] = np.where(case.bus_band > 0, case.bus_band, -np.inf)
    bounds[of_flows, HIGH] = scale[of_flows] = (branches.limit * unit).ravel()
    rating[of_flows], per_unit[of_flows] = (branches.rating * unit).ravel(), 1 / (unit.ravel() * case.base_kva)
    if count > of_flows.stop:
        bounds[of_angles] = branches.angle_limit[angled_branches(network)] * RADIAN
        scale[of_angles], per_unit[of_angles] = RADIAN, 1 / RADIAN
    evaluate = partial(_evaluate, network, case.topology, case.admittance)
    return Quantities(*rows, bounds, scale, rating, per_unit, evaluate)


def flow_unit(network: Network) -> Floats:
    """Return the factor from `Branches.limit` to the result's unit, A or kVA, at each end of each branch."""
    ends = network.branches.ends
    return AMPERES / network.buses.vn_kv[ends] if network.limits_current else np.ones(ends.shape)


def per_bus(values: Floats, topology: Topology) -> Floats:
    """Turn a row for each node into a row for each bus, with NaN at dead buses."""
    node, values = topology.node, values[: topology.node_count]
    if len(values) == len(node):
        return values
    spread = values.take(node, axis=0)
    spread[node == DEAD] = np.nan
    return spread


def bus_voltages(topology: Topology, point: Solution) -> tuple[Floats, Floats]:
    """Return each bus's magnitude, and its angle in degrees between −180 and 180."""
    vm, va = per_bus(point.variables, topology).T
    va_deg = np.degrees(va)
    return vm.copy(), va_deg - 360 * np.rint(va_deg / 360)


def values_at(network: Network, vm: Floats, va_deg: Floats, flow: Floats) -> Floats:
    """Return these voltages and flows in the order of the quantities. `flow` is in the units of `Branches.limit`."""
    angles = va_deg[network.branches.ends[angled_branches(network)]]
    apart = (angles[:, FROM] - angles[:, TO] + 180) % 360 - 180
    return np.concatenate((vm, (flow * flow_unit(network)).ravel(), apart))


def _evaluate(network: Network, topology: Topology, admittance: Complexes, point: Solution) -> Floats:
    (vm, va_deg), buses, branches = bus_voltages(topology, point), network.buses, network.branches
    power, current, _ = flows(vm, va_deg, buses.load, buses.shunt, branches.ends, branches.in_service, admittance)
    current[np.isnan(vm[branches.ends]) & topology.energised[:, None]] = np.nan
    return values_at(network, vm, va_deg, current if network.limits_current else abs(power) + 0 * current)


def angled_branches(network: Network) -> Indices:
    """Return the branches in service that have a limit on their angle."""
    limit = network.branches.angle_limit
    return (((limit[:, LOW] > -np.inf) | (limit[:, HIGH] < np.inf)) & network.branches.in_service).nonzero()[0]


def metering(network: Network, topology: Topology) -> Metering:
    """Return the network's meter data. Voltage errors build up along the branches, and each bus takes its node's."""
    buses, branches, named = network.buses, network.branches, len(network.buses.ids)
    weights = np.zeros((len(topology.node), 2))
    weights[:named, 0] = 1.0
    return Metering(
        phases=1,
        band=np.column_stack((buses.v_min, buses.v_max))[:named],
        rating=branches.rating * flow_unit(network),
        branch_buses=branches.ends,
        node_count=topology.node_count,
        ends=topology.ends,
        impedance=abs(branches.impedance[topology.solved, FROM]),
        sources=topology.node[network.reference_bus],
        nodes=topology.node.repeat(2).reshape(-1, 2),
        weights=weights,
    )
