"""The result of a solve, and the response to a validation."""

from typing import Literal

from pydantic import BaseModel

from opfd.schemas.fields import about
from opfd.schemas.formats import FormatName

Status = Literal["optimal", "infeasible", "time_limit", "iteration_limit", "stalled"]

_LIMITS = (
    "`v_min`, `v_max`, `ampacity`, `apparent_power`, `angle_min`, `angle_max`, `p_min`, `p_max`, `q_min`, `q_max`, "
    "`s_max`, `pf_min`, `capability_curve`, `unbalance`, `energy_min`, `energy_max`, `energy_end`, `export_max`, "
    "`import_max`, `export_min` and `import_min`"
)
_CORRECTION = (
    "The amount by which the real value is taken to exceed the model's. It is given only if measured values have "
    "moved the limit."
)
_ESTIMATED = "It is given only if something in the grid is uncertain, or with `goal=state`."
_VM_STD = (f"The standard deviation of `vm_pu`. {_ESTIMATED}", 0.0014, "pu")
_LOADING_STD = (f"The standard deviation of `loading_percent`, in percentage points. {_ESTIMATED}", 1.2, "%")
_PERIOD = "The period, counted from 0. It is given only with a horizon."
_UNBALANCED = "It is given only for an unbalanced grid."
_PHASE = "It is given only for an unbalanced grid, as `a`, `b`, `c`, `n`, a pair such as `ab`, or node numbers."
_CONTROLLABLE = (
    "It is false for a device that takes no setpoint, whose row is what opfd expects of it. It is not given for other "
    "devices.",
    False,
)
_CSIP_GROUP = ("The site's `csip_group_id`, if the input has one.", 17)
UNSERVED = (
    "The load that is disconnected from every source. It is null only if an earlier release stored the result.",
    0.0,
    "kW",
)


class Setpoint(BaseModel):
    """The power that one device should inject. It is within the device's capability, whatever the status."""

    id: str = about("The device's id.", "roof-7")
    p_kw: float = about("The active power. Injection is positive.", 8.4, "kW")
    q_kvar: float = about("The reactive power. Injection is positive.", -4.1, "kvar")
    curtailed_kw: float = about(
        "The available power that is left unused, or the unserved demand of a flexible load. It is 0 for a storage "
        "device.",
        1.1,
        "kW",
    )
    controllable: bool | None = about(*_CONTROLLABLE, default=None)
    step: float | None = about(
        "The cap to send, which is one of the device's `p_steps`. It is not given for other devices.",
        0.6,
        "pu",
        default=None,
    )


class Envelope(BaseModel):
    """One device's export and import limits. Any mix of powers inside the envelopes keeps every limit."""

    id: str = about("The device's id.", "roof-7")
    export_kw: float = about("The most active power that the device may inject. It is never negative.", 3.1, "kW")
    import_kw: float = about("The most active power that the device may draw. It is never negative.", 0.0, "kW")
    controllable: bool | None = about(*_CONTROLLABLE, default=None)


class SiteEnvelope(BaseModel):
    """The limits on one site's net power. Any mix of net powers inside the envelopes keeps every limit."""

    id: str = about("The site's id.", "house-7")
    export_kw: float = about("The most that the site may feed into the grid. It is never negative.", 3.1, "kW")
    import_kw: float = about("The most that the site may draw from the grid. It is never negative.", 9.4, "kW")
    csip_group_id: int | None = about(*_CSIP_GROUP, default=None)


class SiteSchedule(BaseModel):
    """One site's envelope in each period."""

    id: str = about("The site's id.", "house-7")
    export_kw: list[float] = about("The most that the site may feed into the grid in each period.", [3.1, 2.0], "kW")
    import_kw: list[float] = about("The most that the site may draw from the grid in each period.", [9.4, 9.9], "kW")
    csip_group_id: int | None = about(*_CSIP_GROUP, default=None)


