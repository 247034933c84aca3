"""The horizon: a forecast for the periods ahead.

Each value of a series has the unit and the bounds of the snapshot's field of the same name.
"""

from typing import Any, Literal

from opfd.schemas.fields import NO_UNIT, about
from opfd.schemas.inputs import Strict, name, number
from opfd.schemas.sizes import MAX_PERIODS

Numbers = list[float | None] | None
Flags = list[bool | None] | None


def _series(what: str, example: list[Any], unit: str = NO_UNIT) -> Any:
    return about(f"{what}, in each period.", example, unit, default=None, min_length=1, max_length=MAX_PERIODS)


class Series(Strict):
    """The forecast for one element."""

    id: str = name("The id of an element in the snapshot's table of the same name.", "north-3")


class EquipmentSeries(Series):
    in_service: Flags = _series("Whether the element is connected to the grid", [True, False])


class BusSeries(Series):
    """A bus's voltage band over time."""

    v_min_pu: Numbers = _series("The lowest voltage allowed", [0.95, 0.92], "pu")
    v_max_pu: Numbers = _series("The highest voltage allowed", [1.05, 1.08], "pu")


class SourceSeries(EquipmentSeries):
    """The upstream voltage, limits and price over time."""

    vm_pu: Numbers = _series("The voltage magnitude that the source holds", [1.02, 1.01], "pu")
    va_deg: Numbers = _series("The voltage angle that the source holds", [0, 0], "deg")
    p_min_kw: Numbers = _series("The least active power that may be drawn", [-100, -60], "kW")
    p_max_kw: Numbers = _series("The most active power that may be drawn", [250, 120], "kW")
    q_min_kvar: Numbers = _series("The least reactive power that may be drawn", [-80, -40], "kvar")
    q_max_kvar: Numbers = _series("The most reactive power that may be drawn", [80, 40], "kvar")
    price: Numbers = _series("The cost of each kW drawn", [0.1, 0.3], "1/kW")
    vm_std_pu: Numbers = _series("The standard deviation of the voltage", [0.005, 0.01], "pu")


class LineSeries(EquipmentSeries):
    """A line's switching state and rating over time."""

    i_max_a: Numbers = _series("The highest current allowed", [270, 240], "A")
    open_end: list[Literal["none", "from", "to"] | None] | None = _series("The end that is open", ["none", "to"])


class TransformerSeries(EquipmentSeries):
    """A transformer's tap and rating over time."""

    tap_pos: Numbers = _series("The position of a tap that the solve does not set", [0, 1], "steps")
    max_loading_percent: Numbers = _series(
        "The highest current allowed, as a percentage of the rated current", [100, 120], "%"
    )


class SwitchSeries(Series):
    """A switch's position over time."""

    closed: Flags = _series("Whether the switch is closed", [False, True])


class ShuntSeries(EquipmentSeries):
    """A shunt's power over time."""

    p_kw: Numbers = _series("The active power consumed at a voltage of 1 pu", [0, 0], "kW")
    q_kvar: Numbers = _series("The reactive power consumed at a voltage of 1 pu", [0, -25], "kvar")


class LoadSeries(EquipmentSeries):
    """A load's forecast."""

    p_kw: Numbers = _series("The active power consumed", [1.8, 3.1], "kW")
    q_kvar: Numbers = _series("The reactive power consumed", [0.4, 0.7], "kvar")
    p_std_kw: Numbers = _series("The standard deviation of the load's own error in the active power", [0.9, 1.5], "kW")
    q_std_kvar: Numbers = _series(
        "The standard deviation of the load's own error in the reactive power", [0.3, 0.5], "kvar"
    )


class DeviceSeries(EquipmentSeries):
    """What a device can do over time."""

    s_max_kva: Numbers = _series("The rated apparent power", [10, 10], "kVA")
    p_min_kw: Numbers = _series("The least active power", [0, 0], "kW")
    p_max_kw: Numbers = _series("The most active power, which for PV is the power available", [8.6, 2.4], "kW")
    q_min_kvar: Numbers = _series("The least reactive power", [-4, -2], "kvar")
    q_max_kvar: Numbers = _series("The most reactive power", [4, 2], "kvar")
    pf_min: Numbers = _series("The lowest power factor allowed", [0.9, 0.95])
    energy_min_kwh: Numbers = _series("The energy below which a storage device must not be discharged", [2, 8], "kWh")


class SiteSeries(Series):
    """A site's limits and guarantees over time."""

    export_max_kw: Numbers = _series("The most net power that the site may feed into the grid", [10, 5], "kW")
    import_max_kw: Numbers = _series("The most net power that the site may draw from the grid", [14, 14], "kW")
    export_min_kw: Numbers = _series("The export that is guaranteed", [1.5, 1.5], "kW")
    import_min_kw: Numbers = _series("The import that is guaranteed", [4.2, 7], "kW")


class Horizon(Strict):
    """A forecast, made of series that have one value for each period.

    All series have the same length. A `null` in a series stands for the element's own value.
    """

    step_s: float = number("The length of one period.", 3600, "s", ge=1, le=7 * 86_400)
    start: str | None = about(
        "The time at which the first period begins, in ISO 8601. By default it is the `timestamp`.",
        "2026-06-21T12:00:00Z",
        default=None,
        max_length=64,
    )
    buses: list[BusSeries] | None = about(
        "The series of buses.", [{"id": "farm", "v_max_pu": [1.1, 1.08]}], default=None
    )
    sources: list[SourceSeries] | None = about(
        "The series of sources.", [{"id": "grid", "price": [0.1, 0.3]}], default=None
    )
    lines: list[LineSeries] | None = about(
        "The series of lines.", [{"id": "lane", "i_max_a": [140, 150]}], default=None
    )
    transformers: list[TransformerSeries] | None = about(
        "The series of transformers.", [{"id": "station", "max_loading_percent": [100, 120]}], default=None
    )
    switches: list[SwitchSeries] | None = about(
        "The series of switches.", [{"id": "tie", "closed": [False, True]}], default=None
    )
    shunts: list[ShuntSeries] | None = about(
        "The series of shunts.", [{"id": "bank", "in_service": [False, True]}], default=None
    )
    loads: list[LoadSeries] | None = about("The series of loads.", [{"id": "dairy", "p_kw": [4, 9]}], default=None)
    devices: list[DeviceSeries] | None = about(
        "The series of devices.", [{"id": "barn", "p_max_kw": [96, 30]}], default=None
    )
    sites: list[SiteSeries] | None = about(
        "The series of sites.", [{"id": "farm", "export_max_kw": [100, 60]}], default=None
    )
