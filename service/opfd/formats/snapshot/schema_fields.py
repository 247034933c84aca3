"""The Pydantic schemas as plain descriptions of fields and columns, which drive both ways of reading."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import numpy as np
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from opfd.arrays import Floats
from opfd.schemas.fields import NO_UNIT
from opfd.schemas.horizon import Horizon, Series
from opfd.schemas.inputs import ByConductor

Kind = Literal[
    "number", "integer", "flag", "choice", "text", "word", "list", "meta", "object", "table", "horizon", "series"
]
"""A `text` names an element or a bus. A `word` is a text that few elements have, and is kept as a `list` is. A
`horizon` and the values of its `series` are left to `horizon/reader.py`."""

# How a column of posted values marks a cell without one. No posted number is either.
ABSENT = math.inf
NULL = math.nan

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
    name: str
    kind: Kind
    required: bool
    default: Any
    unit: str
    least: float  # bounds a number, or the length of a text or a list
    most: float
    choices: tuple[str, ...]
    inner: "Layout"  # of an object, or of a table's elements; else empty
    item: "Field | None"  # of a list
    unless: str | None = None  # the field that makes a required one needless

    def to_cell(self, value: Any) -> float:
        """Numbers, flags and choices are all kept as floats: a choice as its position among `choices`."""
        if value is None:
            return NULL
        return float(self.choices.index(value) if self.choices else value)

    def from_cell(self, cell: float) -> Any:
        if math.isnan(cell):
            return None
        if self.choices:
            return self.choices[int(cell)]
        return bool(cell) if self.kind == "flag" else cell


@dataclass(frozen=True, eq=False)
class Layout:
    fields: dict[str, Field]

    def of_kind(self, *kinds: Kind) -> list[Field]:
        return [field for field in self.fields.values() if field.kind in kinds]

    @cached_property
    def required(self) -> list[Field]:
        return [field for field in self.fields.values() if field.required]

    @cached_property
    def columns(self) -> dict[str, Field]:
        """What a table keeps as floats, in order. An inner object's fields are named like `utility/kind`."""
        columns = {field.name: field for field in self.of_kind("number", "flag") + self.of_kind("choice")}
        for outer in self.of_kind("object"):
            columns |= {f"{outer.name}/{name}": field for name, field in outer.inner.columns.items()}
        return columns

    def filled(self, given: dict[str, Any]) -> dict[str, Any]:
        """An object of a list, with its defaults."""
        return {name: field.default if given.get(name) is None else given[name] for name, field in self.fields.items()}

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.columns)}

    @cached_property
    def defaults(self) -> Floats:
        """Shaped (columns, 1); NaN where there is none."""
        return np.array([[field.to_cell(field.default)] for field in self.columns.values()])


@dataclass(slots=True)
class Rows:
    """A table as posted."""

    texts: dict[str, list[str]]  # ids and bus names; "" where one could not be read
    cells: Floats  # (columns, rows), with ABSENT and NULL
    extras: dict[str, list[Any]]  # the words and lists that any row has, with None for the other rows


@dataclass(slots=True)
class Posted:
    """A document as posted, in which each value is right by itself or has been reported."""

    texts: dict[str, str | None]
    tables: dict[str, Rows]  # every table of the layout
    horizon: Any = None  # as parsed


@cache
def layout_of(model: type[BaseModel], *, balanced: bool = False) -> Layout:
    """The `balanced` layout lacks the fields that are by conductor, so that those cost a balanced grid no time."""
    mixin = next((base for base in model.__bases__ if issubclass(base, ByConductor)), ByConductor)
    fields = {name: _field(name, info, balanced) for name, info in model.model_fields.items()}
    is_element = "id" in fields
    if issubclass(model, Series):
        fields |= {name: replace(field, kind="series") for name, field in fields.items() if field.item}
    more = {name: fields.pop(name) for name in mixin.model_fields}
    for other, names in mixin.replaces.items():
        fields |= {name: replace(fields[name], required=True, unless=None if balanced else other) for name in names}
    fields |= {} if balanced else more
    words = [
        name
        for name, one in fields.items()
        if one.kind == "text" and (name in more or (is_element and not one.required))
    ]
    return Layout(fields | {name: replace(fields[name], kind="word") for name in words})


def _field(name: str, info: FieldInfo, balanced: bool, unit: str = NO_UNIT) -> Field:
    annotation: Any = info.annotation
    if get_origin(annotation) in (Union, UnionType):  # of a number and a list, a balanced grid has the number
        annotation = [one for one in get_args(annotation) if one is not NoneType][0 if balanced else -1]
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
        kind=kind,
        required=info.is_required(),
        default=None if info.is_required() else info.default,
        unit=unit,
        least=_bound(bounds, "ge", "min_length"),
        most=_bound(bounds, "le", "max_length"),
        choices=get_args(annotation) if kind == "choice" else (),
        inner=layout_of(model, balanced=balanced) if model else Layout({}),
        item=item,
    )


def _bound(rules: list[Any], *names: str) -> float:
    return next((getattr(rule, name) for rule in rules for name in names if hasattr(rule, name)), 0)
