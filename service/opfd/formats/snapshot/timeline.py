"""Tracks the order of a stored network's posts, and the age of each element's last good reading.

Times are seconds since 1970. A post whose timestamp is ahead of the service's clock counts as measured on arrival.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats, filled
from opfd.formats.snapshot.columns import CHANGING_TABLES, SnapshotTables
from opfd.formats.snapshot.horizon.forecast import CLOCK_TOLERANCE_S
from opfd.formats.snapshot.measurements import Applied
from opfd.formats.snapshot.values import UnreadableError, read_timestamp
from opfd.grid.quantities import TABLES
from opfd.schemas.problem import Fault, InputError
from opfd.schemas.result import Notice
from opfd.wording import name_some, written


class Timeline(NamedTuple):
    """The times of a stored network's last post and of its elements' last good readings."""

    last: float  # the timestamp of the last post, or else of the snapshot
    not_before: float  # an earlier post is refused as old; a timestamp far in the future does not move this
    heard: Mapping[str, Floats]  # by table: when each element last had a good reading; NaN for never

    @classmethod
    def inferred(cls, stored: SnapshotTables, tables: SnapshotTables, now: float) -> "Timeline":
        """Infer the timeline of a network for which none was saved.

        Every element that differs from the stored snapshot counts as measured at the last timestamp.
        """
        try:
            last = read_timestamp(tables.timestamp or "").timestamp()
        except UnreadableError:
            last = -math.inf
        heard = {}
        for name in {name for name, _ in tables.measured}:
            same = np.isclose(tables[name].cells, stored[name].cells, rtol=0, atol=0, equal_nan=True).all(axis=0)
            heard[name] = np.where(same, np.nan, min(last, now))
        return cls(last, _vouched_for(last, now), heard)

    def after(self, applied: Applied, now: float) -> "Timeline":
        """Return the timeline after a post. Raises InputError (409) if the post is older than the last one.

        An equal timestamp is accepted, because readings are absolute values.
        """
        posted = applied.timestamp.timestamp()
        # A post that is closer to the last timestamp than to the true time comes from the same fast clock, so the two
        # timestamps can be compared.
        if posted < self.not_before or 0 < self.last - posted < posted - now:
            raise _too_old(applied, self.not_before if posted < self.not_before else self.last)
        heard, time, meters = dict(self.heard), min(posted, now), applied.readings
        of_meters = meters.table
        metered = {TABLES[table]: of_meters == table for table in set(of_meters.tolist())}
        for name in sorted(metered.keys() | applied.heard.keys()):
            heard[name] = heard[name].copy() if name in heard else filled(len(applied.tables[name]), np.nan)
        for name, own in metered.items():
            np.fmax.at(heard[name], meters.row[own], time - meters.age_s[own])
        for name, (rows, age_s) in applied.heard.items():  # These values are now the model's, however old they are.
            heard[name][rows] = time - age_s
        return Timeline(posted, max(self.not_before, _vouched_for(posted, now)), heard)

    def warnings(self, tables: SnapshotTables, now: float, max_age_s: float) -> list[Notice]:
        """Return the warnings for readings that are older than `max_age_s`, and for a timestamp in the future."""
        found = []
        for name in CHANGING_TABLES:
            if name in self.heard and len(old := (self.heard[name] < min(self.last, now) - max_age_s).nonzero()[0]):
                oldest_first = old[self.heard[name][old].argsort(kind="stable")].tolist()
                named = name_some([tables[name].ids.names[row] for row in oldest_first])
                message = f"The last good readings of these {name} are older than max_age_s of {max_age_s:g}: {named}."
                found.append(Notice(code="old_reading", message=message))
        if self.last > now + CLOCK_TOLERANCE_S:
            message = (
                f"The timestamp is {self.last - now:,.0f} s ahead of the service's clock, so valid_until and the "
                "readings' age count from the arrival. Check both clocks and the time zone."
            )
            found.append(Notice(code="timestamp_in_future", message=message))
        return found


def _vouched_for(timestamp: float, now: float) -> float:
    """Return the timestamp, capped at `now`, or −inf if it is too far ahead of the service's clock to be trusted."""
    return min(timestamp, now) if timestamp <= now + CLOCK_TOLERANCE_S else -math.inf


def _too_old(applied: Applied, last: float) -> InputError:
    detail = (
        f"The measurements of {applied.tables.timestamp} are older than the network's last timestamp, {written(last)}."
    )
    advice = "Nothing was applied. If that last timestamp was a mistake, store the network again."
    return InputError(409, detail, [Fault(pointer="/timestamp", message=f"{detail} {advice}")])
