"""Reads a value, with its quality and its time, from the payload of an MQTT message."""

import json
import math
from typing import Any

from opfd.gateway.clock import Instant
from opfd.gateway.point import Sample
from opfd.schemas.times import time_after

_WORDS = {"true": 1, "on": 1, "false": 0, "off": 0}
_GOOD = ("good", "ok", "valid", "true")
_FIRST_MILLISECOND_COUNT = 1e11  # As seconds since 1970 this is in the year 5138, and as milliseconds in 1973.


def sample_of(payload: bytes, key: str, timestamp_key: str, quality_key: str, retained: bool, now: Instant) -> Sample:
    """Return the sample in a payload, which is a bare value if `key` is empty, and otherwise a JSON object.

    A key such as `ac.power` leads into nested objects. The timestamp and the quality are those nearest to the value.
    """
    try:
        value: Any = json.loads(payload) if key else payload.decode()
        timestamp = quality = None
        for name in key.split(".") if key else ():
            timestamp, quality = value.get(timestamp_key, timestamp), value.get(quality_key, quality)
            value = value[name]
        raw = float(_WORDS.get(str(value).strip().lower(), value))
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
        return Sample(math.nan, now, "invalid", f"its last message has no number{key and f' under {key}'}")
    measured_at = _seconds_of(timestamp)
    if timestamp is not None and measured_at is None:
        return Sample(math.nan, now, "invalid", "its timestamp cannot be read")
    if quality is not None and (word := str(quality).strip().lower()) not in _GOOD:
        return Sample(raw, now, "stale" if word == "stale" else "invalid", "its message says so", measured_at)
    if retained and measured_at is None:
        return Sample(raw, now, "stale", "it is a retained message without a timestamp, so its age is unknown")
    return Sample(raw, now, measured_at=measured_at)


def _seconds_of(timestamp: Any) -> float | None:
    """Return the seconds since 1970 of a time in ISO 8601, or of a count of seconds or milliseconds."""
    if isinstance(timestamp, str):
        time = time_after(timestamp, 0)
        return time.timestamp() if time else None
    if isinstance(timestamp, int | float) and 0 <= timestamp < 1000 * _FIRST_MILLISECOND_COUNT:
        return timestamp / 1000 if timestamp >= _FIRST_MILLISECOND_COUNT else timestamp
    return None
