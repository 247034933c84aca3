"""What a solve and a validation answer."""

from typing import Literal

from pydantic import BaseModel

from opfd.schemas.fields import about
from opfd.schemas.formats import FormatName

Status = Literal["optimal", "infeasible", "time_limit", "iteration_limit", "stalled"]

_LIMITS = (
    "`v_min`, `v_max`, `ampacity`, `apparent_power`, `angle_min`, `angle_max`, `p_min`, `p_max`, `q_min`, `q_max`, "
    "`s_max`, `pf_min`, `capability_curve`, `unbalance`, `energy_min`, `energy_max`, `energy_end`"
)
_CORRECTION = (
    "Only where measured values have moved the limit: what the real grid is taken to have more than the model."
)
_PERIOD = "Only with a horizon: the period, counted from 0."
_UNBALANCED = "Only for an unbalanced grid:"
_PHASE = "`a`, `b`, `c` or `n` for the nodes 1 to 4, `ab` between two, and else the nodes' own numbers"
UNSERVED = (
    "The load that is disconnected from every source. Null only in what an earlier release has stored.",
    0.0,
    "kW",
)


class Setpoint(BaseModel):
    """What one device shall inject. It is inside the device's capability whatever the status."""

    id: str = about("The device.", "roof-7")
    p_kw: float = about("Active power; injection is positive.", 8.4, "kW")
    q_kvar: float = about("Reactive power; injection is positive.", -4.1, "kvar")
    curtailed_kw: float = about(
        "Available power left unused; for a flexible load, demand left unserved; 0 for storage.", 1.1, "kW"
    )


class Envelope(BaseModel):
    """What one device may do on its own, at Q = 0. Any mix of powers inside the envelopes keeps every limit."""

    id: str = about("The device.", "roof-7")
    export_kw: float = about("The most that it may inject; at least 0.", 3.1, "kW")
    import_kw: float = about("The most that it may draw; at least 0.", 0.0, "kW")


class DeviceSchedule(BaseModel):
    """What one device shall do in each period. The first values are its setpoint."""

    id: str = about("The device.", "battery-2")
    p_kw: list[float] = about("Active power; injection is positive.", [-3.0, 2.7], "kW")
    q_kvar: list[float] = about("Reactive power; injection is positive.", [-0.4, 0.0], "kvar")
    curtailed_kw: list[float] = about("Available power left unused; 0 for a store.", [0.0, 0.0], "kW")
    energy_kwh: list[float] | None = about(
        "Only for a store, and not with envelopes: what it holds at each period's end.", [7.9, 5.0], "kWh", default=None
    )
    export_kw: list[float] | None = about("Only with envelopes: the most to inject.", [3.1, 2.0], "kW", default=None)
    import_kw: list[float] | None = about("Only with envelopes: the most to draw.", [3.0, 3.0], "kW", default=None)


class Period(BaseModel):
    """The grid in one period of a horizon. Null where there is no such element, or no power flow."""

    period: int = about("Counted from 0.", 12)
    start_s: float = about("How long after the result's timestamp it begins.", 43_200, "s")
    duration_s: float = about("The horizon's `step_s`, or what is left of that in the first period.", 3600, "s")
    within_limits: bool = about("Whether every limit is kept in it.", True)
    unserved_kw: float | None = about(*UNSERVED, default=None)
    welfare: float = about("Its welfare.", 24.4, "welfare")
    price: float | None = about("That of the first source in service.", 0.2, "1/kW")
    source_kw: float | None = about("Active power drawn from all sources; export is negative.", -48.0, "kW")
    available_kw: float = about("What `pv`, `wind` and `generator` devices could give.", 76.0, "kW")
    delivered_kw: float = about("What they give.", 71.2, "kW")
    vm_min_pu: float | None = about("The lowest voltage at a bus that no source holds.", 1.01, "pu")
    vm_max_pu: float | None = about("The highest.", 1.05, "pu")
    loading_percent: float | None = about("That of the fullest line or transformer.", 84.0, "%")


