"""A feeder to the solver's per-unit problem."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array, triu
from scipy.sparse.csgraph import dijkstra

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.grid.held_voltages import dead_island_warnings, refuse_arbitrage
from opfd.grid.topology import DEAD
from opfd.grid.unbalanced.circuit import Sparse
from opfd.grid.unbalanced.feeder import Feeder
from opfd.grid.unbalanced.limits import FlowLimits, Sequences, flow_limits, three_phase_buses
from opfd.grid.unbalanced.no_load import NoLoad, at_no_load, pinned_variables
from opfd.grid.unbalanced.ports import Ports, gather_ports
from opfd.grid.unit_scales import LEEWAY, base_power, unit_fields
from opfd.grid.units import Units, gather_units
from opfd.schemas.result import Notice
from opfd.solver.network_models import variables
from opfd.solver.problem import BY_VOLTAGE, Feeds, Forms, Loads, Solution, UnbalancedProblem

NEAREST, UNREACHED = 1e-9, 0.1  # pu of impedance to a source


@dataclass(frozen=True, slots=True)
class FeederPerUnit:
    """The problem, and what is needed to read its solution. Its nodes are the variables and then the devices."""

    problem: UnbalancedProblem
    base_kva: float
    idle: NoLoad
    ports: Ports
    sequences: Sequences
    limits: FlowLimits
    units: Units
    live_buses: Flags
    warnings: list[Notice]

    def volts(self, solution: Solution) -> Complexes:
        """By node, with the earth."""
        return np.append(self.idle.variables.to_volts @ variables(solution)[: len(self.idle.x)], 0j)

    def current_prices(self, solution: Solution) -> Complexes:
        """By node, with the earth: a current I that is drawn there costs Re(price · I) / 1000 of welfare."""
        count = len(self.idle.x)
        multipliers = solution.node_price[:count] @ (1, 1j) * self.problem.weight[:count]
        return np.append(self.idle.variables.to_volts.conj() @ multipliers, 0j)

    @property
    def load_rows(self) -> Indices:
        """The row of Feeder.loads that each of the problem's loads is a port of."""
        rows = self.idle.customers.row
        return rows[self.ports.is_fed[: len(rows)]][: len(self.problem.loads.port)]


