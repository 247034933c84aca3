"""A grid as it is drawn, whatever format it came in. A result has the numbers; this has what connects to what."""

from pydantic import BaseModel

from opfd.schemas.fields import about
from opfd.schemas.formats import FormatName
from opfd.schemas.jobs import EXAMPLE_ID

_UNBALANCED = "Only for an unbalanced grid:"


class DescribedBus(BaseModel):
    """A bus, or an inner point that no result lists: an open line end, or a transformer's star point."""

    id: str | None = about("The bus; null for an inner point.", "b7")
    vn_kv: float | None = about("Its voltage level; null if the file does not say.", 0.4, "kV")
    v_min_pu: float | None = about("The lower edge of its band; null for none.", 0.95, "pu")
    v_max_pu: float | None = about("The upper edge of its band; null for none.", 1.05, "pu")
    x: float | None = about("Where to draw it, in the file's own unit; null if not given.", 120.0)
    y: float | None = about("Likewise.", -45.0)
    load_kw: float = about("The active power of its fixed loads.", 3.2, "kW")
    load_kvar: float = about("Their reactive power.", 0.9, "kvar")
    reference: bool = about("Whether its angle is held, so that feeders start here.", False)
    energised: bool = about("False on a dead island.", True)
    unbalance_max_percent: float | None = about(f"{_UNBALANCED} its limit; null for none.", 2, "%", default=None)


class DescribedSwitch(BaseModel):
    """A closed switch. An open one connects nothing and is left out."""

    ends: tuple[int, int] = about("The positions of its two ends in `buses`, counted from 0.", [0, 1])


class DescribedBranch(BaseModel):
    """A line or a transformer."""

    id: str = about("The branch.", "cable-3")
    ends: tuple[int, int] = about("The positions in `buses` of its from (high-voltage) end and its to end.", [1, 2])
    in_service: bool = about("Whether it is in service.", True)
    impedance_ohm: float | None = about("The size of its series impedance, at the to end's level.", 0.02, "ohm")
    phases: str | None = about(
        f"{_UNBALANCED} a line's conductors, or the phases of a transformer's first winding.", "abcn", default=None
    )
    further_ends: list[int] | None = about(
        f"{_UNBALANCED} the positions of any other buses that a transformer's windings are at.", [], default=None
    )


class DescribedInjection(BaseModel):
    """A device or a source, with its capability. A limit that it does not have is null."""

    id: str = about("The device or source.", "roof-7")
    kind: str = about("`pv`, `wind`, `generator`, `storage`, `load` or `source`.", "pv")
    bus_index: int = about("The position of its bus in `buses`.", 7)
    in_service: bool = about("Whether it is in service.", True)
    p_min_kw: float | None = about("The least active power.", 0.0, "kW")
    p_max_kw: float | None = about("The greatest active power.", 9.5, "kW")
    q_min_kvar: float | None = about("The least reactive power.", -10.0, "kvar")
    q_max_kvar: float | None = about("The greatest reactive power.", 10.0, "kvar")
    s_max_kva: float | None = about("The greatest apparent power.", 10.0, "kVA")
    tan_phi: float | None = about("The greatest |Q| / |P|, from the least power factor.", 0.48)
    q_per_p: float | None = about("Q / P, where the power factor is fixed.", None)
    cuts: list[tuple[float, float, float]] = about("Further limits (a, b, c): a P + b Q ≤ c, in kW and kvar.", [])


class DescribedCustomer(BaseModel):
    """Where a load or a device of an unbalanced grid is connected, and the band across it."""

    phases: str | None = about(f"{_UNBALANCED} such as `a`, `bc` or `abc`, or node numbers.", "a", default=None)
    ports: list[tuple[int, int]] | None = about(
        f"{_UNBALANCED} the pairs of nodes that share its power; 0 is the earth.", [[1, 4]], default=None
    )
    rated_kv: float | None = about(f"{_UNBALANCED} what 1 pu is across each port.", 0.23, "kV", default=None)
    rated_pu: float | None = about(
        f"{_UNBALANCED} the same against its bus's level; null if it is out of service.", 0.996, "pu", default=None
    )
    v_min_pu: float | None = about(f"{_UNBALANCED} the lower edge of its band, or null.", 0.95, "pu", default=None)
    v_max_pu: float | None = about(f"{_UNBALANCED} the upper edge of its band, or null.", 1.05, "pu", default=None)


class DescribedDevice(DescribedCustomer, DescribedInjection):
    """A device, with its capability. A limit that it does not have is null."""

    capacity_kwh: float | None = about("Only for a store: the most that it holds.", 10.0, "kWh", default=None)
    energy_kwh: float | None = about("Only for a store: what it holds now.", 4.0, "kWh", default=None)


class DescribedLoad(DescribedCustomer):
    """A fixed load. Its power is counted at its bus."""

    id: str = about("The load.", "house-7")
    bus_index: int = about("The position of its bus in `buses`.", 7)
    in_service: bool = about("Whether it is in service.", True)


class DescribedTap(BaseModel):
    """A tap that a solve sets. Positions are steps from neutral."""

    id: str = about("The transformer.", "substation")
    tap_min: int = about("Its lowest position.", -2, "steps")
    tap_max: int = about("Its highest position.", 2, "steps")
    posted: float | None = about("Where the input has it; null for a regulator that settles by itself.", 0, "steps")


class Description(BaseModel):
    """What it takes to draw a grid. Each table is in the order of the result's table of that name."""

    network_id: str | None = about("As posted.", "village")
    format: FormatName = about("The format that was read.", "snapshot")
    buses: list[DescribedBus] = about("The buses, and after them the inner points.", [])
    lines: list[DescribedBranch] = about("The lines.", [])
    transformers: list[DescribedBranch] = about("The transformers.", [])
    switches: list[DescribedSwitch] = about("The closed switches between buses.", [])
    sources: list[DescribedInjection] = about("The sources.", [])
    devices: list[DescribedDevice] = about("The devices.", [])
    loads: list[DescribedLoad] | None = about(f"{_UNBALANCED} the fixed loads.", [], default=None)
    taps: list[DescribedTap] | None = about("Only where a solve sets any: one for each of those.", [], default=None)


class NetworkDescription(Description):
    """A stored network with its latest measurements in it."""

    result_id: str | None = about("The solve of exactly this state; null before the first measurements.", EXAMPLE_ID)
