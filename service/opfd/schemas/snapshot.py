"""The snapshot: a grid at one instant, in the units that SCADA reports.

The readers take every name, default and bound from these models. `null` means "not given". The fields for unbalanced
grids are in `conductors`, and those for state estimation are in `estimation`.
"""

from typing import Any, Literal

from opfd.schemas import conductors, estimation, inverters
from opfd.schemas.fields import about
from opfd.schemas.horizon import Horizon
from opfd.schemas.inputs import MAX_ID_LENGTH, Strict, by_replacement, limit, name, number
from opfd.schemas.sizes import MAX_BANK_STEPS, MAX_BUSES, MAX_LOAD_GROUPS

DeviceKind = Literal["pv", "wind", "generator", "storage", "load"]
UtilityKind = Literal["log", "alpha_fair", "linear", "quadratic"]
OpenEnd = Literal["none", "from", "to"]

UTILITY_PARAMETERS: dict[str, tuple[str, ...]] = {
    "log": ("weight", "offset"),
    "alpha_fair": ("weight", "offset", "alpha"),
    "linear": ("weight",),
    "quadratic": ("c1", "c2"),
}

_SWITCH_COST = "The welfare lost if the solve opens or closes it."


class Element(Strict):
    """The fields that every element has."""

    id: str = name("The element's name, which is unique within its table. An integer is read as text.", "north-3")
    meta: dict[str, Any] | None = about(
        "Any data of your own. The solve ignores it, and a `name` in it is shown beside the id.",
        {"asset": 4711},
        default=None,
    )


class Equipment(Element):
    """An element that can be taken out of service."""

    in_service: bool | None = about("Whether the element is connected to the grid.", True, default=True)


class Bus(estimation.BusMeters, conductors.BusConductors, Element):
    """A point of the grid with one voltage."""

    vn_kv: float = number("The nominal voltage, line to line.", 0.4, "kV", ge=1e-3, le=1e4)
    v_min_pu: float | None = number("The lowest voltage allowed.", 0.95, "pu", default=0.9, ge=0, le=2)
    v_max_pu: float | None = number("The highest voltage allowed.", 1.05, "pu", default=1.1, ge=0.1, le=10)
    x: float | None = number(
        "The position to the east, in any unit. It is used only for drawing.", 120, "any", default=None
    )
    y: float | None = number("The position to the north, in the same unit as `x`.", 45, "any", default=None)
    phases_summed: bool | None = about(
        "Whether an element at this bus stands for the sum of unequal phases. Every result then warns that the limits "
        "are not checked by phase.",
        False,
        default=False,
    )


class Source(estimation.UncertainSource, conductors.SourceConductors, Equipment):
    """The upstream grid. It holds the voltage of its bus, and power drawn from it is positive."""

    bus: str = name("The bus that the source feeds.", "mv")
    vm_pu: float | None = number(
        "The voltage magnitude that the source holds, usually as measured.", 1.02, "pu", default=1.0, ge=0, le=2
    )
    va_deg: float | None = number("The voltage angle that the source holds.", 0, "deg", default=0.0, ge=-720, le=720)
    p_min_kw: float | None = limit(
        "The least active power that may be drawn. A negative value limits the export.", -100, "kW"
    )
    p_max_kw: float | None = limit("The most active power that may be drawn.", 250, "kW")
    q_min_kvar: float | None = limit("The least reactive power that may be drawn.", -80, "kvar")
    q_max_kvar: float | None = limit("The most reactive power that may be drawn.", 80, "kvar")
    price: float | None = number(
        "The cost of each kW drawn, which is subtracted from the welfare.", 0.3, "1/kW", default=0.0
    )


class Line(estimation.LineMeters, conductors.LineConductors, Equipment):
    """A cable or overhead line, modelled as a π section. A line of zero impedance merges its two buses."""

    from_bus: str = name("The bus at one end.", "north-2")
    to_bus: str = name("The bus at the other end, on the same voltage level.", "north-3")
    r_ohm: float = number("The series resistance of the whole line.", 0.012, "Ω", ge=0)
    x_ohm: float = number("The series reactance of the whole line. It is negative for a series capacitor.", 0.005, "Ω")
    b_us: float | None = number(
        "The shunt susceptance of the whole line. Half of it is placed at each end.", 15, "µS", default=0.0
    )
    g_us: float | None = number(
        "The shunt conductance of the whole line. Half of it is placed at each end.", 0, "µS", default=0.0, ge=0
    )
    i_max_a: float | None = limit("The highest current allowed at either end.", 270, "A", ge=1e-6)
    open_end: OpenEnd | None = about(
        "The end that is switched open. The line stays energised from its other end.", "to", default="none"
    )
    switchable: bool | None = about(
        "Whether the solve may open the line at its `to` end, or close it.", True, default=False
    )
    switch_cost: float | None = number(_SWITCH_COST, 2, "1/operation", default=0.0, ge=0)


