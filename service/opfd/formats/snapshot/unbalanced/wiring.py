"""The part of an unbalanced snapshot that no reading changes, worked out once."""

from typing import NamedTuple

from opfd.arrays import Flags, Floats
from opfd.grid.unbalanced.feeder import Line, LoadModel, Pair, Source, Transformer


class Place(NamedTuple):
    """A `Connection` without its band."""

    bus: int
    ports: tuple[Pair, ...]
    kv: float


class Term(NamedTuple):
    p_share: float
    q_share: float
    model: LoadModel


class Wiring(NamedTuple):
    """By row of each table. All is in service and closed, at neutral taps, 100% loading and 1 pu."""

    bus_phases: Flags  # (buses, 3) whether it has a, b and c
    lines: list[Line]
    line_phases: Floats  # how many of a line's conductors carry power; one at least
    switches: list[Line]
    earthing: list[Line]
    transformers: list[Transformer]
    sources: list[Source]
    shunts: list[Place]
    loads: list[Place]
    load_terms: list[tuple[Term, ...]]
    devices: list[Place]
