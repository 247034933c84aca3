"""Fits the meters, and decides whether a meter or the model is wrong where they disagree.

Each possible explanation has a score that is normally distributed if nothing is wrong. That of one faulty meter is its
normalised residual. The explanation with the highest score is acted on, and the fit is repeated until none stands out.

- A faulty meter is left out.
- A zone whose voltage meters agree on an error of the model gets that error as an unknown. See `zones.py`.
- A meter is believed, although it stands out, if leaving it out would hide a violation or if other meters support it.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.quantities import BUSES, LOADS, NONE, SOURCES, Correction
from opfd.grid.readings import ACTIVE_POWER, WHOLE, Readings
from opfd.schemas.result import Notice
from opfd.solver.estimation.fit import NOT_AN_INPUT, Fit, Meters, Priors, fit
from opfd.solver.estimation.system import pattern_of
from opfd.solver.problem import HIGH, LOW
from opfd.studies.corrections.belief import POSSIBLE_CURRENTS
from opfd.studies.estimation.instant import Instant
from opfd.studies.estimation.sensors import Sensors
from opfd.studies.estimation.zones import Suspects, Zones

GROSS = 5.0  # a meter whose normalised residual is above this is left out
NOTABLE = 3.0  # a score above this is evidence, although not enough to leave a meter out
MODEL_IS_WRONG = 4.0  # the score above which a zone's errors become unknowns
CLEARLY_BETTER = 4.0  # one explanation beats another if the square of its score is higher by this much
REVERSED_BONUS = 10.0  # what the square of a meter's score gains if a reversed sign would explain it
SCREENED_SCORE, SCREENED_ZONES = 1.5, 3  # only so many zones are tested in a round, if a rough score is above this
ONE_AT_A_TIME = 4  # after this many meters, each round leaves out as many again as all rounds before
MOST_ROUNDS = 60
TIME_SHARE = 0.5  # after this share of the time limit, one last round leaves out every meter that stands out
LEAST_REDUNDANCY = 1e-7  # the variance of a residual counts as at least this share of its meter's, because of rounding
# No other meter contradicts one whose value they leave with more than this share of its prior variance.
UNCHECKED_SHARE = 0.25


class Screening:
    """The search for the meters and the errors of the model that give a consistent fit."""

    def __init__(self, instant: Instant, priors: Priors, mean: Floats, sensors: Sensors, readings: Readings) -> None:
        """Prepare the fits. `mean` is that of each input."""
        self._instant, self._priors, self._sensors, self._readings = instant, priors, sensors, readings
        equations, none = instant.equations, np.zeros(len(readings.row))
        self._meters = Meters(sensors.probes, sensors.input, mean[sensors.input], none, none, np.zeros((0, len(none))))
        self._at = equations.linearised(equations.point.variables)
        self.slopes, of_limits = (
            self._at.read(probes, equations.forms)[1] for probes in (sensors.probes, instant.limited)
        )
        self._pattern = pattern_of(equations.count, [equations.pairs], self.slopes, equations.by_input, of_limits)
        if instant.is_padded:
            equations.point = equations.point._replace(variables=self._without_meters.variables)
            self._at = equations.linearised(equations.point.variables)
        self.suspects: list[int] = []  # the zones whose errors are unknowns

    @cached_property
    def _without_meters(self) -> Fit:
        return fit(
            self._instant.equations, self._pattern, self._priors, self._meters._replace(weight=0 * self._meters.mean)
        )

    @cached_property
    def prior_variances(self) -> Floats:
        """The variance of what each meter measures, by the priors alone."""
        return self._without_meters.meter_variances()

    @cached_property
    def zones(self) -> Zones:
        return Zones(self._instant.case, self._instant.phasors.bus)

    def expected(self) -> Floats:
        """Return what each meter would show if every input had its mean."""
        values, direct = self._at.read(self._sensors.probes, self._instant.equations.forms)[0], self._sensors.input
        return np.where(direct == NOT_AN_INPUT, values, self._meters.mean * self._at.drawn[direct])

    def run(
        self,
        value: Floats,
        std: Floats,
        usable: Flags,
        trusted: Flags,
        suspects: list[int],
        is_overdue: Callable[[], bool],
    ) -> Fit:
        """Fit the usable meters, and return the last fit. It sets `used`, `believed`, and `suspects`.

        The `trusted` meters were believed at the last post, and the `suspects` are the zones that were wrong then.
        """
        self._value, self._std, self._trusted = value, std, trusted
        self.used, self.believed, readmitted = usable.copy(), np.zeros(len(value), np.bool_), ~usable
        self._effects = np.zeros((0, len(self._instant.case.quantities.kind)))
        found = self._fit(None)
        if suspects:
            self.suspects = [zone for zone in suspects if self.zones.path(zone)]
            found = self._fit(self._fit(found))
        for _ in range(MOST_ROUNDS):
            spread = self._residual_spread(found)
            scores = found.residual / spread
            is_open, is_late = self.used & ~self.believed, is_overdue()
            if not is_late and (zone := self._wrong_zone(found, spread, is_open)) is not None:
                self.suspects = [*self.suspects, zone]
                found = self._fit(found)
            elif (is_gross := is_open & (abs(scores) > GROSS)).any():
                self._judge(found, spread, is_gross, is_late)
            elif (fits_now := ~self.used & ~self.believed & ~readmitted & (abs(scores) < GROSS)).any():
                self.used, readmitted = self.used | fits_now, readmitted | fits_now
            else:
                self.believed |= trusted & self.used & (abs(scores) > NOTABLE)
                return found
            found = self._fit(found)
            if is_late:
                break
        return found

    def effects_at(self, values: Floats) -> Floats:
        """Return what one deviation of each of the suspects' errors adds to quantities that have these values."""
        return self.zones.on_all_voltages(np.concatenate([self.zones.effects(zone, values) for zone in self.suspects]))

    def calibration(self, found: Fit) -> Correction | None:
        """Return the correction for the errors of the model in a fit, or None if it has none."""
        if not self.suspects:
            return None
        errors = found.shared[found.priors.groups :]
        return self.zones.calibration(self.suspects, self.effects_at(self._levels), errors, self._levels)

    def suspects_after(self, found: Fit, before: Suspects, time: float) -> tuple[Suspects, list[Notice]]:
        """Return the zones that the next post is to suspect, and a warning for each that is clearly wrong in a fit."""
        last = (
            dict(zip(self.zones.of_bus[before.bus.astype(np.int64)].tolist(), before.time, strict=True))
            if self.suspects
            else {}
        )
        warnings = []
        for k, zone in enumerate(self.suspects):
            own = slice(found.priors.groups + 2 * k, found.priors.groups + 2 * k + 2)
            errors, covariance = found.shared[own], found.system.covariance[own, own]
            if zone not in last or errors @ np.linalg.pinv(np.eye(2) - covariance, 1e-6) @ errors > NOTABLE**2:
                last[zone], is_clear = time, errors**2 > CLEARLY_BETTER * covariance.diagonal()
                warnings.append(Notice(code="model_far_off", message=self.zones.described(zone, errors, is_clear)))
        buses = self.zones.busbar[list(last)] if last else np.zeros(0)
        return Suspects(buses + 0.0, np.array(list(last.values()), np.float64)), warnings

    def _fit(self, last: Fit | None) -> Fit:
        """Fit the meters in use. The effects of the suspects' errors are taken at the voltages of the last fit."""
        if last and self.suspects:
            self._levels = self._values(last)
            self._effects = np.concatenate([self.zones.effects(zone, self._levels) for zone in self.suspects])
        weight = np.where(self.used, 1 / self._std**2, 0.0)
        meters = self._meters._replace(value=self._value, weight=weight, bias=self._at_meters(self._effects))
        return fit(self._instant.equations, self._pattern, self._priors, meters)

    def _values(self, found: Fit) -> Floats:
        """Return the values of all quantities in a fit, without any error of the model."""
        equations = self._instant.equations
        at = equations.linearised(found.variables, found.change)
        return at.read(self._instant.limited, equations.forms)[0][: self._effects.shape[1]]

    def _at_meters(self, effects: Floats) -> Floats:
        """Return what these effects on the quantities add to the readings. They leave powers as they are."""
        quantity, is_voltage = self._sensors.quantity, self._readings.table == BUSES
        is_power = self._readings.is_power
        scale = np.where((quantity == NONE) | is_power, 0.0, np.where(is_voltage, self._sensors.unit, 1.0))
        return np.ascontiguousarray(effects[:, quantity] * scale)

    def _residual_spread(self, found: Fit) -> Floats:
        """Return the standard deviation that each residual has if nothing is wrong."""
        own, of_estimate = self._std**2, found.meter_variances()
        return np.sqrt(np.where(self.used, np.maximum(own - of_estimate, LEAST_REDUNDANCY * own), own + of_estimate))

    def _wrong_zone(self, found: Fit, spread: Floats, is_open: Flags) -> int | None:
        """Return a zone with an error that explains the residuals clearly better than any one faulty meter does."""
        voltages = (is_open & (self._readings.table == BUSES)).nonzero()[0]
        if len(voltages) < 2:
            return None
        scores, pull, unit = found.residual / spread, found.meters.weight * found.residual, self._sensors.unit[voltages]
        bus = self._readings.row[voltages]
        zone = self.zones.of_bus[bus]
        size = np.sqrt(np.bincount(zone, (unit * (spread * found.meters.weight)[voltages]) ** 2))
        rough = np.nan_to_num(abs(np.bincount(zone, unit * pull[voltages])) / size)
        np.maximum.at(rough, zone, abs(scores[voltages]) * SCREENED_SCORE / NOTABLE)
        screened = [one for one in np.argsort(-rough)[:SCREENED_ZONES].tolist() if rough[one] > SCREENED_SCORE]
        paths = sorted((self.zones.path(one) for one in screened), key=len, reverse=True)
        tested = [one for one in dict.fromkeys(one for path in paths for one in path) if one not in self.suspects]
        if not tested:
            return None

        values = self._values(found)
        effects = self._at_meters(np.concatenate([self.zones.effects(one, values) for one in tested]))
        evidence = (found.evidence_for(effects) ** 2).reshape(-1, 2).max(axis=1)
        # The phases of one bus share a meter, so together they count as one rival where other buses have meters too.
        by_bus = np.bincount(bus, scores[voltages] ** 2) * (len(np.unique(bus)) > 1)
        best, least = None, max(MODEL_IS_WRONG**2, max((scores[is_open] ** 2).max(), by_bus.max()) + CLEARLY_BETTER)
        for one, square in sorted(
            zip(tested, evidence.tolist(), strict=True), key=lambda pair: -len(self.zones.path(pair[0]))
        ):
            if square > least:
                best, least = one, square + CLEARLY_BETTER
        return best

    def _judge(self, found: Fit, spread: Floats, is_gross: Flags, takes_all: bool) -> None:
        """Leave out or believe the worst of the meters that stand out."""
        scores, doubt = found.residual / spread, self._std**2 / spread  # of the difference from what the others say
        is_power = self._readings.is_power
        is_reversed = is_power & (abs(2 * self._value - scores * doubt) < NOTABLE * doubt)
        rank = np.where(is_gross, scores**2 + REVERSED_BONUS * is_reversed, 0.0)
        done = np.count_nonzero(~self.used | self.believed) - np.count_nonzero(~self._sensors.is_connected)
        count = len(rank) if takes_all else 1 if done < ONE_AT_A_TIME else done
        worst = np.argsort(-rank)[: min(count, np.count_nonzero(rank > (0.0 if takes_all else rank.max() / 4)))]

        table, believed = self._readings.table[worst], np.zeros(len(worst), np.bool_)
        is_voltage, is_load = table == BUSES, table == LOADS
        if is_voltage.any():
            believed |= is_voltage & (self._trusted[worst] | self._is_outside_band(worst))
        if is_load.any():
            believed |= is_load & self._is_supported(found, worst, scores[worst])
        if (is_flow := ~is_voltage & ~is_load & ~is_reversed[worst]).any():
            is_flow &= (doubt**2 - self._std**2 > UNCHECKED_SHARE * self.prior_variances)[worst]
            is_flow &= abs(self._value[worst]) < POSSIBLE_CURRENTS[HIGH] * self._sensors.limit[worst]
            has_reason = self._trusted[worst] | self._is_beyond_limit(worst)
            has_reason[0] |= is_flow[0] and self._only_phases_differ(found, worst[0], scores[worst[0]])
            believed |= is_flow & has_reason
        self.believed[worst[believed]], self.used[worst[~believed | is_voltage]] = True, False
        if (widened := worst[believed & is_load]).size:
            std, at = self._priors.std.copy(), self._sensors.input[widened]
            std[at] = np.hypot(std[at], self._value[widened] - self._meters.mean[widened])
            self._priors = self._priors._replace(std=std)

    def _is_outside_band(self, at: Indices) -> Flags:
        """Tell whether these readings, if they are of voltages, are outside the band of their bus."""
        readings = self._readings.where(at)
        band = self._instant.case.meter_points.metering.band[np.where(readings.table == BUSES, readings.row, 0)]
        level = self._value[at] / self._sensors.unit[at]
        is_outside: Flags = (level < band[:, LOW]) | (level > band[:, HIGH])
        return is_outside

    def _is_beyond_limit(self, at: Indices) -> Flags:
        """Tell whether these readings of flows show that a branch or a source is beyond its limit."""
        readings, value, sources = self._readings.where(at), self._value[at], self._instant.case.grid.sources
        is_beyond: Flags = abs(value) > self._sensors.limit[at]
        for k in ((readings.table == SOURCES) & (readings.phase == WHOLE)).nonzero()[0].tolist():
            low, high = (sources.p_range if readings.measures[k] == ACTIVE_POWER else sources.q_range)[readings.row[k]]
            bound = min(max(value[k], low), high)
            is_beyond[k] = (
                0 < abs(value[k] - bound) < POSSIBLE_CURRENTS[HIGH] * max(abs(bound), self._instant.case.base_kva)
            )
        return is_beyond

    def _is_supported(self, found: Fit, at: Indices, scores: Floats) -> Flags:
        """Tell whether the other meters side with these meters of loads against the loads' profiles."""
        own, priors = self._sensors.input[at], self._priors
        error = found.change[own] - (priors.loading[own] * found.shared[priors.group[own]] if priors.groups else 0.0)
        learnt = priors.std[own] ** 2 - found.input_variances(own_error=True)[own]
        is_supported: Flags = error**2 / learnt > scores**2 + CLEARLY_BETTER
        return is_supported

    def _only_phases_differ(self, found: Fit, at: int, score: float) -> bool:
        """Tell whether what this phase has too much, the meter's other phases have too little.

        That is how customers show who are on another phase than the model says.
        """
        readings = self._readings
        others = ((readings.field == readings.field[at]) & (readings.row == readings.row[at]) & self.used).nonzero()[0]
        if not len(others := others[others != at]):
            return False
        shapes = np.zeros((len(others) + 1, len(self.used)))
        shapes[:, at], shapes[np.arange(len(others)), others], shapes[-1, others] = 1.0, -1.0, -1 / len(others)
        if is_better := bool((found.evidence_for(shapes) ** 2).max() > score**2 + CLEARLY_BETTER):
            self.believed[others] = True
        return is_better
