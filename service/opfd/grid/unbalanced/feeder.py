"""The model of an unbalanced grid, whatever format it came in: an object per element, in kV, Ω, S, A and kVA.

A bus has numbered nodes, one for each conductor that ends there: by custom 1, 2 and 3 for the phases and 4 for a
neutral. Node 0 of every bus is the earth. Elements that are out of service keep their place, so that a result lists
everything in the order posted.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from opfd.arrays import Complexes, Floats, Indices
from opfd.grid.banks import LEAST_SHARE, Bank
from opfd.grid.connections import JUMPER_OHM, Connections
from opfd.grid.injections import Demand
from opfd.grid.model import Change, Grid
from opfd.grid.switching import Edges, Switchable
from opfd.grid.unbalanced.capacitor_control import CapacitorControl
from opfd.grid.unbalanced.sequence_circuits import SequenceCircuits

EARTH = 0
NO_BAND = (0.0, math.inf)
USUAL_BAND = (0.9, 1.1)
KEPT_SETTINGS = 8  # for how many settings of the banks and switches a feeder remembers its lines

Pair = tuple[int, int]  # two nodes of one bus: a voltage is that of the first minus that of the second


@dataclass(slots=True)
class Bus:
    id: str
    vn_kv: float  # √3 times the nominal voltage from a phase to the neutral
    band: tuple[float, float] = NO_BAND  # from each phase to the neutral, or between phases where there is none
    unbalance_max: float = math.inf  # negative- over positive-sequence voltage of the nodes 1, 2 and 3
    x: float = math.nan
    y: float = math.nan


class End(NamedTuple):
    """One end of a line: its bus, and the node that each conductor is connected to."""

    bus: int  # a row of Feeder.buses
    nodes: tuple[int, ...]  # of each conductor
    open: tuple[int, ...] = ()  # the conductors, counted from 0, that are not connected at this end


@dataclass(slots=True)
class Line:
    """A π section of coupled conductors.

    Switches, reactors, capacitors and earthing rods are lines too. A shunt is a line whose far nodes are the earth, or
    other nodes of its own bus.
    """

    id: str
    ends: tuple[End, End]
    impedance: Complexes  # (k, k) in series: all zero for a closed switch, and otherwise invertible
    shunt: Complexes | None = None  # (k, k) the admittance to earth, half of it at each end
    i_max_a: float = math.inf  # on every conductor, at both ends
    in_service: bool = True
    is_listed: bool = True  # whether a result has it under `lines`; a shunt or a snapshot's switch has no row
    rated_a: float | None = None  # what counts as 100% loading, if that is not `i_max_a`

    @property
    def is_closed(self) -> bool:
        """Whether it is in service, with at least one conductor connected at each end."""
        return self.in_service and all(len(end.open) < len(end.nodes) for end in self.ends)


def toggled(line: Line, one: Switchable) -> Line:
    """Return the line of a switchable element in the opposite of its posted state."""
    if one.table == "switches" or one.opens_at is None:
        return replace(line, in_service=not one.posted)
    near, far = (
        end._replace(open=tuple(range(len(end.nodes))) if one.posted and side == one.opens_at else ())
        for side, end in enumerate(line.ends)
    )
    return replace(line, ends=(near, far))


def at_step(line: Line, bank: Bank, step: int) -> Line:
    """Return the line of a bank with this many steps switched in."""
    if not (admittance := bank.admittance * max(step / bank.steps, LEAST_SHARE)):
        return replace(line, in_service=False)
    return replace(line, impedance=np.diag(np.full(len(line.impedance), 1 / admittance, complex)), in_service=True)


@dataclass(slots=True)
class Winding:
    """One winding of a transformer."""

    bus: int
    coils: tuple[Pair, ...]  # one on each limb of the core
    kv: float  # rated, across one coil
    r_percent: float  # on the transformer's rating
    tap: float = 1.0  # the factor on `kv`
    i_max_a: float = math.inf  # into each node at which a coil begins
    rated_a: float | None = None  # what counts as 100% loading, if that is not `i_max_a`


class TapRange(NamedTuple):
    """The factors that the tap of one winding can have."""

    winding: int
    least: float
    most: float
    step: float


@dataclass(slots=True)
class Transformer:
    """A transformer with any number of windings on one or more limbs. Only `sequences` couples the limbs."""

    id: str
    windings: list[Winding]  # a result has the first as `hv` and the others together as `lv`
    kva: float  # of all limbs together
    x_percent: tuple[float, ...]  # between the windings 1–2, 1–3, … 1–n, 2–3, …
    iron_percent: complex = 0j  # the power consumed at no load, P + jQ
    # The winding that the iron branch is across; None for the middle of a T circuit of two.
    iron_winding: int | None = 1
    earth_ppm: float = 0.0  # of the rating: a reactance from each coil's ends to earth, so that no winding floats
    in_service: bool = True
    tap_range: TapRange | None = None  # as its file gives it, whether a regulator moves the tap or not
    sequences: SequenceCircuits | None = None  # only with two windings on three limbs

    @property
    def sections(self) -> int:
        """The number of equal parts that are not coupled to each other."""
        return 1 if self.sequences else len(self.windings[0].coils)

    def at_tap(self, winding: int, tap: float) -> "Transformer":
        """Return a copy in which one winding has this tap."""
        windings = [replace(one, tap=tap) if at == winding else one for at, one in enumerate(self.windings)]
        return replace(self, windings=windings)


@dataclass(slots=True)
class Source:
    """A source's circuit: ideal voltages behind an impedance. Its power is measured at the ideal voltages."""

    bus: int
    nodes: tuple[int, ...]
    kv: Complexes  # (k,) the phasor of each conductor
    impedance: Complexes | None = None  # (k, k)
    star: End | None = None  # the nodes that the conductors' voltages are measured from; None for the earth
    vm_pu: float = 1.0  # the factor on `kv`


