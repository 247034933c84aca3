"""The part of a feeder's problem that is slow to build, and that most measurement posts leave unchanged."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, triu
from scipy.sparse.csgraph import dijkstra

from opfd.arrays import Complexes, Floats, Indices
from opfd.grid.case import LoadShares
from opfd.grid.solver_units import DEAD
from opfd.grid.supply import dead_island_warnings
from opfd.grid.unbalanced.circuit import Sparse
from opfd.grid.unbalanced.feeder import Feeder
from opfd.grid.unbalanced.flow_limits import flow_limits, three_phase_buses
from opfd.grid.unbalanced.no_load import NoLoad, at_no_load, difference, pinned_variables
from opfd.grid.unbalanced.ports import Ports, gather_ports
from opfd.solver.problem import BY_VOLTAGE, Feeds, Forms, Loads, Solution

LEAST_DISTANCE = 1e-9  # in pu: added to each impedance to a source, so that none is zero
DEFAULT_DISTANCE = 0.1  # in pu: the impedance to a source that is assumed where no path is found
SOURCE_LEEWAY = 1.25  # the equations are rebuilt if a source's voltage changes by more than this factor


class Equations:
    """A feeder's matrices, ports and limits on one base power. The problem's nodes are the variables, then the devices.

    They are valid for any feeder that differs from this one only in the power of its loads, in the capabilities and
    costs of its devices and sources, and in the magnitudes of its sources' voltages.
    """

    def __init__(self, feeder: Feeder, base_kva: float) -> None:
        """Build the equations. Raises InputError where sources contradict each other."""
        self.feeder, self.base_kva, self._wiring = feeder, base_kva, _wiring(feeder)
        self.idle = idle = at_no_load(feeder, base_kva)
        self.ports, self.sequences = ports, sequences = gather_ports(feeder, idle), three_phase_buses(feeder, idle)
        self.limits = limits = flow_limits(feeder, idle, sequences, base_kva)
        self.live_buses = idle.live_buses(len(feeder.buses))
        dead = [feeder.buses[bus].id for bus in (~self.live_buses).nonzero()[0].tolist()]
        self.dead_warnings = dead_island_warnings(dead)
        self.load_models = np.array([load.model for load in feeder.loads], np.float64).reshape(-1, 6)

        chosen, customers, count, more = idle.variables, idle.customers, len(idle.x), len(feeder.devices.ids)
        self.load_shares, self.loads, feeds = _loads_and_feeds(idle, ports, self.load_models)
        self.device_node = np.where(np.isin(count + np.arange(more), feeds.node), count + np.arange(more), DEAD)
        is_fed = ports.is_fed[: len(customers.row)]
        is_supplied = is_fed & idle.circuit.is_tied[customers.nodes].all(axis=1)
        self._depends_on_loads = bool((~is_supplied & self.live_buses[customers.bus]).any())

        weight, is_held = chosen.weight.copy(), np.arange(count) >= len(chosen.origin)
        draws = np.r_[[load.kva != 0 for load in feeder.loads], np.zeros(more)][customers.row] > 0
        pinned = pinned_variables(idle, customers.nodes[draws | is_fed], 1e3 * base_kva)
        weight[pinned], is_held[pinned] = 0.0, True
        admittance = (diags_array(weight) @ (idle.admittance + _unfed_loads(feeder, idle, ports) / base_kva)).tocsr()
        port_forms = (diags_array(1 / ports.volts) @ idle.across(ports.nodes)).tocsr()
        pairs, fed_entries = _pairs(admittance, port_forms, limits.forms), port_forms[feeds.port]
        fed = np.unique(feeds.node.repeat(np.diff(fed_entries.indptr)) * count + fed_entries.indices)
        # Join each dead device's node to a source's, so that it does not form an island.
        fed = np.r_[fed, (count + (self.device_node == DEAD).nonzero()[0]) * count + count - 1]
        between = np.zeros((len(pairs) + len(fed), 2), np.complex128)
        if len(pairs):
            between[: len(pairs)] = np.c_[admittance[pairs[:, 0], pairs[:, 1]], admittance[pairs[:, 1], pairs[:, 0]]]
        distance = np.r_[_distances(idle, base_kva), np.full(more, LEAST_DISTANCE)]
        np.maximum.at(distance, fed // count, distance[fed % count])
        self._fields: dict[str, Any] = {
            "no_load": np.r_[idle.x, np.zeros(more)],
            "is_held": np.r_[is_held, np.zeros(more, np.bool_)],
            "own": np.r_[admittance.diagonal(), np.ones(more)].astype(np.complex128),
            "weight": np.r_[weight, np.ones(more)],
            "distance": distance,
            "ends": np.ascontiguousarray(np.r_[pairs, np.c_[fed % count, fed // count]]),
            "admittance": between,
            "ports": as_forms(port_forms),
            "band": ports.band,
            "feeds": feeds,
            "currents": as_forms(limits.forms),
            "divisors": limits.divisors,
            "flow_limit": limits.limit.reshape(-1, 1),
        }

    def serves(self, feeder: Feeder, base_kva: float) -> bool:
        """Tell whether these equations hold for another feeder.

        Behind an open conductor the loads decide what has a voltage, so there they must be the same as well.
        """
        own, factor = self.feeder, self.source_factors(feeder)
        if not (feeder.buses is own.buses and feeder.lines is own.lines and base_kva == self.base_kva):
            return False
        held = self.idle.variables.of_source[own.sources.in_service]
        if (factor != 1).any() and (abs(np.log(factor)).max() > np.log(SOURCE_LEEWAY) or len(set(held)) < len(held)):
            return False
        return _wiring(feeder) == self._wiring and (feeder.loads is own.loads or not self._depends_on_loads)

    def source_factors(self, feeder: Feeder) -> Floats:
        """Return the ratio of each source's voltage in this feeder to the one that the equations were built for."""
        pairs = zip(feeder.source_circuits, self.feeder.source_circuits, strict=True)
        return np.array([one.vm_pu / own.vm_pu for one, own in pairs])

    def fields(self, load_kva: Complexes, source_factors: Floats) -> dict[str, Any]:
        """Return the problem's fields, other than those about units.

        A source's variable is held at its factor, and its balance is scaled by that factor to remain a power balance.
        """
        power = load_kva[self.load_shares.row] * self.load_shares.share / self.base_kva
        fields: dict[str, Any] = self._fields | {"loads": self.loads._replace(power=power)}
        held = self.idle.variables.of_source
        if (source_factors == 1).all():
            return fields
        of_rows, of_start = np.ones(len(fields["own"])), np.full(len(fields["own"]), source_factors[held >= 0].mean())
        of_rows[held[held >= 0]] = of_start[held[held >= 0]] = source_factors[held >= 0]
        scaled = {name: fields[name] * of_rows for name in ("own", "weight")}
        between = fields["admittance"] * of_rows[fields["ends"]]
        return fields | scaled | {"admittance": between, "no_load": fields["no_load"] * of_start}

    def volts(self, point: Solution) -> Complexes:
        """Return the voltage of each node of the circuit, and last that of the earth."""
        return np.append(self.idle.variables.to_volts @ self._variables(point), 0j)

    def amperes(self, point: Solution) -> Complexes:
        """Return the current into each pole of the circuit."""
        currents: Complexes = self.to_amperes @ self._variables(point)
        return currents

    def _variables(self, point: Solution) -> Complexes:
        return point.variables[: len(self.idle.x)].view(np.complex128)[:, 0]

    @cached_property
    def to_amperes(self) -> Sparse:
        """The matrix that turns the variables into the current into each pole."""
        return (self.idle.circuit.drop.T @ (self.idle.circuit.admittance @ self.idle.variable_drop)).tocsr()

    @cached_property
    def across_customers(self) -> Sparse:
        """The matrix that turns the voltages of the nodes into those across each customer's port."""
        return difference(self.idle.customers.nodes, self.idle.circuit.earth)