class BusResult(BaseModel):
    """The state of one bus. All null on a dead island and where no power flow exists."""

    id: str = about("The bus.", "b7")
    vm_pu: float | None = about("Voltage magnitude.", 1.05, "pu")
    va_deg: float | None = about("Voltage angle.", -148.2, "degree")
    price_p: float | None = about("Welfare gained per kW injected here; null unless optimal.", -1.2, "welfare/kW")
    price_q: float | None = about("Welfare gained per kvar injected here; null unless optimal.", -0.4, "welfare/kvar")
    phase: str | None = about(f"{_UNBALANCED} the worst phase, which the voltage is of. {_PHASE}.", "b", default=None)
    unbalance_percent: float | None = about(
        f"{_UNBALANCED} negative- over positive-sequence voltage; null without three phases.", 0.8, "%", default=None
    )


class NodeResult(BaseModel):
    """One conductor of a bus. Null on a dead island and where no power flow exists."""

    bus: str = about("The bus.", "b7")
    node: int = about("1, 2 and 3 for the phases a, b and c, and 4 for a neutral; or the file's own number.", 2)
    v_kv: float | None = about("The voltage to earth.", 0.2425, "kV")
    va_deg: float | None = about("Its angle.", -148.2, "degree")
    vm_pu: float | None = about(
        "The voltage to the bus's neutral, else to earth, or with neither to the next phase; null for a neutral.",
        1.05,
        "pu",
    )


class TapResult(BaseModel):
    """A tap that opfd has set. All else in the result is for these positions."""

    id: str = about("The transformer.", "transformer.reg1")
    tap_pos: int = about("Whole steps from neutral.", 6, "steps")
    ratio: float = about("The factor on its winding's rated voltage.", 1.0375)


class LineResult(BaseModel):
    """The flow on one line, counted into the line at each end. Null where it is not determined."""

    id: str = about("The line.", "cable-3")
    p_from_kw: float | None = about("Active power at the from end.", -41.0, "kW")
    q_from_kvar: float | None = about("Reactive power at the from end.", 18.3, "kvar")
    p_to_kw: float | None = about("Active power at the to end.", 41.2, "kW")
    q_to_kvar: float | None = about("Reactive power at the to end.", -18.2, "kvar")
    i_from_a: float | None = about("Current at the from end; null if the voltage level is unknown.", 62.3, "A")
    i_to_a: float | None = about("Current at the to end; null if the voltage level is unknown.", 62.3, "A")
    loading_percent: float | None = about("The fuller end against the rating; null without one.", 23.1, "%")
    loss_kw: float | None = about("Active power lost.", 0.2, "kW")
    phase: str | None = about(f"{_UNBALANCED} the fullest conductor. {_PHASE}.", "b", default=None)


class TransformerResult(BaseModel):
    """The flow through one transformer, counted into it at each side."""

    id: str = about("The transformer.", "substation")
    p_hv_kw: float | None = about("Active power at the high-voltage side.", -148.0, "kW")
    q_hv_kvar: float | None = about("Reactive power at the high-voltage side.", 60.2, "kvar")
    p_lv_kw: float | None = about("Active power at the low-voltage side.", 150.7, "kW")
    q_lv_kvar: float | None = about("Reactive power at the low-voltage side.", -54.3, "kvar")
    i_hv_a: float | None = about("Current at the high-voltage side; null if its level is unknown.", 4.6, "A")
    i_lv_a: float | None = about("Current at the low-voltage side; null if its level is unknown.", 230.9, "A")
    loading_percent: float | None = about("The fuller side against the rating; null without one.", 100.0, "%")
    loss_kw: float | None = about("Active power lost.", 2.7, "kW")
    phase: str | None = about(f"{_UNBALANCED} the fullest conductor. {_PHASE}.", "b", default=None)


class SourceResult(BaseModel):
    """What the upstream grid delivers. Null where no power flow exists."""

    id: str = about("The source.", "grid")
    p_kw: float | None = about("Active power drawn from upstream; export is negative.", -148.0, "kW")
    q_kvar: float | None = about("Reactive power drawn from upstream.", 60.2, "kvar")


class Binding(BaseModel):
    """A limit that costs welfare."""

    table: str = about("The element's table.", "buses")
    id: str = about("The element.", "b7")
    limit: str = about(f"One of {_LIMITS}.", "v_max")
    bound: float = about("Where the limit lies.", 1.05, "see unit")
    unit: str = about("The unit of `bound`.", "pu")
    shadow_price: float = about("Welfare gained per unit by which the limit is relaxed.", 5120.0, "welfare/unit")
    welfare_per_percent: float = about(
        "Welfare gained by relaxing the limit by 1% of its bound (for a voltage, 0.01 pu; for a device, 1% of its "
        "size), so that limits of different kinds can be compared.",
        51.2,
        "welfare",
    )
    phase: str | None = about(f"{_UNBALANCED} the dearest phase. {_PHASE}.", "b", default=None)
    correction: float | None = about(_CORRECTION, 0.004, "see unit", default=None)
    period: int | None = about(_PERIOD, 12, default=None)


