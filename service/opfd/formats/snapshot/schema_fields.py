"""The Pydantic schemas as plain descriptions of fields and columns, which both the fast and the thorough reader use."""

import math
import struct
from dataclasses import dataclass, replace
from functools import cache, cached_property
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin

import numpy as np
from pydantic.fields import FieldInfo

from opfd.arrays import Floats
from opfd.schemas.estimation import ESTIMATION_FIELDS
from opfd.schemas.fields import NO_UNIT
from opfd.schemas.horizon import Horizon, Series
from opfd.schemas.inputs import ByConductor, Strict
from opfd.schemas.inverters import Inverter
from opfd.schemas.snapshot import SiteMember

Kind = Literal[
    "number", "integer", "flag", "choice", "text", "word", "list", "meter",
    "meta", "object", "table", "horizon", "series",
]  # fmt: skip
"""The kinds of field.

A `text` names an element or a bus. A `word` is a text that few elements have, and is stored like a `list`. A `meter`
is a number or a list of numbers. A `horizon` and the values of its `series` are read by `horizon/reader.py`.
"""

# In a column of posted values, these mark a field that is left out or null. No posted number can equal either.
ABSENT = math.inf
NULL = math.nan

RARE_FIELDS = ESTIMATION_FIELDS.union(Inverter.model_fields, SiteMember.model_fields)
"""The fields of elements that most inputs do not have, and that must not slow the reading of those."""

_KINDS: dict[Any, Kind] = {
    float: "number",
    int: "integer",
    bool: "flag",
    str: "text",
    dict: "meta",
    list: "list",
    Literal: "choice",
    Horizon: "horizon",
}


@dataclass(frozen=True, eq=False)
class Field:
    """One field of a schema, with its kind, default, unit and bounds."""

    name: str
    kind: Kind
    required: bool
    default: Any
    unit: str
    least: float  # the lower bound of a number, or of the length of a text or a list
    most: float
    choices: tuple[str, ...]
    inner: "Layout"  # of an object, or of a table's elements; else empty
    item: "Field | None"  # of a list or a meter
    unless: str | None = None  # another field that may be given instead of this required one
    is_rare: bool = False  # whether it is one of RARE_FIELDS, and not a usual meter
    takes_name: bool = False  # whether a name may be given in place of this list

    def to_cell(self, value: Any) -> float:
        """Return a number, flag or choice as the float that a column stores. A choice becomes its index."""
        if value is None:
            return NULL
        return float(self.choices.index(value) if self.choices else value)

    def from_cell(self, cell: float) -> Any:
        """Return the value that a cell stands for, or None for NaN."""
        if math.isnan(cell):
            return None
        if self.choices:
            return self.choices[int(cell)]
        return bool(cell) if self.kind == "flag" else cell


@dataclass(frozen=True, eq=False)
class Layout:
    """The fields of one kind of object, and the columns in which a table stores them."""

    fields: dict[str, Field]

    def of_kind(self, *kinds: Kind) -> list[Field]:
        return [field for field in self.fields.values() if field.kind in kinds]

    @cached_property
    def required(self) -> list[Field]:
        return [field for field in self.fields.values() if field.required]

    @cached_property
    def columns(self) -> dict[str, Field]:
        """The fields that a table stores as floats, in order. An inner object's are named like `utility/kind`."""
        columns = {field.name: field for field in self.of_kind("number", "flag") + self.of_kind("choice")}
        for outer in self.of_kind("object"):
            columns |= {f"{outer.name}/{name}": field for name, field in outer.inner.columns.items()}
        return columns

    def filled(self, given: dict[str, Any]) -> dict[str, Any]:
        """Return an object from a list with its defaults filled in."""
        return {name: field.default if given.get(name) is None else given[name] for name, field in self.fields.items()}

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.columns)}

    @cached_property
    def defaults(self) -> Floats:
        """The default of each column, shaped (columns, 1), with NaN where there is none."""
        return np.array([[field.to_cell(field.default)] for field in self.columns.values()])


