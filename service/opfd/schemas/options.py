"""The options of a solve. Over HTTP they are query parameters."""

from typing import Any, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, ValidationInfo, field_validator
from pydantic_core import PydanticCustomError

from opfd.schemas.fields import NO_UNIT, about
from opfd.schemas.formats import FormatName
from opfd.schemas.sizes import MAX_PERIODS

VALID_FOR_S = 60.0
MAX_AGE_S = 900.0
_UNLESS_SET = "wherever the file sets no such limit. For OpenDSS it overrides the script's limit."


def _omitted_at_default(
    description: str, example: Any, unit: str = NO_UNIT, *, default: Any = None, **constraints: Any
) -> Any:
    """Declare an option that is left out of a job's record while it has its default.

    An Idempotency-Key that was stored before the option existed then still matches its request.
    """
    return about(description, example, unit, default=default, exclude_if=lambda value: value == default, **constraints)


class ReadOptions(BaseModel):
    """The options that say how to read the input."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    format: Literal["auto", FormatName] = about(
        "The format of the input. `auto` detects it from the content.", "auto", default="auto"
    )
    control: Literal["file", "sgens"] = about(
        "Which generators of another tool's file get a setpoint. `file` takes the elements marked as controllable, or "
        "every `PVSystem`; `sgens` makes every static generator, `Generator`, or solar or wind unit a device with fair "
        "curtailment.",
        "file",
        default="file",
    )
    storage: Literal["file", "devices"] = _omitted_at_default(
        "How to treat each `Storage` of an OpenDSS feeder. `file` leaves it at its present power, and `devices` makes "
        "it a storage device with a setpoint.",
        "file",
        default="file",
    )
    master: str | None = _omitted_at_default(
        "The script to start from in a ZIP of an OpenDSS feeder. By default it is the `.dss` or `.txt` file that "
        "leads to a circuit and that no other file names.",
        "Master.dss",
        min_length=1,
        max_length=1000,
    )
    taps: Literal["file", "held", "optimised", "scheduled"] = _omitted_at_default(
        "Which taps the solve sets. `file` optimises those that are `tap_controllable` and lets OpenDSS regulators "
        "settle, `held` leaves every tap as it is given, and `optimised` optimises every tap that has a range. "
        "`scheduled` does so too, but lets a tap have another position in each period of a horizon.",
        "file",
        default="file",
    )
    switches: Literal["file", "held", "optimised"] = _omitted_at_default(
        "Which lines and switches the solve may open and close. `file` takes those that are `switchable`, `held` "
        "leaves all as they are given, and `optimised` takes every one that the file can switch.",
        "file",
        default="file",
    )
    controls: Literal["held", "followed"] = _omitted_at_default(
        "Whether the local controls in an OpenDSS or pandapower file act. `held` leaves their elements as they are "
        "given. `followed` makes an `InvControl` or a `DERController` the curves of its devices, and lets a "
        "`CapControl` settle.",
        "held",
        default="held",
    )
    shapes: Literal["ignored", "daily", "yearly", "duty"] = _omitted_at_default(
        "Which shapes of an OpenDSS feeder become a horizon. `ignored` takes the feeder at one instant, and the other "
        "values follow the shapes as the OpenDSS mode of that name does.",
        "ignored",
        default="ignored",
    )
    start_h: float | None = _omitted_at_default(
        "The hour of the shapes at which the first period begins. By default it is 0, or else the hour of the day of "
        "`start_time`, which with `shapes=yearly` is its hour of the year.",
        None,
        "h",
        ge=0,
        le=1e6,
    )
    start_time: AwareDatetime | None = _omitted_at_default(
        "The date and time at which the first period of the shapes begins, in ISO 8601 with the zone of the shapes. "
        "Without it, the periods have no clock time, and those of a stored network begin at its first post.",
        None,
    )
    step_s: float | None = _omitted_at_default(
        "The length of a period of the shapes. By default it is an hour.", None, "s", ge=1, le=604_800
    )
    periods: int | None = _omitted_at_default(
        "The number of periods of the shapes. By default they cover a day.", None, ge=1, le=MAX_PERIODS
    )
    v_min_pu: float | None = _omitted_at_default(f"The lowest voltage allowed {_UNLESS_SET}", 0.9, "pu", ge=0, le=2)
    v_max_pu: float | None = _omitted_at_default(f"The highest voltage allowed {_UNLESS_SET}", 1.1, "pu", gt=0, le=10)
    band: Literal["file", "replaced"] = _omitted_at_default(
        "Whether the file's own voltage limits stay. `file` keeps them, and `replaced` puts `v_min_pu` and `v_max_pu` "
        "in their place everywhere, except where a band of zero width holds the voltage.",
        "file",
        default="file",
    )

    @property
    def optimises_taps(self) -> bool:
        """Whether the solve sets every tap that has a range."""
        return self.taps in ("optimised", "scheduled")

    def band_or(self, least: float, most: float) -> tuple[float, float]:
        """Return the voltage band of the options, with `least` or `most` for a limit that is not given."""
        return least if self.v_min_pu is None else self.v_min_pu, self.v_max_pu or most

    @property
    def band_replacement(self) -> tuple[float | None, float | None]:
        """The lower and the upper voltage limit that replace the file's own, each None if that stays."""
        return (self.v_min_pu, self.v_max_pu) if self.band == "replaced" else (None, None)

    @field_validator("band")
    @classmethod
    def _with_a_limit(cls, value: str, info: ValidationInfo) -> str:
        # A limit that is missing from `data` was given, and has an error of its own.
        if value == "replaced" and all(info.data.get(name, 0) is None for name in ("v_min_pu", "v_max_pu")):
            raise PydanticCustomError("band", "It should come with v_min_pu, v_max_pu or both")
        return value

    @field_validator("v_max_pu")
    @classmethod
    def _band_in_order(cls, value: float | None, info: ValidationInfo) -> float | None:
        if value is not None and value <= (info.data.get("v_min_pu") or 0):
            raise PydanticCustomError("band", "It should be above v_min_pu")
        return value

    @field_validator("start_time", mode="before")
    @classmethod
    def _no_number(cls, value: Any) -> Any:
        if str(value).strip().replace(".", "").isdecimal():  # Pydantic would take it as seconds since 1970.
            raise PydanticCustomError("time", "It should be a time such as 2027-06-21T06:00Z. For an hour, use start_h")
        return value

    @field_validator("start_h", "start_time", "step_s", "periods")
    @classmethod
    def _with_shapes(cls, value: Any, info: ValidationInfo) -> Any:
        if value is not None and info.data.get("shapes") == "ignored":
            raise PydanticCustomError("shapes", "It should come with shapes=daily, shapes=yearly or shapes=duty")
        return value

    @field_validator(
        "format",
        "shapes",
        "control",
        "storage",
        "taps",
        "switches",
        "controls",
        "band",
        "goal",
        "formulation",
        "detail",
        mode="before",
        check_fields=False,
    )
    @classmethod
    def _any_letter_case(cls, value: Any) -> Any:
        return value.strip().lower() if isinstance(value, str) else value