class DeviceSchedule(BaseModel):
    """What one device should do in each period. The first values are its setpoint."""

    id: str = about("The device's id.", "battery-2")
    p_kw: list[float] = about("The active power in each period. Injection is positive.", [-3.0, 2.7], "kW")
    q_kvar: list[float] = about("The reactive power in each period. Injection is positive.", [-0.4, 0.0], "kvar")
    curtailed_kw: list[float] = about(
        "The available power that is left unused in each period. It is 0 for a storage device.", [0.0, 0.0], "kW"
    )
    energy_kwh: list[float] | None = about(
        "The energy that a storage device holds at the end of each period. It is not given for other devices, or with "
        "envelopes.",
        [7.9, 5.0],
        "kWh",
        default=None,
    )
    export_kw: list[float] | None = about(
        "The most that the device may inject in each period. It is given only with envelopes.",
        [3.1, 2.0],
        "kW",
        default=None,
    )
    import_kw: list[float] | None = about(
        "The most that the device may draw in each period. It is given only with envelopes.",
        [3.0, 3.0],
        "kW",
        default=None,
    )
    controllable: bool | None = about(*_CONTROLLABLE, default=None)
    step: list[float | None] | None = about(
        "The cap to send in each period, or null if none was chosen. It is given only for a device with `p_steps`.",
        [0.6, 1.0],
        "pu",
        default=None,
    )


class Period(BaseModel):
    """A summary of the grid in one period. A value is null if there is no such element, or no power flow solution."""

    period: int = about("The number of the period, counted from 0.", 12)
    start_s: float = about("The time from the result's timestamp to the start of the period.", 43_200, "s")
    duration_s: float = about(
        "The length of the period. It is the horizon's `step_s`, or in the first period what is left of that.",
        3600,
        "s",
    )
    within_limits: bool = about("Whether every limit is known to be kept in this period.", True)
    unserved_kw: float | None = about(*UNSERVED, default=None)
    welfare: float = about("The welfare in this period.", 24.4, "welfare")
    price: float | None = about("The price of the first source that is in service.", 0.2, "1/kW")
    source_kw: float | None = about(
        "The active power drawn from all sources together. Export is negative.", -48.0, "kW"
    )
    available_kw: float = about("The power that the `pv`, `wind` and `generator` devices could inject.", 76.0, "kW")
    delivered_kw: float = about("The power that the `pv`, `wind` and `generator` devices do inject.", 71.2, "kW")
    vm_min_pu: float | None = about("The lowest voltage among the buses that no source holds.", 1.01, "pu")
    vm_max_pu: float | None = about("The highest voltage among the buses that no source holds.", 1.05, "pu")
    loading_percent: float | None = about("The loading of the most loaded line or transformer.", 84.0, "%")
    solved: bool | None = about(
        "Whether the period's envelopes were computed before the time limit. It is given only with `goal=envelopes`.",
        True,
        default=None,
    )


class BusResult(BaseModel):
    """The state of one bus. Its values are null if it has no path to a source, or if no power flow solution exists."""

    id: str = about("The bus's id.", "b7")
    vm_pu: float | None = about("The voltage magnitude.", 1.05, "pu")
    va_deg: float | None = about("The voltage angle.", -148.2, "degree")
    price_p: float | None = about(
        "The welfare gained for each further kW injected here. It is null unless the result is optimal.",
        -1.2,
        "welfare/kW",
    )
    price_q: float | None = about(
        "The welfare gained for each further kvar injected here. It is null unless the result is optimal.",
        -0.4,
        "welfare/kvar",
    )
    vm_std_pu: float | None = about(*_VM_STD, default=None)
    phase: str | None = about(f"The worst phase, whose voltage this row shows. {_PHASE}", "b", default=None)
    unbalance_percent: float | None = about(
        "The ratio of negative-sequence to positive-sequence voltage. It is given only for a bus with three phases in "
        "an unbalanced grid.",
        0.8,
        "%",
        default=None,
    )