class Violation(BaseModel):
    """A limit that the setpoints do not keep."""

    table: str = about("The element's table.", "buses")
    id: str = about("The element.", "b7")
    limit: str = about(f"`power_balance` (no power flow exists), or one of {_LIMITS}.", "v_min")
    value: float = about("The value reached; for `power_balance`, the power that cannot be balanced.", 0.87, "see unit")
    bound: float = about("Where the limit lies.", 0.9, "see unit")
    unit: str = about("The unit of `value` and `bound`.", "pu")
    phase: str | None = about(f"{_UNBALANCED} the worst phase. {_PHASE}.", "b", default=None)
    correction: float | None = about(_CORRECTION, -0.004, "see unit", default=None)
    period: int | None = about(_PERIOD, 12, default=None)


class ModelError(BaseModel):
    """A meter against the model's power flow at the devices' outputs of that moment."""

    table: str = about("The element's table.", "buses")
    id: str = about("The element.", "b7")
    field: str = about("The meter, by its field in a post.", "measured_vm_pu")
    measured: float = about("What the meter showed.", 1.054, "see unit")
    modelled: float = about("What the model gave.", 1.05, "see unit")
    correction: float = about("`measured` less `modelled`, smoothed over the posts.", 0.004, "see unit")
    unit: str = about("The unit of `measured`, `modelled` and `correction`.", "pu")
    age_s: float = about("How long before this result's timestamp they were compared.", 0, "s")
    phase: str | None = about(f"{_UNBALANCED} the phase of a measured voltage.", "b", default=None)


class Residual(BaseModel):
    """The worst residual of one group of conditions."""

    value: float | None = about("Its size; null where it was not measured.", 2e-9, "see unit")
    unit: str = about("The unit of `value`.", "kVA")
    table: str | None = about("The table of the element where it is worst; null if it is nowhere.", "buses")
    id: str | None = about("That element.", "b7")


_RESIDUAL = {"value": 0.0, "unit": "pu", "table": None, "id": None}


class Residuals(BaseModel):
    """How well the answer meets the conditions of an optimum."""

    power_balance: Residual = about("Power that does not add up at a bus.", _RESIDUAL)
    voltage_consistency: Residual = about(
        "A line end's voltage against its bus's. Zero by construction in the `bus` formulation.", _RESIDUAL
    )
    ampacity: Residual = about("Flow beyond a limit, as a share of that limit.", _RESIDUAL)
    voltage: Residual = about("Voltage outside its band.", _RESIDUAL)
    capability: Residual = about("A setpoint outside its device's capability.", _RESIDUAL)
    stationarity: Residual = about("The scaled gradient of the Lagrangian.", _RESIDUAL)
    complementarity: Residual = about("The largest slack times its multiplier.", _RESIDUAL)


class Iteration(BaseModel):
    """One multiplier update."""

    iteration: int = about("Counted from 1.", 3)
    welfare: float = about("Welfare at the subproblem's solution.", 1724.2, "welfare")
    rho: float = about("The penalty weight ρ of the subproblem.", 1e4, "pu")
    residual: float = about("The largest constraint residual after it.", 3e-5, "pu")
    multiplier_change: float = about(
        "The largest change of a multiplier, relative to its size if that is above 1.", 0.02
    )
    newton_steps: int = about("Newton steps spent on the subproblem.", 2)
    elapsed_ms: float = about("Time since the solve began.", 0.21, "ms")


