"""Tap changers that the solve is to set, in either model of a grid."""

from typing import NamedTuple

from opfd.arrays import Complexes, Floats

MOST_POSITIONS = 201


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

    @property
    def highest(self) -> int:
        return self.lowest + len(self.ratios) - 1


class Tap(NamedTuple):
    """A tap that opfd has set."""

    id: str  # the transformer's
    position: int
    ratio: float
