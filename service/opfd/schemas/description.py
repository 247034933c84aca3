"""The description of a grid for drawing, in the same form for every input format.

A result has the voltages and flows, and a description says what is connected to what.
"""

from typing import Literal

from pydantic import BaseModel

from opfd.schemas.fields import about
from opfd.schemas.formats import FormatName
from opfd.schemas.jobs import EXAMPLE_ID

_IF_ANY = "It is given only if the device has one."
_BY_PERIOD = "It has a value for each period, or one value if there is no horizon."
_UNBALANCED = "It is given only for an unbalanced grid."
_NAME = "The name that the file gives it beside its id. It is given only if there is one."


class DescribedBus(BaseModel):
    """A bus, or an inner point that no result lists: an open line end, or a transformer's star point."""

    id: str | None = about("The bus's id, or null for an inner point.", "b7")
    name: str | None = about(_NAME, "Mill Lane 7", default=None)
    vn_kv: float | None = about("The nominal voltage, or null if the file does not give one.", 0.4, "kV")
    v_min_pu: float | None = about("The lowest voltage allowed, or null if there is no limit.", 0.95, "pu")
    v_max_pu: float | None = about("The highest voltage allowed, or null if there is no limit.", 1.05, "pu")
    x: float | None = about("The position to the east in the file's own unit, or null if it is not given.", 120.0)
    y: float | None = about("The position to the north in the file's own unit, or null if it is not given.", -45.0)
    load_kw: float = about("The active power of its fixed loads.", 3.2, "kW")
    load_kvar: float = about("The reactive power of its fixed loads.", 0.9, "kvar")
    reference: bool = about("Whether its voltage angle is held, which makes it the start of its feeders.", False)
    energised: bool = about("Whether it has a path to a source.", True)
    unbalance_max_percent: float | None = about(
        f"The limit on voltage unbalance, or null if there is none. {_UNBALANCED}", 2, "%", default=None
    )


class DescribedSwitch(BaseModel):
    """A closed switch. An open one connects nothing and is left out."""

    ends: tuple[int, int] = about("The positions of its two ends in `buses`, counted from 0.", [0, 1])


class DescribedBranch(BaseModel):
    """A line or a transformer."""

    id: str = about("The branch's id.", "cable-3")
    name: str | None = about(_NAME, "Mill Lane", default=None)
    ends: tuple[int, int] = about("The positions in `buses` of its from (high-voltage) end and its to end.", [1, 2])
    in_service: bool = about("Whether it is in service.", True)
    impedance_ohm: float | None = about(
        "The magnitude of its series impedance, at the voltage level of its to end.", 0.02, "ohm"
    )
    phases: str | None = about(
        f"A line's conductors, or the phases of a transformer's first winding. {_UNBALANCED}", "abcn", default=None
    )
    further_ends: list[int] | None = about(
        f"The positions in `buses` of any other buses that a transformer's windings connect to. {_UNBALANCED}",
        [],
        default=None,
    )


class DescribedInjection(BaseModel):
    """A device or a source, with its capability. A limit that it does not have is null."""

    id: str = about("The id of the device or source.", "roof-7")
    name: str | None = about(_NAME, "Roof of the mill", default=None)
    kind: str = about("One of `pv`, `wind`, `generator`, `storage`, `load` and `source`.", "pv")
    bus_index: int = about("The position of its bus in `buses`.", 7)
    in_service: bool = about("Whether it is in service.", True)
    p_min_kw: float | None = about("The least active power.", 0.0, "kW")
    p_max_kw: float | None = about("The greatest active power.", 9.5, "kW")
    q_min_kvar: float | None = about("The least reactive power.", -10.0, "kvar")
    q_max_kvar: float | None = about("The greatest reactive power.", 10.0, "kvar")
    s_max_kva: float | None = about("The greatest apparent power.", 10.0, "kVA")
    tan_phi: float | None = about("The greatest |Q| / |P|, which follows from the lowest power factor.", 0.48)
    q_per_p: float | None = about("The ratio Q / P, if the power factor is fixed.", None)
    cuts: list[tuple[float, float, float]] = about(
        "Further linear limits. Each (a, b, c) means a P + b Q ≤ c, in kW and kvar.", []
    )


class DescribedCustomer(BaseModel):
    """Where a load or a device of an unbalanced grid is connected, and the band across it."""

    phases: str | None = about(
        f"The phases that it is connected to, such as `a`, `bc` or `abc`, or its node numbers. {_UNBALANCED}",
        "a",
        default=None,
    )
    ports: list[tuple[int, int]] | None = about(
        f"The pairs of nodes that share its power, where 0 is the earth. {_UNBALANCED}", [[1, 4]], default=None
    )
    rated_kv: float | None = about(f"The voltage across each port at 1 pu. {_UNBALANCED}", 0.23, "kV", default=None)
    rated_pu: float | None = about(
        f"`rated_kv` relative to the voltage level of its bus, or null if it is out of service. {_UNBALANCED}",
        0.996,
        "pu",
        default=None,
    )
    v_min_pu: float | None = about(
        f"The lowest voltage allowed across it, or null. {_UNBALANCED}", 0.95, "pu", default=None
    )
    v_max_pu: float | None = about(
        f"The highest voltage allowed across it, or null. {_UNBALANCED}", 1.05, "pu", default=None
    )


