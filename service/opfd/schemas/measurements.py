"""What changed on a stored network. A field that is left out keeps its last value."""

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

MEASURED = "measured_"  # begins the name of what a meter shows. It corrects the model's limits, and is no part of it

_ANY = {"ge": -1e100, "le": 1e100}  # a failed meter's 65535 or 3.4e38 costs a warning, and not the whole post
_Shown = Annotated[float, Field(**_ANY)]
_ByPhase = Annotated[list[_Shown | None], Field(min_length=1, max_length=3)]


def _meter(description: str, example: float, unit: str) -> Any:
    return about(description, example, unit, default=None, **_ANY)


def _judged(model: type[BaseModel], name: str) -> Any:
    """The snapshot's field, of which an implausible value is set aside."""
    field = _as_in(model, name)
    field.metadata = Field(**_ANY).metadata  # type: ignore[call-overload]
    return field


def _as_in(model: type[BaseModel], name: str, default: Any = None) -> Any:
    """The snapshot's field of that name, with its unit and bounds but without its default."""
    field = model.model_fields[name]
    assert field.description
    assert field.examples
    assert isinstance(field.json_schema_extra, dict)
    description = field.description.removesuffix(" No limit if not given.").replace("; by `kind` if not given", "")
    copy = about(description, field.examples[0], str(field.json_schema_extra["x-unit"]), default=default)
    copy.metadata = list(field.metadata)
    return copy


class Reading(Strict):
    id: str = _as_in(Element, "id", ...)
    quality: Literal["good", "invalid", "stale"] | None = about(
        "With `invalid` or `stale`, the element keeps its last good values and the result warns.",
        "good",
        default="good",
    )
    meta: dict[str, Any] | None = about("Anything of your own; it is not kept.", {"rtu": 7}, default=None)


class EquipmentReading(Reading):
    in_service: bool | None = _as_in(Equipment, "in_service")


class BusReading(Reading):
    """A bus's voltage band, and its measured voltage."""

    v_min_pu: float | None = _as_in(Bus, "v_min_pu")
    v_max_pu: float | None = _as_in(Bus, "v_max_pu")
    measured_vm_pu: _Shown | _ByPhase | None = about(
        "The voltage that a meter shows. In an unbalanced grid, a list for a, b and c, with null where there is none.",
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
    open_end: OpenEnd | None = about("The end that is open; `none` or `null` closes both.", "to", default=None)
    measured_i_from_a: float | None = _meter("The current that a meter shows at the from end.", 131, "A")
    measured_i_to_a: float | None = _meter("The current that a meter shows at the to end.", 131, "A")


class TransformerReading(EquipmentReading):
    """A transformer's tap, present rating and measured currents."""

    tap_pos: float | None = _judged(Transformer, "tap_pos")
    max_loading_percent: float | None = _as_in(Transformer, "max_loading_percent")
    measured_i_hv_a: float | None = _meter("The current that a meter shows on the high-voltage side.", 2.6, "A")
    measured_i_lv_a: float | None = _meter("The current that a meter shows on the low-voltage side.", 130, "A")


class SwitchReading(Reading):
    """A switch's position."""

    closed: bool | None = _as_in(Switch, "closed")


class ShuntReading(EquipmentReading):
    """A shunt's present step."""

    p_kw: float | None = _as_in(Shunt, "p_kw")
    q_kvar: float | None = _as_in(Shunt, "q_kvar")


class LoadReading(EquipmentReading):
    """A load's present power."""

    p_kw: float | None = _judged(Load, "p_kw")
    q_kvar: float | None = _judged(Load, "q_kvar")


class DeviceReading(EquipmentReading):
    """What a device can do now, and what it is doing."""

    s_max_kva: float | None = _as_in(Device, "s_max_kva")
    p_min_kw: float | None = _as_in(Device, "p_min_kw")
    p_max_kw: float | None = _as_in(Device, "p_max_kw")
    q_min_kvar: float | None = _as_in(Device, "q_min_kvar")
    q_max_kvar: float | None = _as_in(Device, "q_max_kvar")
    pf_min: float | None = _as_in(Device, "pf_min")
    capacity_kwh: float | None = _as_in(Device, "capacity_kwh")
    energy_kwh: float | None = _judged(Device, "energy_kwh")
    energy_min_kwh: float | None = _as_in(Device, "energy_min_kwh")
    energy_end_kwh: float | None = _as_in(Device, "energy_end_kwh")
    measured_p_kw: float | None = _meter("The active power that it injects; by default its last setpoint.", 88, "kW")
    measured_q_kvar: float | None = _meter("The reactive power that it injects; likewise.", -42, "kvar")


class Measurements(Strict):
    """Readings taken at one instant. They are applied whole or not at all."""

    timestamp: str = about("When they were taken, in ISO 8601; UTC if no zone.", "2026-06-21T12:00:05Z", max_length=64)
    network_id: str | None = about(
        "The route names the network. A name that is neither the route's nor the stored file's gives a warning.",
        "village",
        default=None,
        max_length=MAX_ID_LENGTH,
    )
    meta: dict[str, Any] | None = about("Anything of your own; it is not kept.", {"cycle": 812}, default=None)
    buses: list[BusReading] | None = about("Buses.", [{"id": "farm", "v_max_pu": 1.08}], default=None)
    sources: list[SourceReading] | None = about("Upstream grids.", [{"id": "grid", "vm_pu": 1.01}], default=None)
    lines: list[LineReading] | None = about("Lines.", [{"id": "lane", "i_max_a": 150}], default=None)
    transformers: list[TransformerReading] | None = about(
        "Transformers.", [{"id": "station", "tap_pos": 1}], default=None
    )
    switches: list[SwitchReading] | None = about("Switches.", [{"id": "tie", "closed": False}], default=None)
    shunts: list[ShuntReading] | None = about("Shunts.", [{"id": "bank", "in_service": False}], default=None)
    loads: list[LoadReading] | None = about("Loads.", [{"id": "dairy", "p_kw": 5.2}], default=None)
    devices: list[DeviceReading] | None = about("Devices.", [{"id": "barn", "p_max_kw": 96}], default=None)
    horizon: Horizon | None = about(
        "Replaces the stored horizon; one without any series drops it. If not given, the stored one moves on.",
        {"step_s": 3600, "devices": [{"id": "barn", "p_max_kw": [96, 30]}]},
        default=None,
    )
