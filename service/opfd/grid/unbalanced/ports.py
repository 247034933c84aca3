"""The pairs of nodes that a band holds across or that power flows through: those of customers, and those of buses."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.unbalanced.feeder import EARTH, Feeder
from opfd.grid.unbalanced.no_load import NoLoad
from opfd.schemas.result import Notice
from opfd.solver.graph import components
from opfd.solver.problem import HIGH, LOW
from opfd.wording import name_some

NEUTRAL = 4  # a node from this number up that has no voltage is its bus's neutral
ROOT_3 = 3**0.5
# At no load, beyond these shares of its rated voltage, a customer's kV was typed for the other connection. Regulators
# and a long line's charging can raise that voltage by a third.
TOO_LOW, TOO_HIGH = 0.8, 1.45
NO_PORT = -1


class Spans(NamedTuple):
    """Pairs of nodes, each with its own 1 pu and its band."""

    bus: Indices
    numbers: Indices  # (s, 2)
    nodes: Indices  # (s, 2)
    volts: Floats
    band: Floats  # (s, 2) as enforced


@dataclass(frozen=True, slots=True)
class Ports:
    spans: Spans  # those of NoLoad.customers, and then the phases of each bus in turn
    is_fed: Flags  # by span: false for a customer without a voltage
    correction: Floats  # by span, in its pu: Feeder.corrections
    port: Indices  # by span, or NO_PORT
    nodes: Indices  # (ports, 2)
    volts: Floats  # 1 pu of each port
    band: Floats  # (ports, 2) the narrowest of its spans'
    warnings: list[Notice]


def gather_ports(feeder: Feeder, idle: NoLoad) -> Ports:
    customers, names = idle.customers, [load.id for load in feeder.loads] + feeder.devices.ids
    is_fed = idle.is_energised(customers.nodes)
    is_fed &= (customers.row < len(feeder.loads)) | ~np.isin(customers.row, customers.row[~is_fed])
    level = abs(idle.volts[customers.nodes[:, 0]] - idle.volts[customers.nodes[:, 1]]) / customers.volts
    is_banded = is_fed & _is_sound(idle) & ((customers.band[:, LOW] > 0) | (customers.band[:, HIGH] < np.inf))
    factor = np.where(is_banded & (level < TOO_LOW), 1 / ROOT_3, np.where(is_banded & (level > TOO_HIGH), ROOT_3, 1.0))
    own = Spans(customers.bus, customers.numbers, customers.nodes, customers.volts * factor, customers.band)
    spans = Spans._make(np.r_[one, other] for one, other in zip(own, _bus_spans(feeder, idle), strict=True))
    is_fed = np.r_[is_fed, np.ones(len(spans.bus) - len(is_fed), np.bool_)]

    is_held, outside = _held(idle, spans)
    spans.band[is_held | ~is_fed] = (0.0, np.inf)
    needed = (spans.band[:, LOW] > 0) | (spans.band[:, HIGH] < np.inf)
    needed[: len(own.bus)] = is_fed[: len(own.bus)]
    pairs, width = np.sort(spans.nodes[needed], axis=1), idle.circuit.earth + 1
    _, first, inverse = np.unique(pairs[:, 0] * width + pairs[:, 1], return_index=True, return_inverse=True)
    port, volts = np.full(len(needed), NO_PORT), spans.volts[needed][first]
    port[needed] = inverse
    correction = _corrections(feeder, spans)
    moved = np.where(spans.band > 0, spans.band - correction[:, None], 0.0)
    band, each = (
        np.tile((0.0, np.inf), (len(first), 1)),
        moved[needed] * (spans.volts[needed] / volts[inverse])[:, None],
    )
    np.maximum.at(band[:, LOW], inverse, each[:, LOW])
    np.minimum.at(band[:, HIGH], inverse, each[:, HIGH])
    band[band[:, LOW] == band[:, HIGH]] += (-1e-6, 1e-6)

    live_island = idle.live[np.minimum(customers.nodes.min(axis=1), len(idle.live) - 1)]
    warnings = []
    for code, rows, ids, message in (
        ("kv_corrected", customers.row[factor != 1], names, _CORRECTED),
        ("no_voltage", customers.row[~is_fed[: len(factor)] & live_island], names, _NO_VOLTAGE),
        ("source_outside_band", spans.bus[outside & is_fed], [bus.id for bus in feeder.buses], _OUTSIDE),
    ):
        if len(rows):
            named = name_some(list(dict.fromkeys(ids[row] for row in rows.tolist())))
            warnings.append(Notice(code=code, message=message.format(named)))
    return Ports(spans, is_fed, correction, port, pairs[first], volts, band, warnings)


_CORRECTED = "The rated voltage of {} is out by √3 from what the grid gives there. The band is taken on the grid's."
_NO_VOLTAGE = "There is no voltage across {}, or across one of its phases. A device there gets (0, 0)."
_OUTSIDE = "The held voltage is outside the band of bus {}. It is taken as measured."


def span_keys(spans: Spans) -> list[tuple[int, int, int]]:
    """As in Feeder.corrections."""
    return list(zip(spans.bus.tolist(), *np.sort(spans.numbers, axis=1).T.tolist(), strict=True))


def _corrections(feeder: Feeder, spans: Spans) -> Floats:
    if not feeder.corrections:
        return np.zeros(len(spans.bus))
    volts: Floats = np.array([feeder.corrections.get(key, 0.0) for key in span_keys(spans)])
    return volts / spans.volts


def _is_sound(idle: NoLoad) -> Flags:
    """The customers' ports that have the full voltage of their bus. Behind an open phase there may be 1/√3 of it."""
    circuit, customers = idle.circuit, idle.customers
    highest = np.zeros(circuit.conductor_bus[-1] + 1)
    np.maximum.at(highest, circuit.conductor_bus, abs(idle.volts[circuit.conductor_node[:-1]]))
    ends, full = idle.volts[customers.nodes], highest[customers.bus]
    is_between_phases = abs(ends).min(axis=1) > 0.25 * full
    is_sound: Flags = abs(ends @ (1, -1)) > 0.85 * full * np.where(is_between_phases, ROOT_3, 1.0)
    return is_sound


