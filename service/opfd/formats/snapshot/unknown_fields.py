"""Advice for a key that is not a field. A field with a similar name may have another unit or another meaning."""

from typing import NamedTuple

from opfd.formats.snapshot.schema_fields import Field, Layout, layout_of
from opfd.formats.text.faults import nearest
from opfd.schemas.estimation import MEASURED
from opfd.schemas.fields import NO_UNIT
from opfd.schemas.measurements import Measurements
from opfd.schemas.snapshot import Snapshot
from opfd.wording import SHOWN, quoted

_ALIKE = 0.5
_TIMES, _DIVIDE = "multiply by 1,000", "divide by 1,000"
_OTHER_UNITS = {
    **{f"m{unit}": (f"k{unit}", _TIMES) for unit in ("w", "var", "va")},
    **{unit: (f"k{unit}", _DIVIDE) for unit in ("w", "var", "va", "v")},
    "ka": ("a", _TIMES),
    "ms": ("us", _TIMES),
    "s": ("us", "multiply by 1,000,000"),
    "nf": ("us", "multiply by 2π f / 1,000"),
    "uf": ("us", "multiply by 2π f"),
    "mh": ("ohm", "multiply by 2π f / 1,000"),
    "rad": ("deg", "multiply by 180 / π"),
    "degree": ("deg", ""),
}
"""By the last word of a key: the unit that a snapshot uses instead, and how to convert to it."""
_UNITS = {"pu", "percent", "ohm", "deg", "kv", *(ours for ours, _ in _OTHER_UNITS.values())}
_LENGTHS = {"km", "m", "mile", "mi", "ft", "kft"}
_SYNONYMS = {"vm": "v", "u": "v", "voltage": "v", "power": "p", "current": "i", "c": "b", "l": "x"}
_QUANTITIES = {"v", "p", "q", "s", "i", "pf", "loading"}
_LIMITS = {"min", "max"}

_AVAILABLE = "the power that a device has available is 'p_max_kw', in kW."
_NOT_CONTROLLED = "If it takes no setpoint, set 'controllable' to false."


class Advice(NamedTuple):
    text: str
    meant: str | None = None  # the field that is missing because of this key


class _Name(NamedTuple):
    """A key or a field name, split into its words and its unit."""

    words: frozenset[str]  # without the unit
    unit: str
    conversion: str
    per_length: bool

    @classmethod
    def of(cls, key: str) -> "_Name":
        words = key[:SHOWN].strip().lower().removeprefix(MEASURED).split("_")
        if per_length := len(words) > 1 and words[-1] in _LENGTHS and words[0] != "length":
            words = words[: -2 if words[-2] == "per" else -1]
        unit, conversion = _OTHER_UNITS.get(words[-1], (words[-1], "")) if len(words) > 1 else ("", "")
        unit = unit if unit in _UNITS else ""
        named = words[:-1] if unit else words
        return cls(frozenset(_SYNONYMS.get(word, word) for word in named), unit, conversion, per_length)

    @property
    def is_present_value(self) -> bool:
        """Whether the name is that of a quantity's present value, such as `p_kw`, rather than of a limit."""
        return len(self.words & _QUANTITIES) == 1 and self.words <= _QUANTITIES | {"from", "to", "hv", "lv"}


def advise(key: str, layout: Layout, table: str) -> Advice:
    """Return advice on an unknown key. `table` names the table that the key's element is in, if any."""
    name = _Name.of(key)
    if name.words == {"posts"} and "horizon" in layout.fields:
        return Advice("Send a batch of posts to /v1/measurements.")
    same = [field for field in layout.fields.values() if _Name.of(field.name).words == name.words]
    if same:
        is_meter = key.strip().lower().startswith(MEASURED)
        field = max(
            same, key=lambda one: (one.name.startswith(MEASURED) == is_meter, _Name.of(one.name).unit == name.unit)
        )
        also = ""
        if (table, field.name) == ("devices", f"{MEASURED}p_kw"):
            also = f" That is what it delivers; {_AVAILABLE}" + (
                "" if "quality" in layout.fields else f" {_NOT_CONTROLLED}"
            )
        return Advice(_suggestion(name, field) + also, field.name)
    if name.is_present_value and table:
        return Advice(_where_it_is_measured(name, layout, table))
    if table == "lines" and "length" in name.words:
        return Advice("A line's r_ohm, x_ohm, b_us and g_us are for its whole length.")
    if "quality" in layout.fields and _has(layout_of(Snapshot).fields[table].inner, name):
        return Advice("")
    possible = [other for other in layout.fields if not _is_the_other_limit(name, _Name.of(other))]
    if match := nearest(key, possible, _ALIKE):
        return Advice(_suggestion(name, layout.fields[match]), match)
    return Advice(f"None is similar; the fields are {_usual_fields(layout, table)}.")


def _usual_fields(layout: Layout, table: str) -> str:
    """List the fields, but only count those for unbalanced grids and state estimation, which are many."""
    is_of_snapshot = table and "quality" not in layout.fields
    balanced = layout_of(Snapshot, balanced=True).fields[table].inner if is_of_snapshot else layout
    usual = [field.name for field in balanced.fields.values() if not field.is_rare]
    others = len(layout.fields) - len(usual)
    return ", ".join(usual) + (f" and {others} more in the reference" if others else "")


def advise_on_series(key: str, layout: Layout, table: str) -> str:
    """Return the whole message for an unknown key in a horizon. `table` names the element's table, if any."""
    name, models = key.strip().lower(), (Snapshot, Measurements) if table else ()
    if any(name in layout_of(model).fields[table].inner.fields for model in models):
        taken = ", ".join(field.name for field in layout.of_kind("series"))
        return f"{name} cannot change within a horizon. Give it outside the horizon; {table} take series of {taken}."
    return f"There is no field {quoted(key)}. {advise(key, layout, '').text}"


def _has(layout: Layout, name: _Name) -> bool:
    return any(_Name.of(other).words == name.words for other in layout.fields)


def _is_the_other_limit(name: _Name, other: _Name) -> bool:
    """Tell whether one name is a minimum and the other a maximum."""
    return len((name.words | other.words) & _LIMITS) > len(name.words & _LIMITS) > 0


def _suggestion(name: _Name, field: Field) -> str:
    """Return "Did you mean …?" for a field, with how to convert the value if its unit differs."""
    question, unit = f"Did you mean '{field.name}'?", _Name.of(field.name).unit
    steps = [name.conversion] if name.conversion and name.unit == unit else []
    if field.unit in (NO_UNIT, "any") or (name.unit == unit and not steps and not name.per_length):
        return question
    if name.per_length:
        steps.append("multiply by the line's length")
    whole = ", for the whole line" if name.per_length else ""
    return f"{question} That is in {field.unit}{whole}{': ' if steps else ''}{', and '.join(steps)}."


def _where_it_is_measured(name: _Name, layout: Layout, table: str) -> str:
    """Return advice on where a measured value goes, so that it is never posted as the limit with a similar name."""
    meters = [field for field in layout.of_kind("meter") if name.words <= _Name.of(field.name).words]
    if not meters:
        return f"opfd takes no such measured value for {table}."
    named = " or ".join(f"'{meter.name}'" for meter in meters)
    return f"A measured value is {named}, in {meters[0].unit}."
