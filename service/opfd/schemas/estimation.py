"""The input fields for state estimation: what is uncertain, and what the meters show.

Snapshots and measurement posts share the meters' fields.
"""

from typing import Annotated, Any

from pydantic import Field

from opfd.schemas.fields import about
from opfd.schemas.inputs import Strict, name, number

MEASURED = "measured_"  # the prefix of a meter's fields

# These bounds are wide, so that a failed meter's 65535 or 3.4e38 gets a warning and the input is still accepted.
ANY_SIZE = {"ge": -1e100, "le": 1e100}
_Value = Annotated[float, Field(**ANY_SIZE)]
MeterValue = _Value | Annotated[list[_Value | None], Field(min_length=1, max_length=3)] | None
"""One number, or in an unbalanced grid a list by phase."""

_OF_BRANCH = "By default it is 1% of the flow plus 0.2% of the branch's rating."
_OF_POWERS = "The standard deviation of each measured active or reactive power."


def _meter(description: str, example: float, unit: str) -> Any:
    return about(description, example, unit, default=None)


def _deviation(description: str, example: float, unit: str, default: float | None = None, **bounds: float) -> Any:
    return number(description, example, unit, default=default, ge=0, **bounds)


class Timestamped(Strict):
    """An element or a reading whose values may be older than its snapshot or post."""

    timestamp: str | None = about(
        "The time at which these values were measured, in ISO 8601. By default it is the `timestamp` of the snapshot "
        "or post.",
        "2026-06-21T11:45:00Z",
        default=None,
        max_length=64,
    )


class BusMeters(Timestamped):
    """The voltage meter of a bus."""

    measured_vm_pu: MeterValue = _meter(
        "The measured voltage. In an unbalanced grid it is a list by phase.", 1.052, "pu"
    )
    measured_v_kv: MeterValue = _meter(
        "The measured voltage from line to line. In an unbalanced grid it is a list of each phase's voltage to earth.",
        0.421,
        "kV",
    )
    measured_std_pu: float | None = _deviation(
        "The standard deviation of each measured voltage, also of one in kV. By default it is 0.005 pu.",
        0.002,
        "pu",
        le=1,
    )


class BranchMeters(Timestamped):
    """The accuracy of the meters at both ends of a line or transformer."""

    measured_std_kw: float | None = _deviation(f"{_OF_POWERS} {_OF_BRANCH}", 0.5, "kW")
    measured_std_a: float | None = _deviation(f"The standard deviation of each measured current. {_OF_BRANCH}", 1, "A")


class LineMeters(BranchMeters):
    """The meters at the ends of a line."""

    measured_p_from_kw: MeterValue = _meter("The measured active power into the line at the from end.", -84, "kW")
    measured_q_from_kvar: MeterValue = _meter("The measured reactive power into the line at the from end.", 43, "kvar")
    measured_i_from_a: MeterValue = _meter("The measured current at the from end.", 131, "A")
    measured_p_to_kw: MeterValue = _meter("The measured active power into the line at the to end.", 88, "kW")
    measured_q_to_kvar: MeterValue = _meter("The measured reactive power into the line at the to end.", -42, "kvar")
    measured_i_to_a: MeterValue = _meter("The measured current at the to end.", 131, "A")


class TransformerMeters(BranchMeters):
    """The meters on the two sides of a transformer."""

    measured_p_hv_kw: MeterValue = _meter("The measured active power into the high-voltage side.", -83, "kW")
    measured_q_hv_kvar: MeterValue = _meter("The measured reactive power into the high-voltage side.", 44, "kvar")
    measured_i_hv_a: MeterValue = _meter("The measured current on the high-voltage side.", 2.6, "A")
    measured_p_lv_kw: MeterValue = _meter("The measured active power into the low-voltage side.", 84, "kW")
    measured_q_lv_kvar: MeterValue = _meter("The measured reactive power into the low-voltage side.", -43, "kvar")
    measured_i_lv_a: MeterValue = _meter("The measured current on the low-voltage side.", 130, "A")


class DemandMeters(Timestamped):
    """The meter of the power that a load consumes, or that the grid draws from a source."""

    measured_p_kw: MeterValue = _meter("The measured active power that is drawn.", 4.2, "kW")
    measured_q_kvar: MeterValue = _meter("The measured reactive power that is drawn.", 0.9, "kvar")
    measured_std_kw: float | None = _deviation(f"{_OF_POWERS} By default it is 1% of the power.", 0.05, "kW")


class DeviceMeters(Timestamped):
    """The meter of a device's output."""

    measured_p_kw: MeterValue = _meter(
        "The measured active power that the device injects. By default its last setpoint is assumed.", 88, "kW"
    )
    measured_q_kvar: MeterValue = _meter(
        "The measured reactive power that the device injects. By default its last setpoint is assumed.", -42, "kvar"
    )
    measured_std_kw: float | None = _deviation(f"{_OF_POWERS} By default the measured output is exact.", 0.5, "kW")


class SiteMeters(Timestamped):
    """The meter at a site's connection point, which shows its loads less the output of its devices."""

    measured_p_kw: MeterValue = _meter("The measured active power that the site draws. Export is negative.", -3.1, "kW")
    measured_q_kvar: MeterValue = _meter("The measured reactive power that the site draws.", 0.9, "kvar")
    measured_std_kw: float | None = _deviation(f"{_OF_POWERS} By default it is 1% of the power.", 0.05, "kW")


class UncertainSource(DemandMeters):
    """How far off a source's voltage may be."""

    vm_std_pu: float | None = _deviation(
        "The standard deviation of `vm_pu`, for an upstream voltage or a tap position that is not known.",
        0.01,
        "pu",
        0.0,
        le=1,
    )


class UncertainLoad(DemandMeters):
    """How far off a load's power may be."""

    p_std_kw: float | None = _deviation("The standard deviation of the load's own error in `p_kw`.", 0.9, "kW", 0.0)
    q_std_kvar: float | None = _deviation(
        "The standard deviation of the load's own error in `q_kvar`.", 0.3, "kvar", 0.0
    )
    group: str | None = name("The id of the load's group in `load_groups`.", "homes", default=None)


class UncertainDevice(DeviceMeters):
    """Whether a device's available power is known."""

    p_max_known: bool | None = about(
        "Whether `p_max_kw` is the power that is really available. If it is not, the setpoint is a cap, and the device "
        "may give less.",
        False,
        default=True,
    )


ESTIMATION_FIELDS = frozenset(
    field
    for model in (BusMeters, LineMeters, TransformerMeters, UncertainSource, UncertainLoad, UncertainDevice)
    for field in model.model_fields
)