class Connection(NamedTuple):
    """Where a load or a device is connected. Its power is shared equally among the ports, which are pairs of nodes."""

    bus: int
    ports: tuple[Pair, ...]
    kv: float  # what counts as 1 pu across each port
    band: tuple[float, float]


class LoadModel(NamedTuple):
    """The share of its power that a load draws at m pu. OpenDSS's loads change their model at three voltages:

    most < m            an impedance, which draws most ** edge_exponent at `most`
    least < m ≤ most    m ** p_exponent of P, and m ** q_exponent of Q
    low < m ≤ least     a current that is linear in m, from the line below to least ** edge_exponent at `least`
    m ≤ low             m²
    """

    p_exponent: float = 0.0
    q_exponent: float = 0.0
    edge_exponent: float = 0.0
    low: float = 0.0
    least: float = 0.0
    most: float = math.inf


@dataclass(slots=True)
class Load:
    """A load, or a generator that takes no setpoint, which has a negative power.

    The parts of a ZIP load are several rows with the same id.
    """

    id: str
    at: Connection
    kva: complex  # consumed at 1 pu, P + jQ
    model: LoadModel = field(default_factory=LoadModel)
    in_service: bool = True


@dataclass(slots=True)
class Regulator:
    """A voltage regulator, which moves a tap until |V / pt_ratio − compensation · I / ct_a| is `volts` ± `band` / 2.

    V is across a coil of the sensing winding, or across `remote`, and I is the current that leaves that coil's node.
    """

    transformer: int  # a row of Feeder.transformers
    sensing_winding: int
    tap_winding: int
    volts: float
    band: float
    pt_ratio: float
    ct_a: float
    compensation: complex  # in volts at ct_a
    limb: int | Literal["max", "min"]
    tap_range: tuple[float, float]
    tap_step: float
    most_steps: int  # in one move
    delay_s: float  # of the regulators that need to move, those with the shortest delay go first
    most_volts: float = math.inf  # the upper limit of V / pt_ratio at the winding itself
    remote: tuple[int, tuple[Pair, ...]] | None = None  # a bus, and a pair of its nodes for each limb


