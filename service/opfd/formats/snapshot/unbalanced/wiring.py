"""The part of an unbalanced snapshot that no reading changes, worked out once."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.unbalanced.feeder import Line, LoadModel, Pair, Source, Transformer


class Place(NamedTuple):
    """Where a load, device or shunt is connected: a `Connection` without its voltage band."""

    bus: int
    ports: tuple[Pair, ...]
    kv: float


class Term(NamedTuple):
    """A share of a load's P and Q, and how that share varies with the voltage."""

    p_share: float
    q_share: float
    model: LoadModel


class LoadTerms(NamedTuple):
    """The terms of all loads, as columns."""

    load: Indices
    p_share: Floats
    q_share: Floats
    model: list[LoadModel]

    @classmethod
    def of(cls, by_load: list[tuple[Term, ...]]) -> "LoadTerms":
        terms, counts = [term for own in by_load for term in own], np.array([len(own) for own in by_load], np.int64)
        p_share, q_share = np.array([term[:2] for term in terms]).reshape(-1, 2).T
        return cls(np.arange(len(counts)).repeat(counts), p_share, q_share, [term.model for term in terms])


class Wiring(NamedTuple):
    """The model of each table's elements, by row.

    Everything is in service and closed, with taps at neutral, loading limits at 100% and sources at 1 pu.
    """

    bus_phases: Flags  # (buses, 3) whether it has a, b and c
    lines: list[Line]
    line_phases: Floats  # how many of a line's conductors carry power; one at least
    switches: list[Line]
    earthing: list[Line]
    transformers: list[Transformer]
    sources: list[Source]
    shunts: list[Place]
    loads: list[Place]
    load_terms: LoadTerms
    devices: list[Place]
