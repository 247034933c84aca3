"""Compares one post's measured values with the model, and returns the corrections that follow."""

from typing import NamedTuple

import numpy as np

from opfd.grid.case import Case
from opfd.grid.injections import Injections
from opfd.grid.model import Change
from opfd.grid.readings import Readings
from opfd.schemas.result import Notice
from opfd.solver.answer import Memory
from opfd.studies.corrections.meters import Comparison, Meters, When, compared
from opfd.studies.corrections.outputs import Setpoints, outputs_at

_POST_OUTPUTS = "Post measured_p_kw and measured_q_kvar with the measured values"
_NO_OUTPUTS = (
    "The measured values are not used, because the devices have no setpoints yet, so their outputs are unknown. "
    f"{_POST_OUTPUTS}."
)
_FREE_OUTPUTS = (
    "The measured values are not used, because a device may be anywhere inside its envelope. Post measured_p_kw for "
    "every device with the measured values."
)
_NO_FLOW = (
    "Measured values are not used in an island where the model has no power flow at the devices' outputs. "
    "Check the outputs and the loads."
)
_DOUBTFUL_OUTPUTS = (
    "The devices have no valid setpoints, so their outputs are uncertain, and measured values are used only where they "
    f"are worse than the model's. {_POST_OUTPUTS}, or give a valid_for_s that lasts until the next post."
)
_CAPPED_OUTPUTS = (
    "A device whose p_max_known is false may give less than its setpoint, so measured values are used only where they "
    f"are worse than the model's. {_POST_OUTPUTS}."
)


class Post(NamedTuple):
    """The parts of a measurement post that the corrections depend on."""

    readings: Readings
    devices: Injections  # as posted, before any battery's energy has narrowed its range
    setpoints: Setpoints  # those in force when the measurements were taken
    when: When
    switched: bool  # whether the post has changed what is connected


class Corrected(NamedTuple):
    """A case with the meters' corrections applied, and the new state of the meters."""

    case: Case  # with its corrections and their warnings
    meters: Meters  # for the next post
    in_use: Meters  # those that the corrections come from


@np.errstate(all="ignore")  # what is not measured or not rated is NaN or infinite throughout
def correct(case: Case, meters: Meters, post: Post, memory: Memory | None) -> Corrected:
    """Update the meters' corrections with a post, and apply them to the case. `memory` only saves time."""
    if not len(post.readings.value) and not len(meters.point):
        return Corrected(case, meters, meters)
    points, warnings, corrections = case.meter_points, list[Notice](), None
    if post.switched:
        meters = meters.after_switching(points)
    if len(post.readings.value):
        meters, warnings = _compared(case, meters, post, memory)
    if len((in_use := meters.in_use(points, post.when)).point):
        corrections = np.full(points.count, np.nan)
        corrections[in_use.points] = in_use.correction
    return Corrected(case.changed(Change(corrections=corrections, warnings=warnings)), meters, in_use)


def _compared(case: Case, meters: Meters, post: Post, memory: Memory | None) -> tuple[Meters, list[Notice]]:
    """Solve the power flow at the devices' outputs, and update the meters from their differences to it."""
    outputs, certain, capped, warnings = outputs_at(post.devices, post.readings, post.setpoints, post.when.time)
    points = case.meter_points
    if np.isnan(measured := points.measured(post.readings)).all():
        return meters, warnings
    if outputs is None:
        message = _FREE_OUTPUTS if len(post.setpoints.export_kw) else _NO_OUTPUTS
        return meters, [*warnings, Notice(code="meters_not_used", message=message)]
    modelled = points.read(case.quantities.values(case.power_flow(outputs, memory)))
    without_flow = np.isfinite(measured) & np.isnan(modelled)
    measured[without_flow] = np.nan
    doubts = ((_NO_FLOW, without_flow.any()), (_CAPPED_OUTPUTS if capped.any() else _DOUBTFUL_OUTPUTS, not certain))
    warnings += [Notice(code="meters_not_used", message=message) for message, holds in doubts if holds]
    meters, more = compared(meters, points, Comparison(measured, modelled, certain, post.when))
    return meters, warnings + more