def feeder_per_unit(feeder: Feeder, base_kva: float | None = None, leeway: float = LEEWAY) -> FeederPerUnit:
    """Keeps `base_kva` if it still suits the grid. Raises InputError where sources contradict each other."""
    devices = feeder.devices
    ratings = devices.s_max[devices.in_service & (devices.s_max > 0) & (devices.s_max < np.inf)]
    demand = sum(abs(load.kva) for load in feeder.loads if load.in_service)
    base = base_power(ratings, demand, len(feeder.loads), base_kva, leeway)
    idle = at_no_load(feeder, base)
    ports, sequences = gather_ports(feeder, idle), three_phase_buses(feeder, idle)
    limits, chosen = flow_limits(feeder, idle, sequences, base), idle.variables
    count, more = len(idle.x), len(devices.ids)

    loads, feeds = _loads_and_feeds(feeder, idle, ports, base)
    device_node = np.where(np.isin(count + np.arange(more), feeds.node), count + np.arange(more), DEAD)
    units = gather_units(feeder, np.r_[device_node, chosen.of_source], count + more)
    units.node[units.node < len(chosen.origin)] = count - 1  # what is idle stands by a source
    refuse_arbitrage(feeder.sources, chosen.of_source)

    weight, is_held = chosen.weight.copy(), np.arange(count) >= len(chosen.origin)
    draws = np.r_[[load.kva != 0 for load in feeder.loads], np.zeros(more)][idle.customers.row] > 0
    pinned = pinned_variables(idle, idle.customers.nodes[draws | ports.is_fed[: len(draws)]], 1e3 * base)
    weight[pinned], is_held[pinned] = 0.0, True
    admittance = (diags_array(weight) @ (idle.admittance + _unfed_loads(feeder, idle, ports) / base)).tocsr()
    port_forms = (diags_array(1 / ports.volts) @ idle.across(ports.nodes)).tocsr()
    pairs = _pairs(admittance, port_forms, limits.forms)
    fed_entries = port_forms[feeds.port]
    fed = np.unique(feeds.node.repeat(np.diff(fed_entries.indptr)) * count + fed_entries.indices)
    fed = np.r_[fed, (count + (device_node == DEAD).nonzero()[0]) * count + count - 1]  # so that none is an island
    between = np.zeros((len(pairs) + len(fed), 2), np.complex128)
    if len(pairs):
        between[: len(pairs)] = np.c_[admittance[pairs[:, 0], pairs[:, 1]], admittance[pairs[:, 1], pairs[:, 0]]]
    distance = np.r_[_distances(idle, base), np.full(more, NEAREST)]
    np.maximum.at(distance, fed // count, distance[fed % count])

    problem = UnbalancedProblem(
        no_load=np.r_[idle.x, np.zeros(more)],
        is_held=np.r_[is_held, np.zeros(more, np.bool_)],
        own=np.r_[admittance.diagonal(), np.ones(more)].astype(np.complex128),
        weight=np.r_[weight, np.ones(more)],
        distance=distance,
        ends=np.ascontiguousarray(np.r_[pairs, np.c_[fed % count, fed // count]]),
        admittance=between,
        ports=_forms(port_forms),
        band=ports.band,
        loads=loads,
        feeds=feeds,
        currents=_forms(limits.forms),
        divisors=limits.divisors,
        flow_limit=limits.limit.reshape(-1, 1),
        **unit_fields(feeder, units, base, demand, ratings),
    )
    live_buses = idle.live_buses(len(feeder.buses))
    dead = dead_island_warnings([feeder.buses[bus].id for bus in (~live_buses).nonzero()[0].tolist()])
    warnings = [*feeder.warnings, *ports.warnings, *dead]
    return FeederPerUnit(problem, base, idle, ports, sequences, limits, units, live_buses, warnings)


def _forms(matrix: Sparse) -> Forms:
    return Forms(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.astype(np.complex128))


def _loads_and_feeds(feeder: Feeder, idle: NoLoad, ports: Ports, base_kva: float) -> tuple[Loads, Feeds]:
    customers, first_device = idle.customers, len(feeder.loads)
    is_fed = ports.is_fed[: len(customers.row)]
    of_loads, of_devices = (
        (is_fed & kind).nonzero()[0] for kind in (customers.row < first_device, customers.row >= first_device)
    )
    row, port = customers.row[of_loads], ports.port[of_loads]
    power = np.array([load.kva for load in feeder.loads], np.complex128)[row] * customers.share[of_loads] / base_kva
    model = np.array([load.model for load in feeder.loads], np.float64).reshape(-1, 6)[row]
    node = len(idle.x) + customers.row[of_devices] - first_device
    return (
        Loads(port, power, ports.volts[port] / customers.volts[of_loads], model, np.full(len(port), BY_VOLTAGE)),
        Feeds(ports.port[of_devices], node, customers.share[of_devices]),
    )


def _unfed_loads(feeder: Feeder, idle: NoLoad, ports: Ports) -> Sparse:
    """A load without a voltage, as on an open phase, is an impedance. In kVA."""
    customers = idle.customers
    rows = (~ports.is_fed[: len(customers.row)] & (customers.row < len(feeder.loads))).nonzero()[0]
    if not len(rows):
        return csr_array(idle.admittance.shape)
    kva = np.array([feeder.loads[row].kva for row in customers.row[rows].tolist()]) * customers.share[rows]
    across = idle.across(customers.nodes[rows])
    return across.conj().T @ diags_array(kva.conj() / customers.volts[rows] ** 2) @ across


def _pairs(admittance: Sparse, *forms: Sparse) -> Indices:
    def ones(matrix: Sparse) -> Sparse:
        return csr_array((np.ones(len(matrix.data)), matrix.indices, matrix.indptr), matrix.shape)

    coupled = sum((ones(each).T @ ones(each) for each in forms), ones(admittance) + ones(admittance).T)
    upper = triu(coupled.tocsr().sorted_indices(), 1)
    return np.column_stack((upper.row, upper.col)).astype(np.int64)


def _distances(idle: NoLoad, base_kva: float) -> Floats:
    """By variable: the least sum of impedances on a way to a source."""
    circuit, origin = idle.circuit, idle.variables.origin
    drop = idle.drop @ diags_array(circuit.base_volts)
    steps = abs(drop.T @ circuit.admittance @ drop).tocsr()
    steps.eliminate_zeros()
    steps.data = 1e3 * base_kva / steps.data
    driven = circuit.drives.node[circuit.drives.node != circuit.earth]
    found = dijkstra(steps, indices=driven, min_only=True)[origin]
    distances: Floats = np.pad(np.where(found < np.inf, found, UNREACHED), (0, len(idle.x) - len(origin)))
    return distances + NEAREST