class VoltageControl(NamedTuple):
    """A generator among the loads that holds the mean voltage across its ports with its reactive power."""

    load: int  # a row of Feeder.loads
    kv: float  # the target
    kvar_range: tuple[float, float]  # injected


@dataclass(slots=True, kw_only=True)
class Feeder(Grid):
    """An unbalanced grid."""

    buses: list[Bus]
    lines: list[Line]
    transformers: list[Transformer]
    loads: list[Load]
    device_connections: list[Connection]  # by row of `devices`
    source_circuits: list[Source]  # by row of `sources`
    switch_rows: range = range(0)  # the rows of `lines` that are switches
    regulators: list[Regulator] = field(default_factory=list)
    capacitor_controls: list[CapacitorControl] = field(default_factory=list)
    voltage_controls: list[VoltageControl] = field(default_factory=list)
    # The balanced grid that this feeder was derived from, if any. A conversion to a snapshot starts from it.
    positive_sequence: Grid | None = None
    # The latest results of `_lines_with`, each after its lines and settings. All copies of a feeder share this list.
    set_lines: list[tuple[list[Line], list[Any], list[Line]]] = field(default_factory=list, repr=False, compare=False)

    def demand(self) -> Demand:
        loads = self.loads
        bus, live = np.array([one.at.bus for one in loads], np.int64), np.array([one.in_service for one in loads], bool)
        return Demand([one.id for one in loads], bus, live, np.array([one.kva for one in loads], np.complex128))

    def load_extremes(self) -> Floats:
        levels = np.reshape([one.at.band for one in self.loads], (-1, 2)).T.clip(*USUAL_BAND)
        exponent, _, at_edges, _, least, most = np.reshape([one.model for one in self.loads], (-1, 6)).T
        inside = levels.clip(least, most)
        outside: Floats = inside**at_edges * (levels / inside) ** 2
        extremes: Floats = np.where(levels == inside, levels**exponent, outside)
        return extremes

    def with_devices_like(self, customers: Indices) -> Self:
        grid, known = Grid.with_devices_like(self, customers), [one.at for one in self.loads] + self.device_connections
        grid.device_connections = self.device_connections + [known[row]._replace(band=NO_BAND) for row in customers]
        return grid

    def places(self) -> Indices:
        numbers, known = dict[object, int](), [one.at for one in self.loads] + self.device_connections
        return np.array([numbers.setdefault((one.bus, one.ports), len(numbers)) for one in known], np.int64)

    def source_voltages(self) -> Floats:
        return np.array([one.vm_pu for one in self.source_circuits], np.float64)

    def connections(self) -> Connections:
        """Return the graph of buses. The single-phase elements of a bank count as one branch, as they form no loop."""
        closed = [one for one in self.lines if one.is_closed]
        lines = _pairs([(one.ends[0].bus, one.ends[1].bus) for one in closed])
        windings = [(one, other) for one in self.transformers if one.in_service for other in one.windings[1:]]
        transformers = _pairs([(one.windings[0].bus, other.bus) for one, other in windings])
        tapped = [(one, self.transformers[one.row].windings) for one in self.tap_changers]
        return Connections(
            bus_ids=[bus.id for bus in self.buses],
            bus_count=len(self.buses),
            couplings=_pairs([]),
            branches=np.unique(np.sort(np.concatenate((lines, transformers))), axis=0),
            lines=lines,
            jumpers=lines[[abs(one.impedance.item(0)) < JUMPER_OHM for one in closed]],
            transformer_ids=[one.id for one, _ in windings],
            transformers=transformers,
            tapped=_pairs([(own[0].bus, own[1].bus) for _, own in tapped]),
            tap_actions=[(frozenset(own[1].coils), (one.step > 0) == (one.winding == 0)) for one, own in tapped],
        )

    def edges(self) -> Edges:
        chosen = dict.fromkeys(one.row for one in self.switchables)
        rows = [*chosen, *(row for row, one in enumerate(self.lines) if one.is_closed and row not in chosen)]
        ends = [(self.lines[row].ends[0].bus, self.lines[row].ends[1].bus) for row in rows]
        impedance = [
            _positive_sequence(self.lines[row].impedance) / (1e3 * self.buses[bus].vn_kv ** 2)
            for row, (bus, _) in zip(rows, ends, strict=True)
        ]
        first_transformer = len(rows)
        for row, one in enumerate(self.transformers, len(self.lines)):
            for other, x_percent in zip(one.windings[1:] if one.in_service else (), one.x_percent, strict=False):
                rows.append(row)
                ends.append((one.windings[0].bus, other.bus))
                impedance.append(complex(one.windings[0].r_percent + other.r_percent, x_percent) / 100 / one.kva)
        return Edges(
            bus_count=len(self.buses),
            ends=_pairs(ends),
            impedance=np.nan_to_num(np.array(impedance, np.complex128)),
            element=len(self.buses) + np.array(rows, np.int64),
            transformers=np.arange(first_transformer, len(rows)),
            roots=self.sources.bus[self.sources.in_service],
            has_conductors=True,
        )

    def _operate(self, operated: list[Switchable]) -> None:
        self.lines = self._lines_with(toggled, [(one,) for one in operated])

    def _apply(self, change: Change) -> None:
        if change.load_kva is not None:
            powers = zip(self.loads, change.load_kva.tolist(), strict=True)
            self.loads = [Load(one.id, one.at, kva, one.model, one.in_service) for one, kva in powers]
        if change.source_vm_pu is not None:
            levels = zip(self.source_circuits, change.source_vm_pu.tolist(), strict=True)
            self.source_circuits = [replace(one, vm_pu=vm_pu) for one, vm_pu in levels]
        if change.closed is not None:
            self.lines = self.lines.copy()
            for row, closed in zip(self.switch_rows, change.closed.tolist(), strict=True):
                self.lines[row] = replace(self.lines[row], in_service=closed)
        if change.taps is not None:
            self.transformers = self.transformers.copy()
            for one, position in zip(self.tap_changers, change.taps.tolist(), strict=True):
                ratio = one.ratios.item(position - one.lowest)
                self.transformers[one.row] = self.transformers[one.row].at_tap(one.winding, ratio)
        if change.bank_steps is not None and self.banks:
            self.lines = self._lines_with(at_step, list(zip(self.banks, change.bank_steps.tolist(), strict=True)))

    def _lines_with(self, changed: Callable[..., Line], settings: list[Any]) -> list[Line]:
        """Return the lines with some of them `changed` by settings, each of which begins with a bank or a switchable.

        Feeders share their equations only if they have the very same list of lines. Equal settings therefore give the
        same list, so that the periods of a horizon and successive posts do not each build the equations again.
        """
        for before, known, after in self.set_lines:
            if before is self.lines and known == settings:
                return after
        lines = self.lines.copy()
        for setting in settings:
            lines[setting[0].row] = changed(lines[setting[0].row], *setting)
        self.set_lines[:] = [(self.lines, settings, lines), *self.set_lines[: KEPT_SETTINGS - 1]]
        return lines


def _positive_sequence(impedance: Complexes) -> complex:
    """Return roughly the impedance of the three-phase line that has the same losses at the same power."""
    phases = min(len(impedance), 3)
    own = impedance[:phases, :phases].trace() / phases
    mutual = (impedance[:phases, :phases].sum() / phases - own) / max(phases - 1, 1)
    return complex((own - mutual) * 3 / phases)


def _pairs(buses: Sequence[tuple[int, ...]]) -> Indices:
    return np.array(buses, np.int64).reshape(-1, 2)
