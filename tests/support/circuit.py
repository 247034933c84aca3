"""A snapshot as a per-unit circuit, for Ipopt. Nothing here comes from opfd."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from tests.support import contract
from tests.support.rounded_curves import Inverter, inverter_of


@dataclass
class Node:
    v_min: float = 0.0
    v_max: float = math.inf
    angle: float = 0.0  # where it starts, or is held
    is_reference: bool = False
    load: complex = 0j
    shunt: complex = 0j  # the power consumed at 1 pu


class Branch(NamedTuple):
    """An ideal transformer at the first end, then a π section."""

    first: int
    second: int
    impedance: complex
    half_shunt: complex
    ratio: complex
    first_limit: float
    second_limit: float
    least_angle: float = -math.inf
    most_angle: float = math.inf


class Unit(NamedTuple):
    table: str
    id: str
    node: int
    able: contract.Capability
    worth: Callable  # of kW, kvar and the logarithm to use
    inverter: Inverter | None = None


@dataclass
class Circuit:
    base_kva: float
    limits_current: bool = True
    nodes: list[Node] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    units: list[Unit] = field(default_factory=list)
    sums: list[contract.Sum] = field(default_factory=list)


def circuit_of(snapshot, base_kva=None):
    """Dead islands are left out. The base is the devices' mean rating unless it is given."""
    ratings = [device["s_max_kva"] for device in contract.rows(snapshot, "devices") if device["s_max_kva"]]
    circuit = Circuit(base_kva or (sum(ratings) / len(ratings) if ratings else 100.0))
    node_of, kv = _add_nodes(circuit, snapshot), {bus["id"]: bus["vn_kv"] for bus in snapshot["buses"]}

    def live(table, key="bus"):
        return [row for row in contract.rows(snapshot, table) if row[key] in node_of]

    for line in contract.rows(snapshot, "lines"):
        _add_line(circuit, line, node_of, kv[line["from_bus"]])
    for row in live("transformers", "hv_bus"):
        two_port = _transformer(row, kv[row["hv_bus"]], kv[row["lv_bus"]], circuit.base_kva)
        circuit.branches.append(Branch(node_of[row["hv_bus"]], node_of[row["lv_bus"]], *two_port))
    for row in live("loads"):
        circuit.nodes[node_of[row["bus"]]].load += complex(row["p_kw"], row.get("q_kvar", 0)) / circuit.base_kva
    for row in live("shunts"):
        circuit.nodes[node_of[row["bus"]]].shunt += complex(row.get("p_kw", 0), row.get("q_kvar", 0)) / circuit.base_kva
    for row in live("devices"):
        if row["s_max_kva"]:
            able, worth = contract.capability(row), partial(contract.worth, row)
            circuit.units.append(Unit("devices", row["id"], node_of[row["bus"]], able, worth, inverter_of(row)))
    for row in live("sources"):
        node, paid = circuit.nodes[node_of[row["bus"]]], partial(_paid, row.get("price", 0))
        node.v_min = node.v_max = row.get("vm_pu", 1.0)
        node.is_reference = True
        circuit.units.append(Unit("sources", row["id"], node_of[row["bus"]], contract.source_range(row), paid))
    circuit.sums += contract.site_sums(snapshot)
    return circuit


def _paid(price, p, q, log):
    return -price * p


def _add_nodes(circuit, snapshot):
    """One node for the buses that closed switches join. Answers with the node of each live bus."""
    angles = contract.idle_angles(snapshot)
    leader = {bus: bus for bus in angles}

    def head(bus):
        while leader[bus] != bus:
            bus = leader[bus]
        return bus

    for switch in contract.rows(snapshot, "switches"):
        if switch.get("closed", True) and switch["from_bus"] in angles:
            leader[head(switch["from_bus"])] = head(switch["to_bus"])
    number = {bus: i for i, bus in enumerate(bus for bus in angles if leader[bus] == bus)}
    circuit.nodes += [Node(angle=math.radians(angles[bus])) for bus in number]
    node_of = {bus: number[head(bus)] for bus in angles}
    for bus in contract.rows(snapshot, "buses"):
        if bus["id"] in node_of:
            node, (low, high) = circuit.nodes[node_of[bus["id"]]], contract.band(bus)
            node.v_min, node.v_max = max(node.v_min, low), min(node.v_max, high)
    return node_of


def _add_line(circuit, line, node_of, kv):
    ends = [node_of.get(line[f"{end}_bus"]) for end in ("from", "to") if line.get("open_end") != end]
    if None in ends:
        return
    if len(ends) == 1:
        ends.append(len(circuit.nodes))
        circuit.nodes.append(Node(angle=circuit.nodes[ends[0]].angle))
    ohms = 1000 * kv**2 / circuit.base_kva
    limit = line.get("i_max_a", math.inf) * 3**0.5 * kv / circuit.base_kva
    shunt = complex(line.get("g_us", 0), line.get("b_us", 0)) * 1e-6 * ohms
    circuit.branches.append(Branch(*ends, complex(line["r_ohm"], line["x_ohm"]) / ohms, shunt / 2, 1, limit, limit))


def _transformer(row, bus_hv_kv, bus_lv_kv, base_kva):
    """The T circuit on the low-voltage side, turned from a star into a triangle."""
    rated = {"hv": row["vn_hv_kv"] / bus_hv_kv, "lv": row["vn_lv_kv"] / bus_lv_kv}
    limits = [row.get("max_loading_percent", 100) / 100 * row["sn_kva"] / base_kva / rated[side] for side in rated]
    rated[row.get("tap_side", "hv")] *= 1 + row.get("tap_pos", 0) * row.get("tap_step_percent", 0) / 100
    own_ohm = rated["lv"] ** 2 * base_kva / row["sn_kva"]
    leg = cmath.rect(row["vk_percent"] / 200 * own_ohm, math.acos(row["vkr_percent"] / row["vk_percent"]))
    iron, idle = row.get("pfe_kw", 0) / row["sn_kva"], row.get("i0_percent", 0) / 100
    core = complex(iron, -(max(0, idle**2 - iron**2) ** 0.5)) / own_ohm
    ratio = cmath.rect(rated["hv"] / rated["lv"], math.radians(row.get("shift_deg", 0)))
    return leg * (2 + leg * core), core / (2 + leg * core), ratio, *limits
