"""The table of cuts: limits of the grid as linear functions of the units' powers."""

from dataclasses import dataclass, fields

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.studies.envelopes.parties import Parties

SLOPE_ERROR = 0.12  # the possible error of a prediction by slopes from another power flow, as a share of its size
NO_CORNER = -1


@dataclass(slots=True)
class Cuts:
    """A row for each cut. With the loads at their worst, its limit's excess is `base` + `slopes` · powers."""

    limit: Indices  # its entry among the problem's limits
    slopes: Floats  # (cuts, units)
    base: Floats
    by_load: Floats  # (cuts, loads) the slopes with respect to the loads' shifts
    unseen: Floats  # the loads' part of `base`, for as long as only its size is known
    outward: Complexes  # for a flow, the direction of its phasor; otherwise 0
    turning: Floats  # (cuts, units) for a flow, the magnitudes of the slopes of its phasor
    doubt: Floats  # the possible error of its slopes, as a share
    drift: Floats  # how far its excess has been extrapolated since its last power flow
    turned: Floats  # and how far its phasor has
    steepest: Floats  # its slope per kVA at the most effective place in the grid
    margin: Floats  # an extra distance from the limit, for a cut that does not converge
    corner: Indices  # its row among the corners' aims, or NO_CORNER
    before: Indices  # its corner before its last flip, until it has had a power flow at the new one
    promised: Floats  # what that flip promised to add to its excess
    flips: Indices
    is_spent: Flags  # whether it is a tangent from an earlier round, which gets no more power flows

    @classmethod
    def new(cls, limit: Indices, slopes: Floats, loads: int, **columns: Floats | Complexes | Indices) -> "Cuts":
        """Return cuts that have had no power flow yet. The columns that are not given are zero."""
        count = len(limit)
        blank = {column.name: np.zeros(count) for column in fields(cls)} | {
            "by_load": np.zeros((count, loads)),
            "outward": np.zeros(count, np.complex128),
            "turning": np.zeros(slopes.shape),
            "corner": np.full(count, NO_CORNER),
            "before": np.full(count, NO_CORNER),
            "flips": np.zeros(count, np.int64),
            "is_spent": np.zeros(count, np.bool_),
        }
        return cls(**blank | columns | {"limit": limit, "slopes": slopes})  # type: ignore[arg-type]

    def where(self, rows: Flags | Indices) -> "Cuts":
        """Return a copy of these rows."""
        return Cuts(*(getattr(self, name)[rows] for name in self.__slots__))

    def joined(self, more: "Cuts") -> "Cuts":
        """Return these cuts followed by some more."""
        if not len(more.limit):
            return self
        return Cuts(*(np.concatenate((getattr(self, name), getattr(more, name))) for name in self.__slots__))

    def values(self, parties: Parties, reaches: Floats) -> Floats:
        """Return the worst excess that each cut predicts inside these reaches."""
        values: Floats = self.base + np.einsum("ij,ij->i", self.slopes, parties.worst(self.slopes, reaches))
        return values

    def of_loads(self) -> Floats:
        """Return what the loads add to each cut at their worst."""
        total: Floats = abs(self.by_load).sum(axis=1) + self.unseen
        return total

    def effects(self, widths: Floats) -> Floats:
        """Return how far the loads, and units whose ranges have these widths, can move each cut."""
        return abs(self.slopes) @ widths + self.of_loads()

    def possible_errors(self, widths: Floats) -> Floats:
        """Return how far each cut's real excess may be above its value."""
        extrapolated = SLOPE_ERROR * (self.drift + self.turned) + self.turned**2
        return self.doubt * self.effects(widths) + self.unseen + self.promised + extrapolated

    def extrapolate(self, moved: Floats) -> None:
        """Record that the ends of the units' ranges have moved this far."""
        self.drift += abs(self.slopes) @ moved
        self.turned += self.turning @ moved
