"""The parties that get envelopes, and the powers of their units that are worst for a limit.

Most parties are *simple*: one unit that runs from minus its import to its export. A *composite* party is a site whose
power is at several connections, or comes from devices with curves. Its units may take any powers within their own
ranges whose sum is inside its envelope.
"""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.sites import EXPORT, IMPORT
from opfd.solver.problem import HIGH, LOW

# A reach r is worth weight · s · ln(1 + r / (OFFSET · s)), where s is the party's rating. This is the offset of the
# default utility.
OFFSET = 0.01
NO_UNIT = -1


class Parties(NamedTuple):
    """The parties, in per unit. The simple ones come first, in the order of their units."""

    units: Indices  # of the problem
    least: Floats  # (2, parties) the smallest reaches
    most: Floats
    rating: Floats
    below: Floats  # a reach that it only adds to, and that counts towards the worth of its own
    weight: Floats  # by party
    members: Indices  # (composite parties, most units) positions in `units`, or NO_UNIT
    ends: Floats  # (2, composite parties, most units) the least and the most power of each member

    @property
    def simple(self) -> int:
        """The number of simple parties."""
        return len(self.weight) - len(self.members)

    def is_like(self, other: "Parties") -> bool:
        """Tell whether the other parties have the same units in the same places."""
        return np.array_equal(self.units, other.units) and np.array_equal(self.members, other.members)

    def only_with(self, units: Flags) -> "Parties":
        """Return the parties with no range for those of their units that are not marked."""
        ends = self.ends * np.append(units, False)[self.members]
        moves = np.append(units[: self.simple], np.ptp(ends, axis=0).any(axis=1))
        return self._replace(least=self.least * moves, most=self.most * moves, ends=ends)

    def worth(self, reaches: Floats) -> float:
        """Return the utility of these reaches, which the envelopes maximise."""
        return float((self.weight * self.rating * np.log1p(reaches / (OFFSET * self.rating + self.below))).sum())

    def give(self, reaches: Floats) -> Floats:
        """Return how far each reach grows for each unit by which its price falls."""
        give: Floats = (OFFSET * self.rating + self.below + reaches) ** 2 / (self.weight * self.rating)
        return give

    def box(self, reaches: Floats) -> Floats:
        """Return the least and the most power that each unit can have inside these reaches."""
        box, simple = np.zeros((2, len(self.units) + 1)), self.simple
        box[LOW, :simple], box[HIGH, :simple] = -reaches[IMPORT, :simple], reaches[EXPORT, :simple]
        if len(self.members):
            low, high = self.ends
            others_low, others_high = self.ends.sum(axis=2, keepdims=True) - self.ends
            box[LOW, self.members] = (-reaches[IMPORT, simple:, None] - others_high).clip(low, high)
            box[HIGH, self.members] = (reaches[EXPORT, simple:, None] - others_low).clip(low, high)
        return box[:, :NO_UNIT]

    def worst(self, slopes: Floats, reaches: Floats) -> Floats:
        """Return for each row of slopes the units' powers at which it is largest, inside these reaches."""
        simple = self.simple
        powers = np.where(slopes[:, :simple] > 0, reaches[EXPORT, :simple], -reaches[IMPORT, :simple])
        if not len(self.members):
            return powers
        order, _, widths, filled = self._filling(slopes, reaches)
        added = np.empty(order.shape)
        np.put_along_axis(added, order, (filled[..., None] - widths.cumsum(axis=2) + widths).clip(0, widths), 2)
        powers = np.pad(powers, ((0, 0), (0, len(self.units) + 1 - simple)))
        powers[:, self.members] = self.ends[LOW] + added
        return powers[:, :NO_UNIT]

    def by_reach(self, slopes: Floats, reaches: Floats) -> Floats:
        """Return how the largest value of each row of slopes grows with each reach, shaped (rows, 2, parties).

        That value is concave in a composite party's reaches, so its tangent here is an upper bound.
        """
        rises = np.stack((slopes[:, : self.simple], -slopes[:, : self.simple]), axis=1)
        if len(self.members):
            _, falling, widths, _ = self._filling(slopes, reaches)
            tops, bottom = widths.cumsum(axis=2), self.ends[LOW].sum(axis=1, keepdims=True)
            at_export, at_import = (reaches[:, self.simple :] * ((1,), (-1,)))[..., None] - bottom
            has_width = widths > 0
            above = np.where(has_width & (tops >= at_export), falling, 0.0).max(axis=2)
            below = np.where(has_width & (tops - widths <= at_import), -falling, 0.0).max(axis=2)
            rises = np.concatenate((rises, np.stack((above, below), axis=1)), axis=2)
        return rises.clip(min=0)

    def _filling(self, slopes: Floats, reaches: Floats) -> tuple[Indices, Floats, Floats, Floats]:
        """Sort each composite party's units by falling slope, in which order they take power above their least.

        Returns that order, the sorted slopes and widths, and how much power the units take together.
        """
        own = slopes[:, self.members]
        order = (-own).argsort(axis=2, kind="stable")
        falling = np.take_along_axis(own, order, 2)
        widths = np.take_along_axis((self.ends[HIGH] - self.ends[LOW])[None], order, 2)
        bottom, (export, drawn) = self.ends[LOW].sum(axis=1), reaches[:, self.simple :]
        return order, falling, widths, (widths * (falling > 0)).sum(axis=2).clip(-drawn - bottom, export - bottom)
