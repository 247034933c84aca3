"""Reads one posted value, in any accepted spelling, as a plain Python value."""

import math
import re
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from opfd.formats.snapshot.schema_fields import Field
from opfd.formats.text.faults import nearest
from opfd.schemas.fields import NO_UNIT
from opfd.wording import quoted

_LONGEST_NUMBER = 400  # characters
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_WITH_COMMA = re.compile(r"[-+]?[0-9.]*+,[0-9.,]++(?:[eE][-+]?[0-9]+)?")
_DIGITS = re.compile(r"([0-9]{9,})(?:[.,][0-9]*)?")
_SINCE_1970 = {10: "seconds", 13: "milliseconds", 16: "microseconds", 19: "nanoseconds"}  # by the number of digits
_NOT_IN_TEXT = re.compile("[\0\ud800-\udfff]")
_TRUTH: dict[Any, bool] = {"true": True, "false": False, "1": True, "0": False, 1: True, 0: False}


class UnreadableError(ValueError):
    """A value that cannot be read. The message says what to change."""


def read_value(field: Field, value: Any) -> Any:
    """Read a value that is not None, for a field that is not an object, list or table. Raises UnreadableError."""
    return _READERS[field.kind](field, value)


def read_timestamp(text: str) -> datetime:
    """Return an ISO 8601 time in UTC. A time without a zone is taken as UTC. Raises UnreadableError."""
    if _DIGITS.fullmatch(text.strip()):  # Python accepts any character as the T, and would read these as a date.
        raise _not_a_timestamp(text)
    try:
        instant = datetime.fromisoformat(text.strip().upper())
        return instant.astimezone(UTC) if instant.tzinfo else instant.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise _not_a_timestamp(text) from None


def _not_a_timestamp(value: Any) -> UnreadableError:
    """Return the error for a wrong timestamp. For a Unix time, the message gives the ISO 8601 form."""
    advice = "Give a time in ISO 8601, such as '2026-06-21T12:00:00Z'."
    if (digits := _DIGITS.fullmatch(str(value).strip())) and (unit := _SINCE_1970.get(len(digits[1]))):
        instant = datetime.fromtimestamp(int(digits[1][:10]), UTC)
        advice = f"Give a time in ISO 8601: if these are {unit} since 1970, '{instant:%Y-%m-%dT%H:%M:%SZ}'."
    return UnreadableError(f"timestamp is {quoted(value)}. {advice}")


def _number(field: Field, value: Any) -> float:
    if isinstance(value, str) and len(value) <= _LONGEST_NUMBER:
        text = value.strip().replace("−", "-")
        if _NUMBER.fullmatch(text):
            value = float(text)
        elif _WITH_COMMA.fullmatch(text):
            advice = "A comma may mark decimals or thousands: use a decimal point and no separators, as in 1500.5."
            raise UnreadableError(f"{field.name} is {quoted(value)}. {advice}")
    unit = "" if field.unit in (NO_UNIT, "any") else f" in {field.unit}"
    or_omit = "" if field.required else ", or leave the field out"
    if type(value) not in (int, float):
        raise UnreadableError(f"{field.name} is {quoted(value)}. Give a plain number{unit}{or_omit}.")
    if not math.isfinite(value):
        shown = "NaN" if math.isnan(value) else "infinite"
        raise UnreadableError(f"{field.name} is {shown}. Give a finite number{unit}{or_omit}.")
    if not field.least <= value <= field.most:
        bound = f"at least {field.least:g}" if value < field.least else f"at most {field.most:g}"
        is_percent = field.name.endswith("_efficiency") and 2 < value <= 100
        hint = f" If that is a percentage, give {value / 100:g}." if is_percent else ""
        raise UnreadableError(f"{field.name} is {quoted(value)}. Give a value{unit} of {bound}{or_omit}.{hint}")
    return float(value)


def _integer(field: Field, value: Any) -> int:
    if not (number := _number(field, value)).is_integer():
        raise UnreadableError(f"{field.name} is {quoted(value)}. Give a whole number.")
    return int(number)


def _flag(field: Field, value: Any) -> bool:
    key = value.strip().lower() if isinstance(value, str) else value
    if isinstance(key, list | dict) or key not in _TRUTH:
        raise UnreadableError(f"{field.name} is {quoted(value)}. Give true or false.")
    return _TRUTH[key]


def _choice(field: Field, value: Any) -> str:
    hint = ""
    if isinstance(value, str):
        name = value.strip().lower().replace("-", "_").replace(" ", "_")
        if name in field.choices:
            return name
        same_letters = [choice for choice in field.choices if sorted(choice) == sorted(name[:20])]
        if match := same_letters[0] if same_letters else nearest(name, field.choices, 0.6):
            hint = f" Did you mean '{match}'?"
    raise UnreadableError(f"{field.name} is {quoted(value)}. Give one of: {', '.join(field.choices)}.{hint}")


def _text(field: Field, value: Any) -> str:
    if field.name == "timestamp" and not isinstance(value, str):
        raise _not_a_timestamp(value)
    if type(value) is int or (type(value) is float and value.is_integer() and abs(value) < 2**53):
        value = str(int(value))
    if not isinstance(value, str):
        raise UnreadableError(f"{field.name} is {quoted(value)}. Give text or an integer.")
    if not field.least <= len(value) <= field.most:
        size = f"{len(value):,} characters long" if value else "empty"
        raise UnreadableError(f"{field.name} is {size}. Give 1 to {field.most} characters.")
    if _NOT_IN_TEXT.search(value):
        raise UnreadableError(f"{field.name} is {quoted(value)}. Remove the NUL or the half of a surrogate pair.")
    return value


def _meta(field: Field, value: Any) -> Any:
    if not isinstance(value, dict):
        raise UnreadableError(f'{field.name} is {quoted(value)}. Give an object, such as {{"note": "…"}}.')
    return value


_READERS: dict[str, Callable[[Field, Any], Any]] = {
    "number": _number,
    "integer": _integer,
    "flag": _flag,
    "choice": _choice,
    "text": _text,
    "word": _text,
    "meta": _meta,
}