class NodeResult(BaseModel):
    """One conductor of a bus. Its values are null if it has no path to a source, or no power flow solution exists."""

    bus: str = about("The bus's id.", "b7")
    node: int = about(
        "The node's number: 1, 2 and 3 for the phases a, b and c, 4 for a neutral, or any other that the file uses.", 2
    )
    v_kv: float | None = about("The voltage to earth.", 0.2425, "kV")
    va_deg: float | None = about("The angle of the voltage to earth.", -148.2, "degree")
    vm_pu: float | None = about(
        "The voltage to the bus's neutral, or to earth if it has no neutral, or to the next phase if it has neither. "
        "It is null for a neutral.",
        1.05,
        "pu",
    )
    vm_std_pu: float | None = about(*_VM_STD, default=None)


class TapResult(BaseModel):
    """The position of a tap that opfd has set. The rest of the result assumes this position."""

    id: str = about("The transformer's id.", "transformer.reg1")
    tap_pos: int = about("The position, in whole steps from neutral.", 6, "steps")
    ratio: float = about("The factor by which the tap multiplies its winding's rated voltage.", 1.0375)
    schedule: list[int] | None = about(
        "The position in each period. It is given with `taps=scheduled` if there is a horizon, and for a regulator "
        "that settles in each period of an OpenDSS feeder's `shapes`.",
        [6, 6, 4],
        "steps",
        default=None,
    )


class SwitchingResult(BaseModel):
    """A line or a switch to open or close. The rest of the result assumes that all these operations have been made."""

    table: Literal["lines", "switches"] = about("The table that the element is in.", "lines")
    id: str = about("The element's id.", "tie-north")
    closed: bool = about("True if the element is to be closed, and false if it is to be opened.", True)


class ShuntResult(BaseModel):
    """The step of a bank that opfd has set. The rest of the result assumes this step."""

    id: str = about("The shunt's id.", "bank")
    step: int = about("The number of steps to switch in.", 2, "steps")
    steps: int = about("The number of steps that the bank has.", 4, "steps")


class LineResult(BaseModel):
    """The flow on one line. Power into the line is positive at each end, and an undetermined value is null."""

    id: str = about("The line's id.", "cable-3")
    p_from_kw: float | None = about("The active power into the from end.", -41.0, "kW")
    q_from_kvar: float | None = about("The reactive power into the from end.", 18.3, "kvar")
    p_to_kw: float | None = about("The active power into the to end.", 41.2, "kW")
    q_to_kvar: float | None = about("The reactive power into the to end.", -18.2, "kvar")
    i_from_a: float | None = about("The current at the from end, or null if the voltage level is unknown.", 62.3, "A")
    i_to_a: float | None = about("The current at the to end, or null if the voltage level is unknown.", 62.3, "A")
    loading_percent: float | None = about(
        "The loading of the more loaded end, or null if the line has no rating.", 23.1, "%"
    )
    loss_kw: float | None = about("The active power that is lost.", 0.2, "kW")
    loading_std_percent: float | None = about(*_LOADING_STD, default=None)
    phase: str | None = about(f"The most loaded conductor. {_PHASE}", "b", default=None)


class TransformerResult(BaseModel):
    """The flow through one transformer. Power into the transformer is positive on each side."""

    id: str = about("The transformer's id.", "substation")
    p_hv_kw: float | None = about("The active power into the high-voltage side.", -148.0, "kW")
    q_hv_kvar: float | None = about("The reactive power into the high-voltage side.", 60.2, "kvar")
    p_lv_kw: float | None = about("The active power into the low-voltage side.", 150.7, "kW")
    q_lv_kvar: float | None = about("The reactive power into the low-voltage side.", -54.3, "kvar")
    i_hv_a: float | None = about(
        "The current on the high-voltage side, or null if the voltage level is unknown.", 4.6, "A"
    )
    i_lv_a: float | None = about(
        "The current on the low-voltage side, or null if the voltage level is unknown.", 230.9, "A"
    )
    loading_percent: float | None = about(
        "The loading of the more loaded side, or null if the transformer has no rating.", 100.0, "%"
    )
    loss_kw: float | None = about("The active power that is lost.", 2.7, "kW")
    loading_std_percent: float | None = about(*_LOADING_STD, default=None)
    phase: str | None = about(f"The most loaded conductor. {_PHASE}", "b", default=None)


