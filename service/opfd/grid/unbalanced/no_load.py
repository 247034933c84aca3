"""Solves a feeder at no load, to find the energised nodes, the floating nodes and the voltages to start from."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.grid.unbalanced.circuit import Circuit, Sparse, build_circuit
from opfd.grid.unbalanced.feeder import Feeder
from opfd.grid.unbalanced.variables import CANCELLED, Variables, choose_variables
from opfd.solver.graph import components

# Small admittances in pu, from each node to earth and across each customer's port. They exist only in the no-load
# solve, where they define the voltage of nodes that have no other path.
NODE_LEAK, PORT_LEAK = 1e-7, 1e-5
# In the no-load solve each customer draws this share of its power, or of the base power if that is less. A voltage that
# is only induced on an open conductor then collapses.
TEST_LOAD = 3e-3
# A voltage below this share of its base is no working voltage: the conductor is a neutral, or is dead. A load with so
# little voltage is modelled as an impedance, and has no band.
ENERGISED = 0.2
# A group of nodes floats if its stray admittance to earth is below this many pu, which is too little to determine its
# voltage to earth. See `pinned_variables`.
FLOATING = 1e-3
USUAL_TAPS = (2 / 3, 1.5)  # a factor outside this range is part of the turns ratio, and not a tap position


class Customers(NamedTuple):
    """A row for each port of each load and then of each device, in service."""

    row: Indices  # among the loads and then the devices
    bus: Indices
    numbers: Indices  # (c, 2)
    nodes: Indices  # (c, 2)
    share: Floats  # of its owner's power
    volts: Floats  # the voltage that counts as 1 pu
    band: Floats  # (c, 2)


@dataclass(frozen=True, slots=True)
class NoLoad:
    """A feeder's circuit and variables, and its solution at no load. Other modules call this object `idle`."""

    circuit: Circuit
    customers: Customers
    island: Indices  # by node
    live: Flags  # by node: whether its island has a source
    variables: Variables
    drop: Sparse  # (drops, nodes)
    variable_drop: Sparse  # (drops, variables)
    admittance: Sparse  # (variables, variables) in pu, before the weights
    x: Complexes  # the variables at no load
    volts: Complexes  # by node, with the earth

    def is_energised(self, nodes: Indices) -> Flags:
        """Tell for each pair of nodes whether there is a working voltage between them."""
        base = np.r_[self.circuit.base_volts, np.inf][nodes].min(axis=1)
        energised: Flags = abs(self.volts[nodes[:, 0]] - self.volts[nodes[:, 1]]) >= ENERGISED * base
        return energised

    def live_buses(self, count: int) -> Flags:
        """Mark the buses that have an earthed conductor, or one in an island with a source."""
        live = np.zeros(count, np.bool_)
        live[self.circuit.conductor_bus[np.r_[self.live, True][self.circuit.conductor_node[:-1]]]] = True
        return live

    def across(self, nodes: Indices) -> Sparse:
        """Return the voltage between each pair of nodes, in volts, as linear forms of the variables."""
        return difference(nodes, self.circuit.earth) @ self.variables.to_volts


def difference(nodes: Indices, earth: int) -> Sparse:
    """Return the matrix that turns the voltages of the nodes into the voltage across each of these pairs."""
    signs = np.tile((1.0, -1.0), len(nodes))
    return csr_array((signs, nodes.ravel(), 2 * np.arange(len(nodes) + 1)), (len(nodes), earth + 1))[:, :earth]


