"""Compares one post's measured values with the model, and returns the corrections that follow."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Floats, Indices
from opfd.grid.case import Case
from opfd.grid.injections import Injections
from opfd.grid.model import Change
from opfd.grid.places import in_per_unit
from opfd.grid.quantities import DEVICES
from opfd.grid.readings import REJECTED, UNUSED, Judged, Readings
from opfd.schemas.result import Notice
from opfd.solver.answer import Memory
from opfd.studies.corrections.meters import Comparison, Meters, When, compared
from opfd.studies.corrections.outputs import Outputs, Setpoints

NOISE_DEVIATIONS = 3.0  # a meter that is this many of its deviations from an estimate corrects it
FADED = 0.01  # a correction no longer applies once this share of it is left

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
_NOTHING_UNCERTAIN = (
    "Measured powers of branches and sources are not used, because every load is taken as exact. Give the loads a "
    "p_std_kw or a group, or set load_std_percent."
)
_TOO_OLD = "Some measured values are not used, because their own timestamps are older than max_age_s."


class Revision(NamedTuple):
    """What a post changes in the model. Each change may be a real one, or may correct an error of the model."""

    load_kva: Complexes  # by load
    source_vm_pu: Floats
    has_moved_tap: bool  # other than to a position that opfd had set


class Post(NamedTuple):
    """The parts of a measurement post that the corrections depend on."""

    readings: Readings
    devices: Injections  # as posted, before any battery's energy has narrowed its range
    setpoints: Setpoints  # those in force when the measurements were taken
    when: When
    switched: bool  # whether the post has changed what is connected
    revision: Revision | None = None  # None for a snapshot


class Remainder(NamedTuple):
    """A post's voltages and currents in pu and A, and an estimate of each. A meter that is believed has no noise."""

    measured: Readings
    estimated: Floats


class Corrected(NamedTuple):
    """A case with the meters' corrections applied, and the new state of the meters."""

    case: Case  # with its corrections and their warnings
    meters: Meters  # for the next post
    in_use: Meters  # those that the corrections come from
    judged: Judged  # the readings of everything but the devices


def correct(case: Case, meters: Meters, post: Post, outputs: Outputs, memory: Memory | None) -> Corrected:
    """Update the meters' corrections with a post, and apply them to the case. `memory` only saves time."""
    readings, warnings, corrections = post.readings, list(outputs.warnings), None
    if not len(readings.value) and not len(meters.point):
        return Corrected(case, meters, meters, Judged(readings, readings.row))
    points, is_of_grid = case.meter_points, readings.table != DEVICES
    unused = ((_NOTHING_UNCERTAIN, readings.is_power), (_TOO_OLD, readings.age_s > post.when.max_age_s))
    for message, which in unused:
        warnings += [Notice(code="meters_not_used", message=message)] if (is_of_grid & which).any() else []
        is_of_grid &= ~which
    status = np.full(len(readings.row), UNUSED)
    if is_of_grid.any():
        usable = readings.where(is_of_grid)
        meters, by_point, more = _compared(case, meters, post._replace(readings=usable), outputs, memory)
        status[is_of_grid] = by_point[points.of_readings(usable)]
        warnings += more
    if len((in_use := meters.in_use(points, post.when)).point):
        corrections = np.full(points.count, np.nan)
        corrections[in_use.points] = in_use.correction
    judged = Judged(readings.where(readings.table != DEVICES), status[readings.table != DEVICES])
    return Corrected(_corrected(case, corrections, warnings, post.when), meters, in_use, judged)


def _compared(
    case: Case, meters: Meters, post: Post, outputs: Outputs, memory: Memory | None
) -> tuple[Meters, Indices, list[Notice]]:
    """Solve the power flow at the devices' outputs, and update the meters from their differences to it."""
    if not outputs.is_known:
        message = _FREE_OUTPUTS if len(post.setpoints.export_kw) else _NO_OUTPUTS
        return meters, np.full(case.meter_points.count, UNUSED), [Notice(code="meters_not_used", message=message)]
    points, flow = case.meter_points, case.power_flow(outputs.power, memory)
    measured, modelled = (
        points.measured(in_per_unit(case, flow, post.readings)),
        points.read(case.quantities.values(flow)),
    )
    without_flow = np.isfinite(measured) & np.isnan(modelled)
    measured[without_flow] = np.nan
    of_outputs = _CAPPED_OUTPUTS if outputs.capped.any() else _DOUBTFUL_OUTPUTS
    doubts = ((_NO_FLOW, without_flow.any()), (of_outputs, not outputs.certain))
    warnings = [Notice(code="meters_not_used", message=message) for message, holds in doubts if holds]
    meters, status, more = compared(meters, points, Comparison(measured, modelled, outputs.certain, post.when))
    return meters, status, warnings + more


def correct_remainder(case: Case, meters: Meters, remainder: Remainder, judged: Judged, when: When) -> Corrected:
    """Correct an estimated case where meters still differ from it. `judged` is the estimate's own verdict.

    A first correction is the part of the difference beyond NOISE_DEVIATIONS, so that noise makes only a tiny one. If
    the difference lasts, the correction follows all of it, until it has fallen below one deviation.
    """
    readings, points = remainder.measured, case.meter_points
    columns = readings.value, remainder.estimated, readings.std
    measured, modelled, std = (points.measured(readings._replace(value=column)) for column in columns)
    earlier = meters.in_use(points, when).points
    meters, status, warnings = compared(meters, points, Comparison(measured, modelled, True, when))
    is_rejected = np.isin(points.of_readings(judged.readings), (status == REJECTED).nonzero()[0])
    judged = judged._replace(status=np.where(is_rejected, REJECTED, judged.status))
    meters = meters.in_use(points, when)
    noise, is_first = np.nan_to_num(std[meters.points]), ~np.isin(meters.points, earlier)
    size = abs(meters.correction) - is_first * NOISE_DEVIATIONS * noise
    is_kept = (abs(meters.measured - meters.modelled) > NOISE_DEVIATIONS * noise) | (~is_first & (size > noise))
    meters = meters._replace(correction=np.sign(meters.correction) * size).where(is_kept)
    corrections = 0 * measured  # at the other meters the estimate stands
    corrections[meters.points] = meters.correction
    return Corrected(_corrected(case, corrections if is_kept.any() else None, warnings, when), meters, meters, judged)


def _corrected(case: Case, corrections: Floats | None, warnings: list[Notice], when: When) -> Case:
    """Return the case with these corrections in every period that they last until."""
    if corrections is None:
        return case.changed(Change(warnings=warnings))
    first, *later = (
        Change(corrections=corrections, correction_share=share) if share > FADED else Change()
        for share in when.lasting_shares(case.grid)
    )
    return case.changed_by_period([first._replace(warnings=warnings), *later])
