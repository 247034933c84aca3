"""Tap changers that the solve is to set, in either model of a grid."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Floats, Indices

MOST_POSITIONS = 201
NUDGE = np.array([1e-4, -1e-4])  # of a step, for a central difference


class Sections(NamedTuple):
    """A balanced branch at each position, as the columns of `Branches` of these names."""

    ratio: Complexes  # (p,)
    impedance: Complexes  # (p, 2)
    shunt: Complexes  # (p, 2)
    rating: Floats  # (p, 2) its `limit` moves in proportion


class TapChanger(NamedTuple):
    """The grid itself has the transformer as posted. Positions are whole steps from neutral."""

    id: str  # the transformer's
    row: int  # of Network.branches, or of Feeder.transformers
    posted: float  # it may be between two positions, or outside the range
    lowest: int
    ratios: Floats  # at each position from `lowest` up: the factor on the tapped winding's rated voltage
    cost: float = 0.0  # the welfare lost for each step moved
    sections: Sections | None = None  # of a balanced grid
    winding: int = 0  # of a feeder, whose `Winding.tap` becomes the ratio
    group: str | None = None  # the name of the taps that it moves with

    @property
    def step(self) -> float:
        """The change of the ratio for one step up."""
        return float(per_step(self.ratios, 0).real)

    @property
    def highest(self) -> int:
        return self.lowest + len(self.ratios) - 1


class Tap(NamedTuple):
    """A tap that opfd has set."""

    id: str  # the transformer's
    position: int
    ratio: float


def nearest_posted(changers: list[TapChanger]) -> Indices:
    """Return the whole position in each tap's range that is nearest to the posted one."""
    return np.array([min(max(round(one.posted), one.lowest), one.highest) for one in changers], np.int64)


def per_step(values: Complexes | Floats, step: int) -> Complexes | Floats:
    """Return the change of a value for one step of its tap, at this row of `values`."""
    below, above = max(step - 1, 0), min(step + 1, len(values) - 1)
    return (values[above] - values[below]) / max(above - below, 1)  # type: ignore[no-any-return]