class Run(BaseModel):
    """One run of the method of multipliers. A solve needs more than one only when the first finds no optimum."""

    purpose: Literal["warm", "cold", "least_violation", "least_imbalance", "retry", "correction", "relaxed"] = about(
        "`warm` starts from the last solution and `cold` from a flat start. `least_violation` and `least_imbalance` "
        "ask whether the limits can be kept, and whether any power flow exists. `retry` starts from a point that "
        "keeps the limits. `correction` takes out the error of a padded busbar, of a load that has changed its "
        "model, or of a store that has charged and discharged at once. `relaxed` seeks the most welfare with the "
        "limits that cannot be kept moved or left out.",
        "cold",
    )
    stop: Literal[
        "converged", "multipliers_settled", "residual_stuck", "steps_failed", "iteration_limit", "time_limit"
    ] = about("Why it ended.", "converged")
    iterations: int = about("Its multiplier updates.", 6)
    newton_steps: int = about("Its Newton steps.", 14)


class Notice(BaseModel):
    """Something to know about the input or the answer."""

    code: str = about("A stable name for the kind of warning.", "dead_island")
    message: str = about("The warning in words.", "3 buses have no path to a source: b7, b8, b9.")


class Timing(BaseModel):
    """Where the time went."""

    solve_ms: float = about("Per-unit network in, setpoints out; presolve and ordering included.", 0.3, "ms")
    total_ms: float = about("From the posted bytes to the finished result, queueing left out.", 1.4, "ms")


class Result(BaseModel):
    """The answer to a solve, whatever its status."""

    id: str = about("The job's id, to look this result up later.", "0194a3c2f1e87b3d9c0e5a6b7c8d9e0f")
    network_id: str | None = about("As posted.", "village")
    timestamp: str | None = about("As posted.", "2026-06-21T12:00:00Z")
    status: Status = about("`optimal` is a local optimum, to the tolerance.", "optimal")
    within_limits: bool = about("Whether these setpoints keep every limit; checked apart from the solver.", True)
    unserved_kw: float | None = about(*UNSERVED, default=None)
    welfare: float = about(
        "The welfare of these setpoints; with a horizon, the mean over its periods.", 1724.2, "welfare"
    )
    setpoints: list[Setpoint] = about("One per device, in the order posted.", [])
    envelopes: list[Envelope] | None = about("Only with `goal=envelopes`: one per device.", [], default=None)
    schedule: list[DeviceSchedule] | None = about(
        "Only with a horizon: one per device. `setpoints` and the grid's tables are then the first period's.",
        [],
        default=None,
    )
    periods: list[Period] | None = about("Only with a horizon: one per period.", [], default=None)
    taps: list[TapResult] | None = about("Only where opfd has set any: one for each of those.", [], default=None)
    buses: list[BusResult] | None = about("One per bus, in the order posted.", [], default=None)
    nodes: list[NodeResult] | None = about(f"{_UNBALANCED} one per conductor of each bus.", [], default=None)
    lines: list[LineResult] | None = about("One per line, in the order posted.", [], default=None)
    transformers: list[TransformerResult] | None = about("One per transformer, in the order posted.", [], default=None)
    sources: list[SourceResult] | None = about("One per source, in the order posted.", [], default=None)
    binding: list[Binding] | None = about(
        "The limits that cost welfare: the grid's first, then the devices' own, each dearest first.", [], default=None
    )
    violations: list[Violation] = about("The limits that are not kept, worst first.", [])
    model_errors: list[ModelError] | None = about(
        "Only after a measurement post: the meters that correct the limits, largest error first.", [], default=None
    )
    residuals: Residuals = about("The worst residual of each group.", dict.fromkeys(Residuals.model_fields, _RESIDUAL))
    history: list[Iteration] = about("A row per multiplier update of the last `warm`, `cold` or `retry` run.", [])
    runs: list[Run] = about("Every run of the method that this solve took, in order.", [])
    warnings: list[Notice] = about("What to know about the input and the answer.", [])
    timing: Timing = about("Where the time went.", {"solve_ms": 0.3, "total_ms": 1.4})


class Island(BaseModel):
    """Buses that are connected with each other."""

    first_bus: str = about("The first of its buses in the order posted.", "b0")
    buses: int = about("How many buses it has.", 15)
    energised: bool = about("Whether a source feeds it.", True)
    meshed: bool = about("Whether its branches close a loop.", False)


class Validation(BaseModel):
    """The answer to input that can be solved as it is."""

    network_id: str | None = about("As posted.", "village")
    format: FormatName = about("The format that was read.", "snapshot")
    counts: dict[str, int] = about("Elements by table.", {"buses": 15, "lines": 13, "devices": 8})
    islands: list[Island] = about("The connected parts of the grid.", [])
    warnings: list[Notice] = about("What to know about the input.", [])
