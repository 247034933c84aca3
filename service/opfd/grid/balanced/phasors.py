"""The voltages and currents of a balanced grid, as linear forms of the nodes' voltages."""

import numpy as np

from opfd.arrays import Complexes, Indices
from opfd.grid.balanced.network import Network
from opfd.grid.balanced.quantities import angled_branches, flow_unit
from opfd.grid.balanced.topology import Topology
from opfd.grid.phasors import Phasors, SourcePhases
from opfd.grid.quantities import NONE
from opfd.solver.estimation.probes import ONE
from opfd.solver.problem import FROM, TO, Forms
from opfd.solver.sparse_rows import starts


def phasors_of(network: Network, topology: Topology, island: Indices, admittance: Complexes) -> Phasors:
    """Build the forms. `island` is that of each quantity, and `admittance` that of each branch, in kVA."""
    ends, unit, node = network.branches.ends, flow_unit(network).ravel(), topology.node
    angled = ends[angled_branches(network)]
    lengths = np.repeat((1, 2, 1), (len(node), len(unit), len(angled)))
    nodes = np.concatenate((node, node[ends].repeat(2, axis=0).ravel(), node[angled[:, FROM]]))
    by = np.concatenate((np.ones(len(node)), admittance.ravel() * unit.repeat(2), np.ones(len(angled))))
    is_kept = (island != NONE).repeat(lengths)
    bus = np.concatenate((np.arange(len(node)), ends.ravel(), angled[:, TO]))
    to_unit = np.concatenate((network.buses.vn_kv, 1 / unit, np.ones(len(angled))))
    return Phasors(
        forms=Forms(starts(lengths * (island != NONE)), nodes[is_kept], by[is_kept]),
        bus=bus,
        terminal=bus,
        neutral=np.full(len(bus), NONE),
        to_unit=to_unit,
        nominal=to_unit,
        source_voltage=np.full(len(network.sources.ids), ONE),
        source_phases=SourcePhases(*np.empty((4, 0), np.int64)),
    )
