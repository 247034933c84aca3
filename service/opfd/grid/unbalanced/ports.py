"""The pairs of nodes across which a voltage band applies or power flows.

A *span* is such a pair for one customer, or for one phase of a bus. A *port* is a pair that enters the problem. Spans
on the same two nodes share one port.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.grid.unbalanced.feeder import EARTH, Feeder, Line
from opfd.grid.unbalanced.no_load import NoLoad, no_load_kv
from opfd.schemas.result import Notice
from opfd.solver.graph import components
from opfd.solver.problem import HIGH, LOW
from opfd.wording import name_some

NEUTRAL = 4  # a node with this number or a higher one is its bus's neutral, if it has no voltage
ROOT_3 = 3**0.5
# If a customer's voltage at no load and neutral taps is outside these shares of its rated voltage, its kV was given
# for the other connection (wye or delta). The source's setting and a long line's charging can raise it by a third.
TOO_LOW, TOO_HIGH = 0.8, 1.45
# A rated voltage is out by √3 if it differs from the bus's nominal voltage by a factor in this range. A factor of 2 is
# a different mistake.
OUT_BY_ROOT_3 = (1.45, 1.87)
NEUTRAL_LEVEL = 0.1  # a node below this share of its bus's highest voltage to earth is a neutral or the earth
SPLIT_PHASE_LEVEL = 1.87  # a port above this multiple of that voltage is across two opposite phases
FULL_LEVEL = 0.85  # a port has its bus's full voltage if it has this share of what its connection should give
OPPOSITE_DEG = 150  # two phases further apart than this are the legs of a split-phase winding
LEAST_HALF_BAND = 1e-6  # in pu: a band of zero width is widened by this on each side
NO_PORT = -1


class Spans(NamedTuple):
    """A table of pairs of nodes, each with the voltage that counts as 1 pu across it and with its band."""

    bus: Indices
    numbers: Indices  # (s, 2)
    nodes: Indices  # (s, 2)
    volts: Floats
    band: Floats  # (s, 2) as enforced

    def levels(self, volts: Complexes) -> Floats:
        """Return the voltage across each span, in its own pu. `volts` is by node, with the earth last."""
        levels: Floats = abs(volts[self.nodes[:, 0]] - volts[self.nodes[:, 1]]) / self.volts
        return levels


@dataclass(frozen=True, slots=True)
class Ports:
    """The spans of a feeder, and the ports that they are merged into."""

    spans: Spans  # those of NoLoad.customers, and then the phases of each bus in turn
    is_fed: Flags  # by span: false for a customer without a voltage
    held: Spans  # the spans whose voltage a source fixes, with their bands, which are not enforced
    port: Indices  # by span, or NO_PORT
    nodes: Indices  # (ports, 2)
    volts: Floats  # 1 pu of each port
    band: Floats  # (ports, 2) the intersection of the bands of the port's spans
    warnings: list[Notice]


def gather_ports(feeder: Feeder, idle: NoLoad) -> Ports:
    """Find the feeder's spans and ports, and warn of wrong rated voltages and open conductors."""
    customers, names = idle.customers, [load.id for load in feeder.loads] + feeder.devices.ids
    is_load, is_tied = customers.row < len(feeder.loads), idle.circuit.is_tied[customers.nodes].all(axis=1)
    is_fed = idle.is_energised(customers.nodes) & (is_load | is_tied)
    is_fed &= is_load | ~np.isin(customers.row, customers.row[~is_fed])
    is_banded = (customers.band[:, LOW] > 0) | (customers.band[:, HIGH] < np.inf)
    factor = np.where(is_fed & is_tied & is_banded, _rating_factors(feeder, idle), 1.0)
    own = Spans(customers.bus, customers.numbers, customers.nodes, customers.volts * factor, customers.band)
    spans = Spans._make(np.r_[one, other] for one, other in zip(own, _bus_spans(feeder, idle), strict=True))
    is_fed = np.r_[is_fed, np.ones(len(spans.bus) - len(is_fed), np.bool_)]

    is_held = np.diff(idle.across(spans.nodes)[:, : len(idle.variables.origin)].indptr) == 0
    held = Spans._make(column[is_held & is_fed] for column in spans)
    spans.band[is_held | ~is_fed] = (0.0, np.inf)
    needed = (spans.band[:, LOW] > 0) | (spans.band[:, HIGH] < np.inf)
    needed[: len(own.bus)] = is_fed[: len(own.bus)]
    pairs, width = np.sort(spans.nodes[needed], axis=1), idle.circuit.earth + 1
    _, first, inverse = np.unique(pairs[:, 0] * width + pairs[:, 1], return_index=True, return_inverse=True)
    port, volts = np.full(len(needed), NO_PORT), spans.volts[needed][first]
    port[needed] = inverse
    band, each = (
        np.tile((0.0, np.inf), (len(first), 1)),
        spans.band[needed] * (spans.volts[needed] / volts[inverse])[:, None],
    )
    np.maximum.at(band[:, LOW], inverse, each[:, LOW])
    np.minimum.at(band[:, HIGH], inverse, each[:, HIGH])
    band[band[:, LOW] == band[:, HIGH]] += (-LEAST_HALF_BAND, LEAST_HALF_BAND)

    is_live = idle.live_buses(len(feeder.buses))[customers.bus]
    back_fed = [line.id for line in feeder.lines if _has_back_fed_phase(line, idle)]
    warnings = []
    for code, rows, ids, message in (
        ("kv_corrected", customers.row[factor != 1], names, _CORRECTED),
        ("no_voltage", customers.row[~is_fed[: len(factor)] & is_tied & is_live], names, _NO_VOLTAGE),
        ("open_conductor", customers.row[~is_tied & is_live], names, _OPEN),
        ("open_phase", np.arange(len(back_fed)), back_fed, _BACK_FED),
    ):
        if len(rows):
            named = name_some(list(dict.fromkeys(ids[row] for row in rows.tolist())))
            warnings.append(Notice(code=code, message=message.format(named)))
    return Ports(spans, is_fed, held, port, pairs[first], volts, band, warnings)


