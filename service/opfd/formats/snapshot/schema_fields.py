"""The Pydantic schemas as plain descriptions of fields and columns, which drive both ways of reading."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

import numpy as np
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from opfd.arrays import Floats

Kind = Literal["number", "flag", "choice", "text", "meta", "object", "table"]

# How a column of posted values marks a cell without one. No posted number is either.
ABSENT = math.inf
NULL = math.nan

_KINDS: dict[Any, Kind] = {float: "number", bool: "flag", str: "text", dict: "meta", list: "table", Literal: "choice"}


@dataclass(frozen=True, eq=False)
class Field:
    name: str
    kind: Kind
    required: bool
    default: Any
    unit: str
    least: float  # bounds a number, or the length of a text
    most: float
    choices: tuple[str, ...]
    inner: "Layout"  # of an object, or of a table's elements; else empty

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


@dataclass(slots=True)
class Posted:
    """A document as posted, in which each value is right by itself or has been reported."""

    texts: dict[str, str | None]
    tables: dict[str, Rows]  # every table of the layout


@cache
def layout_of(model: type[BaseModel]) -> Layout:
    return Layout({name: _field(name, info) for name, info in model.model_fields.items()})


def _field(name: str, info: FieldInfo) -> Field:
    annotation: Any = info.annotation
    if get_origin(annotation) in (Union, UnionType):
        annotation = get_args(annotation)[0]
    kind = _KINDS.get(get_origin(annotation) or annotation, "object")
    model = {"object": annotation, "table": next(iter(get_args(annotation)), None)}.get(kind)
    assert isinstance(info.json_schema_extra, dict)
    return Field(
        name=name,
        kind=kind,
        required=info.is_required(),
        default=None if info.is_required() else info.default,
        unit=str(info.json_schema_extra["x-unit"]),
        least=_bound(info, "ge", "min_length"),
        most=_bound(info, "le", "max_length"),
        choices=get_args(annotation) if kind == "choice" else (),
        inner=layout_of(model) if model else Layout({}),
    )


def _bound(info: FieldInfo, *names: str) -> float:
    return next((getattr(rule, name) for rule in info.metadata for name in names if hasattr(rule, name)), 0)
