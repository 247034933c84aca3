"""A horizon as arrays. It lies over a snapshot's tables, and changes none of their values."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from opfd.arrays import Floats, Indices

CLOCK_TOLERANCE_S = 5

_DECIMALS = 3  # of a second
_ROUNDING = 1e-9  # of a period


class Series(NamedTuple):
    """Of one field, for the elements that have one."""

    rows: Indices  # in the snapshot's table
    posted_at: Indices  # in the horizon's table
    values: Floats  # (periods, rows) as cells; NaN for the element's own value


class Forecast(NamedTuple):
    """Times are seconds since 1970, or NaN if nothing says. Periods that have passed are kept."""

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
        return self.start > self.now + CLOCK_TOLERANCE_S

    @property
    def unspent(self) -> range:
        """The periods that have not passed."""
        return range(self._passed, self.length)

    @property
    def left(self) -> range:
        """The current period and those after it; none before the start."""
        return range(0) if self.is_ahead else self.unspent

    @property
    def first_s(self) -> float:
        return min((self._passed + 1) * self.step_s - self._elapsed_s, self.step_s)

    @property
    def _elapsed_s(self) -> float:
        return round(self.now - self.start, _DECIMALS) if self.now > self.start else 0.0

    @property
    def _passed(self) -> int:
        return math.floor(self._elapsed_s / self.step_s + _ROUNDING)