class DescribedDevice(DescribedCustomer, DescribedInjection):
    """A device, with its capability. A limit that it does not have is null."""

    capacity_kwh: float | None = about(
        "The most energy that it can hold, if it is a storage device.", 10.0, "kWh", default=None
    )
    energy_kwh: float | None = about(
        "The energy that it holds now, if it is a storage device.", 4.0, "kWh", default=None
    )
    volt_var: list[tuple[float, float]] | None = about(
        f"The curve of Q, as a share of the rating, by the voltage in pu. {_IF_ANY}", [[1.02, 0]], default=None
    )
    watt_var: list[tuple[float, float]] | None = about(
        f"The curve of Q by P, both as shares of the rating. {_IF_ANY}", [[0.5, 0]], default=None
    )
    volt_watt: list[tuple[float, float]] | None = about(
        f"The curve of the most P, as a share of the rating, by the voltage in pu. {_IF_ANY}", [[1.06, 1]], default=None
    )
    p_steps: list[float] | None = about(
        f"The list of the only caps on P that it accepts, as shares of the rating. {_IF_ANY}", [0, 1], default=None
    )


class DescribedLoad(DescribedCustomer):
    """A fixed load. Its power is counted at its bus."""

    id: str = about("The load's id.", "house-7")
    name: str | None = about(_NAME, "The mill", default=None)
    bus_index: int = about("The position of its bus in `buses`.", 7)
    in_service: bool = about("Whether it is in service.", True)


class DescribedTap(BaseModel):
    """A tap that a solve sets. Positions are steps from neutral."""

    id: str = about("The transformer's id.", "substation")
    tap_min: int = about("Its lowest position.", -2, "steps")
    tap_max: int = about("Its highest position.", 2, "steps")
    posted: float | None = about(
        "Its position in the input, or null for a regulator that settles by itself.", 0, "steps"
    )
    tap_neutral: int | None = about(
        "The number of the neutral position in a pandapower file. It is given only if it is not 0.", 9, default=None
    )


class DescribedSwitchable(BaseModel):
    """A line or a switch that a solve may operate."""

    table: Literal["lines", "switches"] = about("The table that the element is in.", "lines")
    id: str = about("The element's id.", "tie-north")
    ends: tuple[int, int] = about("The positions in `buses` of the two buses that it joins when it is closed.", [1, 2])
    closed: bool = about("Whether it is closed in the input.", False)
    opens_at: int | None = about(
        "The end at which a line is opened, which is 0 for `from` and 1 for `to`, or null for both.", 1
    )


class DescribedSite(BaseModel):
    """A customer's connection point, with its limits."""

    id: str = about("The site's id.", "house-7")
    name: str | None = about(_NAME, "7 Mill Lane", default=None)
    bus_index: int = about("The position in `buses` of the bus of its first load or device.", 7)
    devices: list[str] = about("The ids of its devices.", ["roof-7"])
    export_max_kw: list[float | None] = about(f"The most export, or null for no limit. {_BY_PERIOD}", [10], "kW")
    import_max_kw: list[float | None] = about(f"The most import, or null for no limit. {_BY_PERIOD}", [14], "kW")
    export_min_kw: list[float] = about(f"The guaranteed export. {_BY_PERIOD}", [1.5], "kW")
    import_min_kw: list[float] = about(f"The guaranteed import. {_BY_PERIOD}", [4.2], "kW")


class Description(BaseModel):
    """The data needed to draw a grid. Each table is in the same order as the result's table of that name."""

    network_id: str | None = about("The `network_id` of the input.", "village")
    format: FormatName = about("The format that was read.", "snapshot")
    buses: list[DescribedBus] = about("The buses, and after them the inner points.", [])
    lines: list[DescribedBranch] = about("The lines.", [])
    transformers: list[DescribedBranch] = about("The transformers.", [])
    switches: list[DescribedSwitch] = about("The closed switches between buses.", [])
    switch_names: dict[str, str] | None = about(
        "The names of the switches by id, if the file gives any.", {"tie": "Mill Lane tie"}, default=None
    )
    sources: list[DescribedInjection] = about("The sources.", [])
    devices: list[DescribedDevice] = about("The devices.", [])
    loads: list[DescribedLoad] | None = about(f"The fixed loads. {_UNBALANCED}", [], default=None)
    taps: list[DescribedTap] | None = about("The taps that a solve sets, if there are any.", [], default=None)
    switchables: list[DescribedSwitchable] | None = about(
        "The lines and switches that a solve may operate, if there are any. For a stored network, they are those that "
        "a post with `switches=optimised` may operate.",
        [],
        default=None,
    )
    sites: list[DescribedSite] | None = about("The sites, if there are any.", [], default=None)


class NetworkDescription(Description):
    """The description of a stored network, with its latest measurements applied."""

    result_id: str | None = about(
        "The id of the solve of exactly this state. It is null before the first measurements.", EXAMPLE_ID
    )
