"""Decides whether to believe a meter whose normalised residual is too large.

Leaving out a good meter is not harmless: what it shows may be a real violation. So such a meter is believed if

- it shows a value beyond a limit, or did so at an earlier post and has stood out ever since
- it is the meter of a load or a site, and the other meters side with it against the profile
- what one of its phases has too much, the others have too little, as when customers are on another phase.

A flow must also be possible, must not be explained by a reversed sign, and must not be contradicted by other meters.
"""

import numpy as np

from opfd.arrays import Flags, Indices
from opfd.grid.case import Case
from opfd.grid.quantities import BUSES, LOADS, SITES, SOURCES
from opfd.grid.readings import ACTIVE_POWER, WHOLE, Readings
from opfd.solver.estimation.fit import NOT_AN_INPUT
from opfd.solver.problem import HIGH, LOW
from opfd.studies.corrections.belief import POSSIBLE_CURRENTS
from opfd.studies.estimation.fits import CLEARLY_BETTER, NOTABLE, Fits, Scored

# Other meters of the grid contradict a flow if less than this share of its score's variance is due to the loads.
LEAST_SHARE_OF_PRIORS = 0.25
LEAST_OPEN_SHARE = 0.02  # so do smart meters, if they leave it less than this share of its prior variance


def is_reversed(readings: Readings, found: Scored) -> Flags:
    """Mark the powers that would agree with the priors and the other meters if they had the other sign."""
    is_opposite: Flags = abs(2 * readings.value - found.scores * found.doubt) < NOTABLE * found.doubt
    return is_opposite & readings.is_power


def has_reason(at: Indices, fits: Fits, readings: Readings, found: Scored, trusted: Flags) -> Flags:
    """Tell for some meters whether their own values or support speak for them. `trusted` marks those last believed."""
    case, sensors, own = fits.instant.case, fits.sensors, readings.where(at)
    is_beyond = (abs(own.value) > sensors.limit[at]) | _shows_source_beyond(case, own)
    reason: Flags = (trusted[at] | is_beyond) & _is_possible(at, fits, readings, found)
    if (is_voltage := own.table == BUSES).any():
        band, level = case.meter_points.metering.band[own.row[is_voltage]], (own.value / sensors.unit[at])[is_voltage]
        reason[is_voltage] |= (level < band[:, LOW]) | (level > band[:, HIGH])
    if (is_load := own.is_of_customer).any():
        reason[is_load] = _is_supported(at[is_load], fits, found)
    return reason


def believed_with(at: int, is_backed: bool, fits: Fits, readings: Readings, found: Scored) -> Indices:
    """Return the worst meter if it is to be believed, with its other phases if they are too, and otherwise none."""
    alone = np.array([at])
    if readings.table[at] in (BUSES, LOADS, SITES):
        return alone[: int(is_backed)]
    of_others = found.doubt[at] ** 2 - found.std[at] ** 2
    if not _is_possible(alone, fits, readings, found)[0] or found.fit.share_of_priors(at) < LEAST_SHARE_OF_PRIORS:
        return alone[:0]
    if of_others < LEAST_OPEN_SHARE * fits.prior_variances[at]:
        return alone[:0]
    return np.union1d(alone[: int(is_backed)], _swapped_phases(at, readings, found))


def _is_possible(at: Indices, fits: Fits, readings: Readings, found: Scored) -> Flags:
    """Tell whether these readings are not too large to be true, and are not explained by a reversed sign."""
    is_possible: Flags = abs(readings.value[at]) < POSSIBLE_CURRENTS[HIGH] * fits.sensors.limit[at]
    return is_possible & ~is_reversed(readings, found)[at]


def _shows_source_beyond(case: Case, readings: Readings) -> Flags:
    """Mark the total powers of sources that are beyond a limit, but not so far that they cannot be true."""
    is_beyond, sources = np.zeros(len(readings.row), np.bool_), case.grid.sources
    for at in ((readings.table == SOURCES) & (readings.phase == WHOLE)).nonzero()[0].tolist():
        low, high = (sources.p_range if readings.measures[at] == ACTIVE_POWER else sources.q_range)[readings.row[at]]
        bound = min(max(readings.value[at], low), high)
        is_beyond[at] = 0 < abs(readings.value[at] - bound) < POSSIBLE_CURRENTS[HIGH] * max(abs(bound), case.base_kva)
    return is_beyond


def _is_supported(at: Indices, fits: Fits, found: Scored) -> Flags:
    """Tell for some loads' or sites' meters whether a wrong profile is clearly more likely than a wrong meter."""
    own, fit = fits.sensors.likely_input[at], found.fit
    learnt = fit.priors.std[own] ** 2 - fit.input_variances(own_error=True)[own]
    is_supported: Flags = fit.own_errors()[own] ** 2 / learnt > found.scores[at] ** 2 + CLEARLY_BETTER
    is_supported &= own != NOT_AN_INPUT
    return is_supported


def _swapped_phases(at: int, readings: Readings, found: Scored) -> Indices:
    """Return all phases of one meter if moving power between them explains it clearly better than a fault of one."""
    is_same = (readings.field == readings.field[at]) & (readings.row == readings.row[at]) & (readings.phase != WHOLE)
    phases: Indices = (is_same & (found.fit.meters.weight > 0)).nonzero()[0]
    if len(others := phases[phases != at]) in (0, len(phases)):
        return phases[:0]
    shapes = np.zeros((len(others) + 1, len(is_same)))
    shapes[:, at], shapes[np.arange(len(others)), others], shapes[-1, others] = 1.0, -1.0, -1 / len(others)
    return (
        phases if (found.fit.evidence_for(shapes) ** 2).max() > found.scores[at] ** 2 + CLEARLY_BETTER else phases[:0]
    )