_CORRECTED = (
    "The rated voltage of {} is out by √3 from the grid's voltage there, so the voltage band is applied to the grid's "
    "voltage instead. Check whether it should be a phase-to-phase or a phase-to-neutral value."
)
_NO_VOLTAGE = "There is no voltage across {}, or across one of its phases. A device there is set to zero output."
_OPEN = (
    "A conductor of {} leads to no source, winding or earth: it is open, or its node number is wrong. A device there "
    "is set to zero output, and the voltage across a load there depends on the other loads."
)
_BACK_FED = (
    "A phase of {} is open, but is back-fed from the other phases, for example through a transformer. Devices "
    "beyond it may be told to support its voltage, or the solve may stall. If the phase is open by accident, take "
    "those devices out of service."
)


def _has_back_fed_phase(line: Line, idle: NoLoad) -> bool:
    """Tell whether the line is partly open, with an open phase that reaches a source or winding on both sides."""
    near, far = line.ends
    if not (near.open or far.open) or not line.in_service or near.bus == far.bus:
        return False
    phases = {k for k, node in enumerate(near.nodes) if EARTH < node < NEUTRAL}
    opened, circuit = phases & {*near.open, *far.open}, idle.circuit
    if not opened or opened == phases:
        return False
    sides = circuit.node_of(np.array([near.bus, far.bus]), np.array([(near.nodes[k], far.nodes[k]) for k in opened]))
    return bool(circuit.is_tied[sides].all(axis=1).any())


def _rating_factors(feeder: Feeder, idle: NoLoad) -> Floats:
    """Return the factor that corrects the rated voltage of each customer's port.

    It is √3 or 1/√3 where the rated voltage was given for the other connection, wye or delta, and otherwise 1. Only a
    port with its bus's full voltage is corrected, because an open phase can also leave 1/√3 of the voltage.
    """
    circuit, customers = idle.circuit, idle.customers
    highest = np.zeros(len(feeder.buses))
    np.maximum.at(highest, circuit.conductor_bus, abs(idle.volts[circuit.conductor_node[:-1]]))
    ends, full = idle.volts[customers.nodes], highest[customers.bus]
    volts = abs(ends @ (1, -1))
    phases = np.where(
        abs(ends).min(axis=1) < NEUTRAL_LEVEL * full, 1.0, np.where(volts > SPLIT_PHASE_LEVEL * full, 2.0, ROOT_3)
    )
    nominal = np.array([1e3 * bus.vn_kv / ROOT_3 for bus in feeder.buses])[customers.bus] * phases
    out_by, level = np.exp(abs(np.log(customers.volts / nominal))), volts / customers.volts
    is_mistyped = (volts > FULL_LEVEL * full * phases) & (out_by > OUT_BY_ROOT_3[LOW]) & (out_by < OUT_BY_ROOT_3[HIGH])
    if (is_mistyped & (level >= TOO_LOW) & (level <= TOO_HIGH)).any():  # Taps may hide the mistake.
        level[is_mistyped] *= 1e3 / ROOT_3 * no_load_kv(feeder)[customers.bus][is_mistyped] / full[is_mistyped]
    return np.select((is_mistyped & (level < TOO_LOW), is_mistyped & (level > TOO_HIGH)), (1 / ROOT_3, ROOT_3), 1.0)


def _bus_spans(feeder: Feeder, idle: NoLoad) -> Spans:
    """Return a span for each phase of each bus.

    It runs from the phase to the bus's neutral, or to the earth if there is no neutral. In an unearthed system without
    a neutral, it runs to the next phase.
    """
    circuit, count = idle.circuit, len(feeder.buses)
    bus, number, node = circuit.conductor_bus, circuit.conductor_number, circuit.conductor_node[:-1]
    is_phase = idle.is_energised(np.c_[node, np.full_like(node, circuit.earth)])
    is_phase &= circuit.is_tied[node] | (number < NEUTRAL)  # a neutral that is open may have any voltage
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
    is_opposite = abs(np.angle(idle.volts[nodes[:, 0]] * idle.volts[nodes[:, 1]].conj(), deg=True)) > OPPOSITE_DEG
    volts = 1e3 * kv * np.where(is_unearthed, np.where(is_opposite, 2 / ROOT_3, 1.0), 1 / ROOT_3)
    kept = ~(is_unearthed & (phases == 2) & (rows > first)) & idle.is_energised(nodes)
    return Spans(bus[kept], numbers[kept], nodes[kept], volts[kept], np.c_[low, high][kept])
