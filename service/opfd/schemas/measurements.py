"""A measurement post, which says what changed on a stored network. A field that is left out keeps its last value."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field

from opfd.schemas.fields import about
from opfd.schemas.horizon import Horizon
from opfd.schemas.inputs import MAX_ID_LENGTH, Strict
from opfd.schemas.snapshot import (
    Bus,
    Device,
    Element,
    Equipment,
    Line,
    Load,
    OpenEnd,
    Shunt,
    Source,
    Switch,
    Transformer,
)

# The prefix of the fields that hold a meter's value. Such a value corrects the limits, and does not change the model.
MEASURED = "measured_"

# These bounds are wide, so that a failed meter's 65535 or 3.4e38 gets a warning and the post is still accepted.
_ANY = {"ge": -1e100, "le": 1e100}
_MeterValue = Annotated[float, Field(**_ANY)]
_ByPhase = Annotated[list[_MeterValue | None], Field(min_length=1, max_length=3)]


def _meter(description: str, example: float, unit: str) -> Any:
    return about(description, example, unit, default=None, **_ANY)


def _unbounded(model: type[BaseModel], name: str) -> Any:
    """Copy a field of the snapshot without its bounds, so that an implausible value gets a warning, not a refusal."""
    field = _as_in(model, name)
    field.metadata = Field(**_ANY).metadata  # type: ignore[call-overload]
    return field


def _as_in(model: type[BaseModel], name: str, default: Any = None) -> Any:
    """Copy a field of the snapshot, with its unit and bounds but without its default."""
    field = model.model_fields[name]
    assert field.description
    assert field.examples
    assert isinstance(field.json_schema_extra, dict)
    description = field.description.partition(" By default ")[0]
    copy = about(description, field.examples[0], str(field.json_schema_extra["x-unit"]), default=default)
    copy.metadata = list(field.metadata)
    return copy


class Reading(Strict):
    """The fields that every reading has."""

    id: str = _as_in(Element, "id", ...)
    quality: Literal["good", "invalid", "stale"] | None = about(
        "Whether the reading can be trusted. With `invalid` or `stale`, the element keeps its last good values and "
        "the result has a warning.",
        "good",
        default="good",
    )
    meta: dict[str, Any] | None = about("Any data of your own. It is not kept.", {"rtu": 7}, default=None)


class EquipmentReading(Reading):
    in_service: bool | None = _as_in(Equipment, "in_service")


class BusReading(Reading):
    """A bus's voltage band, and its measured voltage."""

    v_min_pu: float | None = _as_in(Bus, "v_min_pu")
    v_max_pu: float | None = _as_in(Bus, "v_max_pu")
    measured_vm_pu: _MeterValue | _ByPhase | None = about(
        "The measured voltage. In an unbalanced grid it is a list for the phases a, b and c, with null for a phase "
        "that has no meter.",
        1.052,
        "pu",
        default=None,
    )


class SourceReading(EquipmentReading):
    """The upstream voltage, limits and price."""

    vm_pu: float | None = _as_in(Source, "vm_pu")
    va_deg: float | None = _as_in(Source, "va_deg")
    p_min_kw: float | None = _as_in(Source, "p_min_kw")
    p_max_kw: float | None = _as_in(Source, "p_max_kw")
    q_min_kvar: float | None = _as_in(Source, "q_min_kvar")
    q_max_kvar: float | None = _as_in(Source, "q_max_kvar")
    price: float | None = _as_in(Source, "price")


class LineReading(EquipmentReading):
    """A line's switching state, present rating and measured currents."""

    i_max_a: float | None = _as_in(Line, "i_max_a")
    open_end: OpenEnd | None = about(
        "The end that is open. Both `none` and `null` close both ends.", "to", default=None
    )
    measured_i_from_a: float | None = _meter("The measured current at the from end.", 131, "A")
    measured_i_to_a: float | None = _meter("The measured current at the to end.", 131, "A")


