"""A grid at one instant, in the units that SCADA reports. `conductors` has what an unbalanced one adds.

The readers take every name, default and bound from these models. `null` means "not given".
"""

from typing import Any, Literal

from opfd.schemas import conductors
from opfd.schemas.fields import about
from opfd.schemas.horizon import Horizon
from opfd.schemas.inputs import MAX_ID_LENGTH, Strict, by_replacement, limit, name, number
from opfd.schemas.sizes import MAX_BUSES

DeviceKind = Literal["pv", "wind", "generator", "storage", "load"]
UtilityKind = Literal["log", "alpha_fair", "linear", "quadratic"]
OpenEnd = Literal["none", "from", "to"]

UTILITY_PARAMETERS: dict[str, tuple[str, ...]] = {
    "log": ("weight", "offset"),
    "alpha_fair": ("weight", "offset", "alpha"),
    "linear": ("weight",),
    "quadratic": ("c1", "c2"),
}


class Element(Strict):
    id: str = name("Unique within its table. An integer is taken as its digits.", "north-3")
    meta: dict[str, Any] | None = about("Anything of your own; the solve ignores it.", {"asset": 4711}, default=None)


class Equipment(Element):
    in_service: bool | None = about("Whether it is connected.", True, default=True)


class Bus(conductors.BusConductors, Element):
    """A point of the grid with one voltage."""

    vn_kv: float = number("Nominal voltage, line to line.", 0.4, "kV", ge=1e-3, le=1e4)
    v_min_pu: float | None = number("Lowest voltage allowed.", 0.95, "pu", default=0.9, ge=0, le=2)
    v_max_pu: float | None = number("Highest voltage allowed.", 1.05, "pu", default=1.1, ge=0.1, le=10)
    x: float | None = number("Position to the east, for drawing.", 120, "any", default=None)
    y: float | None = number("Position to the north, for drawing.", 45, "any", default=None)


class Source(conductors.SourceConductors, Equipment):
    """The upstream grid. It holds its bus's voltage; power drawn from it is positive."""

    bus: str = name("The bus that it feeds.", "mv")
    vm_pu: float | None = number("The measured voltage, which is held.", 1.02, "pu", default=1.0, ge=0, le=2)
    va_deg: float | None = number("The voltage angle, which is held.", 0, "deg", default=0.0, ge=-720, le=720)
    p_min_kw: float | None = limit("Least active power drawn; a negative value caps the export.", -100, "kW")
    p_max_kw: float | None = limit("Most active power drawn.", 250, "kW")
    q_min_kvar: float | None = limit("Least reactive power drawn.", -80, "kvar")
    q_max_kvar: float | None = limit("Most reactive power drawn.", 80, "kvar")
    price: float | None = number("Welfare lost per kW drawn.", 0.3, "1/kW", default=0.0)


class Line(conductors.LineConductors, Equipment):
    """A cable or overhead line, as a π section. With zero impedance it makes its two buses one."""

    from_bus: str = name("The bus at one end.", "north-2")
    to_bus: str = name("The bus at the other end, on the same voltage level.", "north-3")
    r_ohm: float = number("Series resistance of the whole line.", 0.012, "Ω", ge=0)
    x_ohm: float = number("Series reactance of the whole line; negative for a series capacitor.", 0.005, "Ω")
    b_us: float | None = number("Shunt susceptance of the whole line, half at each end.", 15, "µS", default=0.0)
    g_us: float | None = number("Shunt conductance of the whole line, half at each end.", 0, "µS", default=0.0, ge=0)
    i_max_a: float | None = limit("Most current, held at both ends.", 270, "A", ge=1e-6)
    open_end: OpenEnd | None = about(
        "The end that is switched open; the line still charges from the other.", "to", default="none"
    )


