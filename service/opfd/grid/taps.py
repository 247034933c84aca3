"""Tap changers whose positions opfd optimises, in either network model."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Floats, Indices

MOST_POSITIONS = 201
DIFFERENCE_STEPS = np.array([1e-4, -1e-4])  # the two offsets of a central difference, as shares of a tap step


class Sections(NamedTuple):
    """The π section of a balanced branch at each tap position. The fields are columns of `Branches`."""

    ratio: Complexes  # (p,)
    impedance: Complexes  # (p, 2)
    shunt: Complexes  # (p, 2)
    rating: Floats  # (p, 2) the branch's `limit` changes in proportion to this


class TapChanger(NamedTuple):
    """A tap changer to be optimised. Its positions are whole steps from neutral.

    The grid's own tables keep the transformer at its posted position.
    """

    id: str  # the transformer's
    row: int  # of Network.branches, or of Feeder.transformers
    posted: float  # the position in the input, which may be between two steps or outside the range
    lowest: int
    ratios: Floats  # at each position from `lowest` up: the factor on the tapped winding's rated voltage
    cost: float = 0.0  # the welfare lost for each step moved
    sections: Sections | None = None  # only in a balanced grid
    winding: int = 0  # only in a feeder: the winding whose `Winding.tap` is set to the ratio
    group: str | None = None  # the name of the group of taps that it moves with
    neutral: int = 0  # the number that the file gives to the neutral position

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
