"""How a post of measurements replaces a stored horizon, or advances it in time."""

import math
from collections.abc import Mapping

import numpy as np

from opfd.arrays import Indices
from opfd.formats.snapshot.columns import SnapshotTables
from opfd.formats.snapshot.horizon.forecast import CLOCK_TOLERANCE_S, Forecast
from opfd.schemas.result import Notice
from opfd.wording import quoted, some_of

Read = Mapping[tuple[str, str], Indices]
"""By table and field, the rows that a post has a good reading for."""


def begun(forecast: Forecast, now: float) -> Forecast:
    """Return a newly posted forecast, with its clock's lead over the service's time `now`."""
    return forecast._replace(lead_s=_lead_s(forecast.now, now))


def moved_on(forecast: Forecast, posted: float, now: float, read: Read) -> Forecast:
    """Advance a stored forecast to the time of a post, and apply the post's readings to the current period.

    A post that is ahead of `now` counts from its arrival, unless the horizon's times are on a fast clock too.
    """
    lead_s = _lead_s(posted, now)
    if math.isnan(forecast.start):
        forecast = forecast._replace(start=posted, lead_s=lead_s)
    elif not forecast.lead_s and _lead_s(forecast.now, now) and forecast._replace(now=posted).left:
        forecast = forecast._replace(lead_s=lead_s)  # Only now is a stored snapshot's clock known to be fast.
    time = now if lead_s else posted
    forecast = forecast._replace(now=posted if lead_s and forecast.lead_s else time + forecast.lead_s)
    return _outdated(forecast, read) if forecast.left else forecast


def _lead_s(timestamp: float, now: float) -> float:
    """Return how far a timestamp is ahead of `now`, or 0 if that is within the tolerance."""
    return timestamp - now if timestamp > now + CLOCK_TOLERANCE_S else 0.0


def _outdated(forecast: Forecast, read: Read) -> Forecast:
    """Return the forecast without its values for the current period wherever a reading replaces them."""
    series = dict(forecast.series)
    for key in series.keys() & read.keys():
        values = series[key].values.copy()
        values[forecast.left.start, np.isin(series[key].rows, read[key])] = np.nan
        series[key] = series[key]._replace(values=values)
    return forecast._replace(series=series)


def overruled(tables: SnapshotTables, current: SnapshotTables, read: Read) -> list[Notice]:
    """Return a warning for the readings that a horizon in the same post overrides. `current` is its current period."""
    named = [
        f"{field} of {quoted(tables[name].ids.names[row])}"
        for (name, field), rows in read.items()
        for row in rows[~np.isclose(tables[name][field][rows], current[name][field][rows])].tolist()
    ]
    message = (
        f"These readings differ from their series in the same post, and the series is used: {some_of(named)}. Begin a "
        "series with null to use the reading instead."
    )
    return [Notice(code="reading_overruled", message=message)] if named else []
