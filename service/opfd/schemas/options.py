"""The options of a solve. Over HTTP they are query parameters."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator
from pydantic_core import PydanticCustomError

from opfd.schemas.fields import NO_UNIT, about
from opfd.schemas.formats import FormatName

VALID_FOR_S = 60.0
_UNLESS_SET = "wherever the file sets none; for OpenDSS, in place of the script's."


def _rare(description: str, example: Any, unit: str = NO_UNIT, *, default: Any = None, **constraints: Any) -> Any:
    """An option that is stored only if it is used, so that a stored Idempotency-Key still matches its request."""
    return about(description, example, unit, default=default, exclude_if=lambda value: value == default, **constraints)


class ReadOptions(BaseModel):
    """How to read the input."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    format: Literal["auto", FormatName] = about(
        "The input's format; `auto` tells it from the content.", "auto", default="auto"
    )
    control: Literal["file", "sgens"] = about(
        "For pandapower and OpenDSS: `file` controls what the file marks as controllable, or every `PVSystem`; `sgens` "
        "makes every static generator or `Generator` a PV device with fair curtailment.",
        "file",
        default="file",
    )
    storage: Literal["file", "devices"] = _rare(
        "For OpenDSS: `file` leaves each `Storage` at its present power; `devices` makes it a store with a setpoint.",
        "file",
        default="file",
    )
    master: str | None = _rare(
        "For OpenDSS: the script of a ZIP to start from; by default the one that no other names.",
        "Master.dss",
        min_length=1,
        max_length=1000,
    )
    taps: Literal["file", "held", "optimised"] = _rare(
        "`file` optimises those that are `tap_controllable`, and lets OpenDSS regulators settle at the file's own "
        "operating point; `held` leaves every tap as typed; `optimised` optimises every tap that has a range.",
        "file",
        default="file",
    )
    v_min_pu: float | None = _rare(f"The least voltage {_UNLESS_SET}", 0.9, "pu", ge=0, le=2)
    v_max_pu: float | None = _rare(f"The greatest voltage {_UNLESS_SET}", 1.1, "pu", gt=0, le=10)

    def band_or(self, least: float, most: float) -> tuple[float, float]:
        return least if self.v_min_pu is None else self.v_min_pu, self.v_max_pu or most

    @field_validator("v_max_pu")
    @classmethod
    def _band_in_order(cls, value: float | None, info: ValidationInfo) -> float | None:
        if value is not None and value <= (info.data.get("v_min_pu") or 0):
            raise PydanticCustomError("band", "It should be above v_min_pu")
        return value

    @field_validator(
        "format", "control", "storage", "taps", "goal", "formulation", "detail", mode="before", check_fields=False
    )
    @classmethod
    def _any_letter_case(cls, value: Any) -> Any:
        return value.strip().lower() if isinstance(value, str) else value


class Options(ReadOptions):
    """How to read, solve and report."""

    goal: Literal["setpoints", "envelopes"] = _rare(
        "`envelopes` answers what each device may export and import on its own, whatever the others do.",
        "setpoints",
        default="setpoints",
    )
    load_margin_percent: float = _rare(
        "For envelopes: they hold with each load anywhere within this much of its value.",
        0,
        "%",
        default=0.0,
        ge=0,
        le=100,
    )
    valid_for_s: float | None = _rare(
        "How long the setpoints may be in force: no store gets one that would empty or overfill it in that time, and "
        "it sets a post's `valid_until`. By default 60, or on a service `OPFD_SETPOINTS_VALID_S`.",
        60,
        "s",
        gt=0,
        le=86_400,
    )
    time_limit_s: float = about(
        "The solve stops after this long and falls back to safe setpoints.", 30, "s", default=30.0, gt=0, le=3600
    )
    tolerance: float = about(
        "The largest scaled residual of an optimum. Limits and power balance are never held to less than 1e-6.",
        1e-6,
        "pu",
        default=1e-6,
        ge=1e-10,
        le=1e-2,
    )
    max_iterations: int = about("The most multiplier updates in one run.", 100, default=100, ge=1, le=10_000)
    rho_initial: float = about("The first penalty weight ρ.", 100, "pu", default=100.0, ge=1e-3, le=1e12)
    rho_growth: float = about("The factor by which ρ rises at an update.", 10, default=10.0, ge=1, le=1e6)
    multiplier_bound: float = about("λ̄: multipliers are clipped to ±λ̄.", 1e8, "pu", default=1e8, gt=0, le=1e15)
    multiplier_tolerance: float = about(
        "δ: the run stops once no multiplier changes by more than this, relative to its size if that is above 1. "
        "Whether it has then reached the optimum is decided by the residuals.",
        1e-12,
        default=1e-12,
        ge=0,
        le=1e6,
    )
    formulation: Literal["bus", "line_end"] = about(
        "`bus` is the compiled solver. `line_end` is the slow reference with the published variables.",
        "bus",
        default="bus",
    )
    detail: Literal["full", "setpoints"] = about(
        "`setpoints` leaves out `buses`, `nodes`, `lines`, `transformers`, `sources` and `binding`.",
        "full",
        default="full",
    )
