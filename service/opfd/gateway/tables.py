"""The tables and fields that a point may name. They come from the schemas of a measurement post and of its result."""

from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, NamedTuple, get_args, get_origin

from pydantic import BaseModel, TypeAdapter

from opfd.schemas.measurements import Measurements
from opfd.schemas.networks import MeasurementResult


class Output(NamedTuple):
    """A table of the result that may be written to devices."""

    elements: str  # the table of the network whose ids it has
    goals: tuple[str, ...]  # the goals with which it is a command
    commands: tuple[str, ...]  # the fields that have to reach the element
    position_if: str | None = None  # for a tap or a bank, the flag of the element that lets opfd move it


OUTPUTS = {
    "setpoints": Output("devices", ("setpoints",), ("p_kw", "q_kvar")),
    "envelopes": Output("devices", ("envelopes",), ("export_kw", "import_kw")),
    "site_envelopes": Output("sites", ("envelopes",), ("export_kw", "import_kw")),
    "taps": Output("transformers", ("setpoints", "envelopes"), ("tap_pos",), position_if="tap_controllable"),
    "shunts": Output("shunts", ("setpoints", "envelopes"), ("step",), position_if="step_controllable"),
}

CONTROL = "control"
"""The gateway's own table, which tells a device whether it is under control and for how long its command holds."""


class Input(NamedTuple):
    """A field of a measurement post that a point can give."""

    is_flag: bool
    by_phase: bool
    validator: TypeAdapter[Any]


@cache
def inputs() -> Mapping[str, Mapping[str, Input]]:
    """Return the fields of each table of a measurement post that hold a number or a boolean."""
    return {
        table: {
            name: Input(bool in types, list in types, TypeAdapter(field.rebuild_annotation()))
            for name, field in row.model_fields.items()
            if (types := _types(field.annotation)) & {bool, int, float}
        }
        for table, row in _rows(Measurements).items()
    }


@cache
def outputs() -> Mapping[str, list[str]]:
    """Return the fields of each table that may be written."""
    rows = _rows(MeasurementResult)
    numbers = {
        table: [name for name, field in rows[table].model_fields.items() if _types(field.annotation) & {int, float}]
        for table in OUTPUTS
    }
    return numbers | {CONTROL: ["active", "valid_for_s"]}


def takes_timestamp(table: str) -> bool:
    return "timestamp" in _rows(Measurements)[table].model_fields


@cache
def _rows(model: type[BaseModel]) -> dict[str, type[BaseModel]]:
    """Return the model of a row for each field that is a list of objects."""
    return {
        name: row
        for name, field in model.model_fields.items()
        if list in (types := _types(field.annotation))
        for row in types
        if isinstance(row, type) and issubclass(row, BaseModel)
    }


def _types(annotation: Any) -> set[Any]:
    """Return every type that an annotation mentions, such as `list`, `float` and `None` for `list[float] | None`."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _types(arguments[0])
    if origin is dict:
        return {dict}
    return {origin or annotation}.union(*map(_types, arguments))
