"""A measurement post, which says what changed on a stored network. A field that is left out keeps its last value."""

from typing import Any, Literal

from pydantic import BaseModel, Field

from opfd.schemas import estimation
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
    LoadGroup,
    OpenEnd,
    Shunt,
    Site,
    Source,
    Switch,
    Transformer,
)


def _unbounded(model: type[BaseModel], name: str) -> Any:
    """Copy a field of the snapshot without its bounds, so that an implausible value gets a warning, not a refusal."""
    field = _as_in(model, name)
    field.metadata = Field(**estimation.ANY_SIZE).metadata  # type: ignore[call-overload]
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


class BusReading(estimation.BusMeters, Reading):
    """A bus's voltage band, and its measured voltage."""

    usual_meters = ("measured_vm_pu",)

    v_min_pu: float | None = _as_in(Bus, "v_min_pu")
    v_max_pu: float | None = _as_in(Bus, "v_max_pu")


class SourceReading(estimation.DemandMeters, EquipmentReading):
    """The upstream voltage, limits and price, and the measured power."""

    vm_pu: float | None = _as_in(Source, "vm_pu")
    va_deg: float | None = _as_in(Source, "va_deg")
    p_min_kw: float | None = _as_in(Source, "p_min_kw")
    p_max_kw: float | None = _as_in(Source, "p_max_kw")
    q_min_kvar: float | None = _as_in(Source, "q_min_kvar")
    q_max_kvar: float | None = _as_in(Source, "q_max_kvar")
    price: float | None = _as_in(Source, "price")
    vm_std_pu: float | None = _as_in(Source, "vm_std_pu")


class LineReading(estimation.LineMeters, EquipmentReading):
    """A line's switching state, present rating and measured flows."""

    usual_meters = ("measured_i_from_a", "measured_i_to_a")

    i_max_a: float | None = _as_in(Line, "i_max_a")
    open_end: OpenEnd | None = about(
        "The end that is open. Both `none` and `null` close both ends.", "to", default=None
    )


class TransformerReading(estimation.TransformerMeters, EquipmentReading):
    """A transformer's tap, present rating and measured flows."""

    usual_meters = ("measured_i_hv_a", "measured_i_lv_a")

    tap_pos: float | None = _unbounded(Transformer, "tap_pos")
    max_loading_percent: float | None = _as_in(Transformer, "max_loading_percent")


class SwitchReading(estimation.Timestamped, Reading):
    """A switch's position."""

    closed: bool | None = _as_in(Switch, "closed")


class ShuntReading(estimation.Timestamped, EquipmentReading):
    """A shunt's present step, and its power with all steps switched in."""

    p_kw: float | None = _as_in(Shunt, "p_kw")
    q_kvar: float | None = _as_in(Shunt, "q_kvar")
    step: float | None = _unbounded(Shunt, "step")


class LoadReading(estimation.DemandMeters, EquipmentReading):
    """A load's present power, how far off that may be, and its measured power."""

    p_kw: float | None = _unbounded(Load, "p_kw")
    q_kvar: float | None = _unbounded(Load, "q_kvar")
    p_std_kw: float | None = _as_in(Load, "p_std_kw")
    q_std_kvar: float | None = _as_in(Load, "q_std_kvar")


class LoadGroupReading(Reading):
    """How far off the loads of a group may be together."""

    std_percent: float | None = _as_in(LoadGroup, "std_percent")


class DeviceReading(estimation.DeviceMeters, EquipmentReading):
    """What a device can do now, and what it is doing."""

    usual_meters = ("measured_p_kw", "measured_q_kvar")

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
    p_max_known: bool | None = _as_in(Device, "p_max_known")
    controllable: bool | None = _as_in(Device, "controllable")


class SiteReading(estimation.SiteMeters, Reading):
    """A site's present limits and guarantees, and its measured power."""

    export_max_kw: float | None = _as_in(Site, "export_max_kw")
    import_max_kw: float | None = _as_in(Site, "import_max_kw")
    export_min_kw: float | None = _as_in(Site, "export_min_kw")
    import_min_kw: float | None = _as_in(Site, "import_min_kw")


class Measurements(Strict):
    """The readings of a network at one time. Either the whole post is applied, or none of it is."""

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
    load_groups: list[LoadGroupReading] | None = about(
        "The readings of load groups.", [{"id": "homes", "std_percent": 30}], default=None
    )
    devices: list[DeviceReading] | None = about(
        "The readings of devices.", [{"id": "barn", "p_max_kw": 96}], default=None
    )
    sites: list[SiteReading] | None = about(
        "The readings of sites.", [{"id": "farm", "export_max_kw": 80}], default=None
    )
    horizon: Horizon | None = about(
        "A new forecast, which replaces the stored one. A horizon without any series deletes the stored one, and if "
        "none is given the stored one moves on with the time.",
        {"step_s": 3600, "devices": [{"id": "barn", "p_max_kw": [96, 30]}]},
        default=None,
    )