class Transformer(estimation.TransformerMeters, conductors.TransformerConductors, Equipment):
    """A two-winding transformer, modelled as a T circuit."""

    hv_bus: str = name("The bus on the high-voltage side.", "mv")
    lv_bus: str = name("The bus on the low-voltage side.", "busbar")
    sn_kva: float = number("The rated power.", 400, "kVA", ge=1e-6)
    vn_hv_kv: float = number("The rated voltage of the high-voltage side.", 20, "kV", ge=1e-3, le=1e4)
    vn_lv_kv: float = number("The rated voltage of the low-voltage side.", 0.4, "kV", ge=1e-3, le=1e4)
    vk_percent: float = number("The short-circuit voltage.", 4, "%", ge=1e-9, le=1e4)
    vkr_percent: float = number("The real part of the short-circuit voltage.", 1.2, "%", ge=0, le=1e4)
    pfe_kw: float | None = number("The iron losses.", 0.6, "kW", default=0.0, ge=0)
    i0_percent: float | None = number("The no-load current.", 0.25, "%", default=0.0, ge=0, le=100)
    shift_deg: float | None = number(
        "The angle by which the low-voltage side lags, such as 150 for Dyn5.", 150, "deg", default=0.0, ge=-720, le=720
    )
    tap_side: Literal["hv", "lv"] | None = about("The side whose rated voltage the tap changes.", "hv", default="hv")
    tap_pos: float | None = number("The tap position, counted from neutral.", -1, "steps", default=0.0, ge=-1e4, le=1e4)
    tap_min: float | None = limit("The lowest tap position, counted from neutral.", -2, "steps", ge=-1e4, le=1e4)
    tap_max: float | None = limit("The highest tap position, counted from neutral.", 2, "steps", ge=-1e4, le=1e4)
    tap_step_percent: float | None = number(
        "The change of voltage for each step of the tap.", 2.5, "%", default=0.0, ge=-100, le=100
    )
    tap_controllable: bool | None = about(
        "Whether the solve chooses the tap position, as a whole number from `tap_min` to `tap_max`.",
        True,
        default=False,
    )
    tap_manual: bool | None = about(
        "Whether the option `taps=optimised` must leave this tap where it is. A measurement post can still change its "
        "position.",
        False,
        default=False,
    )
    tap_cost: float | None = number(
        "The welfare lost for each step that the solve moves the tap from `tap_pos`.", 0.5, "1/step", default=0.0, ge=0
    )
    tap_group: str | None = about(
        "The name of a group of controllable taps that always take the same position. By default a tap moves with the "
        "parallel ones that have the same step and no group.",
        "main station",
        default=None,
        min_length=1,
        max_length=128,
    )
    max_loading_percent: float | None = number(
        "The highest current allowed on either side, as a percentage of the rated current.",
        100,
        "%",
        default=100.0,
        ge=1e-6,
    )


@by_replacement
class MatrixLine(Line):
    """A line of an unbalanced grid that is given by its matrices. `r_ohm` and `x_ohm` then have no effect."""


@by_replacement
class CoilTransformer(Transformer):
    """A transformer of an unbalanced grid that is given by its `windings`."""


class Switch(conductors.SwitchConductors, Element):
    """A switch between two buses. A closed switch merges them."""

    from_bus: str = name("The bus on one side.", "north-7")
    to_bus: str = name("The bus on the other side, on the same voltage level.", "east-6")
    closed: bool | None = about("Whether the switch is closed.", False, default=True)
    switchable: bool | None = about("Whether the solve may open or close the switch.", True, default=False)
    switch_cost: float | None = number(_SWITCH_COST, 2, "1/operation", default=0.0, ge=0)


class Shunt(conductors.Connected, Equipment):
    """A constant admittance to earth, such as a capacitor bank. Its power is that with all its steps switched in."""

    bus: str = name("The bus that the shunt is connected to.", "busbar")
    p_kw: float | None = number("The active power consumed at a voltage of 1 pu.", 0, "kW", default=0.0)
    q_kvar: float | None = number(
        "The reactive power consumed at a voltage of 1 pu. It is negative for a capacitor.", -25, "kvar", default=0.0
    )
    steps: float | None = number(
        "The number of equal steps that the bank has.", 4, "steps", default=1.0, ge=1, le=MAX_BANK_STEPS
    )
    step: float | None = number(
        "The number of steps that are switched in. By default all are.",
        2,
        "steps",
        default=None,
        ge=0,
        le=MAX_BANK_STEPS,
    )
    step_controllable: bool | None = about(
        "Whether the solve chooses the step, as a whole number from 0 to `steps`.", True, default=False
    )
    step_cost: float | None = number(
        "The welfare lost for each step that the solve moves the bank from `step`.", 0.5, "1/step", default=0.0, ge=0
    )


