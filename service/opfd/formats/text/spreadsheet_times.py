"""Reads a column of dates and times, as spreadsheets in any country write them.

A spreadsheet saves neither the time zone nor the order of day and month. The column's title may name both in brackets,
as in `start (Europe/Berlin DMY)`.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from opfd.wording import quoted

_OFFSET = r"(?:z|utc|gmt|(?:utc|gmt)?(?P<sign>[-+])(?P<ahead_h>[01]?\d)(?::?(?P<ahead_min>[0-5]\d))?)"
_TIME = re.compile(
    r"(?:(?P<compact>\d{8})|(?P<first>\d{1,4}|[a-z]{3,9})(?P<mark>[-./ ]) ?(?P<second>\d\d?|[a-z]{3,9})[-./, ] ?"
    r"(?P<third>\d{1,4}))"
    r"(?:(?:t|,? )(?P<hour>\d\d?)[:.](?P<minute>[0-5]\d)(?:[:.](?P<seconds>[0-5]\d(?:[.,]\d{1,9})?))?"
    rf" ?(?P<half>[ap]m)? ?(?P<offset>{_OFFSET})?)?",
    re.ASCII,
)
_MONTHS = "january february march april may june july august september october november december"
_MONTH_OF = {name[:length]: at for at, name in enumerate(_MONTHS.split(), 1) for length in (3, None)}
_ORDERS = ("dmy", "mdy", "ymd")
_ISO = "Give a date and a time, such as 2026-06-21 12:00."


class TimeColumn:
    """Reads the cells of one column. `assumed_utc` tells afterwards whether any time has had no zone."""

    def __init__(self, name: str, hints: str, cells: Iterable[str]) -> None:
        """`hints` is the text in the title's brackets. Raises ValueError if it names neither a zone nor an order."""
        self._name, self.assumed_utc = name, False
        words = hints.lower().replace(",", " ").split()
        orders, zones = [word for word in words if word in _ORDERS], [word for word in words if word not in _ORDERS]
        if len(orders) > 1 or len(zones) > 1:
            raise ValueError(f"The brackets take one time zone and one order, as in '{name} (Europe/Berlin DMY)'.")
        self._zone = _zone_named(zones[0]) if zones else None
        self._parts = {text: _TIME.fullmatch(" ".join(text.lower().split())) for text in set(cells)}
        self._orders = set(orders or _ORDERS)
        for parts in () if orders else self._parts.values():  # One date such as 21/06/2026 shows the order of all.
            if parts and not _is_year_first(parts) and (possible := _dates(parts)):
                self._orders.intersection_update(possible)

    def read(self, text: str) -> datetime:
        """Return the time in one of the column's cells, in UTC. Raises ValueError."""
        if not (parts := self._parts[text]):
            is_number = re.fullmatch(r"\d+(?:[.,]\d*)?", text)
            raise self._error(text, f"is a plain number. Format the cells as dates. {_ISO}" if is_number else "")
        try:
            time = self._date(text, parts) + self._time_of_day(text, parts)
            if parts["offset"]:
                return time.replace(tzinfo=_offset(parts)).astimezone(UTC)
            self.assumed_utc |= self._zone is None
            early, late = (time.replace(tzinfo=self._zone or UTC, fold=fold).astimezone(UTC) for fold in (0, 1))
        except OverflowError:
            raise self._error(text) from None
        if early != late:
            why = "occurs twice" if early < late else "does not exist"
            raise self._error(text, f"{why} in {self._zone}, as the clocks change. Add its offset, such as +01:00.")
        return early

    def _date(self, text: str, parts: re.Match[str]) -> datetime:
        if not (possible := _dates(parts)):
            raise self._error(text)
        dates = sorted({date for order, date in possible.items() if order in self._orders or _is_year_first(parts)})
        if not dates:
            raise self._error(text, "does not fit the order of day and month in the column's title or its other cells.")
        if len(dates) > 1:
            meanings = " or ".join(f"{date:%Y-%m-%d}" for date in dates)
            advice = f"Call the column '{self._name} (DMY)' if the day is first, or '{self._name} (MDY)'."
            raise self._error(text, f"may be on {meanings}. {advice}")
        return dates[0]

    def _time_of_day(self, text: str, parts: re.Match[str]) -> timedelta:
        hour, minute = int(parts["hour"] or 0), int(parts["minute"] or 0)
        seconds = float((parts["seconds"] or "0").replace(",", "."))
        if parts["half"]:
            if not 1 <= hour <= 12:
                raise self._error(text)
            hour = hour % 12 + (12 if parts["half"] == "pm" else 0)
        if (hour, minute, seconds) > (24, 0, 0):
            raise self._error(text)
        return timedelta(hours=hour, minutes=minute, seconds=seconds)

    def _error(self, text: str, what: str = "") -> ValueError:
        return ValueError(f"The {self._name} {quoted(text)} {what or f'cannot be read. {_ISO}'}")


def _is_year_first(parts: re.Match[str]) -> bool:
    return bool(parts["compact"]) or (len(parts["first"]) == 4 and parts["first"].isdigit())


def _dates(parts: re.Match[str]) -> dict[str, datetime]:
    """Return the date that the parts give in each order that is possible. A year of two digits is after 2000."""
    compact = parts["compact"]
    given = (compact[:4], compact[4:6], compact[6:]) if compact else parts.group("first", "second", "third")
    is_day_first = parts["mark"] == "." or parts["second"] in _MONTH_OF  # No country writes these in another order.
    dates = {}
    for order in ("ymd",) if _is_year_first(parts) else ("dmy",) if is_day_first else _ORDERS:
        year, month, day = (given[order.index(letter)] for letter in "ymd")
        if len(year) in (2, 4) and len(day) <= 2:
            with suppress(ValueError):
                dates[order] = datetime(int(f"20{year}"[-4:]), int(_MONTH_OF.get(month, month)), int(day))
    return dates


def _offset(parts: re.Match[str]) -> timezone:
    ahead = timedelta(hours=int(parts["ahead_h"] or 0), minutes=int(parts["ahead_min"] or 0))
    return timezone(-ahead if parts["sign"] == "-" else ahead)


def _zone_named(name: str) -> tzinfo:
    """Return the zone with this name in lower case. Raises ValueError."""
    if offset := re.fullmatch(_OFFSET, name, re.ASCII):
        return _offset(offset)
    if name not in _zone_names():
        advice = "Give a zone such as Europe/Berlin, UTC or UTC+1, or one of the orders DMY, MDY and YMD."
        raise ValueError(f"{quoted(name)} is neither a time zone nor an order of day and month. {advice}")
    return ZoneInfo(_zone_names()[name])


@cache
def _zone_names() -> dict[str, str]:
    """Return the zones that are named after a place. With one such as CET, it is unclear whether summer time counts."""
    return {name.lower(): name for name in available_timezones() if "/" in name and not name.startswith("Etc/")}
