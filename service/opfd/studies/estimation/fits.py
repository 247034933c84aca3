"""Fits one set of readings again and again, with different meters left out, and scores the residuals."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.solver.estimation.fit import NOT_AN_INPUT, Fit, Meters, Point, Priors, fit
from opfd.solver.estimation.system import pattern_of
from opfd.solver.sparse_rows import owners
from opfd.studies.estimation.instant import Instant
from opfd.studies.estimation.magnitudes import doubts_of_currents
from opfd.studies.estimation.sensors import Sensors

# A score is normally distributed if nothing is wrong. One above NOTABLE is evidence, although not enough to act on.
NOTABLE = 3.0
CLEARLY_BETTER = 4.0  # one explanation beats another if the square of its score is higher by this much
LEAST_REDUNDANCY = 1e-7  # the variance of a residual counts as at least this share of its meter's, because of rounding


class Scored(NamedTuple):
    """A fit, and how well each meter agrees with it."""

    fit: Fit
    std: Floats  # of each meter
    variance: Floats  # of the estimate of what each measures
    spread: Floats  # the deviation that each residual has if nothing is wrong
    scores: Floats  # the normalised residuals

    @property
    def doubt(self) -> Floats:
        """The deviation of the difference between a meter in use and what the priors and all other meters say."""
        return self.std**2 / self.spread


class Fits:
    """The parts that all fits of one instant and one set of meters share."""

    def __init__(self, instant: Instant, priors: Priors, mean: Floats, sensors: Sensors) -> None:
        """Order the system. `mean` is that of each input."""
        self.instant, self.priors, self.sensors, equations = instant, priors, sensors, instant.equations
        none = np.zeros(len(sensors.input))
        self._meters = Meters(sensors.probes, sensors.input, mean[sensors.input], none, none, np.zeros((0, len(none))))
        self._start = Point.of(equations, equations.point.variables, 0 * mean)
        self._values, self._slopes = self._start.at.read(sensors.probes, equations.forms)
        self._pattern = pattern_of(
            equations.count, [equations.pairs], self._slopes, equations.by_input, equations.forms
        )
        if instant.is_padded:  # the power flow was solved on the true impedances
            self._start = Point.of(equations, self._without_meters.variables, 0 * mean)
            self._values = self._start.at.read(sensors.probes, equations.forms)[0]

    @cached_property
    def _without_meters(self) -> Fit:
        return fit(self.instant.equations, self._pattern, self.priors, self._meters, self._start)

    @cached_property
    def prior_variances(self) -> Floats:
        """The variance of what each meter measures, by the priors alone."""
        return self._without_meters.meter_variances()

    def expected(self) -> Floats:
        """Return what each meter would show if every input had its mean."""
        direct = self.sensors.input
        return np.where(direct == NOT_AN_INPUT, self._values, self._meters.mean * self._start.at.drawn[direct])

    def responses_to(self, change: Floats) -> Floats:
        """Return what this change of the inputs' means adds to what each meter would show."""
        if not change.any():
            return np.zeros(len(self._values))
        direct, of_grid = self.sensors.input, np.nan_to_num(self._without_meters.responses_to(change))
        return np.where(direct == NOT_AN_INPUT, of_grid, change[direct])

    def is_without_flow(self) -> Flags:
        """Mark the meters in an island that has no power flow."""
        is_unsolved = self.instant.equations.unsolved[self._slopes.node]
        return np.bincount(owners(self._slopes)[is_unsolved], minlength=len(self._values)) > 0

    def scored(self, value: Floats, std: Floats, used: Flags, bias: Floats) -> Scored:
        """Fit the `used` meters. `bias` is what one deviation of each error of the model adds to each reading."""
        equations, start, is_current = self.instant.equations, self._start, used & self.sensors.is_current

        def fitted(these: Flags) -> Fit:
            meters = self._meters._replace(value=value, weight=np.where(these, 1 / std**2, 0.0), bias=bias)
            return fit(equations, self._pattern, self.priors, meters, start)

        if is_current.any():  # a magnitude has no direction, so the other meters must find that first
            rough = fitted(used & ~is_current)
            std = np.hypot(std, doubts_of_currents(rough, equations.forms, is_current, value, std))
            start = Point.of(equations, rough.variables, rough.change)
        found = fitted(used)
        own, variance = std**2, found.meter_variances()
        spread = np.sqrt(np.where(used, np.maximum(own - variance, LEAST_REDUNDANCY * own), own + variance))
        return Scored(found, std, variance, spread, found.residual / spread)