def _held(idle: NoLoad, spans: Spans) -> tuple[Flags, Flags]:
    """The spans whose voltage is a source's own, and those of them that are outside their band."""
    is_held = np.diff(idle.across(spans.nodes)[:, : len(idle.variables.origin)].indptr) == 0
    level = abs(idle.volts[spans.nodes[:, 0]] - idle.volts[spans.nodes[:, 1]]) / spans.volts
    return is_held, is_held & ((level < spans.band[:, LOW] - 1e-9) | (level > spans.band[:, HIGH] + 1e-9))


def _bus_spans(feeder: Feeder, idle: NoLoad) -> Spans:
    """From each phase to the bus's neutral, or else to the earth, or where that is not connected to the next phase."""
    circuit, count = idle.circuit, len(feeder.buses)
    bus, number, node = circuit.conductor_bus, circuit.conductor_number, circuit.conductor_node[:-1]
    is_phase = idle.is_energised(np.c_[node, np.full_like(node, circuit.earth)])
    neutral, could_be = np.full(count, EARTH), (~is_phase & (number >= NEUTRAL)).nonzero()[0][::-1]
    neutral[bus[could_be]] = number[could_be]

    bus, number, node = bus[is_phase], number[is_phase], node[is_phase]
    group, rows = components(circuit.earth + 1, circuit.paths), np.arange(len(bus), dtype=np.int64)
    first, phases = np.searchsorted(bus, bus), np.bincount(bus, minlength=count)[bus]
    following = np.where(rows + 1 - first < phases, rows + 1, first).astype(np.int64)
    is_unearthed = (neutral[bus] == EARTH) & (group[node] != group[circuit.earth]) & (phases > 1)
    numbers = np.c_[number, np.where(is_unearthed, number[following], neutral[bus])]
    nodes = circuit.node_of(bus[:, None], numbers)
    kv, low, high = np.array([(one.vn_kv, *one.band) for one in feeder.buses])[bus].T
    is_opposite = abs(np.angle(idle.volts[nodes[:, 0]] * idle.volts[nodes[:, 1]].conj(), deg=True)) > 150
    volts = 1e3 * kv * np.where(is_unearthed, np.where(is_opposite, 2 / ROOT_3, 1.0), 1 / ROOT_3)
    kept = ~(is_unearthed & (phases == 2) & (rows > first)) & idle.is_energised(nodes)
    return Spans(bus[kept], numbers[kept], nodes[kept], volts[kept], np.c_[low, high][kept])
