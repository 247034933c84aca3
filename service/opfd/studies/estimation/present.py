"""Fits the present period to its readings, and keeps account of what became of each."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.grid.case import Case
from opfd.grid.places import in_per_unit, places_of
from opfd.grid.quantities import BUSES, LOADS, SITES
from opfd.grid.readings import Judged, Readings
from opfd.schemas.problem import InputError
from opfd.schemas.result import Notice
from opfd.solver.answer import Memory
from opfd.solver.estimation.fit import NOT_AN_INPUT
from opfd.solver.problem import count_nodes
from opfd.studies.corrections.belief import MOST_VOLTAGE_ERROR
from opfd.studies.corrections.meters import When
from opfd.studies.corrections.study import NOISE_DEVIATIONS, Remainder, Revision
from opfd.studies.estimation.findings import Findings, warnings_of
from opfd.studies.estimation.fits import Fits
from opfd.studies.estimation.history import BELIEVED, LEFT_OUT, USED, History
from opfd.studies.estimation.inputs import Inputs, inputs_of, sites_of_inputs
from opfd.studies.estimation.instant import Instant
from opfd.studies.estimation.periods import Periods
from opfd.studies.estimation.screening import Given, screen
from opfd.studies.estimation.sensors import likely_inputs, sensors_of
from opfd.studies.estimation.suspects import ModelErrors, Suspects
from opfd.studies.outcome import Job

# An old reading's variance grows by the prior variance of what it measures in this time, as the loads wander.
AGEING_S = 900.0
STUCK_DEVIATIONS = 3.0  # a meter is stuck if it has not changed while the model moved by this many of its deviations
IMPOSSIBLE_FACTOR = 100.0  # a flow of this many times all loads and outputs together comes from a failed meter
# A load that has a meter but no deviation is taken at its meter. Its prior deviation is this many times its power,
# and an old reading of it ages as if its deviation were the second share.
UNKNOWN_LOAD, USUAL_SHARE = 10.0, 0.3
TIME_SHARE = 0.5  # the search for faulty meters may take this share of the time limit
MOST_GROUPS_TIMES_NODES = 2_000_000  # each group has a dense column in the system


class Evidence(NamedTuple):
    """What is known about the present, besides the case."""

    outputs: Complexes  # of the devices, in kVA
    output_std: Complexes
    history: History  # with this post's readings
    suspects: Suspects
    when: When
    revision: Revision | None
    warnings: list[Notice]  # about the outputs


class Present:
    """The fit of one post or snapshot."""

    history: History  # for the next post
    suspects: Suspects
    judged: Judged
    warnings: list[Notice]
    in_periods: Periods

    def __init__(self, case: Case, evidence: Evidence, job: Job, memory: Memory | None) -> None:
        """Fit the case's present period. Raises InputError."""
        self.inputs = inputs = inputs_of(case, job.options.load_std_percent, evidence.output_std)
        _refuse_many_groups(case, inputs)
        self._readings = readings = evidence.history.readings(evidence.when.time)
        most_kva = IMPOSSIBLE_FACTOR * _size_kva(inputs, evidence.outputs, readings)
        likely = likely_inputs(case.grid, inputs, readings)
        priors = inputs.priors._replace(std=_with_metered_loads(inputs, readings, likely, most_kva))
        self.is_uncertain = inputs._replace(priors=priors).is_uncertain

        operated = case if case.is_passive else case.as_operated()
        flow, places = operated.power_flow(evidence.outputs, memory), places_of(operated, readings)
        values, outputs = inputs.mean.copy(), flow.power[: len(evidence.outputs)].T
        values[inputs.devices] = np.nan_to_num(outputs).ravel() * case.base_kva
        if len(operated.problem.curves.unit):  # their outputs are caps
            flow = flow._replace(power=np.where(operated.balancing, flow.power, operated.fixed_at(evidence.outputs)[1]))
        of_branches = places.quantity[readings.table[places.reading] != BUSES]
        self._revised = inputs.revised_by(evidence.revision) * (not np.isnan(evidence.history.expected).all())
        may_change = self.is_uncertain | (inputs.mean * job.options.drift_percent != 0) | (self._revised != 0)
        if case.grid.sites:  # what an exact load draws at its voltage counts at its site's meter too
            may_change |= np.isin(sites_of_inputs(case.grid, inputs.profiles), readings.row[readings.table == SITES])
        self.instant = Instant(operated, flow, inputs.profiles, may_change, memory, of_branches, values)
        self._sensors = sensors_of(self.instant, inputs.profiles, readings, places, likely)
        self._fits = Fits(self.instant, priors, inputs.mean, self._sensors)
        self.errors = ModelErrors(self._fits, readings, evidence.suspects, evidence.history.lasting)
        found = self._fit_readings(evidence, self._sensors.is_possible(readings, most_kva), job)

        self.suspects, of_zones = self.errors.findings(self.fit, evidence.when.time)
        self.warnings = [*evidence.warnings, *warnings_of(case, inputs.profiles, readings, found), *of_zones]

    def _fit_readings(self, evidence: Evidence, is_possible: Flags, job: Job) -> Findings:
        """Set `fit`, `history` and `judged` from the readings, and return the findings about the new ones."""
        readings, sensors, fits = self._readings, self._sensors, self._fits
        expected, is_new = fits.expected(), np.isnan(evidence.history.expected)
        std = sensors.deviations(readings._replace(value=np.where(is_possible, readings.value, 0.0)), expected)
        history = evidence.history.compared_with(expected, fits.responses_to(self._revised), self._most_movement(std))
        is_stuck, without_flow = np.isinf(history.unchanged_from), fits.is_without_flow()
        is_working = sensors.is_connected & ~without_flow & ~is_stuck
        is_sound = is_working & is_possible
        value = np.where(is_sound, readings.value + expected - history.expected, 0.0)

        # The meter of a load is not part of the sparse system, and so cannot share an error with the others.
        of_loads = (readings.table == LOADS) * history.revised
        carried = readings._replace(value=value, std=np.hypot(self._aged(std), of_loads))
        shared, most_s = (history.revised - of_loads)[None], TIME_SHARE * job.options.time_limit_s
        usable, trusted = is_sound & (history.verdict != LEFT_OUT), history.verdict == BELIEVED
        given = Given(carried, usable, trusted, shared[: int(shared.any())])
        self.fit, self._std, used, self._believed = screen(
            fits, self.errors, given, lambda: job.clock.elapsed_s() > most_s
        )

        counts = used | self._believed
        self.history = history._replace(
            verdict=np.where(self._believed, BELIEVED, np.where(used, USED, LEFT_OUT)),
            residual=np.where(is_new, used * self.fit.residual_of_model() / self._std, history.residual),
        )
        self._is_compared = counts & is_new & ~readings.is_power
        possible, is_heeded = self.errors.possible(self.fit, is_sound & ~counts)
        is_faulty = is_heeded | is_stuck | (is_working & ~counts)
        self.judged = Judged.by(readings, counts, is_faulty)
        self.in_periods = Periods(self.errors.estimated(self.fit), possible, evidence.outputs)
        # The corrections give their own verdict on a voltage that is this far off.
        is_far = (readings.table == BUSES) & (abs(self.fit.residual) > MOST_VOLTAGE_ERROR * sensors.unit)
        return Findings(
            estimated=np.where(is_sound, readings.value - self.fit.residual, expected),
            rejected=is_heeded | (is_new & is_working & ~counts),
            heeded=is_heeded,
            believed=is_new & self._believed & ~is_far,
            stuck=is_new & is_stuck,
            dead=is_new & ~sensors.is_connected & (abs(readings.value) > STUCK_DEVIATIONS * std),
            without_flow=is_new & without_flow,
            is_settled=self.fit.is_settled,
        )

    @property
    def has_remainder(self) -> bool:
        """Whether the fit leaves more than noise at some new reading of a voltage or a current."""
        return bool((self._is_compared & (abs(self.fit.residual) > NOISE_DEVIATIONS * self._std)).any())

    def remainder(self) -> Remainder:
        """Return the new readings of voltages and currents that count, and the estimate of each."""
        own, readings = self._is_compared, self._readings
        unit = np.where(readings.table == BUSES, self._sensors.unit, 1.0)
        readings = readings._replace(std=np.where(self._believed, 0.0, self._std / unit)).where(own)
        point = self.instant.equations.point._replace(variables=self.fit.variables)
        measured = in_per_unit(self.instant.case, point, readings)
        return Remainder(measured, measured.value - (self.fit.residual / unit)[own])

    def _most_movement(self, std: Floats) -> Floats:
        """Return how far the model may move while a meter does not. A load may well be steady, or be off."""
        readings = self._readings
        of_loads = np.where(readings.value == 0, np.inf, self.inputs.priors.std[self._sensors.likely_input])
        return np.maximum(STUCK_DEVIATIONS * std, np.where(readings.is_of_customer, of_loads, 0.0))

    def _aged(self, std: Floats) -> Floats:
        """Return the meters' deviations with what the age of each reading adds."""
        if not (readings := self._readings).age_s.any():
            return std
        variances, at = self._fits.prior_variances, self._sensors.likely_input
        is_unknown = readings.is_of_customer & ~self.inputs.is_uncertain[at]
        variances = np.where(is_unknown, (USUAL_SHARE / UNKNOWN_LOAD) ** 2 * variances, variances)
        return np.sqrt(std**2 + variances * readings.age_s / AGEING_S)


