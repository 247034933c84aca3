"""Formats users' text for messages: shortened, printable, and with long lists cut off."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

SHOWN = 60  # most characters of a user's text that a message shows
NOT_BY_PHASE = "The limits are not checked by phase, so one phase may be far beyond a limit that this result keeps."
_NAMED, _NAMED_BARE = 5, 8
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_BEGINNING = datetime(1, 1, 1, tzinfo=UTC).timestamp()
_END_OF_TIME = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC).timestamp()


def quoted(value: Any) -> str:
    """Return a short, printable form of a posted value."""
    if isinstance(value, str):
        return f"'{clipped(value)}'"
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "a list"
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return f"{value:.12g}"


def clipped(text: str) -> str:
    """Return the text with unprintable characters escaped, cut off after `SHOWN` characters."""
    shown = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text[: SHOWN + 1])
    return shown if len(shown) <= SHOWN else shown[:SHOWN] + "…"


def name_some(names: Sequence[str], *, bare: bool = False) -> str:
    """List the first few names, and say how many more there are.

    `bare` leaves out the quotes, for example around a file's row numbers.
    """
    count = _NAMED_BARE if bare else _NAMED
    return _listed(list(map(clipped if bare else quoted, names[:count])), len(names))


def some_of(phrases: Sequence[str]) -> str:
    """List the first few phrases, and say how many more there are. Any user's text in them must be quoted already."""
    return _listed(phrases[:_NAMED], len(phrases))


def written(seconds: float) -> str:
    """Format a time in seconds since 1970 as ISO 8601, in UTC."""
    return (_EPOCH + timedelta(seconds=min(max(seconds, _BEGINNING), _END_OF_TIME))).isoformat().replace("+00:00", "Z")


def _listed(shown: Sequence[str], total: int) -> str:
    return ", ".join(shown) + (f" and {total - len(shown):,} more" if total > len(shown) else "")