class Transformer(conductors.TransformerConductors, Equipment):
    """A two-winding transformer, as a T circuit."""

    hv_bus: str = name("The bus on the high-voltage side.", "mv")
    lv_bus: str = name("The bus on the low-voltage side.", "busbar")
    sn_kva: float = number("Rated power.", 400, "kVA", ge=1e-6)
    vn_hv_kv: float = number("Rated voltage of the high-voltage side.", 20, "kV", ge=1e-3, le=1e4)
    vn_lv_kv: float = number("Rated voltage of the low-voltage side.", 0.4, "kV", ge=1e-3, le=1e4)
    vk_percent: float = number("Short-circuit voltage.", 4, "%", ge=1e-9, le=1e4)
    vkr_percent: float = number("Real part of the short-circuit voltage.", 1.2, "%", ge=0, le=1e4)
    pfe_kw: float | None = number("Iron losses.", 0.6, "kW", default=0.0, ge=0)
    i0_percent: float | None = number("No-load current.", 0.25, "%", default=0.0, ge=0, le=100)
    shift_deg: float | None = number("How far the low-voltage side lags.", 150, "deg", default=0.0, ge=-720, le=720)
    tap_side: Literal["hv", "lv"] | None = about("The side whose rated voltage the tap changes.", "hv", default="hv")
    tap_pos: float | None = number("Tap position, from neutral.", -1, "steps", default=0.0, ge=-1e4, le=1e4)
    tap_min: float | None = limit("Lowest tap position, from neutral.", -2, "steps", ge=-1e4, le=1e4)
    tap_max: float | None = limit("Highest tap position, from neutral.", 2, "steps", ge=-1e4, le=1e4)
    tap_step_percent: float | None = number("Voltage change per step.", 2.5, "%", default=0.0, ge=-100, le=100)
    tap_controllable: bool | None = about(
        "Whether the solve sets the tap, to a whole position from `tap_min` to `tap_max`.", True, default=False
    )
    tap_manual: bool | None = about(
        "Whether the option `taps=optimised` leaves the tap alone. A reading can still move it.", False, default=False
    )
    tap_cost: float | None = number(
        "The welfare lost for each step that the solve moves the tap from `tap_pos`.", 0.5, "1/step", default=0.0, ge=0
    )
    tap_group: str | None = about(
        "The solve gives all taps of one group the same position. Without a group, a tap moves with those in parallel "
        "that have the same step and no group either.",
        "main station",
        default=None,
        min_length=1,
        max_length=128,
    )
    max_loading_percent: float | None = number(
        "Most current on either side, as a share of rated current.", 100, "%", default=100.0, ge=1e-6
    )


@by_replacement
class MatrixLine(Line):
    """A line of an unbalanced grid, by its matrices. `r_ohm` and `x_ohm` are then of no effect."""


@by_replacement
class CoilTransformer(Transformer):
    """A transformer of an unbalanced grid, by its `windings`."""


class Switch(conductors.SwitchConductors, Element):
    """A switch between two buses. Closed, it makes them one."""

    from_bus: str = name("The bus on one side.", "north-7")
    to_bus: str = name("The bus on the other side, on the same voltage level.", "east-6")
    closed: bool | None = about("Whether it conducts.", False, default=True)


class Shunt(conductors.Connected, Equipment):
    """A constant admittance to earth, such as a capacitor bank."""

    bus: str = name("The bus that it is connected to.", "busbar")
    p_kw: float | None = number("Active power consumed at 1 pu.", 0, "kW", default=0.0)
    q_kvar: float | None = number(
        "Reactive power consumed at 1 pu; a capacitor's is negative.", -25, "kvar", default=0.0
    )


class Load(conductors.LoadConductors, Equipment):
    """A power that cannot be controlled, and by default is constant. Consumption is positive."""

    bus: str = name("The bus that it is connected to.", "north-3")
    p_kw: float = number("Active power consumed.", 1.8, "kW")
    q_kvar: float | None = number("Reactive power consumed.", 0.4, "kvar", default=0.0)


class Utility(Strict):
    """What a device's active power P is worth, with s = `s_max_kva` and p = P / s."""

    kind: UtilityKind | None = about(
        "`log`: weight · s · ln(1 + p / offset). `alpha_fair`: weight · s · ((offset + p)^(1−α) − offset^(1−α)) / "
        "(1 − α). `linear`: weight · P. `quadratic`: c1 · P − c2 · P².",
        "log",
        default="log",
    )
    weight: float | None = number("Scales a `log`, `alpha_fair` or `linear` utility.", 1, default=1.0)
    offset: float | None = number(
        "Keeps `log` and `alpha_fair` finite at P = 0, as a share of the rating.", 0.01, "pu", default=0.01, ge=1e-9
    )
    alpha: float | None = number(
        "α, which `alpha_fair` needs: 0 is most energy, 1 is `log`, large is max-min.", 2, default=None, ge=0, le=1e3
    )
    c1: float | None = number("The linear coefficient of `quadratic`.", 0.3, "1/kW", default=0.0)
    c2: float | None = number("The square coefficient of `quadratic`.", 0.01, "1/kW²", default=0.0, ge=0)