class MeterColumn(NamedTuple):
    """The values of one meter field as posted."""

    numbers: Floats  # with ABSENT and NULL; a row that has a list is ABSENT
    lists: dict[int, list[float | None]]  # by row

    @classmethod
    def of(cls, values: list[Any]) -> "MeterColumn":
        """Split values of which each is a number, ABSENT, None or a list."""
        try:
            return cls(np.frombuffer(struct.pack(f"{len(values)}d", *values)), {})
        except struct.error:
            lists = {row: value for row, value in enumerate(values) if isinstance(value, list)}
            return cls(np.array([ABSENT if isinstance(value, list) else value for value in values], np.float64), lists)


@dataclass(slots=True)
class Rows:
    """A table as posted."""

    texts: dict[str, list[str]]  # ids and bus names; "" where one could not be read
    cells: Floats  # (columns, rows), with ABSENT and NULL
    extras: dict[str, list[Any]]  # the words and lists that any row has, with None for the other rows
    meters: dict[str, MeterColumn]  # those that any row has


@dataclass(slots=True)
class Posted:
    """A document as posted. Each value has been checked on its own, and is either valid or has been reported."""

    texts: dict[str, str | None]
    tables: dict[str, Rows]  # every table of the layout
    horizon: Any = None  # as parsed


@cache
def layout_of(model: type[Strict], *, balanced: bool = False) -> Layout:
    """Return the layout of a Pydantic model.

    The `balanced` layout leaves out the per-conductor fields, so that they do not slow the reading of a balanced grid.
    """
    mixin = next((base for base in model.__bases__ if issubclass(base, ByConductor)), ByConductor)
    fields = {name: _field(name, info, balanced) for name, info in model.model_fields.items()}
    is_element = "id" in fields
    if issubclass(model, Series):
        fields |= {name: replace(field, kind="series") for name, field in fields.items() if field.item}
    more = {name: fields.pop(name) for name in mixin.model_fields}
    for other, names in mixin.replaces.items():
        fields |= {name: replace(fields[name], required=True, unless=None if balanced else other) for name in names}
    fields |= {} if balanced else more
    for name in [name for name in fields if is_element and name in RARE_FIELDS]:
        fields[name] = replace(fields.pop(name), is_rare=name not in model.usual_meters)  # This moves it to the end.
    words = [
        name
        for name, one in fields.items()
        if one.kind == "text" and (name in more or (is_element and not one.required))
    ]
    return Layout(fields | {name: replace(fields[name], kind="word") for name in words})


def _field(name: str, info: FieldInfo, balanced: bool, unit: str = NO_UNIT) -> Field:
    """Convert a Pydantic field to a `Field`."""
    annotation: Any = info.annotation
    forms = [annotation]
    if get_origin(annotation) in (Union, UnionType):
        forms = [one for one in get_args(annotation) if one is not NoneType]
    annotation = forms[-1]  # A list may have another form before it: a number for a meter, or a name for a curve.
    takes_name = len(forms) > 1 and forms[0] is str
    bounds = info.metadata
    if get_origin(annotation) is Annotated:
        bounds, annotation = FieldInfo.from_annotation(annotation).metadata, get_args(annotation)[0]
    kind = _KINDS.get(get_origin(annotation) or annotation, "object")
    model, item = annotation if kind in ("object", "horizon") else None, None
    unit = str(info.json_schema_extra["x-unit"]) if isinstance(info.json_schema_extra, dict) else unit
    if kind == "list":
        (inside,) = get_args(annotation)
        usual = (get_args(inside) or (inside,))[-1]  # of an element's forms, the last has the fields of all
        if isinstance(usual, type) and "id" in getattr(usual, "model_fields", ()):
            kind, model = "table", usual
        else:
            item = _field(f"An entry of {name.rpartition(' ')[2]}", FieldInfo.from_annotation(inside), balanced, unit)
            item = replace(item, required=NoneType not in get_args(inside))
    return Field(
        name=name,
        kind="meter" if len(forms) > 1 and not takes_name else kind,
        required=info.is_required(),
        default=None if info.is_required() else info.default,
        unit=unit,
        least=_bound(bounds, "ge", "min_length"),
        most=_bound(bounds, "le", "max_length"),
        choices=get_args(annotation) if kind == "choice" else (),
        inner=layout_of(model, balanced=balanced) if model else Layout({}),
        item=item,
        takes_name=takes_name,
    )


def _bound(rules: list[Any], *names: str) -> float:
    return next((getattr(rule, name) for rule in rules for name in names if hasattr(rule, name)), 0)
