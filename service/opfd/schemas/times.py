"""Computes the clock time at which a period begins."""

from datetime import UTC, datetime, timedelta


def time_after(timestamp: str | None, seconds: float) -> datetime | None:
    """Return the time `seconds` after a timestamp, in the timestamp's own UTC offset.

    The result is None if there is no valid timestamp, or if the time is outside the range of `datetime`.
    """
    try:
        time = datetime.fromisoformat((timestamp or "").strip().upper()) + timedelta(seconds=round(seconds, 3))
    except (ValueError, OverflowError):
        return None
    return time if time.tzinfo else time.replace(tzinfo=UTC)