class Site(estimation.SiteMeters, Element):
    """One customer's connection point. Its limits apply to the net power of the loads and devices behind it."""

    export_max_kw: float | None = limit("The most net power that the site may feed into the grid.", 10, "kW", ge=0)
    import_max_kw: float | None = limit("The most net power that the site may draw from the grid.", 14, "kW", ge=0)
    export_min_kw: float | None = number(
        "The export that is guaranteed, below which the site is not curtailed.", 1.5, "kW", default=0.0, ge=0
    )
    import_min_kw: float | None = number(
        "The import that is guaranteed, below which the site is not curtailed.", 4.2, "kW", default=0.0, ge=0
    )
    csip_group_id: float | None = number(
        "The id of the site group that stands for this site on a CSIP-AUS server. It is used only by `format=csip`.",
        17,
        default=None,
        ge=0,
    )


class SiteMember(Strict):
    """A load or a device, which may be behind a site's connection point."""

    site: str | None = name("The id of its site in `sites`.", "farm", default=None)


class Load(estimation.UncertainLoad, conductors.LoadConductors, SiteMember, Equipment):
    """A demand that opfd cannot control. Consumption is positive, and is by default independent of the voltage."""

    bus: str = name("The bus that the load is connected to.", "north-3")
    p_kw: float = number("The active power consumed.", 1.8, "kW")
    q_kvar: float | None = number("The reactive power consumed.", 0.4, "kvar", default=0.0)


class LoadGroup(Element):
    """Loads whose powers are all off by one common factor, as with temperature or cloud."""

    std_percent: float = number(
        "The standard deviation of the common error, as a percentage of each load's power.", 20, "%", ge=0, le=1e3
    )


class Utility(Strict):
    """A function that says what a device's active power P is worth.

    With s = `s_max_kva` and p = P / s, `log` is weight · s · ln(1 + p / offset), and `alpha_fair` is weight · s ·
    ((offset + p)^(1−α) − offset^(1−α)) / (1 − α). `linear` is weight · P, and `quadratic` is c1 · P − c2 · P².
    """

    kind: UtilityKind | None = about(
        "The shape of the utility function.",
        "log",
        default="log",
    )
    weight: float | None = number("The factor that scales a `log`, `alpha_fair` or `linear` utility.", 1, default=1.0)
    offset: float | None = number(
        "A share of the rating that is added to the power, so that `log` and `alpha_fair` have a finite slope at P = "
        "0.",
        0.01,
        "pu",
        default=0.01,
        ge=1e-9,
    )
    alpha: float | None = number(
        "The fairness α, which `alpha_fair` requires. 0 gives the most energy, 1 is the same as `log`, and large "
        "values approach max-min fairness.",
        2,
        default=None,
        ge=0,
        le=1e3,
    )
    c1: float | None = number("The linear coefficient of a `quadratic` utility.", 0.3, "1/kW", default=0.0)
    c2: float | None = number("The coefficient of P² in a `quadratic` utility.", 0.01, "1/kW²", default=0.0, ge=0)


