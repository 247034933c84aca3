"""Finds which buses form one electrical node, and which nodes a source reaches."""

from dataclasses import dataclass

import numpy as np

from opfd.arrays import Flags, Indices
from opfd.grid.balanced.network import Network
from opfd.grid.solver_units import DEAD
from opfd.solver.graph import components
from opfd.solver.problem import FROM, TO


@dataclass(frozen=True, slots=True)
class Topology:
    """The nodes and islands of a balanced grid, and the part that each branch plays in the problem."""

    # The inputs from which the other fields follow, to tell whether they are still valid.
    wiring: tuple[bytes | int, ...]
    node_count: int
    node: Indices  # per bus: its node, or DEAD
    island: Indices  # per bus, dead ones included
    site: Indices  # per bus: equal for buses joined by switches and zero impedances, with or without a limit
    energised: Flags  # per branch: in service, in an island with a source
    fused: Flags  # per branch: energised, and equivalent to a closed switch
    solved: Indices  # the energised branches between two nodes, which are the problem's branches
    looped: Indices  # the energised branches from a node to itself, which act as shunts
    ends: Indices  # the nodes of the solved branches


def find_topology(network: Network, known: Topology | None = None) -> Topology:
    """Find the nodes and islands of a network, or return `known` if that is still valid.

    A zero impedance with a flow limit stays a branch, of negligible impedance, so that the limit holds.
    """
    branches, bus_count = network.branches, len(network.buses.v_min)
    ideal = branches.in_service & (branches.impedance[:, FROM] == 0)
    fused = ideal
    if np.count_nonzero(ideal):
        ideal &= branches.ratio == 1
        fused = ideal & np.isinf(branches.limit).all(axis=1) & np.isinf(branches.angle_limit).all(axis=1)
    parts = (branches.ends, branches.in_service, ideal, fused, network.couplings, network.reference_bus)
    wiring = (bus_count, *(part.tobytes() for part in parts))
    if known is not None and known.wiring == wiring:
        return known

    def joined_by(selected: Flags) -> Indices:
        return components(bus_count, np.concatenate((network.couplings, branches.ends.compress(selected, axis=0))))

    node, island = joined_by(fused), joined_by(branches.in_service)
    site = node if fused is ideal else joined_by(ideal)
    fed = np.zeros(bus_count, np.bool_)
    fed[island[network.reference_bus]] = True
    fed = fed[island]
    if np.count_nonzero(fed) < bus_count:
        live = np.unique(node[fed], return_inverse=True)[1]
        node = np.full(bus_count, DEAD)
        node[fed] = live

    ends = node[branches.ends]
    energised = branches.in_service & (ends[:, FROM] != DEAD)
    apart = ends[:, FROM] != ends[:, TO]
    solved = (energised & apart).nonzero()[0]
    return Topology(
        wiring=wiring,
        node_count=int(node.max()) + 1,
        node=node,
        island=island,
        site=site,
        energised=energised,
        fused=fused & energised,
        solved=solved,
        looped=(energised & ~apart).nonzero()[0],
        ends=ends.take(solved, axis=0),
    )
