"""What the measurement loop remembers of each meter, so that one which reports seldom still counts between its reports.

The setpoints and the profiles change from post to post, so an old value is no longer what the meter would show. Its
difference from the model changes far more slowly. That difference is what is carried over.

A new profile or source voltage may also be a correction, which has already removed that difference. So it is uncertain
whether an old reading has moved with such a *revision*.
"""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.readings import METER_FIELDS, WHOLE, Readings
from opfd.studies.corrections.meters import When

# What became of a reading. A meter that is believed disagrees with the model, and the model is taken to be wrong.
LEFT_OUT, USED, BELIEVED = 0.0, 1.0, 2.0
AVERAGING = 0.15  # the weight of each new residual in the moving average


class History(NamedTuple):
    """The last reading of each meter. The names of the fields are part of the stored record."""

    field: Floats  # this column and the next four are as in `Readings`
    row: Floats
    phase: Floats
    value: Floats
    std: Floats
    time: Floats  # in seconds since 1970
    expected: Floats  # the value that the profiles gave at that time; NaN until it is known
    unchanged_from: Floats  # `expected` when the value last changed; inf once the meter is stuck
    verdict: Floats
    residual: Floats  # in the meter's deviations, if the model is taken to be right; 0 if the reading was left out
    lasting: Floats  # the moving average of the residuals of the readings before this one
    revised: Floats  # how far the revisions since that time have moved the model's value

    @classmethod
    def none(cls) -> "History":
        return cls(*np.empty((len(cls._fields), 0)))

    def where(self, rows: Flags | Indices) -> "History":
        return History._make(column[rows] for column in self)

    def readings(self, time: float) -> Readings:
        """Return the readings with their ages at this time."""
        field, row, phase = (column.astype(np.int64) for column in self[:3])
        return Readings(field, row, phase, self.value, self.std, (time - self.time).clip(min=0))

    def still_valid(self, when: When, is_rewired: bool) -> "History":
        """Drop the readings that have expired, and those of the grid if its topology or its taps have changed."""
        is_kept = ~when.has_lapsed(self.time)
        return self.where(is_kept & (self.readings(when.time).is_of_customer) if is_rewired else is_kept)

    def with_posted(self, posted: Readings, time: float) -> "History":
        """Add a post's readings. Each replaces the last one of its meter, unless it is older or the very same."""
        blank, none = np.full(len(posted.row), np.nan), np.zeros(len(posted.row))
        columns = (*posted[:5], time - posted.age_s, blank, blank, none + USED, none, none, none)
        new = History._make(column.astype(np.float64) for column in columns)
        if not len(self.row):
            return new
        keys, order = _keys(self), _keys(self).argsort()
        match = order[keys[order].searchsorted(_keys(new)).clip(max=len(keys) - 1)]
        old, is_known = self.where(match), keys[match] == _keys(new)
        is_same = is_known & (old.value == new.value)
        counts = ~is_known | (new.time > old.time) | ((new.time == old.time) & (~is_same | (posted.age_s == 0)))
        new = new._replace(
            unchanged_from=np.where(is_same, old.unchanged_from, np.nan),
            verdict=np.where(is_known & (old.verdict == BELIEVED), BELIEVED, USED),
            lasting=is_known * (old.lasting + (new.time > old.time) * AVERAGING * (old.residual - old.lasting)),
        )
        stays = np.ones(len(keys), np.bool_)
        stays[match[is_known & counts]] = False
        return History._make(map(np.concatenate, zip(new.where(counts), self.where(stays), strict=True)))

    def compared_with(self, expected: Floats, revised: Floats, most_movement: Floats) -> "History":
        """Record the model's value for each new reading and its revision for each old one, and mark the stuck meters.

        A meter is stuck if its value has not changed at all while the model's has moved by more than `most_movement`.
        """
        is_new = np.isnan(self.expected)
        unchanged_from = np.where(np.isnan(self.unchanged_from), expected, self.unchanged_from)
        unchanged_from[is_new & (abs(expected - unchanged_from) > most_movement)] = np.inf
        expected, revised = np.where(is_new, expected, self.expected), np.where(is_new, 0.0, self.revised + revised)
        return self._replace(expected=expected, revised=revised, unchanged_from=unchanged_from)


def _keys(history: History) -> Floats:
    keys: Floats = (history.row * len(METER_FIELDS) + history.field) * 4 + history.phase - WHOLE
    return keys
