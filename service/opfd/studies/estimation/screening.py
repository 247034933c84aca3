"""Fits the meters, and decides whether a meter or the model is wrong where they disagree.

Each possible explanation has a score that is normally distributed if nothing is wrong. That of one faulty meter is its
normalised residual. The explanation with the highest score is acted on, and the fit is repeated until none stands out.

- A zone whose voltage meters agree on an error of the model gets that error as an unknown. See `suspects.py`.
- A meter that stands out is left out, unless there is a reason to believe it. See `credence.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.quantities import BUSES
from opfd.grid.readings import Readings
from opfd.solver.estimation.fit import Fit
from opfd.studies.estimation.credence import believed_with, has_reason, is_reversed
from opfd.studies.estimation.fits import NOTABLE, Fits, Scored
from opfd.studies.estimation.suspects import ModelErrors

GROSS = 5.0  # a meter stands out if its normalised residual is above this
REVERSED_BONUS = 10.0  # what the square of a meter's score gains if a reversed sign would explain it
# A faulty meter raises its neighbours' scores too, so the first few are left out one at a time. After that, each round
# takes as many again as all rounds before, and those that fit in the end are taken back.
ONE_AT_A_TIME = 4
MOST_ROUNDS = 60


class Screened(NamedTuple):
    """A consistent fit, and what has become of each meter."""

    fit: Fit
    std: Floats  # that each meter has in the fit
    used: Flags
    believed: Flags  # although it stands out; such a voltage is not used, and corrects the limits instead


class Given(NamedTuple):
    """The readings to fit, with each `std` in the reading's own unit."""

    readings: Readings
    usable: Flags
    trusted: Flags  # those that were last believed
    shared: Floats  # (0 or 1, readings) one deviation of an error that they have in common


def screen(fits: Fits, errors: ModelErrors, given: Given, is_overdue: Callable[[], bool]) -> Screened:
    """Fit the usable readings.

    Once the time `is_overdue`, one last round deals with every meter that stands out.
    """
    readings, usable, trusted, shared = given
    used, believed, may_return = usable.copy(), np.zeros(len(usable), np.bool_), usable.copy()

    def fitted(last: Scored | None) -> Scored:
        return fits.scored(readings.value, readings.std, used, np.concatenate((errors.bias(last and last.fit), shared)))

    found = fitted(fitted(fitted(None))) if errors.zones else fitted(None)
    for _ in range(MOST_ROUNDS):
        is_open, is_late, size = used & ~believed, is_overdue(), abs(found.scores)
        if not is_late and errors.add_wrong_zone(found, is_open):
            found = fitted(found)  # the effects of its errors depend on the voltages, which this improves
        elif (is_gross := is_open & (size > GROSS)).any():
            done = int(np.count_nonzero(usable & ~is_open))
            worst = _worst(readings, found, is_gross, done, is_late)
            is_backed = has_reason(worst, fits, readings, found, trusted)
            kept = believed_with(worst[0], is_backed[0], fits, readings, found)
            # The worst meter may be what backs another, so that one waits for a later round.
            used[worst[0]], used[worst[~is_backed]], believed[kept] = False, False, True
            used[kept] = readings.table[kept] != BUSES
            lone = errors.add_zones_of_lone(kept, is_open)
            used[lone], believed[lone] = True, False
            _widen_priors(fits, readings, kept[readings.is_of_customer[kept]])
        elif (fits_now := may_return & ~used & ~believed & (size < GROSS)).any():
            used, may_return = used | fits_now, may_return & ~fits_now
        else:
            return Screened(found.fit, found.std, used, believed | (trusted & used & (size > NOTABLE)))
        found = fitted(found)
        if is_late:
            break
    return Screened(found.fit, found.std, used, believed)


def _worst(readings: Readings, found: Scored, is_gross: Flags, done: int, takes_all: bool) -> Indices:
    """Return the meters to deal with in this round, worst first."""
    rank: Floats = np.where(is_gross, found.scores**2 + REVERSED_BONUS * is_reversed(readings, found), 0.0)
    count = min(1 if done < ONE_AT_A_TIME else done, int(np.count_nonzero(rank > rank.max() / 4)))
    return np.argsort(-rank)[: np.count_nonzero(is_gross) if takes_all else count]


def _widen_priors(fits: Fits, readings: Readings, believed: Indices) -> None:
    """Widen the priors of the loads whose meters are believed, so that those no longer pull on their groups."""
    if len(believed):
        std, at = fits.priors.std.copy(), fits.sensors.likely_input[believed]
        std[at] = np.hypot(std[at], (readings.value - fits.expected())[believed])
        fits.priors = fits.priors._replace(std=std)
