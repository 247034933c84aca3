"""A grid as it is drawn, whatever format it came in. A result has the numbers; this has what connects to what."""

from typing import Literal

from pydantic import BaseModel

from opfd.schemas.fields import about
from opfd.schemas.jobs import EXAMPLE_ID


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


class DescribedSwitch(BaseModel):
    """A closed switch. An open one connects nothing and is left out."""

    ends: tuple[int, int] = about("The positions of its two ends in `buses`, counted from 0.", [0, 1])


class DescribedBranch(BaseModel):
    """A line or a transformer."""

    id: str = about("The branch.", "cable-3")
    ends: tuple[int, int] = about("The positions in `buses` of its from (high-voltage) end and its to end.", [1, 2])
    in_service: bool = about("Whether it is in service.", True)
    impedance_ohm: float | None = about("The size of its series impedance, at the to end's level.", 0.02, "ohm")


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


class Description(BaseModel):
    """What it takes to draw a grid. Each table is in the order of the result's table of that name."""

    network_id: str | None = about("As posted.", "village")
    format: Literal["snapshot", "matpower", "pandapower"] = about("The format that was read.", "snapshot")
    buses: list[DescribedBus] = about("The buses, and after them the inner points.", [])
    lines: list[DescribedBranch] = about("The lines.", [])
    transformers: list[DescribedBranch] = about("The transformers.", [])
    switches: list[DescribedSwitch] = about("The closed switches between buses.", [])
    sources: list[DescribedInjection] = about("The sources.", [])
    devices: list[DescribedInjection] = about("The devices.", [])


class NetworkDescription(Description):
    """A stored network with its latest measurements in it."""

    result_id: str | None = about("The solve of exactly this state; null before the first measurements.", EXAMPLE_ID)
