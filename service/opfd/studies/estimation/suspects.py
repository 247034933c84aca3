"""Finds the zones whose voltage meters agree with each other and not with the model.

The two errors of such a zone become unknowns of the estimate. See `zones.py`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.quantities import BUSES, NONE
from opfd.grid.readings import Readings
from opfd.schemas.result import Notice
from opfd.solver.estimation.fit import Fit
from opfd.studies.estimation.fits import CLEARLY_BETTER, NOTABLE, Fits, Scored
from opfd.studies.estimation.periods import Errors
from opfd.studies.estimation.zones import PRIOR_STD, Zones

MODEL_IS_WRONG = 4.0  # the score above which a zone's errors become unknowns
# An exact score takes a solve, so only a few zones are tested in a round, together with those that feed them. A zone
# qualifies if its meters' common offset, taken as independent, has this score, or if one of them has a NOTABLE one.
ROUGH_SCORE, MOST_TESTED = 1.5, 3
# A zone is also suspected if the moving averages of its meters' residuals have this score. Noise alone gives them a
# deviation of 0.28. Each zone costs two solves in every fit, so only a few are suspected for this reason.
LASTING_SCORE, MOST_LASTING = 1.0, 8
MOST_ERRORS = np.array([0.08, 0.6])  # a meter that calls for a larger offset in pu, or share of impedance, is faulty


class Suspects(NamedTuple):
    """The zones whose model the meters have shown to be wrong. The field names are part of the stored record."""

    bus: Floats  # the busbar of each
    time: Floats  # when the meters last showed it, in seconds since 1970

    @classmethod
    def none(cls) -> "Suspects":
        return cls(np.zeros(0), np.zeros(0))


class ModelErrors:
    """The errors of the model that the fits of one post have as unknowns."""

    def __init__(self, fits: Fits, readings: Readings, before: Suspects, lasting: Floats) -> None:
        """Begin with the zones that the last posts have shown to be wrong, at once or by their `lasting` residuals."""
        self._instant, self._readings, sensors = fits.instant, readings, fits.sensors
        self._quantity, self._is_voltage = sensors.quantity, readings.table == BUSES
        self._unit = np.where(self._is_voltage, sensors.unit, 1.0) * ((sensors.quantity != NONE) & ~readings.is_power)
        self._times: dict[int, float] = {}
        if len(before.bus):
            known = zip(self._zones.of_bus[before.bus.astype(np.int64)].tolist(), before.time.tolist(), strict=True)
            self._times = {zone: time for zone, time in known if self._zones.path(zone)}
        self._lasting = self._with_lasting_error(lasting)
        self.zones = list(dict.fromkeys([*self._times, *self._lasting]))

    @cached_property
    def _zones(self) -> Zones:
        return Zones(self._instant.case, self._instant.phasors.bus)

    def _with_lasting_error(self, lasting: Floats) -> list[int]:
        """Return the zones whose voltage meters keep leaning one way, by too little to show in any one post."""
        if not (lasting := lasting[self._is_voltage]).any():
            return []
        zone = self._zones.of_bus[self._readings.row[self._is_voltage]]
        size = abs(np.bincount(zone, lasting)) / np.sqrt(np.bincount(zone).clip(min=1))
        found = [one for one in np.argsort(-size)[:MOST_LASTING].tolist() if size[one] > LASTING_SCORE]
        return [
            one for one in found if self._zones.path(one) and (one in self._times or len(self._times) < MOST_LASTING)
        ]

    def add_zones_of_lone(self, believed: Indices, is_open: Flags) -> Indices:
        """Add the zone of each believed voltage that no meter at another bus can check, and return those readings."""
        bus = self._readings.row
        at: Indices = believed[self._is_voltage[believed]]
        if not len(at):
            return at
        others = np.unique(self._zones.of_bus[bus[is_open & self._is_voltage & ~np.isin(bus, bus[at])]])
        checked = [one for zone in others.tolist() for one in self._zones.path(zone)]
        lone: Indices = at[~np.isin(self._zones.of_bus[bus[at]], checked + self.zones)]
        self.zones += np.unique(self._zones.of_bus[bus[lone]]).tolist()
        return lone

    def possible(self, fit: Fit, rejected: Flags) -> tuple[list[Errors], Flags]:
        """Return the errors of the model that would explain a rejected voltage meter, and mark those meters.

        Nothing tells a faulty meter from a wrong model if the error is plausible and no meter in use rules it out.
        That is so with a wrong tap and a zone's only meter, or with wrong cables and the only meter far along them.
        """
        found, is_heeded = list[Errors](), np.zeros(len(rejected), np.bool_)
        if not len(at := (rejected & self._is_voltage).nonzero()[0]):
            return found, is_heeded
        zone, values = self._zones.of_bus[self._readings.row[at]], self._instant.values(fit)
        for one in sorted(set(zone.tolist()).difference(self.zones)):
            own, effects = at[zone == one], self._zones.effects([one], values, self._quantity) * self._unit
            seen, weighted = fit.residuals_from(effects), effects * fit.meters.weight
            size = (fit.residual[own] / seen[:, own]).T  # (meters, 2) in deviations
            cost = size**2 * (weighted * seen).sum(axis=1) - 2 * size * (weighted @ fit.residual)
            explains = (abs(size * PRIOR_STD) < MOST_ERRORS) & (cost < NOTABLE**2)
            is_heeded[own], size = explains.any(axis=1), np.where(explains, size, 0.0)
            extremes = np.concatenate((np.diag(size.min(axis=0)), np.diag(size.max(axis=0))))
            found += [Errors(self._zones, values, [one], errors) for errors in extremes if errors.any()]
        return found, is_heeded

    def bias(self, last: Fit | None) -> Floats:
        """Return what one deviation of each error adds to each reading, at the voltages of the last fit."""
        if last is None or not self.zones:
            return np.zeros((0, len(self._unit)))
        self._values = self._instant.values(last)
        bias: Floats = self._zones.effects(self.zones, self._values, self._quantity) * self._unit
        return bias

    def add_wrong_zone(self, found: Scored, is_open: Flags) -> bool:
        """Add a zone whose errors explain the open meters' residuals clearly better than any one faulty meter does."""
        voltages = (is_open & self._is_voltage).nonzero()[0]
        if len(voltages) < 2 or not (tested := self._worth_testing(found, voltages)):
            return False
        effects = self._zones.effects(tested, self._instant.values(found.fit), self._quantity) * self._unit
        squares = (found.fit.evidence_for(effects) ** 2).reshape(-1, 2).max(axis=1)
        # The phases of one bus share a meter, so together they count as one rival where other buses have meters too.
        bus = self._readings.row[voltages]
        by_bus = np.bincount(bus, found.scores[voltages] ** 2) * (bus.min() < bus.max())
        best, least = [], max(MODEL_IS_WRONG**2, max((found.scores[is_open] ** 2).max(), by_bus.max()) + CLEARLY_BETTER)
        for zone, square in zip(tested, squares.tolist(), strict=True):
            if square > least:
                best, least = [zone], square + CLEARLY_BETTER
        self.zones += best
        return bool(best)

    def _worth_testing(self, found: Scored, voltages: Indices) -> list[int]:
        """Return the zones that may be wrong, beginning with those that are furthest from a source."""
        zone, unit = self._zones.of_bus[self._readings.row[voltages]], self._unit[voltages]
        weight, scores = found.fit.meters.weight[voltages] * unit, abs(found.scores[voltages])
        pull = abs(np.bincount(zone, weight * found.fit.residual[voltages]))
        rough = pull / np.sqrt(np.bincount(zone, (weight * found.spread[voltages]) ** 2))
        # An offset's score is no higher than it would be if the estimates at a zone's meters were fully correlated.
        unexplained = (
            np.bincount(zone, weight * unit) - np.bincount(zone, weight * np.sqrt(found.variance[voltages])) ** 2
        )
        rough = np.where((pull > 0) & (pull**2 > NOTABLE**2 * unexplained), rough, 0.0)
        np.maximum.at(rough, zone, scores * (ROUGH_SCORE / NOTABLE))
        likely = [one for one in np.argsort(-rough)[:MOST_TESTED].tolist() if rough[one] > ROUGH_SCORE]
        tested = {one for zone in likely for one in self._zones.path(zone)}.difference(self.zones)
        return sorted(tested, key=lambda one: (-len(self._zones.path(one)), one))

    def estimated(self, fit: Fit) -> Errors | None:
        """Return the errors in the last fit, or None if it has none."""
        errors = fit.shared[fit.priors.groups :][: 2 * len(self.zones)]
        return Errors(self._zones, self._values, self.zones, errors) if self.zones else None

    def findings(self, fit: Fit, time: float) -> tuple[Suspects, list[Notice]]:
        """Return the zones that the next post is to begin with, and a warning for each that is clearly wrong now."""
        if not self.zones:
            return Suspects.none(), []
        times, warnings = dict(self._times), []
        for k, zone in enumerate(self.zones):
            own = slice(fit.priors.groups + 2 * k, fit.priors.groups + 2 * k + 2)
            errors, covariance = fit.shared[own], fit.system.covariance[own, own]
            square = errors @ np.linalg.pinv(covariance - covariance @ covariance, 1e-9) @ errors
            if zone in self._lasting or zone not in times or square > NOTABLE**2:
                times[zone] = time
            if square > MODEL_IS_WRONG**2:
                is_clear = errors**2 > CLEARLY_BETTER * covariance.diagonal()
                warnings.append(Notice(code="model_far_off", message=self._zones.described(zone, errors, is_clear)))
        return Suspects(self._zones.busbar[list(times)].astype(np.float64), np.array(list(times.values()))), warnings
