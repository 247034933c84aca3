"""Exports the sites' envelopes: as controls for a CSIP-AUS server, and as a flat table."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

from opfd.api.exports import as_csv
from opfd.api.schedule_tables import by_element_and_period
from opfd.schemas.csip import NO_GROUP
from opfd.schemas.problem import InputError
from opfd.schemas.times import time_after

FIELDS = ("timestamp", "valid_until", "within_limits", "site_envelopes", "site_schedule", "periods")
"""The fields of a result that these exports read."""

NO_SITES = "The grid has no sites. Add them to `sites`, and give their loads and devices a `site`."
_DIRECTIONS = ("export_kw", "import_kw")
_WATT_ROUNDING = 1e-6  # a limit that is this close below a whole watt is that watt

Document = Mapping[str, Any]


def site_controls(result: Document, now: datetime, valid_for_s: float) -> list[dict[str, Any]]:
    """Return a `schemas.csip.SiteControl` for each site and period. Raises InputError.

    Without a horizon, the controls begin at the result's timestamp, or at `now` if it has none. They last until its
    `valid_until`, or else for `valid_for_s`.
    """
    if sites := result.get("site_schedule"):
        spans = [(*_span(result, period), period["within_limits"]) for period in result["periods"]]
    else:
        sites = [row | {name: [row[name]] for name in _DIRECTIONS} for row in result["site_envelopes"]]
        start = time_after(result["timestamp"], 0) or now
        end = time_after(result.get("valid_until"), 0) or start + timedelta(seconds=valid_for_s)
        if end <= start:
            raise InputError(409, "The envelopes expire before their timestamp. Check the clock that it comes from.")
        spans = [(start, end, result["within_limits"])]
    times = [{"start_time": _written(start), "duration_seconds": _seconds(start, end)} for start, end, _ in spans]
    return [
        {"site": site["id"], "site_group_id": site.get("csip_group_id", NO_GROUP), "calculation_log_id": None}
        | time
        | {"export_limit_watts": _watts(export), "import_limit_watts": _watts(drawn), "within_limits": span[2]}
        for site in sites
        for time, span, export, drawn in zip(times, spans, *map(site.get, _DIRECTIONS), strict=True)
    ]


def _span(result: Document, period: Document) -> tuple[datetime, datetime]:
    start, end = (time_after(result["timestamp"], period["start_s"] + more) for more in (0, period["duration_s"]))
    if start is None or end is None:
        raise InputError(409, "Controls need the time at which each period begins. Give the snapshot a timestamp.")
    return start, end


def _written(time: datetime) -> str:
    return time.astimezone(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _seconds(start: datetime, end: datetime) -> int:
    """Count whole seconds between two times that are both rounded down, so that successive controls leave no gap."""
    return max(math.floor(end.timestamp()) - math.floor(start.timestamp()), 1)


def _watts(kw: float) -> int:
    return math.floor(1e3 * kw + _WATT_ROUNDING)


def site_envelopes_csv(result: Document, in_every_row: tuple[str, ...] = ()) -> bytes:
    """Return the sites' envelopes as CSV. With a horizon, it has a row for each site and period."""
    common = {name: result[name] for name in in_every_row}
    if "site_schedule" in result:
        return by_element_and_period(result, result["site_schedule"], _DIRECTIONS, common, ("within_limits", "solved"))
    return as_csv((row | common for row in result["site_envelopes"]), ("id", *_DIRECTIONS, *common))
