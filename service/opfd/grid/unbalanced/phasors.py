"""The voltages and currents of a feeder, as linear forms of its variables."""

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, vstack

from opfd.arrays import Indices
from opfd.grid.phasors import Phasors, SourcePhases
from opfd.grid.quantities import NONE
from opfd.grid.unbalanced.circuit import Sparse
from opfd.grid.unbalanced.equations import Equations, as_forms
from opfd.grid.unbalanced.ports import NEUTRAL, ROOT_3


def phasors_of(equations: Equations) -> Phasors:
    """Build the forms: those of the quantities, each node's voltage and the earth's, and then those of the sources."""
    feeder, idle, spans, sequences = equations.feeder, equations.idle, equations.ports.spans, equations.sequences
    circuit, poles, drives, variables = idle.circuit, idle.circuit.poles, idle.circuit.drives, idle.variables
    at_drives = _selecting(drives.node, circuit.earth + 1) @ _selecting(poles.node, circuit.earth + 1).T
    parts = [
        diags_array(1 / spans.volts) @ idle.across(spans.nodes),
        equations.to_amperes,
        _negative_sequences(equations),
        variables.to_volts,
        csr_array((1, len(idle.x))),
        eye_array(len(idle.x), format="csr")[variables.of_source],
        idle.across(np.column_stack((drives.node, drives.star))) / 1e3,
        at_drives @ equations.to_amperes,
    ]
    of_nodes, _, of_sources, of_voltages, of_currents = np.cumsum([part.shape[0] for part in parts])[2:-1]

    end = poles.element * (poles.side.max(initial=0) + 1) + poles.side
    neutral = np.full(end.max(initial=0) + 1, NONE)
    neutral[end[poles.number == NEUTRAL]] = of_nodes + poles.node[poles.number == NEUTRAL]
    buses = [[end.bus for end in line.ends] for line in feeder.lines]
    buses += [[winding.bus for winding in one.windings] for one in feeder.transformers]
    buses += [[source.bus] * 2 for source in feeder.source_circuits]
    of_poles = [buses[element][side] for element, side in zip(poles.element.tolist(), poles.side.tolist(), strict=True)]
    live = feeder.sources.in_service.nonzero()[0].tolist()
    numbers, driven = [n for row in live for n in feeder.source_circuits[row].nodes], np.arange(len(drives.node))
    bus = np.concatenate((spans.bus, np.array(of_poles, np.int64), sequences.bus))
    return Phasors(
        forms=as_forms(vstack(parts, "csr").sorted_indices()),
        bus=bus,
        terminal=of_nodes + np.concatenate((spans.nodes[:, 0], poles.node, sequences.nodes[:, 0])),
        neutral=np.pad(neutral[end], (len(spans.bus), len(sequences.bus)), constant_values=NONE),
        to_unit=np.full(len(bus), 1e-3),
        nominal=np.array([one.vn_kv for one in feeder.buses])[bus] / ROOT_3,
        source_voltage=of_sources + np.arange(len(variables.of_source)),
        source_phases=SourcePhases(drives.source, np.array(numbers), of_voltages + driven, of_currents + driven),
    )


def _selecting(columns: Indices, width: int) -> Sparse:
    """Return the matrix that picks these entries of a vector."""
    return csr_array((np.ones(len(columns)), columns, np.arange(len(columns) + 1)), (len(columns), width))


def _negative_sequences(equations: Equations) -> Sparse:
    """Return each three-phase bus's negative-sequence voltage, in percent of its positive sequence at no load."""
    idle, (_, nodes, positive) = equations.idle, equations.sequences
    factors = 100 * positive.conj() / abs((idle.volts[nodes] * positive).sum(axis=1, keepdims=True))
    of_nodes = csr_array(
        (factors.ravel(), nodes.ravel(), 3 * np.arange(len(nodes) + 1)), (len(nodes), idle.circuit.earth)
    )
    return of_nodes @ idle.variables.to_volts