class SourceResult(BaseModel):
    """The power that the upstream grid delivers. It is null if no power flow solution exists."""

    id: str = about("The source's id.", "grid")
    p_kw: float | None = about("The active power drawn from upstream. Export is negative.", -148.0, "kW")
    q_kvar: float | None = about("The reactive power drawn from upstream.", 60.2, "kvar")


class LoadResult(BaseModel):
    """The most likely power of one load, given its profile and the meters. Consumption is positive."""

    id: str = about("The load's id.", "dairy")
    p_kw: float = about("The active power. For a load that depends on its voltage, it is that at 1 pu.", 4.6, "kW")
    q_kvar: float = about("The reactive power, on the same terms as `p_kw`.", 1.1, "kvar")
    p_std_kw: float = about("The standard deviation of `p_kw`.", 0.9, "kW")
    q_std_kvar: float = about("The standard deviation of `q_kvar`.", 0.3, "kvar")


class SiteResult(BaseModel):
    """The net power of one site."""

    id: str = about("The site's id.", "house-7")
    p_kw: float = about("The active power that the site draws from the grid. Export is negative.", -3.1, "kW")


class Binding(BaseModel):
    """A limit that is reached, and that would raise the welfare if it were relaxed."""

    table: str = about("The table that the element is in.", "buses")
    id: str = about("The element's id.", "b7")
    limit: str = about(f"The kind of limit: one of {_LIMITS}.", "v_max")
    bound: float = about("The value of the limit.", 1.05, "see unit")
    unit: str = about("The unit of `bound`.", "pu")
    shadow_price: float = about(
        "The welfare gained for each unit by which the limit is relaxed.", 5120.0, "welfare/unit"
    )
    welfare_per_percent: float = about(
        "The welfare gained by relaxing the limit by 1%, which makes limits of different kinds comparable. That is 1% "
        "of the bound, but 0.01 pu for a voltage and 1% of its size for a device.",
        51.2,
        "welfare",
    )
    phase: str | None = about(f"The phase with the highest shadow price. {_PHASE}", "b", default=None)
    correction: float | None = about(_CORRECTION, 0.004, "see unit", default=None)
    margin: float | None = about(
        "How far the expected value is kept inside `bound`, so that the limit holds with the confidence that was "
        "asked for. It is given only if the value is uncertain.",
        0.003,
        "see unit",
        default=None,
    )
    period: int | None = about(_PERIOD, 12, default=None)


class Cause(BaseModel):
    """The limit that curtails a device or a site, named as in `binding`."""

    table: str = about("The table that the limit's element is in.", "buses")
    id: str = about("The id of the limit's element.", "b7")
    limit: str = about("The kind of limit.", "v_max")


class Curtailment(BaseModel):
    """A device that a limit of the grid or of its site curtails, or an envelope that such a limit narrows."""

    table: Literal["devices", "sites"] = about("The table that the curtailed element is in.", "devices")
    id: str = about("The id of the device or the site.", "roof-7")
    direction: Literal["export", "import"] = about("Whether it is kept from injecting or from drawing.", "export")
    cause: Cause = about(
        "The limit whose removal would give the element most, as estimated from the multipliers.",
        {"table": "buses", "id": "b7", "limit": "v_max"},
    )
    in_periods: list[int] | None = about(
        "The periods in which this limit is the cause. It is given only with a horizon.", [11, 12], default=None
    )


