"""Turns a solve and its multipliers into a linear network, which predicts the score at other states.

Each bus draws a fixed current I, and a fixed *adjoint* current Î that stands for what a fall of its voltage costs: more
current for the same power, at the bus's price, and the price of its voltage limits. In a tree, both add up to a current
J and an adjoint current Ĵ in each edge. Up to a constant, the score is then minus the sum over all edges of

    Re(z J Ĵ + boost Ĵ + toll J)

Where only losses have a price π, Ĵ is π conj(J), and the sum is the familiar π Σ r |J|². `boost` is the fall of voltage
that a transformer or a source adds, and `toll` the price of a source's power or of a flow limit.
"""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Floats, Indices
from opfd.grid.case import Case
from opfd.grid.quantities import APPARENT_POWER, BUSES, CURRENT, DEVICES, LOADS, NONE, VOLTAGE
from opfd.solver.limits import OUTWARDS
from opfd.studies.discrete.switching.graph import Graph, Tree
from opfd.studies.discrete.trials import Priced

MOST_SOLUTIONS = 8  # of a long horizon, only this many evenly spaced periods are used


class Slopes(NamedTuple):
    """The linear network. `impedance` is by edge, and the other columns are by edge and solution."""

    impedance: Complexes
    current: Complexes
    adjoint: Complexes
    boost: Floats
    toll: Complexes

    def of(self, edges: Indices) -> "Slopes":
        return Slopes._make(column[edges] for column in self)


class _AtBuses(NamedTuple):
    """One solution. Its columns have a row for each bus and for the root, unless they say otherwise."""

    vm: Floats
    price: Complexes
    drawn: Complexes  # in kVA
    voltage_price: Floats  # the score lost for each pu that the voltage rises
    flow_price: Floats  # by edge of the grid, the score gained by a relative rise of its flow limits


def slopes_of(graph: Graph, tree: Tree, case: Case, priced: list[Priced]) -> Slopes:
    """Return the linear network of a case at this tree. Without any solution, it is that of the loads' losses."""
    taken = priced[:: -(-len(priced) // MOST_SOLUTIONS) or 1]
    weight = sum(one.share for one in priced) / sum(one.share for one in taken) if priced else 1.0
    each = [_at_buses(graph, one, one.share * weight) for one in taken] or [_of_losses(graph, case)]
    vm, price, drawn, voltage_price, flow_price = (np.column_stack(column) for column in zip(*each, strict=True))
    at_buses = drawn.conj() / vm
    both = np.hstack((at_buses, (price * at_buses).conj() - voltage_price))
    current, adjoint = np.split(_in_edges(graph, tree, both), 2, axis=1)

    edges, sources = graph.edges, np.arange(len(graph.edges.ends), len(graph.ends))
    impedance, boost = np.pad(edges.impedance, (0, len(sources))), np.zeros(current.shape)
    rows = np.concatenate((edges.transformers, sources))
    boost[rows] = vm[graph.ends[rows, 0]] - vm[graph.ends[rows, 1]] - (impedance[rows, None] * current[rows]).real
    toll = -price[edges.roots].real.mean(axis=0) * boost + 0j  # a boost changes the current, and not the power
    toll[sources] += price[edges.roots]
    flows = current[: len(edges.ends)]
    toll[: len(flows)] += np.divide(flow_price, flows, out=0 * flows, where=flows != 0)
    return Slopes(impedance, current, adjoint, boost, toll)


def _in_edges(graph: Graph, tree: Tree, drawn: Complexes) -> Complexes:
    """Add up what the buses draw to the current in each edge of the tree, along the edge's own direction."""
    order, depth, parent, edge = (np.array(column) for column in (tree.order[1:], tree.depth, tree.parent, tree.edge))
    behind = drawn.copy()
    for level in reversed(np.split(order, np.flatnonzero(np.diff(depth[order])) + 1)):
        np.add.at(behind, parent[level], behind[level])
    currents = np.zeros((len(graph.ends), drawn.shape[1]), np.complex128)
    currents[edge[order]] = behind[order] * np.where(graph.ends[edge[order], 1] == order, 1, -1)[:, None]
    return currents


def _at_buses(graph: Graph, priced: Priced, share: float) -> _AtBuses:
    case, point, _ = priced
    state, quantities, size, devices = case.state(point), case.quantities, graph.root + 1, case.grid.devices
    _, _, price_p, price_q = np.nan_to_num(state.buses(point).numbers)
    table, voltages = quantities.table[quantities.element], quantities.kind == VOLTAGE
    rows = (voltages & (table == BUSES) & (state.values > 0)).nonzero()[0]
    total, phases = (np.bincount(quantities.element[rows], one, size) for one in (state.values[rows], None))
    drawn = case.grid.demand().by_bus(size)
    np.subtract.at(drawn, devices.bus, np.nan_to_num(state.p + 1j * state.q)[: len(devices.ids)])

    # Quantities that share a limit, as the buses of one node do, count its price once.
    entry, first = np.unique(quantities.entries, return_index=True)
    row, side = np.divmod(first[entry != NONE], 2)
    worth = share * case.base_kva * point.limit_price[entry[entry != NONE]]
    is_flow, element = np.isin(quantities.kind[row], (CURRENT, APPARENT_POWER)), quantities.element[row]
    of_voltages = worth * OUTWARDS[side] * quantities.per_unit[row] * voltages[row]
    return _AtBuses(
        vm=np.divide(total, phases, out=np.ones(size), where=phases > 0),
        price=np.pad(share * (price_p + 1j * price_q), (0, size - len(price_p))),
        drawn=drawn,
        voltage_price=np.bincount(_buses_of_elements(case, graph.root)[element], of_voltages, size).astype(np.float64),
        flow_price=np.bincount(element, worth * is_flow, len(quantities.ids) + 1)[graph.edges.element].astype(
            np.float64
        ),
    )


def _of_losses(graph: Graph, case: Case) -> _AtBuses:
    size, none = graph.root + 1, np.zeros(len(graph.edges.ends))
    return _AtBuses(np.ones(size), np.ones(size, np.complex128), case.grid.demand().by_bus(size), np.zeros(size), none)


def _buses_of_elements(case: Case, other: int) -> Indices:
    """Return the bus of each element of the quantities that is a bus, a load or a device, and `other` for the rest."""
    table, grid = case.quantities.table, case.grid
    bus = np.where(table == BUSES, np.arange(len(table)), other)
    for kind, own in ((LOADS, grid.demand().bus), (DEVICES, grid.devices.bus)):
        if (table == kind).any():
            bus[table == kind] = own
    return bus
