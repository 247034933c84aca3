"""Decides how fast the corrections follow the errors between the meters and the model.

A meter's first error is its correction. After that the correction moves by a share of the difference, its gain. The
gain falls when the difference changes sign, as it does with noise and when the loop overshoots, and rises while the
sign stays, as it does when the error drifts.
"""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.metering import MeterPoints
from opfd.grid.model import Grid
from opfd.grid.readings import REJECTED, UNUSED, USED
from opfd.grid.storage import durations_s
from opfd.schemas.result import Notice
from opfd.studies.corrections.belief import judge, meter_name, most_error
from opfd.wording import some_of

LEAST_GAIN, MOST_GAIN = 0.1, 0.8  # the range of the gain
GAIN_FALLS, GAIN_RISES = 0.5, 1.4  # the factors on the gain when the difference changes sign, and when it does not
URGENT_GAIN = 0.5  # the least gain for a change towards a limit that is too large to be noise
NOISE_SHARE = 0.2
"""The largest change that may be noise, as a share of `most_error`: 0.01 pu, or 6% of a rating. A meter counts as stuck
if it has not changed at all while the model's value moved by more than this."""


class When(NamedTuple):
    """The time of a measurement post, and how long a correction stays valid."""

    time: float  # of the post, in seconds
    max_age_s: float
    repeated: bool  # whether the post has the same timestamp as the one before

    def has_lapsed(self, time: Floats) -> Flags:
        return time < self.time - self.max_age_s

    def lasting_shares(self, grid: Grid) -> list[float]:
        """Return how much of what the meters show now still applies in each period of a grid.

        That is all of it in a period that begins within `max_age_s`. After that it fades with the same time constant.
        """
        lengths = durations_s(grid) if grid.horizon else np.zeros(1)
        shares: list[float] = np.exp(-((lengths.cumsum() - lengths) / self.max_age_s - 1).clip(min=0)).tolist()
        return shares


class Meters(NamedTuple):
    """The state of each meter, with a row for each point that has been metered, in the order of the points.

    The names of the fields are part of the stored record.
    """

    point: Floats
    measured: Floats  # at the last comparison
    modelled: Floats
    time: Floats  # of that comparison
    correction: Floats  # NaN for none
    gain: Floats  # of the last step, with that step's sign
    unchanged_from: Floats  # what the model said when the meter last changed; inf once the meter is stuck

    @classmethod
    def none(cls) -> "Meters":
        return cls(*np.empty((len(cls._fields), 0)))

    @property
    def points(self) -> Indices:
        return self.point.astype(np.int64)

    def where(self, rows: Flags | Indices) -> "Meters":
        return Meters(*(column[rows] for column in self))

    def in_use(self, points: MeterPoints, when: When) -> "Meters":
        """Return the rows that have a correction which has not expired, at a point that the model has a value for."""
        return self.where(np.isfinite(self.correction) & ~when.has_lapsed(self.time) & points.is_modelled[self.points])

    def after_switching(self, points: MeterPoints) -> "Meters":
        """Keep only the corrections that tighten a limit, because the errors belong to another topology."""
        stays = _is_worse(points, self.points, self.modelled + self.correction, self.modelled)
        return self._replace(correction=np.where(stays, self.correction, np.nan), gain=np.full(len(stays), np.nan))


class Comparison(NamedTuple):
    """The measured values of one post, and the model's values at the same points."""

    measured: Floats  # by point; NaN where the post has none
    modelled: Floats
    certain: bool  # whether the model was computed at the devices' true outputs
    when: When


