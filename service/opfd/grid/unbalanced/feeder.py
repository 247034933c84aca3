"""One model of an unbalanced grid, whatever format it came in: an object per element, in kV, Ω, S, A and kVA.

A bus has numbered nodes, one for each conductor that ends there: by custom 1, 2 and 3 for the phases and 4 for a
neutral. Node 0 of every bus is the earth. Elements that are out of service keep their place, so that a result lists
everything in the order posted.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from opfd.arrays import Complexes
from opfd.grid.network import Injections
from opfd.grid.stores import Horizon
from opfd.grid.taps import Tap, TapChanger
from opfd.schemas.result import Notice

EARTH = 0
NO_BAND = (0.0, math.inf)

Pair = tuple[int, int]  # two nodes of one bus: a voltage is that of the first less that of the second


@dataclass(slots=True)
class Bus:
    id: str
    vn_kv: float  # √3 times the nominal voltage from a phase to the neutral
    band: tuple[float, float] = NO_BAND  # from each phase to the neutral, or between phases where there is none
    unbalance_max: float = math.inf  # negative- over positive-sequence voltage of the nodes 1, 2 and 3
    x: float = math.nan
    y: float = math.nan


class End(NamedTuple):
    bus: int  # a row of Feeder.buses
    nodes: tuple[int, ...]  # of each conductor
    open: tuple[int, ...] = ()  # the conductors, counted from 0, that are not connected at this end


@dataclass(slots=True)
class Line:
    """A π section of coupled conductors. Switches, reactors, capacitors and earthing rods are lines too: a shunt is one
    whose far nodes are the earth, or other nodes of its own bus."""

    id: str
    ends: tuple[End, End]
    impedance: Complexes  # (k, k) in series: all zero for a closed switch, and else it has an inverse
    shunt: Complexes | None = None  # (k, k) the admittance to earth, half of it at each end
    i_max_a: float = math.inf  # on every conductor, at both ends
    in_service: bool = True
    is_listed: bool = True  # whether a result has it under `lines`; a shunt or a snapshot's switch has no row


@dataclass(slots=True)
class Winding:
    bus: int
    coils: tuple[Pair, ...]  # one on each limb of the core
    kv: float  # rated, across one coil
    r_percent: float  # on the transformer's rating
    tap: float = 1.0  # the factor on `kv`
    i_max_a: float = math.inf  # into each node at which a coil begins
    rated_a: float | None = None  # what counts as 100% loading, if that is not `i_max_a`


@dataclass(slots=True)
class Transformer:
    """Any number of windings on one or more limbs, which are not coupled to each other."""

    id: str
    windings: list[Winding]  # a result has the first as `hv` and the others together as `lv`
    kva: float  # of all limbs together
    x_percent: tuple[float, ...]  # between the windings 1–2, 1–3, … 1–n, 2–3, …
    iron_percent: complex = 0j  # the power consumed at no load, P + jQ
    iron_winding: int | None = 1  # the winding that it is across; None for the middle of a two-winding T circuit
    earth_ppm: float = 0.0  # of the rating: a reactance from each coil's ends to earth, so that no winding floats
    in_service: bool = True


@dataclass(slots=True)
class Source:
    """Ideal voltages behind an impedance. Its power is that of the ideal part."""

    bus: int
    nodes: tuple[int, ...]
    kv: Complexes  # (k,) the phasor of each conductor
    impedance: Complexes | None = None  # (k, k)
    star: End | None = None  # what each conductor's voltage is counted from; None for the earth


class Connection(NamedTuple):
    """Where a load or a device is. Its power is shared equally among the ports."""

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
    """Or a generator that takes no setpoint, with a negative power. Several rows may share an id: the parts of a ZIP
    load."""

    id: str
    at: Connection
    kva: complex  # consumed at 1 pu, P + jQ
    model: LoadModel = field(default_factory=LoadModel)
    in_service: bool = True


@dataclass(slots=True)
class Regulator:
    """Moves a tap until |V / pt_ratio − compensation · I / ct_a| is within `volts` ± `band` / 2.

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
    most_steps: int  # at a time
    delay_s: float  # of those that want to move, the quickest go first
    most_volts: float = math.inf  # V / pt_ratio at the winding itself
    remote: tuple[int, tuple[Pair, ...]] | None = None  # a bus, and a pair of its nodes for each limb


@dataclass(slots=True)
class Feeder:
    """A checked grid: every index is valid, every range is in order, and every capability has a point in it."""

    format: Literal["snapshot", "opendss"]
    network_id: str | None
    timestamp: str | None
    buses: list[Bus]
    lines: list[Line]
    transformers: list[Transformer]
    loads: list[Load]
    devices: Injections
    device_connections: list[Connection]  # by row of `devices`
    sources: Injections
    source_circuits: list[Source]  # by row of `sources`
    counts: dict[str, int]  # elements by table, as a validation reports them
    warnings: list[Notice]
    regulators: list[Regulator] = field(default_factory=list)
    tap_changers: list[TapChanger] = field(default_factory=list)
    taps: list[Tap] = field(default_factory=list)
    # By bus and pair of nodes, the lower first: the volts that meters say the real grid has more than the model there.
    # Bands hold, and results are given, for the model's voltage plus this.
    corrections: dict[tuple[int, int, int], float] = field(default_factory=dict)
    horizon: "Horizon[Feeder] | None" = None
