"""A horizon as arrays. Its values override those of a snapshot's tables, which themselves stay unchanged."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from opfd.arrays import Floats, Indices

CLOCK_TOLERANCE_S = 5

_DECIMALS = 3  # of a second
_ROUNDING = 1e-9  # of a period


class Series(NamedTuple):
    """The values of one field in each period, for the elements that have a series of it."""

    rows: Indices  # in the snapshot's table
    posted_at: Indices  # in the horizon's table
    values: Floats  # (periods, rows) as cells; NaN means that the element keeps its own value


class Forecast(NamedTuple):
    """A horizon's series and times, including the periods that have passed.

    Times are seconds since 1970, or NaN if they are not known.
    """

    step_s: float
    start: float
    now: float
    series: Mapping[tuple[str, str], Series]  # by table and field
    lead_s: float = 0.0  # how far the clock of these times is ahead of the service's

    @property
    def length(self) -> int:
        return next((len(one.values) for one in self.series.values()), 0)

    @property
    def is_ahead(self) -> bool:
        """Whether the horizon has not begun yet."""
        return self.start > self.now + CLOCK_TOLERANCE_S

    @property
    def unspent(self) -> range:
        """The periods that have not passed."""
        return range(self._passed, self.length)

    @property
    def left(self) -> range:
        """The current period and those after it. It is empty before the horizon begins."""
        return range(0) if self.is_ahead else self.unspent

    @property
    def first_s(self) -> float:
        """The seconds that remain of the current period."""
        return min((self._passed + 1) * self.step_s - self._elapsed_s, self.step_s)

    @property
    def _elapsed_s(self) -> float:
        return round(self.now - self.start, _DECIMALS) if self.now > self.start else 0.0

    @property
    def _passed(self) -> int:
        return math.floor(self._elapsed_s / self.step_s + _ROUNDING)
