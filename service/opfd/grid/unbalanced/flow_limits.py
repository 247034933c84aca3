"""A feeder's limits on currents and on voltage unbalance, as linear forms of its variables."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from opfd.arrays import Complexes, Floats, Indices
from opfd.grid.quantities import NONE
from opfd.grid.unbalanced.circuit import Sparse
from opfd.grid.unbalanced.feeder import Feeder
from opfd.grid.unbalanced.no_load import NoLoad

_TURNS = np.exp(2j * np.pi / 3 * np.arange(3))


class Sequences(NamedTuple):
    """The buses that have three phases, and the factors that turn their voltages into sequence components.

    `positive` gives three times the positive sequence, and its conjugate three times the negative sequence.
    """

    bus: Indices
    nodes: Indices  # (b, 3)
    positive: Complexes  # (b, 3)

    def unbalance_percent(self, volts: Complexes) -> Floats:
        """Return each bus's negative-sequence voltage as a percentage of its positive-sequence voltage."""
        phases = volts[self.nodes]
        ratio: Floats = np.abs((phases * self.positive.conj()).sum(axis=1) / (phases * self.positive).sum(axis=1))
        return 100 * ratio


class FlowLimits(NamedTuple):
    """The limited currents and unbalances of a feeder. An unbalance is the ratio of a form to its `divisors`."""

    forms: Sparse  # a current in pu for each of `poles`, and then an unbalance in percent for each of `buses`
    divisors: Complexes
    limit: Floats
    poles: Indices
    buses: Indices
    of_pole: Indices  # by pole of the circuit, the row that limits its current, or NONE


def three_phase_buses(feeder: Feeder, idle: NoLoad) -> Sequences:
    """Find the buses with three phases. The sequence that is the greater at no load counts as the positive one."""
    circuit = idle.circuit
    node = circuit.conductor_node[:-1]
    rows = (circuit.conductor_number <= 3) & idle.is_energised(np.c_[node, np.full_like(node, circuit.earth)])
    bus = (np.bincount(circuit.conductor_bus[rows], minlength=len(feeder.buses)) == 3).nonzero()[0]
    nodes = circuit.node_of(bus[:, None], np.arange(1, 4))
    forward, backward = abs(idle.volts[nodes] @ _TURNS), abs(idle.volts[nodes] @ _TURNS.conj())
    kept = np.minimum(forward, backward) < np.maximum(forward, backward) / 2  # otherwise it is no three-phase set
    return Sequences(bus[kept], nodes[kept], np.where((forward > backward)[kept, None], _TURNS, _TURNS.conj()))


def flow_limits(feeder: Feeder, idle: NoLoad, sequences: Sequences, base_kva: float) -> FlowLimits:
    """Build the linear form and the limit of every limited current and voltage unbalance."""
    circuit, poles = idle.circuit, idle.circuit.poles
    base = np.r_[circuit.base_volts, circuit.base_volts.min()][poles.node] / (1e3 * base_kva)  # pu for each ampere
    # Without a shunt, both ends of a line carry the same current, so one limit is enough.
    shunts = ~circuit.is_series & (np.diff(circuit.admittance.indptr) > 0)
    is_line, is_shunted = poles.element < len(feeder.lines), abs(circuit.drop).T @ shunts > 0
    is_repeat = is_line & (poles.side == 1) & ~is_shunted
    limited = ((poles.i_max_a < np.inf) & ~is_repeat).nonzero()[0]
    currents = (
        diags_array(base[limited]) @ circuit.drop.T.tocsr()[limited] @ circuit.admittance @ idle.variable_drop
    ).tocsr()
    flows = np.diff(currents.indptr) > 0
    limited, currents = limited[flows], currents[flows]
    of_pole, repeats = np.full(len(is_line), NONE), is_repeat.nonzero()[0]
    of_pole[limited] = np.arange(len(limited))
    of_pole[repeats] = of_pole[repeats - np.bincount(poles.element)[poles.element[repeats]] // 2]

    most = np.array([feeder.buses[bus].unbalance_max for bus in sequences.bus.tolist()])
    rows = (most < np.inf).nonzero()[0]
    limit = np.r_[poles.i_max_a[limited] * base[limited], 100 * most[rows]]
    if not len(rows):
        return FlowLimits(currents, np.empty(0, np.complex128), limit, limited, rows, of_pole)

    def of_phases(factors: Complexes) -> Sparse:
        index = (sequences.nodes[rows].ravel(), 3 * np.arange(len(rows) + 1))
        return csr_array((factors.ravel(), *index), (len(rows), circuit.earth)) @ idle.variables.to_volts

    scale = 1 / circuit.base_volts[sequences.nodes[rows, :1]]
    above, below = of_phases(100 * scale * sequences.positive[rows].conj()), of_phases(scale * sequences.positive[rows])
    ratios = abs(above) + abs(below)
    ratios.sort_indices()
    entries = ratios.nonzero()
    ratios = csr_array((above[entries], ratios.indices, ratios.indptr), ratios.shape)
    return FlowLimits(vstack((currents, ratios), "csr"), below[entries], limit, limited, sequences.bus[rows], of_pole)