def at_no_load(feeder: Feeder, base_kva: float, test_load: float = TEST_LOAD) -> NoLoad:
    """Build the feeder's circuit and solve it at no load. Raises InputError where sources contradict each other."""
    circuit, base_va = build_circuit(feeder), 1e3 * base_kva
    customers, drop = _customers(feeder, circuit), circuit.drop_by_node()
    island = _islands(circuit, customers)
    driven = np.r_[circuit.drives.node, circuit.drives.star]
    live = np.isin(island, island[driven[driven != circuit.earth]])
    variables = choose_variables(feeder, circuit, drop, live, base_va)
    to_volts, free = variables.to_volts, len(variables.origin)

    variable_drop = drop @ to_volts
    variable_drop = variable_drop.multiply(abs(variable_drop) > CANCELLED * (abs(drop) @ abs(to_volts))).tocsr()
    admittance = (variable_drop.conj().T @ circuit.admittance @ variable_drop).tocsr() / base_va

    nodes = diags_array(NODE_LEAK**0.5 / circuit.base_volts) @ to_volts
    kva = np.r_[[abs(load.kva) for load in feeder.loads], feeder.devices.s_max][customers.row] * customers.share
    drawn = PORT_LEAK + test_load * np.minimum(kva / base_kva, 1.0)
    ports = diags_array(drawn**0.5 / customers.volts) @ difference(customers.nodes, circuit.earth) @ to_volts
    leaky = (diags_array(variables.weight) @ (admittance + nodes.conj().T @ nodes + ports.conj().T @ ports)).tocsc()
    x = np.ones(len(variables.weight), np.complex128)
    if free:
        factors = splu(leaky[:free, :free], permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        x[:free] = factors.solve(-(leaky[:free, free:] @ x[free:]))
    volts = np.r_[to_volts @ x, 0]
    return NoLoad(circuit, customers, island, live, variables, drop, variable_drop, admittance, x, volts)


def no_load_kv(feeder: Feeder) -> Floats:
    """Return √3 times each bus's highest voltage to earth, at no load and neutral taps, or NaN if it is dead.

    That is near the bus's nominal voltage. Taps that make up for the drop under load would raise it far above that.
    """
    neutral = feeder.transformers.copy()
    for row, one in enumerate(feeder.transformers):
        for at, winding in enumerate(one.windings):
            if winding.tap != 1 and USUAL_TAPS[0] < winding.tap < USUAL_TAPS[1]:
                neutral[row] = neutral[row].at_tap(at, 1.0)
    base_kva = sum(abs(load.kva) for load in feeder.loads) / max(len(feeder.loads), 1) or 1.0
    idle = at_no_load(replace(feeder, transformers=neutral), base_kva, 0.0)
    node, kv = idle.circuit.conductor_node[:-1], np.full(len(feeder.buses), np.nan)
    phases = idle.is_energised(np.c_[node, np.full_like(node, idle.circuit.earth)])
    np.fmax.at(kv, idle.circuit.conductor_bus[phases], abs(idle.volts[node[phases]]) * 3**0.5 / 1e3)
    return kv


def _customers(feeder: Feeder, circuit: Circuit) -> Customers:
    places = [load.at for load in feeder.loads] + feeder.device_connections
    working = [load.in_service for load in feeder.loads] + feeder.devices.in_service.tolist()
    rows = [
        (row, at.bus, *port, 1 / len(at.ports), 1e3 * at.kv, *at.band)
        for row, at in enumerate(places)
        if working[row]
        for port in at.ports
    ]
    table = np.array(rows, np.float64).reshape(-1, 8)
    whole = table[:, :4].astype(np.int64)
    nodes = circuit.node_of(whole[:, 1:2], whole[:, 2:])
    return Customers(whole[:, 0], whole[:, 1], whole[:, 2:], nodes, table[:, 4], table[:, 5], table[:, 6:])


def _islands(circuit: Circuit, customers: Customers) -> Indices:
    """Label each node with its island. An element joins all its nodes, but the earth does not join islands."""
    earth, poles, drives = circuit.earth, circuit.poles, circuit.drives
    hubs = earth + 1 + int(poles.element.max(initial=0)) + 1
    pairs = np.r_[
        np.c_[poles.node, earth + 1 + poles.element],
        np.c_[drives.node, hubs + drives.source],
        np.c_[drives.star, hubs + drives.source],
        customers.nodes,
    ]
    return components(hubs + int(drives.source.max()) + 1, pairs[(pairs != earth).all(axis=1)])[:earth]


def pinned_variables(idle: NoLoad, ports: Indices, base_va: float) -> Indices:
    """Return one variable of each floating group of nodes. The solve holds it fixed, and drops its balance.

    Behind an unearthed winding, only stray admittance decides the voltage to earth, and no limit depends on that
    voltage. Where there is almost no such admittance, the voltage keeps its no-load value. The `ports` that carry a
    current count as connections between nodes.
    """
    circuit, drop, variables, earth = idle.circuit, idle.drop, idle.variables, idle.circuit.earth
    group = components(earth + 1, np.concatenate((circuit.paths, ports)))
    is_plain = variables.weight[: len(variables.origin)] == 1
    plain: Indices = (is_plain & (group[variables.origin] != group[earth])).nonzero()[0]
    if not len(plain):
        return plain
    labels, first = np.unique(group[variables.origin[plain]], return_index=True)
    raised = (
        drop @ csr_array((np.ones(earth), group[:earth], np.arange(earth + 1)), (earth, group.max() + 1))[:, labels]
    )
    stray = abs(raised.multiply(circuit.admittance @ raised).sum(axis=0))
    pinned: Indices = plain[first][stray * circuit.base_volts[variables.origin[plain[first]]] ** 2 < FLOATING * base_va]
    return pinned