def _wiring(feeder: Feeder) -> tuple[Any, ...]:
    """Return the data that must be equal for two feeders with the same buses and lines to share their equations."""
    loads, sources = [(one.at, one.model, one.in_service) for one in feeder.loads], feeder.source_circuits
    in_service = feeder.devices.in_service.tobytes(), feeder.sources.in_service.tobytes()
    return feeder.transformers, loads, feeder.device_connections, in_service, [one.kv.tobytes() for one in sources]


def as_forms(matrix: Sparse) -> Forms:
    return Forms(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.astype(np.complex128))


def _loads_and_feeds(idle: NoLoad, ports: Ports, models: Floats) -> tuple[LoadShares, Loads, Feeds]:
    """Connect the customers that have a voltage to their ports. The loads do not have their power yet."""
    customers, first_device = idle.customers, len(models)
    is_fed, is_load = ports.is_fed[: len(customers.row)], customers.row < first_device
    of_loads, of_devices = (is_fed & is_load).nonzero()[0], (is_fed & ~is_load).nonzero()[0]
    row, port = customers.row[of_loads], ports.port[of_loads]
    scale, node = ports.volts[port] / customers.volts[of_loads], len(idle.x) + customers.row[of_devices] - first_device
    return (
        LoadShares(np.arange(len(row)), row, customers.share[of_loads]),
        Loads(port, np.zeros(len(row), np.complex128), scale, models[row], np.full(len(port), BY_VOLTAGE)),
        Feeds(ports.port[of_devices], node, customers.share[of_devices]),
    )


def _unfed_loads(feeder: Feeder, idle: NoLoad, ports: Ports) -> Sparse:
    """Return the admittance in kVA of the loads that have no voltage, as on an open phase."""
    customers = idle.customers
    rows = (~ports.is_fed[: len(customers.row)] & (customers.row < len(feeder.loads))).nonzero()[0]
    if not len(rows):
        return csr_array(idle.admittance.shape)
    kva = np.array([feeder.loads[row].kva for row in customers.row[rows].tolist()]) * customers.share[rows]
    across = idle.across(customers.nodes[rows])
    return across.conj().T @ diags_array(kva.conj() / customers.volts[rows] ** 2) @ across


def _pairs(admittance: Sparse, *forms: Sparse) -> Indices:
    """Return every pair of variables that appear together in a balance or a form."""

    def ones(matrix: Sparse) -> Sparse:
        return csr_array((np.ones(len(matrix.data)), matrix.indices, matrix.indptr), matrix.shape)

    coupled = sum((ones(each).T @ ones(each) for each in forms), ones(admittance) + ones(admittance).T)
    upper = triu(coupled.tocsr().sorted_indices(), 1)
    return np.column_stack((upper.row, upper.col)).astype(np.int64)


def _distances(idle: NoLoad, base_kva: float) -> Floats:
    """Return each variable's distance from a source: the smallest sum of impedances along a path, in pu."""
    circuit, origin = idle.circuit, idle.variables.origin
    drop = idle.drop @ diags_array(circuit.base_volts)
    steps = abs(drop.T @ circuit.admittance @ drop).tocsr()
    steps.eliminate_zeros()
    steps.data = 1e3 * base_kva / steps.data
    driven = circuit.drives.node[circuit.drives.node != circuit.earth]
    found = dijkstra(steps, indices=driven, min_only=True)[origin]
    distances: Floats = np.pad(np.where(found < np.inf, found, DEFAULT_DISTANCE), (0, len(idle.x) - len(origin)))
    return distances + LEAST_DISTANCE