class Device(estimation.UncertainDevice, inverters.Inverter, conductors.Customer, SiteMember, Equipment):
    """A generator, battery or flexible load that opfd gives a setpoint. Injection is positive."""

    bus: str = name("The bus that the device is connected to.", "north-3")
    kind: DeviceKind | None = about(
        "The type of device, which sets the default range of P. With the rating s, that is 0 to s for `pv`, `wind` "
        "and `generator`, −s to s for `storage`, and −s to 0 for `load`.",
        "pv",
        default="pv",
    )
    s_max_kva: float = number("The rated apparent power s. Every setpoint satisfies P² + Q² ≤ s².", 10, "kVA", ge=0)
    p_min_kw: float | None = number("The least active power. By default it follows from `kind`.", 0, "kW", default=None)
    p_max_kw: float | None = number(
        "The most active power, which for PV is the power available now. By default it follows from `kind`.",
        8.6,
        "kW",
        default=None,
    )
    q_min_kvar: float | None = limit("The least reactive power.", -4, "kvar")
    q_max_kvar: float | None = limit("The most reactive power.", 4, "kvar")
    pf_min: float | None = limit(
        "The lowest power factor allowed, so that |Q| ≤ |P| tan(acos(`pf_min`)).", 0.9, ge=0, le=1
    )
    eta: float | None = number(
        "The share of its rating that the converter loses at full power.", 0.01, default=0.01, ge=0, le=1e3
    )
    utility: Utility | None = about(
        "What the device's power is worth. By default the utility is `log`, but a storage device that can charge has "
        "none.",
        {"kind": "log"},
        default=None,
    )
    capacity_kwh: float | None = number(
        "The most energy that the device can hold. Giving a capacity makes it a storage device.",
        13.5,
        "kWh",
        default=None,
        ge=0,
    )
    energy_kwh: float | None = number("The energy that the storage device holds now.", 6, "kWh", default=None)
    energy_min_kwh: float | None = number(
        "The energy below which the storage device must not be discharged.", 2, "kWh", default=0.0, ge=0
    )
    energy_end_kwh: float | None = number(
        "The least energy that the storage device must hold at the end of a horizon. By default it is `energy_kwh`.",
        6,
        "kWh",
        default=None,
        ge=0,
    )
    charge_efficiency: float | None = number(
        "The share of the energy drawn from the grid that is stored.", 0.95, default=0.95, ge=0.01, le=1
    )
    discharge_efficiency: float | None = number(
        "The share of the energy taken out of storage that reaches the grid.", 0.95, default=0.95, ge=0.01, le=1
    )


class Snapshot(Strict):
    """A grid with its present loads and the devices that need setpoints."""

    network_id: str | None = about(
        "A name for the grid, which the result repeats.", "village", default=None, max_length=MAX_ID_LENGTH
    )
    timestamp: str | None = about(
        "The time of the snapshot in ISO 8601, which the result repeats.",
        "2026-06-21T12:00:00Z",
        default=None,
        max_length=64,
    )
    meta: dict[str, Any] | None = about("Any data of your own. The solve ignores it.", {"site": 12}, default=None)
    buses: list[Bus] = about(
        f"The buses. There may be up to {MAX_BUSES:,}.",
        [{"id": "mv", "vn_kv": 20}, {"id": "busbar", "vn_kv": 0.4}, {"id": "farm", "vn_kv": 0.4}],
    )
    sources: list[Source] = about(
        "The connections to the upstream grid. At least one must be in service.", [{"id": "grid", "bus": "mv"}]
    )
    lines: list[MatrixLine | Line] | None = about(
        "The cables and overhead lines.",
        [{"id": "lane", "from_bus": "busbar", "to_bus": "farm", "r_ohm": 0.2, "x_ohm": 0.04, "i_max_a": 140}],
        default=None,
    )
    transformers: list[CoilTransformer | Transformer] | None = about(
        "The transformers.",
        [
            {"id": "station", "hv_bus": "mv", "lv_bus": "busbar", "sn_kva": 250}
            | {"vn_hv_kv": 20, "vn_lv_kv": 0.4, "vk_percent": 4, "vkr_percent": 1.2}
        ],
        default=None,
    )
    switches: list[Switch] | None = about(
        "The switches between buses.",
        [{"id": "tie", "from_bus": "busbar", "to_bus": "farm", "closed": False}],
        default=None,
    )
    shunts: list[Shunt] | None = about(
        "The capacitors and reactors.", [{"id": "bank", "bus": "busbar", "q_kvar": -10}], default=None
    )
    loads: list[Load] | None = about(
        "The loads that opfd cannot control.", [{"id": "dairy", "bus": "farm", "p_kw": 4, "site": "farm"}], default=None
    )
    load_groups: list[LoadGroup] | None = about(
        f"The groups of loads that share an error. There may be up to {MAX_LOAD_GROUPS}.",
        [{"id": "homes", "std_percent": 20}],
        default=None,
        max_length=MAX_LOAD_GROUPS,
    )
    devices: list[Device] | None = about(
        "The generators, batteries and flexible loads that get a setpoint.",
        [{"id": "barn", "bus": "farm", "s_max_kva": 120, "pf_min": 0.9, "site": "farm"}],
        default=None,
    )
    sites: list[Site] | None = about(
        "The connection points that have limits or guarantees of their own.",
        [{"id": "farm", "export_max_kw": 100, "import_min_kw": 4.2}],
        default=None,
    )
    horizon: Horizon | None = about(
        "A forecast for the periods ahead, which are then solved together.",
        {"step_s": 3600, "devices": [{"id": "barn", "p_max_kw": [96, 30]}]},
        default=None,
    )
