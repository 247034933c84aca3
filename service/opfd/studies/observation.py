"""Brings a case into line with its meters, before any other study runs.

Where loads or source voltages are uncertain, the meters give an estimate of them, and what then remains at a meter
becomes a correction. Where nothing is uncertain, the whole difference between a meter and the model does.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes
from opfd.grid.case import Case
from opfd.grid.model import Change, Grid
from opfd.grid.quantities import DEVICES
from opfd.grid.readings import Judged, Readings
from opfd.schemas.options import MAX_AGE_S
from opfd.schemas.problem import InputError
from opfd.solver.answer import Memory
from opfd.solver.estimation.system import TooMeshedError
from opfd.studies.corrections.meters import Meters, When
from opfd.studies.corrections.outputs import Outputs, Setpoints, measured_outputs, outputs_at
from opfd.studies.corrections.study import Post, correct, correct_remainder
from opfd.studies.estimation.estimate import Estimate
from opfd.studies.estimation.history import History
from opfd.studies.estimation.present import AGEING_S, Evidence
from opfd.studies.estimation.suspects import Suspects
from opfd.studies.outcome import TOO_MESHED, Job

OUTPUT_WANDER = 0.3  # the deviation of a measured output after AGEING_S, as a share of the device's rating


class Known(NamedTuple):
    """What the earlier posts have shown about a network's meters and its model."""

    meters: Meters
    history: History
    suspects: Suspects

    @classmethod
    def none(cls) -> "Known":
        return _NOTHING


_NOTHING = Known(Meters.none(), History.none(), Suspects.none())


class Observed(NamedTuple):
    """A case as its meters show it."""

    case: Case
    outputs: Complexes | None  # the devices' present kVA; None if no study needs them
    estimate: Estimate | None  # None if nothing is uncertain
    known: Known  # for the next post
    in_use: Meters  # those that the case's corrections come from
    judged: tuple[Judged, ...] = ()  # the readings that the case was compared with

    def after_switching(self, case: Case) -> "Observed":
        """Return what the meters show of the observed case after operations that have not been made yet.

        An estimated error of the model stays with its zone. A correction stays only if it tightens a limit.
        """
        errors = self.estimate and self.estimate.present.in_periods
        if not case.grid.switching or not (len(self.in_use.point) or (errors and errors.are_estimated)):
            return self._replace(case=case)
        corrections = case.grid.corrections
        if corrections is not None:
            corrections = corrections.copy()
            corrections[self.in_use.points] = self.in_use.after_switching(self.case.meter_points).correction
        changes = [
            Change(
                corrections=None if one.grid.corrections is None else corrections,
                calibration=errors.calibration(one) if errors else None,
            )
            for one in case.periods
        ]
        return self._replace(case=case.changed_by_period(changes))


def snapshot_post(grid: Grid) -> Post:
    """Return the meters of a grid that is solved once, as if they were its first post."""
    readings = Readings.none() if grid.readings is None else grid.readings
    return Post(readings, grid.devices, Setpoints.none(len(grid.devices.ids)), When(0.0, MAX_AGE_S, False), False)


def observe(case: Case, known: Known, post: Post, job: Job, memory: Memory | None) -> Observed:
    """Apply a post's meters to a case. `memory` only saves time. Raises InputError."""
    options, readings, when = job.options, post.readings, post.when
    is_state, has_history = options.goal == "state", len(readings.row) + len(known.history.row) > 0
    is_uncertain = bool(options.load_std_percent) or any(
        one.profiles and one.profiles.is_uncertain for one in case.grid.periods
    )
    if not (has_history or len(known.meters.point) or is_uncertain or is_state or options.drift_percent):
        return Observed(case, None, None, known, known.meters)

    if case.grid.devices.behaviours:
        case = case.changed_by_period([_with_measured(one.grid, readings) for one in case.periods])
    case = case.as_operated() if is_state else case
    outputs = outputs_at(post.devices, readings, post.setpoints, when.time, is_state)
    is_rewired = post.switched or bool(post.revision and post.revision.has_moved_tap)
    history, is_of_device = known.history.still_valid(when, is_rewired), readings.table == DEVICES
    history = history.with_posted(readings.where(~is_of_device), when.time)
    is_uncertain |= bool(history.readings(when.time).is_of_customer.any() or (readings.std[is_of_device] > 0).any())
    meters = (
        known.meters.after_switching(case.meter_points) if post.switched and len(known.meters.point) else known.meters
    )
    if not is_uncertain:
        case, meters, in_use, of_grid = correct(case, meters, post, outputs, memory)
        known, judged = _NOTHING._replace(meters=meters), (of_grid, outputs.judged)
        if not options.drift_percent:
            return Observed(case, outputs.power, None, known, in_use, judged)
        nothing = Evidence(outputs.power, 0 * outputs.power, _NOTHING.history, _NOTHING.suspects, when, None, [])
        estimate = _estimate(case, nothing, job, memory)
        return Observed(estimate.case, outputs.power, estimate, known, in_use, judged)

    suspects = Suspects(*(column[~when.has_lapsed(known.suspects.time)] for column in known.suspects))
    output_std = _output_deviations(post, outputs) * (len(history.row) > 0 or is_state)
    evidence = Evidence(outputs.power, output_std, history, suspects, when, post.revision, outputs.warnings)
    estimate = _estimate(case, evidence, job, memory)
    case, in_use, of_grid = estimate.case, _NOTHING.meters, estimate.present.judged
    if len(meters.point) or estimate.present.has_remainder:
        case, _, in_use, of_grid = correct_remainder(case, meters, estimate.present.remainder(), of_grid, when)
    known = Known(in_use, estimate.present.history, estimate.present.suspects)
    return Observed(case, estimate.outputs, estimate, known, in_use, (of_grid, outputs.judged))


def _with_measured(grid: Grid, readings: Readings) -> Change:
    """Return the change that tells a grid which of its devices' outputs are measured."""
    is_measured = np.isfinite(measured_outputs(readings, len(grid.devices.ids))).T
    return Change(devices=replace(grid.devices, is_measured=is_measured))


def _estimate(case: Case, evidence: Evidence, job: Job, memory: Memory | None) -> Estimate:
    try:
        return Estimate(case, evidence, job, memory)
    except TooMeshedError:
        raise InputError(413, TOO_MESHED) from None


def _output_deviations(post: Post, outputs: Outputs) -> Complexes:
    """Return the deviation of each device's P and Q: that of its meter, with its age, or else of the assumed output."""
    readings, count = post.readings, len(outputs.power)
    std, age_s = (measured_outputs(readings._replace(value=column), count) for column in (readings.std, readings.age_s))
    rating = np.where(post.devices.s_max < np.inf, post.devices.s_max, abs(outputs.power))
    p, q = np.hypot(np.nan_to_num(std), OUTPUT_WANDER * rating * np.sqrt(np.nan_to_num(age_s) / AGEING_S))
    deviations: Complexes = np.hypot(p, outputs.doubt.real) + 1j * np.hypot(q, outputs.doubt.imag)
    return deviations * post.devices.in_service
