"""The machines that hold a voltage or take the balance while a balanced grid is operated, as in a plain power flow."""

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.balanced.kernels.nodes import SAME
from opfd.grid.balanced.network import Network
from opfd.grid.balanced.topology import Topology
from opfd.grid.solver_units import DEAD
from opfd.solver.problem import HIGH, LOW, P, Problem, Q


def hold_set_voltages(network: Network, topology: Topology, band: Floats) -> None:
    """Narrow the band of each node at which a machine or a source regulates to its set voltage, in place.

    Only one node of a site is held, or no power could flow within the site. A reference bus comes first. A band of
    zero width that nothing holds is merely a limit, so it is widened.
    """
    is_limit = band[:, LOW] == band[:, HIGH]
    is_limit[topology.node[(network.buses.v_held > 0) & (topology.node != DEAD)]] = False
    band[is_limit] += (-SAME, SAME)

    voltages = np.full(len(topology.node), np.nan)
    for rows in (network.devices, network.sources):
        if rows.vm_set is not None:
            regulates = rows.in_service & ~np.isnan(rows.vm_set)
            voltages[rows.bus[regulates]] = rows.vm_set[regulates]
    is_held = np.isin(topology.site, topology.site[network.buses.v_held > 0])
    buses = np.flatnonzero(~np.isnan(voltages) & ~is_held & (topology.node != DEAD))
    buses = buses[np.argsort(~np.isin(buses, network.reference_bus), kind="stable")]
    buses = buses[np.unique(topology.site[buses], return_index=True)[1]]
    band[topology.node[buses]] = voltages[buses, None]


def balancing_machines(vm_set: Floats, live: Flags, problem: Problem) -> Flags:
    """Mark the P and the Q that the power flow decides, for each device.

    At a held node without a source, the machines that regulate supply the reactive power. If that node is a reference,
    the first of them also takes the balance of active power.
    """
    node, marked = problem.unit_node[: len(vm_set)], np.zeros((len(vm_set), 2), np.bool_)
    is_held = problem.band[node, LOW] == problem.band[node, HIGH]
    marked[:, Q] = live & ~np.isnan(vm_set) & is_held & ~np.isin(node, problem.unit_node[problem.is_source])
    slack = np.flatnonzero(marked[:, Q] & ~np.isnan(problem.reference_angle[node]))
    marked[slack[np.unique(node[slack], return_index=True)[1]], P] = True
    return marked


def shared_by_range(q: Floats, q_range: Floats, node: Indices) -> Floats:
    """Share each node's reactive power so that its machines are equally far through their ranges, as MATPOWER does.

    A missing limit is replaced by the sum of the magnitudes of the node's reactive power and of its finite limits.
    """

    def at_node(values: Floats) -> Floats:
        return np.asarray(np.bincount(node, values)[node], float)

    total, count = at_node(q), at_node(np.ones(len(q)))
    far = abs(total) + at_node(np.where(np.isfinite(q_range), abs(q_range), 0.0).sum(axis=1))
    low, high = q_range.T.clip(-far, far)
    width = at_node(high - low)
    share = np.divide(high - low, width, out=1 / count, where=width > 0)
    shared: Floats = np.where(count > 1, low + share * (total - at_node(low)), q)
    return shared
