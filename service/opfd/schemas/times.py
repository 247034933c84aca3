"""The clock time of a period."""

from datetime import UTC, datetime, timedelta


def time_after(timestamp: str | None, seconds: float) -> datetime | None:
    """In the timestamp's own offset. None without a timestamp, or beyond the calendar."""
    try:
        time = datetime.fromisoformat((timestamp or "").strip().upper()) + timedelta(seconds=round(seconds, 3))
    except (ValueError, OverflowError):
        return None
    return time if time.tzinfo else time.replace(tzinfo=UTC)
