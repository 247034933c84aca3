"""Decides whether to believe a meter whose normalised residual is too large.

Leaving out a good meter is not harmless: what it shows may be a real violation. So such a meter is believed if

- it shows a value beyond a limit, or did so at an earlier post and has stood out ever since
- it is the meter of a load, and the other meters side with it against the load's profile
- what one of its phases has too much, the others have too little, as when customers are on another phase.

A flow must also be possible, must not be explained by a reversed sign, and must not be contradicted by other meters.
"""

import numpy as np

from opfd.arrays import Flags, Indices
from opfd.grid.case import Case
from opfd.grid.quantities import BUSES, LOADS, SOURCES
from opfd.grid.readings import ACTIVE_POWER, WHOLE, Readings
from opfd.solver.problem import HIGH, LOW
from opfd.studies.corrections.belief import POSSIBLE_CURRENTS
from opfd.studies.estimation.fits import CLEARLY_BETTER, NOTABLE, Fits, Scored

# No other meter contradicts one whose value they leave with more than this share of its prior variance.
UNCHECKED_SHARE = 0.25


def is_reversed(readings: Readings, found: Scored) -> Flags:
    """Mark the powers that would agree with the priors and the other meters if they had the other sign."""
    is_opposite: Flags = abs(2 * readings.value - found.scores * found.doubt) < NOTABLE * found.doubt
    return is_opposite & readings.is_power


def believed_among(at: Indices, fits: Fits, readings: Readings, found: Scored, trusted: Flags) -> Indices:
    """Return the meters to believe, of those `at`, which begin with the worst. `trusted` marks those of the last post.

    The other phases of a meter may be among them.
    """
    case, sensors, own = fits.instant.case, fits.sensors, readings.where(at)
    is_voltage, is_load = own.table == BUSES, own.table == LOADS
    is_flow, believed = ~is_voltage & ~is_load & ~is_reversed(readings, found)[at], [at[:0]]
    if is_voltage.any():
        band, level = case.meter_points.metering.band[own.row[is_voltage]], (own.value / sensors.unit[at])[is_voltage]
        believed.append(at[is_voltage][trusted[at[is_voltage]] | (level < band[:, LOW]) | (level > band[:, HIGH])])
    if is_load.any():
        believed.append(at[is_load][_is_supported(at[is_load], fits, found)])
    if is_flow.any():
        is_flow &= (found.doubt**2 - found.std**2 > UNCHECKED_SHARE * fits.prior_variances)[at]
        is_flow &= abs(own.value) < POSSIBLE_CURRENTS[HIGH] * sensors.limit[at]
        believed.append(
            at[is_flow & (trusted[at] | (abs(own.value) > sensors.limit[at]) | _shows_source_beyond(case, own))]
        )
    if is_flow[0]:
        believed.append(_swapped_phases(at[0], readings, found))
    return np.unique(np.concatenate(believed))


def _shows_source_beyond(case: Case, readings: Readings) -> Flags:
    """Mark the total powers of sources that are beyond a limit, but not so far that they cannot be true."""
    is_beyond, sources = np.zeros(len(readings.row), np.bool_), case.grid.sources
    for at in ((readings.table == SOURCES) & (readings.phase == WHOLE)).nonzero()[0].tolist():
        low, high = (sources.p_range if readings.measures[at] == ACTIVE_POWER else sources.q_range)[readings.row[at]]
        bound = min(max(readings.value[at], low), high)
        is_beyond[at] = 0 < abs(readings.value[at] - bound) < POSSIBLE_CURRENTS[HIGH] * max(abs(bound), case.base_kva)
    return is_beyond


def _is_supported(at: Indices, fits: Fits, found: Scored) -> Flags:
    """Tell for some meters of loads whether a wrong profile explains the readings clearly better than a wrong meter."""
    own, fit = fits.sensors.input[at], found.fit
    learnt = fit.priors.std[own] ** 2 - fit.input_variances(own_error=True)[own]
    is_supported: Flags = fit.own_errors()[own] ** 2 / learnt > found.scores[at] ** 2 + CLEARLY_BETTER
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