class Violation(BaseModel):
    """A limit that the setpoints do not keep."""

    table: str = about("The table that the element is in.", "buses")
    id: str = about("The element's id.", "b7")
    limit: str = about(
        "The kind of limit, named as in `binding`. It is `power_balance` if no power flow solution exists, and "
        "`curve` or `step` for a device that is off its curves or steps.",
        "v_min",
    )
    value: float = about("The value that is reached. For `power_balance` it is the power mismatch.", 0.87, "see unit")
    bound: float = about("The value of the limit.", 0.9, "see unit")
    unit: str = about("The unit of `value` and `bound`.", "pu")
    phase: str | None = about(f"The worst phase. {_PHASE}", "b", default=None)
    correction: float | None = about(_CORRECTION, -0.004, "see unit", default=None)
    period: int | None = about(_PERIOD, 12, default=None)


class ModelError(BaseModel):
    """A comparison of one meter with the model's power flow, at the outputs that the devices had at that moment."""

    table: str = about("The table that the element is in.", "buses")
    id: str = about("The element's id.", "b7")
    field: str = about("The field of the measurement post that holds the meter's value.", "measured_vm_pu")
    measured: float = about("The value that the meter showed.", 1.054, "see unit")
    modelled: float = about("The value that the model gave.", 1.05, "see unit")
    correction: float = about("The difference `measured` − `modelled`, smoothed over the posts.", 0.004, "see unit")
    unit: str = about("The unit of `measured`, `modelled` and `correction`.", "pu")
    age_s: float = about("The time from the comparison to this result's timestamp.", 0, "s")
    phase: str | None = about(f"The phase of a measured voltage. {_UNBALANCED}", "b", default=None)


class MeterResult(BaseModel):
    """One measured value, and what became of it."""

    table: str = about("The table that the element is in.", "buses")
    id: str = about("The element's id.", "b7")
    field: str = about("The field that holds the value.", "measured_vm_pu")
    measured: float = about("The value that the meter showed, in the unit of that field.", 1.054, "see unit")
    status: Literal["used", "rejected", "unused"] = about(
        "A `rejected` value is taken to be faulty, because it is implausible, stuck or at odds with the other meters. "
        "An `unused` one could not be compared with the model.",
        "used",
    )
    phase: str | None = about("The phase. It is given only for a value that was posted by phase.", "b", default=None)
    bus: str | None = about("The bus of a load. It is not given for other elements.", "b7", default=None)


class Residual(BaseModel):
    """The worst residual of one group of conditions."""

    value: float | None = about("The size of the residual, or null if it was not computed.", 2e-9, "see unit")
    unit: str = about("The unit of `value`.", "kVA")
    table: str | None = about(
        "The table of the element with the worst residual, or null if there is no such element.", "buses"
    )
    id: str | None = about("The id of the element with the worst residual.", "b7")


_RESIDUAL = {"value": 0.0, "unit": "pu", "table": None, "id": None}


class Residuals(BaseModel):
    """How well the solution meets the conditions of an optimum."""

    power_balance: Residual = about("The power mismatch at a bus.", _RESIDUAL)
    voltage_consistency: Residual = about(
        "The difference between the voltage of a line end and that of its bus. It is always zero in the `bus` "
        "formulation.",
        _RESIDUAL,
    )
    ampacity: Residual = about("The flow beyond a limit, as a share of that limit.", _RESIDUAL)
    voltage: Residual = about("The distance of a voltage outside its band.", _RESIDUAL)
    capability: Residual = about("The distance of a setpoint outside its device's capability.", _RESIDUAL)
    stationarity: Residual = about("The scaled gradient of the Lagrangian.", _RESIDUAL)
    complementarity: Residual = about("The largest product of a slack and its multiplier.", _RESIDUAL)