class Options(ReadOptions):
    """The options that say how to read the input, solve it and report the result."""

    goal: Literal["setpoints", "envelopes", "state"] = _omitted_at_default(
        "What to compute. `setpoints` gives each device a P and a Q, and `envelopes` gives each device and site "
        "export and import limits that are safe whatever the others do within theirs. `state` optimises nothing, and "
        "returns the present state of the grid.",
        "setpoints",
        default="setpoints",
    )
    load_margin_percent: float = _omitted_at_default(
        "How far each load may differ from its value while the envelopes stay safe. It applies only with "
        "`goal=envelopes`.",
        0,
        "%",
        default=0.0,
        ge=0,
        le=100,
    )
    load_std_percent: float = _omitted_at_default(
        "The standard deviation of every load that has none of its own, as a percentage of its P and of its Q.",
        30,
        "%",
        default=0.0,
        ge=0,
        le=1000,
    )
    drift_percent: float = _omitted_at_default(
        "How far each load may move while the setpoints are in force, as a standard deviation. The loads of a group "
        "move together as far as they share their error. Meters cannot reduce this uncertainty.",
        5,
        "%",
        default=0.0,
        ge=0,
        le=1000,
    )
    confidence_percent: float = _omitted_at_default(
        "The probability with which each limit must hold, if loads or source voltages are uncertain. At 50, the "
        "limits get no margin.",
        99,
        "%",
        default=95.0,
        ge=50,
        le=99.9999,
    )
    valid_for_s: float | None = _omitted_at_default(
        "How long the setpoints may stay in force: it sets a measurement post's `valid_until`, and no battery gets a "
        "setpoint that would empty or overfill it in that time. By default it is 60 s, or `OPFD_SETPOINTS_VALID_S` on "
        "a service.",
        60,
        "s",
        gt=0,
        le=86_400,
    )
    time_limit_s: float = about(
        "The time after which the solve stops and returns the best safe setpoints that it knows. Time spent in the "
        "queue does not count.",
        30,
        "s",
        default=30.0,
        gt=0,
        le=3600,
    )
    tolerance: float = about(
        "The largest scaled residual that an optimum may have. The limits and the power balance are kept to 1e-6 even "
        "if the tolerance is looser.",
        1e-6,
        "pu",
        default=1e-6,
        ge=1e-10,
        le=1e-2,
    )
    max_iterations: int = about(
        "The most multiplier updates in one run of the method.", 100, default=100, ge=1, le=10_000
    )
    rho_initial: float = about(
        "The penalty weight ρ at the start of a run.", 100, "pu", default=100.0, ge=1e-3, le=1e12
    )
    rho_growth: float = about("The factor by which ρ rises at a multiplier update.", 10, default=10.0, ge=1, le=1e6)
    multiplier_bound: float = about(
        "The bound λ̄ on the multipliers, which are clipped to ±λ̄.", 1e8, "pu", default=1e8, gt=0, le=1e15
    )
    multiplier_tolerance: float = about(
        "The threshold δ: a run stops once no multiplier changes by more than this, relative to its size if that is "
        "above 1. The residuals then decide whether the run has reached an optimum.",
        1e-12,
        default=1e-12,
        ge=0,
        le=1e6,
    )
    formulation: Literal["bus", "line_end"] = about(
        "Which solver to use. `bus` is the compiled solver, and `line_end` is a slow reference implementation with "
        "the variables of the published method.",
        "bus",
        default="bus",
    )
    detail: Literal["full", "setpoints", "causes"] = about(
        "How much the result contains. `setpoints` leaves out `buses`, `nodes`, `lines`, `transformers`, `sources`, "
        "`sites`, `loads`, `meters` and `binding`. `causes` is `full` with `curtailment`, which takes longer.",
        "full",
        default="full",
    )