class TransformerReading(EquipmentReading):
    """A transformer's tap, present rating and measured currents."""

    tap_pos: float | None = _unbounded(Transformer, "tap_pos")
    max_loading_percent: float | None = _as_in(Transformer, "max_loading_percent")
    measured_i_hv_a: float | None = _meter("The measured current on the high-voltage side.", 2.6, "A")
    measured_i_lv_a: float | None = _meter("The measured current on the low-voltage side.", 130, "A")


class SwitchReading(Reading):
    """A switch's position."""

    closed: bool | None = _as_in(Switch, "closed")


class ShuntReading(EquipmentReading):
    """A shunt's present power."""

    p_kw: float | None = _as_in(Shunt, "p_kw")
    q_kvar: float | None = _as_in(Shunt, "q_kvar")


class LoadReading(EquipmentReading):
    """A load's present power."""

    p_kw: float | None = _unbounded(Load, "p_kw")
    q_kvar: float | None = _unbounded(Load, "q_kvar")


class DeviceReading(EquipmentReading):
    """What a device can do now, and what it is doing."""

    s_max_kva: float | None = _as_in(Device, "s_max_kva")
    p_min_kw: float | None = _as_in(Device, "p_min_kw")
    p_max_kw: float | None = _as_in(Device, "p_max_kw")
    q_min_kvar: float | None = _as_in(Device, "q_min_kvar")
    q_max_kvar: float | None = _as_in(Device, "q_max_kvar")
    pf_min: float | None = _as_in(Device, "pf_min")
    capacity_kwh: float | None = _as_in(Device, "capacity_kwh")
    energy_kwh: float | None = _unbounded(Device, "energy_kwh")
    energy_min_kwh: float | None = _as_in(Device, "energy_min_kwh")
    energy_end_kwh: float | None = _as_in(Device, "energy_end_kwh")
    measured_p_kw: float | None = _meter(
        "The measured active power that the device injects. By default its last setpoint is assumed.", 88, "kW"
    )
    measured_q_kvar: float | None = _meter(
        "The measured reactive power that the device injects. By default its last setpoint is assumed.", -42, "kvar"
    )


class Measurements(Strict):
    """Readings that were taken at one instant. Either the whole post is applied, or none of it is."""

    timestamp: str = about(
        "The time of the readings, in ISO 8601. A time without a zone is taken as UTC.",
        "2026-06-21T12:00:05Z",
        max_length=64,
    )
    network_id: str | None = about(
        "The name of the network, as a check. The result has a warning if it is neither the id in the URL nor the "
        "name in the stored file.",
        "village",
        default=None,
        max_length=MAX_ID_LENGTH,
    )
    meta: dict[str, Any] | None = about("Any data of your own. It is not kept.", {"cycle": 812}, default=None)
    buses: list[BusReading] | None = about("The readings of buses.", [{"id": "farm", "v_max_pu": 1.08}], default=None)
    sources: list[SourceReading] | None = about(
        "The readings of sources.", [{"id": "grid", "vm_pu": 1.01}], default=None
    )
    lines: list[LineReading] | None = about("The readings of lines.", [{"id": "lane", "i_max_a": 150}], default=None)
    transformers: list[TransformerReading] | None = about(
        "The readings of transformers.", [{"id": "station", "tap_pos": 1}], default=None
    )
    switches: list[SwitchReading] | None = about(
        "The readings of switches.", [{"id": "tie", "closed": False}], default=None
    )
    shunts: list[ShuntReading] | None = about(
        "The readings of shunts.", [{"id": "bank", "in_service": False}], default=None
    )
    loads: list[LoadReading] | None = about("The readings of loads.", [{"id": "dairy", "p_kw": 5.2}], default=None)
    devices: list[DeviceReading] | None = about(
        "The readings of devices.", [{"id": "barn", "p_max_kw": 96}], default=None
    )
    horizon: Horizon | None = about(
        "A new forecast, which replaces the stored one. A horizon without any series deletes the stored one, and if "
        "none is given the stored one moves on with the time.",
        {"step_s": 3600, "devices": [{"id": "barn", "p_max_kw": [96, 30]}]},
        default=None,
    )