class Iteration(BaseModel):
    """One multiplier update."""

    iteration: int = about("The number of the update, counted from 1.", 3)
    welfare: float = about("The welfare at the subproblem's solution.", 1724.2, "welfare")
    rho: float = about("The penalty weight ρ of the subproblem.", 1e4, "pu")
    residual: float = about("The largest constraint residual after the update.", 3e-5, "pu")
    multiplier_change: float = about(
        "The largest change of a multiplier, relative to its size if that is above 1.", 0.02
    )
    newton_steps: int = about("The number of Newton steps spent on the subproblem.", 2)
    elapsed_ms: float = about("The time since the solve began.", 0.21, "ms")


class Run(BaseModel):
    """One run of the method of multipliers. A solve may need several.

    `warm` starts from the last solution, and `cold` from a flat start. `least_violation` finds out whether the
    limits can be kept, and `least_imbalance` whether any power flow solution exists. `retry` starts from a point
    that keeps the limits. `correction` removes the error from impedance that was added to a busbar, from a load that
    has changed its model, or from a battery that has charged and discharged at once. `relaxed` maximises the welfare
    with the limits that cannot be kept moved or left out.
    """

    purpose: Literal["warm", "cold", "least_violation", "least_imbalance", "retry", "correction", "relaxed"] = about(
        "What the run was for. `warm`, `cold` and `retry` seek the optimum, and the others diagnose or repair an "
        "earlier run.",
        "cold",
    )
    stop: Literal[
        "converged", "multipliers_settled", "residual_stuck", "steps_failed", "iteration_limit", "time_limit"
    ] = about("Why the run ended.", "converged")
    iterations: int = about("The number of multiplier updates.", 6)
    newton_steps: int = about("The number of Newton steps.", 14)


class Notice(BaseModel):
    """A warning about the input or the result."""

    code: str = about(
        "A stable name for the kind of warning. The manual's reference explains every code.", "dead_island"
    )
    message: str = about(
        "The warning in words, with the elements that it concerns. The wording may change between releases.",
        "3 buses have no path to a source: b7, b8, b9.",
    )


class Timing(BaseModel):
    """The durations of a solve."""

    solve_ms: float = about(
        "The time from the per-unit network to the setpoints, including presolve and ordering.", 0.3, "ms"
    )
    total_ms: float = about(
        "The time from the posted bytes to the finished result, without any time in the queue.", 1.4, "ms"
    )