class Device(conductors.Customer, Equipment):
    """Something that takes a setpoint. Injection is positive."""

    bus: str = name("The bus that it is connected to.", "north-3")
    kind: DeviceKind | None = about(
        "Sets the default range of P: 0 to s for `pv`, `wind` and `generator`, −s to s for `storage`, −s to 0 for "
        "`load`.",
        "pv",
        default="pv",
    )
    s_max_kva: float = number("The rating s: P² + Q² ≤ s².", 10, "kVA", ge=0)
    p_min_kw: float | None = number("Least active power; by `kind` if not given.", 0, "kW", default=None)
    p_max_kw: float | None = number(
        "Most active power, for PV what is available now; by `kind` if not given.", 8.6, "kW", default=None
    )
    q_min_kvar: float | None = limit("Least reactive power.", -4, "kvar")
    q_max_kvar: float | None = limit("Most reactive power.", 4, "kvar")
    pf_min: float | None = limit("Lowest power factor: |Q| ≤ |P| tan(acos(pf_min)).", 0.9, ge=0, le=1)
    eta: float | None = number(
        "The share of its rating that the converter loses at full power.", 0.01, default=0.01, ge=0, le=1e3
    )
    utility: Utility | None = about(
        "What its power is worth. If not given it is `log`, but nothing for a store that can charge.",
        {"kind": "log"},
        default=None,
    )
    capacity_kwh: float | None = number(
        "The most energy that it holds, which makes it a store.", 13.5, "kWh", default=None, ge=0
    )
    energy_kwh: float | None = number("The energy that a store holds now.", 6, "kWh", default=None)
    energy_min_kwh: float | None = number("The least energy that it is left with.", 2, "kWh", default=0.0, ge=0)
    energy_end_kwh: float | None = number(
        "The least energy at the end of a horizon; by default `energy_kwh`.", 6, "kWh", default=None, ge=0
    )
    charge_efficiency: float | None = number(
        "The share of the energy drawn that it stores.", 0.95, default=0.95, ge=0.01, le=1
    )
    discharge_efficiency: float | None = number(
        "The share of the energy taken from it that it injects.", 0.95, default=0.95, ge=0.01, le=1
    )


class Snapshot(Strict):
    """A grid with its present loads and the devices to be set."""

    network_id: str | None = about("A name, echoed in the result.", "village", default=None, max_length=MAX_ID_LENGTH)
    timestamp: str | None = about(
        "When it was measured, in ISO 8601; echoed in the result.", "2026-06-21T12:00:00Z", default=None, max_length=64
    )
    meta: dict[str, Any] | None = about("Anything of your own; the solve ignores it.", {"site": 12}, default=None)
    buses: list[Bus] = about(
        f"The buses, at most {MAX_BUSES:,}.",
        [{"id": "mv", "vn_kv": 20}, {"id": "busbar", "vn_kv": 0.4}, {"id": "farm", "vn_kv": 0.4}],
    )
    sources: list[Source] = about("The upstream grids; one at least must be in service.", [{"id": "grid", "bus": "mv"}])
    lines: list[MatrixLine | Line] | None = about(
        "Cables and overhead lines.",
        [{"id": "lane", "from_bus": "busbar", "to_bus": "farm", "r_ohm": 0.2, "x_ohm": 0.04, "i_max_a": 140}],
        default=None,
    )
    transformers: list[CoilTransformer | Transformer] | None = about(
        "Transformers.",
        [
            {"id": "station", "hv_bus": "mv", "lv_bus": "busbar", "sn_kva": 250}
            | {"vn_hv_kv": 20, "vn_lv_kv": 0.4, "vk_percent": 4, "vkr_percent": 1.2}
        ],
        default=None,
    )
    switches: list[Switch] | None = about(
        "Switches between buses.",
        [{"id": "tie", "from_bus": "busbar", "to_bus": "farm", "closed": False}],
        default=None,
    )
    shunts: list[Shunt] | None = about(
        "Capacitors and reactors.", [{"id": "bank", "bus": "busbar", "q_kvar": -10}], default=None
    )
    loads: list[Load] | None = about(
        "What cannot be controlled.", [{"id": "dairy", "bus": "farm", "p_kw": 4}], default=None
    )
    devices: list[Device] | None = about(
        "What takes a setpoint.", [{"id": "barn", "bus": "farm", "s_max_kva": 120, "pf_min": 0.9}], default=None
    )
    horizon: Horizon | None = about(
        "The periods ahead, which are then solved together.",
        {"step_s": 3600, "devices": [{"id": "barn", "p_max_kw": [96, 30]}]},
        default=None,
    )