def compared(known: Meters, points: MeterPoints, new: Comparison) -> tuple[Meters, Indices, list[Notice]]:
    """Update the corrections with a post, and return them with the status of the reading at each point.

    A meter that is not believed keeps its correction until that expires.
    """
    measured, earlier, last = new.measured, np.full(points.count, np.nan), known.in_use(points, new.when)
    if not new.certain:
        is_worse = _is_worse(points, np.arange(points.count), measured, new.modelled)
        measured = np.where(is_worse, measured, np.nan)
    earlier[last.points] = last.measured - last.modelled
    believed, warnings = judge(points, measured, new.modelled, earlier)
    at = (believed & points.is_modelled).nonzero()[0]
    status = np.where(np.isfinite(measured) & ~believed, REJECTED, UNUSED)
    status[at] = USED

    meters = _including(known, at)
    rows = meters.points.searchsorted(at)
    if new.when.repeated:  # a repeated reading is no new evidence
        counted = (meters.measured[rows] == new.measured[at]) & np.isclose(meters.modelled[rows], new.modelled[at])
        at, rows = at[~counted], rows[~counted]
    for column, values in zip(meters, _stepped(meters.where(rows), points, at, new), strict=True):
        column[rows] = values
    is_stuck = np.isinf(meters.unchanged_from) & (meters.measured == new.measured[meters.points])
    status[meters.points[is_stuck]] = REJECTED
    return meters, status, warnings + _stuck(points, meters.points[is_stuck])


def _is_worse(points: MeterPoints, at: Indices, measured: Floats, modelled: Floats) -> Flags:
    """Tell whether the real grid is nearer than the model to the limit that the model is nearest to."""
    worse: Flags = (measured - modelled) * (modelled - points.centre[at]) > 0
    return worse


def _including(known: Meters, at: Indices) -> Meters:
    """Return a copy of the table with a blank row for each of these points that it does not have yet."""
    every = np.union1d(known.points, at)
    columns = np.full((len(known), len(every)), np.nan)
    columns[:, every.searchsorted(known.points)], columns[0] = known, every
    return Meters(*columns)


def _stepped(old: Meters, points: MeterPoints, at: Indices, new: Comparison) -> Meters:
    """Move the corrections of these points towards their new errors."""
    measured, modelled, most_noise = new.measured[at], new.modelled[at], NOISE_SHARE * most_error(points)[at]
    difference = measured - modelled - old.correction
    gain = np.clip(abs(old.gain) * np.where(difference * old.gain > 0, GAIN_RISES, GAIN_FALLS), LEAST_GAIN, MOST_GAIN)
    is_urgent = (abs(difference) > most_noise) & _is_worse(points, at, measured, modelled + old.correction)
    gain = np.where(is_urgent, np.maximum(gain, URGENT_GAIN), gain)
    is_first = ~np.isfinite(difference * gain) | new.when.has_lapsed(old.time)
    correction = np.where(is_first, measured - modelled, old.correction + gain * difference)
    correction = _at_least_to_the_limit(correction, points.bounds[at], measured, modelled, gain, most_noise)
    gain = np.where(is_first, np.copysign(1.0, correction), np.copysign(gain, difference))

    unchanged_from = np.where(measured == old.measured, old.unchanged_from, modelled)
    is_stuck = abs(modelled - unchanged_from) > most_noise
    correction[is_stuck], unchanged_from[is_stuck] = np.nan, np.inf
    return Meters(old.point, measured, modelled, np.full(len(at), new.when.time), correction, gain, unchanged_from)


def _at_least_to_the_limit(
    correction: Floats, bounds: Floats, measured: Floats, modelled: Floats, gain: Floats, most_noise: Floats
) -> Floats:
    """Keep smoothing from hiding that a meter is beyond its limit, so that the solve relieves that or reports it.

    The returned correction puts the corrected value beyond the limit by at least the gain's share of the measured
    excess, or by the whole excess if that is too large to be noise.
    """
    excess = measured - measured.clip(*bounds.T)
    needed = measured - modelled - np.where(abs(excess) > most_noise, 0.0, (1 - gain) * excess)
    return np.where((needed - correction) * excess > 0, needed, correction)


def _stuck(points: MeterPoints, at: Indices) -> list[Notice]:
    """Return a warning that names the meters at these points as stuck, if there are any."""
    if not len(at):
        return []
    named = some_of([meter_name(points, one) for one in at.tolist()])
    message = (
        "These meters seem to be stuck, because their readings stayed the same while the model's values moved. "
        f"They are not used until they change: {named}."
    )
    return [Notice(code="meter_stuck", message=message)]