def _refuse_many_groups(case: Case, inputs: Inputs) -> None:
    groups, nodes = inputs.priors.groups, count_nodes(case.problem)
    if groups * nodes > MOST_GROUPS_TIMES_NODES:
        message = f"The number of load groups times the number of nodes may be at most {MOST_GROUPS_TIMES_NODES:,}"
        raise InputError(413, f"{message}. This grid has {groups} times {nodes:,}. Merge groups, or split the grid.")


def _size_kva(inputs: Inputs, outputs: Complexes, readings: Readings) -> float:
    """Return roughly the most that could flow anywhere. The readings count too, in case the profiles are all zero."""
    of_meters = np.median(abs(readings.value[readings.is_power])) if readings.is_power.any() else 0.0
    return float(abs(inputs.mean).sum() + inputs.priors.std.sum() + abs(outputs).sum() + of_meters + 1.0)


def _with_metered_loads(inputs: Inputs, readings: Readings, likely: Indices, most_kva: float) -> Floats:
    """Return the inputs' own deviations, with a wide one for each load that would be exact behind a meter."""
    is_metered = (likely != NOT_AN_INPUT) & (abs(readings.value) <= most_kva)
    std, own, at = inputs.priors.std.copy(), readings.where(is_metered), likely[is_metered]
    wide = UNKNOWN_LOAD * np.maximum(abs(own.value), abs(inputs.mean[at])) + np.nan_to_num(own.std)
    std[at] = np.where(inputs.is_uncertain[at], std[at], wide)
    return std
