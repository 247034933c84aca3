"""Turns the samples of a network's points into a measurement post."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from pydantic import ValidationError

from opfd.gateway.clock import Instant
from opfd.gateway.point import PHASES, Key, Point, Sample
from opfd.gateway.tables import inputs, takes_timestamp
from opfd.wording import some_of, written

CLOCK_TOLERANCE_S = 5.0  # how far a value's timestamp may be ahead of the gateway's clock


class Readings(NamedTuple):
    post: dict[str, Any]
    good: dict[Key, float]
    bad: dict[Point, str]  # with the reason

    def lack(self) -> str | None:
        """Say why no setpoints may rest on these readings, or return None if they may.

        The service keeps the last good value of a bad reading, so its answer would be `optimal` all the same.
        """
        lacking = [f"{point} {why}" for point, why in self.bad.items() if point.required or not self.good]
        return f"Readings are missing: {some_of(lacking)}." if lacking else None


def collect(samples: Iterable[tuple[Point, Sample | None]], now: Instant) -> Readings:
    """Build the post. An element gets one reading for each time and each quality among its values."""
    readings = Readings({"timestamp": written(now.wall)}, {}, {})
    rows: dict[tuple[Any, ...], dict[str, Any]] = {}
    for point, latest in samples:
        (table, id, field), sample = point.key, _judged(point, latest, now)
        head: dict[str, Any] = {"id": id}
        if sample.quality != "good":
            head["quality"] = sample.quality
        elif takes_timestamp(table):
            head["timestamp"] = written(sample.received.wall if sample.measured_at is None else sample.measured_at)
        if (row := rows.setdefault((table, *head.values()), head)) is head:
            readings.post.setdefault(table, []).append(row)
        if sample.quality != "good":
            readings.bad[point] = f"is {sample.quality} ({sample.why})"
            continue
        value = readings.good[point.key] = point.value_of(sample.raw)
        if point.phase:
            row.setdefault(field, [None] * len(PHASES))[PHASES.index(point.phase)] = value
        else:
            row[field] = bool(value) if inputs()[table][field].is_flag else value
    return readings


def _judged(point: Point, sample: Sample | None, now: Instant) -> Sample:
    """Return the sample with the quality that its age and its value give it."""
    if sample is None:
        return Sample(math.nan, now, "stale", "no value has arrived")
    if sample.quality != "good":
        return sample
    stamped_age_s = 0 if sample.measured_at is None else now.wall - sample.measured_at
    if sample.measured_at is not None and sample.measured_at > sample.received.wall + CLOCK_TOLERANCE_S:
        return sample._replace(quality="invalid", why="its timestamp is in the future, so check the clocks")
    if max(now.since(sample.received), stamped_age_s) > point.stale_after_s:
        return sample._replace(quality="stale", why=f"it is older than {point.stale_after_s:g} s")
    value = point.value_of(sample.raw)
    if not math.isfinite(value):
        return sample._replace(quality="invalid", why="it is not a number")
    try:  # The service would refuse the whole post for one value that is out of bounds.
        inputs()[point.key.table][point.key.field].validator.validate_python(value)
    except ValidationError:
        return sample._replace(quality="invalid", why=f"the field cannot be {value:g}")
    return sample
