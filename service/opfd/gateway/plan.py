"""Decides whether a result may be written, and turns it into the raw value of each point."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from opfd.gateway.check import Comparison, is_written
from opfd.gateway.clock import Instant
from opfd.gateway.point import Key, Point
from opfd.gateway.tables import CONTROL, OUTPUTS
from opfd.schemas.networks import MeasurementOptions, MeasurementResult
from opfd.wording import some_of

_NEGLIGIBLE = 1e-3  # in kW or kvar


class UnusableError(Exception):
    """A result must not be written. The message says why."""


class Plan(NamedTuple):
    """What one result asks of the devices."""

    expiry: Instant
    commands: dict[Point, float]  # the raw setpoints or limits
    positions: dict[Key, float]  # the readings of taps and banks at which the commands are safe
    moves: dict[Point, float]  # the raw positions of the taps and banks that are not there yet
    stays: dict[Point, float]  # the raw positions of the others

    def holds_at(self, readings: Mapping[Key, float]) -> bool:
        """Tell whether no tap or bank is known to be away from its position."""
        return all(readings.get(key, position) == position for key, position in self.positions.items())


def expiry_of(result: MeasurementResult, posted: Instant, options: MeasurementOptions) -> Instant:
    """Return when a result expires. It lasts no longer than was asked, whatever the service's clock says."""
    assert options.valid_for_s
    lasts_s = result.valid_until.timestamp() - posted.wall
    return posted.after(min(lasts_s, options.valid_for_s))


def uncontrolled_in(result: MeasurementResult) -> frozenset[str]:
    """Return the ids of the devices that take no command."""
    return frozenset(row.id for row in result.setpoints if row.controllable is False)


def is_for(point: Point, devices: frozenset[str]) -> bool:
    """Tell whether a point writes to one of these devices."""
    table, id, _ = point.key
    return id in devices and (table == CONTROL or OUTPUTS[table].elements == "devices")


def make_plan(
    result: MeasurementResult,
    points: Sequence[Point],
    goal: str,
    comparison: Comparison,
    readings: Mapping[Key, float],
    expiry: Instant,
) -> Plan:
    """Return the plan for a network's written points. Raises UnusableError unless all of the result can be written."""
    _refuse_if_unsafe(result)
    rows = {
        (table, row.id): row
        for table, output in OUTPUTS.items()
        if goal in output.goals
        for row in getattr(result, table) or ()
        if getattr(row, "controllable", None) is not False
    }
    plan, uncontrolled = Plan(expiry, {}, {}, {}, {}), uncontrolled_in(result)
    _refuse_if_incomplete(rows, {point.key for point in points}, comparison)
    for point in points:
        (table, id, field), row = point.key, rows.get(point.key[:2])
        if table == CONTROL or is_for(point, uncontrolled) or (point.is_position and row is None):
            continue
        if (value := getattr(row, field, None)) is None:
            raise UnusableError(f"The result has no value for {point}.")
        if point.is_position:
            present = Key(OUTPUTS[table].elements, id, field)
            plan.positions[present] = value
            (plan.stays if readings.get(present) == value else plan.moves)[point] = _raw(point, value)
        else:
            plan.commands[point] = _raw(point, value)
    return plan


def control_values(points: Sequence[Point], left_s: float) -> dict[Point, float]:
    """Return the raw values of the table `control` for commands that hold for `left_s`. Raises UnusableError."""
    # The time is rounded up, because many devices take 0 to mean that a command never expires.
    values = {"active": 1, "valid_for_s": max(math.ceil(left_s), 1)}
    return {point: _raw(point, values[point.key.field]) for point in points if point.key.table == CONTROL}


def _refuse_if_unsafe(result: MeasurementResult) -> None:
    if result.goal == "state":
        raise UnusableError("The result is a state, and has no commands.")
    # The setpoints of an infeasible result break no further limit, which a fall-back might.
    if not result.within_limits and result.status != "infeasible":
        raise UnusableError(f"The solve ended with the status {result.status}, outside the limits.")
    for warning in result.warnings:
        if warning.code == "implausible_reading":
            raise UnusableError(f"The service has solved with an old value in place of a reading. {warning.message}")


def _refuse_if_incomplete(rows: Mapping[tuple[str, str], Any], written: set[Key], comparison: Comparison) -> None:
    """Refuse a result with a command that no point writes, because the others are safe only together with it."""
    lacking = [
        str(key)
        for (table, id), row in rows.items()
        for field in OUTPUTS[table].commands
        if not is_written(key := Key(table, id, field), written) and key not in comparison.self_set
        if OUTPUTS[table].position_if or key not in comparison.idle or abs(getattr(row, field)) > _NEGLIGIBLE
    ]
    if lacking:
        raise UnusableError(f"No point writes {some_of(lacking)}. Run opfd gateway --check.")


def _raw(point: Point, value: float) -> float:
    try:
        return point.raw_of(value)
    except ValueError as error:
        raise UnusableError(f"The value for {point} cannot be written: {error}.") from None