class Result(BaseModel):
    """The answer to a solve, whatever its status."""

    id: str = about("The id under which `/v1/jobs/{id}` keeps this result.", "0194a3c2f1e87b3d9c0e5a6b7c8d9e0f")
    network_id: str | None = about("The `network_id` of the input.", "village")
    timestamp: str | None = about("The `timestamp` of the input.", "2026-06-21T12:00:00Z")
    status: Status = about("How the solve ended. `optimal` means a local optimum, to within the tolerance.", "optimal")
    within_limits: bool = about(
        "Whether the setpoints keep every limit. This is checked independently of the solver.", True
    )
    unserved_kw: float | None = about(*UNSERVED, default=None)
    welfare: float = about(
        "The welfare of the setpoints. With a horizon it is the mean over the periods.", 1724.2, "welfare"
    )
    setpoints: list[Setpoint] = about("The setpoint of each device, in the order of the input.", [])
    goal: Literal["state"] | None = about(
        "It is given only with `goal=state`. `setpoints` then has the devices' present outputs, which are not to be "
        "sent to them.",
        None,
        default=None,
    )
    envelopes: list[Envelope] | None = about(
        "The export and import limits of each device. They are given only with `goal=envelopes`.", [], default=None
    )
    site_envelopes: list[SiteEnvelope] | None = about(
        "The export and import limits of each site. They are given with `goal=envelopes` if the grid has sites.",
        [],
        default=None,
    )
    site_schedule: list[SiteSchedule] | None = about(
        "The sites' envelopes in each period. It is given with `site_envelopes` if there is a horizon.",
        [],
        default=None,
    )
    schedule: list[DeviceSchedule] | None = about(
        "The schedule of each device, if there is a horizon. `setpoints` and the grid's tables then describe the "
        "first period.",
        [],
        default=None,
    )
    periods: list[Period] | None = about(
        "A summary of the grid in each period, if there is a horizon.", [], default=None
    )
    taps: list[TapResult] | None = about(
        "The positions of the taps that opfd has set, if there are any.", [], default=None
    )
    switching: list[SwitchingResult] | None = about(
        "The operations to make, in an order that never interrupts supply. It is given if the grid has switchable "
        "lines or switches.",
        [],
        default=None,
    )
    shunts: list[ShuntResult] | None = about(
        "The steps of the banks that opfd has set, if there are any.", [], default=None
    )
    buses: list[BusResult] | None = about(
        "The voltage and prices at each bus, in the order of the input.", [], default=None
    )
    nodes: list[NodeResult] | None = about(
        f"The voltage of each conductor of each bus. {_UNBALANCED}", [], default=None
    )
    lines: list[LineResult] | None = about("The flow on each line, in the order of the input.", [], default=None)
    transformers: list[TransformerResult] | None = about(
        "The flow through each transformer, in the order of the input.", [], default=None
    )
    sources: list[SourceResult] | None = about(
        "The power drawn from each source, in the order of the input.", [], default=None
    )
    sites: list[SiteResult] | None = about(
        "The net power of each site, in the order of the input. It is given only if the grid has sites.",
        [],
        default=None,
    )
    loads: list[LoadResult] | None = about(
        f"The estimate of each load, in the order of the input. {_ESTIMATED}", [], default=None
    )
    binding: list[Binding] | None = about(
        "The limits that cost welfare. The grid's limits come before the devices' own, and within each group the most "
        "costly come first.",
        [],
        default=None,
    )
    curtailment: list[Curtailment] | None = about(
        "The limit that causes each curtailment, in the order of the input. A device that is curtailed for a "
        "reason of its own has no row. It is given with `detail=causes`.",
        [],
        default=None,
    )
    violations: list[Violation] = about("The limits that are not kept, worst first.", [])
    model_errors: list[ModelError] | None = about(
        "The meters that correct the limits, with the largest error first. They are given only after a measurement "
        "post, or for a snapshot with meters.",
        [],
        default=None,
    )
    meters: list[MeterResult] | None = about(
        "The measured values of the snapshot or the post, and any earlier ones that an estimate still remembers. They "
        "are left out with `detail=setpoints`, or if there are none.",
        [],
        default=None,
    )
    residuals: Residuals = about(
        "The worst residual in each group of optimality conditions.", dict.fromkeys(Residuals.model_fields, _RESIDUAL)
    )
    history: list[Iteration] = about("A row for each multiplier update of the last `warm`, `cold` or `retry` run.", [])
    runs: list[Run] = about("The runs of the method that this solve needed, in order.", [])
    warnings: list[Notice] = about("The warnings about the input and the result.", [])
    timing: Timing = about("How long the solve took.", {"solve_ms": 0.3, "total_ms": 1.4})


class Island(BaseModel):
    """Buses that are connected with each other."""

    first_bus: str = about("The first of its buses in the order of the input.", "b0")
    buses: int = about("How many buses it has.", 15)
    energised: bool = about("Whether a source feeds it.", True)
    meshed: bool = about("Whether its branches close a loop.", False)


class Validation(BaseModel):
    """The response to a valid input."""

    network_id: str | None = about("The `network_id` of the input.", "village")
    format: FormatName = about("The format that was read.", "snapshot")
    counts: dict[str, int] = about("The number of elements in each table.", {"buses": 15, "lines": 13, "devices": 8})
    islands: list[Island] = about("The connected parts of the grid.", [])
    warnings: list[Notice] = about("The warnings about the input.", [])
