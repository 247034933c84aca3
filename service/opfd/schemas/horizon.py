"""What is expected of the periods ahead. A value has the unit and the bounds of the snapshot's field of that name."""

from typing import Any, Literal

from opfd.schemas.fields import NO_UNIT, about
from opfd.schemas.inputs import Strict, name, number
from opfd.schemas.sizes import MAX_PERIODS

Numbers = list[float | None] | None
Flags = list[bool | None] | None


def _series(what: str, example: list[Any], unit: str = NO_UNIT) -> Any:
    return about(f"{what}, in each period.", example, unit, default=None, min_length=1, max_length=MAX_PERIODS)


class Series(Strict):
    id: str = name("The element, in the table of the same name.", "north-3")


class EquipmentSeries(Series):
    in_service: Flags = _series("Whether it is connected", [True, False])


class BusSeries(Series):
    """A bus's voltage band over time."""

    v_min_pu: Numbers = _series("Lowest voltage allowed", [0.95, 0.92], "pu")
    v_max_pu: Numbers = _series("Highest voltage allowed", [1.05, 1.08], "pu")


class SourceSeries(EquipmentSeries):
    """The upstream voltage, limits and price over time."""

    vm_pu: Numbers = _series("The voltage that is held", [1.02, 1.01], "pu")
    va_deg: Numbers = _series("The voltage angle that is held", [0, 0], "deg")
    p_min_kw: Numbers = _series("Least active power drawn", [-100, -60], "kW")
    p_max_kw: Numbers = _series("Most active power drawn", [250, 120], "kW")
    q_min_kvar: Numbers = _series("Least reactive power drawn", [-80, -40], "kvar")
    q_max_kvar: Numbers = _series("Most reactive power drawn", [80, 40], "kvar")
    price: Numbers = _series("Welfare lost per kW drawn", [0.1, 0.3], "1/kW")


class LineSeries(EquipmentSeries):
    """A line's switching state and rating over time."""

    i_max_a: Numbers = _series("Most current", [270, 240], "A")
    open_end: list[Literal["none", "from", "to"] | None] | None = _series("The end that is open", ["none", "to"])


class TransformerSeries(EquipmentSeries):
    """A transformer's tap and rating over time."""

    tap_pos: Numbers = _series("The position of a tap that the solve does not set", [0, 1], "steps")
    max_loading_percent: Numbers = _series("Most current, as a share of rated current", [100, 120], "%")


class SwitchSeries(Series):
    """A switch's position over time."""

    closed: Flags = _series("Whether it conducts", [False, True])


class ShuntSeries(EquipmentSeries):
    """A shunt's steps over time."""

    p_kw: Numbers = _series("Active power consumed at 1 pu", [0, 0], "kW")
    q_kvar: Numbers = _series("Reactive power consumed at 1 pu", [0, -25], "kvar")


class LoadSeries(EquipmentSeries):
    """A load's forecast."""

    p_kw: Numbers = _series("Active power consumed", [1.8, 3.1], "kW")
    q_kvar: Numbers = _series("Reactive power consumed", [0.4, 0.7], "kvar")


class DeviceSeries(EquipmentSeries):
    """What a device can do over time."""

    s_max_kva: Numbers = _series("The rating", [10, 10], "kVA")
    p_min_kw: Numbers = _series("Least active power", [0, 0], "kW")
    p_max_kw: Numbers = _series("Most active power, for PV what is available", [8.6, 2.4], "kW")
    q_min_kvar: Numbers = _series("Least reactive power", [-4, -2], "kvar")
    q_max_kvar: Numbers = _series("Most reactive power", [4, 2], "kvar")
    pf_min: Numbers = _series("Lowest power factor", [0.9, 0.95])
    energy_min_kwh: Numbers = _series("The least energy that a store is left with", [2, 8], "kWh")


class Horizon(Strict):
    """Series of one length, with a value for each period. A `null` stands for the element's own value."""

    step_s: float = number("The length of a period.", 3600, "s", ge=1, le=7 * 86_400)
    start: str | None = about(
        "When the first period begins, in ISO 8601; by default at the `timestamp`.",
        "2026-06-21T12:00:00Z",
        default=None,
        max_length=64,
    )
    buses: list[BusSeries] | None = about("Buses.", [{"id": "farm", "v_max_pu": [1.1, 1.08]}], default=None)
    sources: list[SourceSeries] | None = about("Upstream grids.", [{"id": "grid", "price": [0.1, 0.3]}], default=None)
    lines: list[LineSeries] | None = about("Lines.", [{"id": "lane", "i_max_a": [140, 150]}], default=None)
    transformers: list[TransformerSeries] | None = about(
        "Transformers.", [{"id": "station", "max_loading_percent": [100, 120]}], default=None
    )
    switches: list[SwitchSeries] | None = about("Switches.", [{"id": "tie", "closed": [False, True]}], default=None)
    shunts: list[ShuntSeries] | None = about("Shunts.", [{"id": "bank", "in_service": [False, True]}], default=None)
    loads: list[LoadSeries] | None = about("Loads.", [{"id": "dairy", "p_kw": [4, 9]}], default=None)
    devices: list[DeviceSeries] | None = about("Devices.", [{"id": "barn", "p_max_kw": [96, 30]}], default=None)
