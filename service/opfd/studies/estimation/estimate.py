"""The most likely state of a grid, and the uncertainty that it leaves now and at other setpoints."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Floats
from opfd.grid.case import Case
from opfd.grid.model import Change
from opfd.grid.places import in_per_unit, places_of
from opfd.grid.quantities import BUSES, LOADS
from opfd.grid.readings import REACTIVE_POWER, Readings
from opfd.grid.storage import durations_s
from opfd.schemas.problem import InputError
from opfd.schemas.result import Notice
from opfd.solver.answer import Memory
from opfd.solver.estimation.outlook import Later, variances_later
from opfd.solver.problem import Solution, count_nodes
from opfd.solver.sparse_rows import owners
from opfd.studies.corrections.belief import POSSIBLE_VOLTAGES
from opfd.studies.corrections.meters import When
from opfd.studies.estimation.findings import Findings, warnings_of
from opfd.studies.estimation.history import BELIEVED, LEFT_OUT, USED, History
from opfd.studies.estimation.inputs import Inputs, as_change, inputs_of
from opfd.studies.estimation.instant import Instant
from opfd.studies.estimation.screening import NOTABLE, TIME_SHARE, Screening
from opfd.studies.estimation.sensors import sensors_of
from opfd.studies.estimation.zones import Suspects
from opfd.studies.outcome import Estimated, Job

# An old reading's variance grows by the prior variance of what it measures in this time, as the loads wander.
AGEING_S = 900.0
STUCK_DEVIATIONS = 3.0  # a meter is stuck if it has not changed while the model moved by this many of its deviations
IMPOSSIBLE_FACTOR = 100.0  # a flow of this many times all loads and outputs together comes from a failed meter
# A load that has a meter but no deviation is taken at its meter. Its prior deviation is this many times its power,
# and an old reading of it ages as if its deviation were the second share.
UNKNOWN_LOAD, USUAL_SHARE = 10.0, 0.3
MOST_GROUPS_TIMES_NODES = 2_000_000  # each group has a dense column in the system


class Evidence(NamedTuple):
    """What is known about the present, besides the case."""

    outputs: Complexes  # of the devices, in kVA
    output_std: Complexes
    history: History  # with this post's readings
    suspects: Suspects
    when: When
    warnings: list[Notice]  # about the outputs


class Estimate:
    """The estimate of one post or snapshot."""

    case: Case  # with the most likely loads and source voltages in every period
    outputs: Complexes  # the devices' most likely outputs
    history: History
    suspects: Suspects

    def __init__(self, case: Case, evidence: Evidence, job: Job, memory: Memory | None) -> None:
        """Estimate the state of the case's present period. Raises InputError."""
        self._options, self._when, self._memory = job.options, evidence.when, memory
        self._inputs = inputs = inputs_of(case, job.options.load_std_percent, evidence.output_std)
        _refuse_many_groups(case, inputs)
        readings = evidence.history.readings(evidence.when.time)
        most_kva = IMPOSSIBLE_FACTOR * _size_kva(inputs, evidence.outputs, readings)
        priors = inputs.priors._replace(std=_with_metered_loads(inputs, readings, most_kva))

        operated = case.as_operated()
        flow, places = operated.power_flow(evidence.outputs, memory), places_of(operated, readings)
        self._uncertain = inputs._replace(priors=priors).is_uncertain
        of_branches = places.quantity[readings.table[places.reading] != BUSES]
        self._instant = instant = Instant(operated, flow, inputs.profiles, self._uncertain, memory, of_branches)
        self._sensors = sensors = sensors_of(instant, inputs.profiles, readings, places)
        self._screening = screening = Screening(instant, priors, inputs.mean, sensors, readings)

        expected, level = screening.expected(), abs(readings.value) / sensors.unit
        is_voltage, (lowest, highest) = readings.table == BUSES, POSSIBLE_VOLTAGES
        is_possible = np.where(
            is_voltage, (readings.value > 0) & (level > lowest) & (level < highest), level <= most_kva
        )
        std = sensors.deviations(readings._replace(value=np.where(is_possible, readings.value, 0.0)), expected)
        history = evidence.history.compared_with(expected, self._most_movement(readings, std))
        is_new, is_stuck = np.isnan(evidence.history.expected), np.isinf(history.unchanged_from)
        no_flow = np.bincount(owners(screening.slopes), instant.equations.unsolved[screening.slopes.node], len(std)) > 0
        usable = sensors.is_connected & ~no_flow & is_possible & ~is_stuck & (history.verdict != LEFT_OUT)
        value = np.where(usable, readings.value + expected - history.expected, 0.0)

        zones = (
            list(dict.fromkeys(screening.zones.of_bus[evidence.suspects.bus.astype(np.int64)].tolist()))
            if len(evidence.suspects.bus)
            else []
        )
        trusted, half_time = history.verdict == BELIEVED, TIME_SHARE * job.options.time_limit_s
        self._fit = fit = screening.run(
            value, self._aged(readings, std), usable, trusted, zones, lambda: job.clock.elapsed_s() > half_time
        )

        is_heard = screening.used | screening.believed
        is_compared = is_heard & (readings.age_s == 0) & (sensors.quantity >= 0) & ~readings.is_power
        is_significant = is_compared & (abs(fit.residual) > np.where(trusted, 1.0, NOTABLE) * std)
        self._is_compared = is_compared
        verdict = np.where(
            screening.believed | is_significant | (trusted & is_heard & ~is_new),
            BELIEVED,
            np.where(is_heard, USED, LEFT_OUT),
        )
        self.history = history._replace(verdict=verdict)

        estimated = np.where(usable, readings.value - fit.residual, expected)
        is_dead = ~sensors.is_connected & (abs(readings.value) > STUCK_DEVIATIONS * std)
        is_rejected = sensors.is_connected & ~no_flow & ~is_stuck & ~is_heard
        flags = (is_new & one for one in (is_rejected, screening.believed, is_stuck, is_dead, no_flow))
        warnings = warnings_of(case, inputs.profiles, readings, estimated, Findings(*flags))
        self.suspects, of_zones = screening.suspects_after(fit, evidence.suspects, evidence.when.time)
        self.outputs = evidence.outputs + inputs.of_devices(fit.change)
        self.case = self._with_estimate(case, evidence.warnings + warnings + of_zones)

    def residuals(self) -> tuple[Readings, Floats]:
        """Return the post's own voltages and currents that count, in pu and A, and the estimate of each."""
        readings, instant = self.history.readings(self._when.time), self._instant
        errors = self._fit.residual / np.where(readings.table == BUSES, self._sensors.unit, 1.0)
        point = instant.equations.point._replace(variables=self._fit.variables)
        measured = in_per_unit(instant.case, point, readings.where(self._is_compared))
        return measured, measured.value - errors[self._is_compared]

    def _most_movement(self, readings: Readings, std: Floats) -> Floats:
        """Return how far the model may move while a meter does not. A load may well be steady, or be off."""
        of_loads = np.where(readings.value == 0, np.inf, self._inputs.priors.std[self._sensors.input])
        return np.maximum(STUCK_DEVIATIONS * std, np.where(readings.table == LOADS, of_loads, 0.0))

    def _aged(self, readings: Readings, std: Floats) -> Floats:
        """Return the meters' deviations with what the age of each reading adds."""
        if not readings.age_s.any():
            return std
        variances, at = self._screening.prior_variances, self._sensors.input
        is_unknown = (readings.table == LOADS) & ~self._inputs.is_uncertain[at]
        variances = np.where(is_unknown, (USUAL_SHARE / UNKNOWN_LOAD) ** 2 * variances, variances)
        return np.sqrt(std**2 + variances * readings.age_s / AGEING_S)

    def _with_estimate(self, case: Case, warnings: list[Notice]) -> Case:
        """Return the case with the estimate in each period, as far as it carries over to that period."""
        calibration, changes, self._later = self._screening.calibration(self._fit), list[Change](), list[Later]()
        lengths = durations_s(case.grid) if case.grid.horizon else np.zeros(1)
        for period, start_s in zip(case.periods, (lengths.cumsum() - lengths).tolist(), strict=True):
            inputs = inputs_of(period, self._options.load_std_percent) if changes else self._inputs
            self._later.append(later := self._carried_to(inputs, start_s))
            change = as_change(period, inputs, later.change(self._fit))
            changes.append(change._replace(calibration=calibration) if self._has_same_rows(period) else change)
        changes[0] = changes[0]._replace(warnings=warnings)
        return case.changed_by_period(changes)

    def _has_same_rows(self, case: Case) -> bool:
        return bool(self._screening.suspects) and np.array_equal(case.islands, self._instant.case.islands)

    def _carried_to(self, inputs: Inputs, start_s: float) -> Later:
        """Return how the errors of a period follow from the present ones.

        They stay the same in a period that begins within `max_age_s`, and are replaced by new ones after that. A device
        will be at its setpoint, whatever its present output is.
        """
        kept = float(np.exp(-max(start_s / self._when.max_age_s - 1, 0.0)))
        now, then = self._inputs.priors, inputs.priors
        carried = kept * np.divide(then.std, now.std, out=np.ones(len(now.std)), where=now.std > 0)
        carried[inputs.devices] = self._options.goal == "state"
        fresh = np.sqrt((then.std**2 - (carried * now.std) ** 2).clip(min=0))
        fresh[inputs.devices] = 0.0
        shared = (
            then.by_group(np.sqrt(1 - kept**2) * then.loading, then.groups) if kept < 1 else np.zeros((0, len(fresh)))
        )
        later = Later(carried, kept * then.loading, fresh, shared)
        if not self._options.drift_percent:
            return later
        drift = self._options.drift_percent / 100 * (inputs.mean + later.change(self._fit))
        drift[2 * inputs.load_count :] = 0.0
        together = inputs.is_grouped * drift
        shared = np.concatenate((shared, then.by_group(together, then.groups)))
        return later._replace(fresh=np.hypot(fresh, drift - together), fresh_shared=shared)

    def present_deviations(self) -> Floats:
        """Return the deviations of `Instant.limited` in the first period, with the devices at their present outputs."""
        instant, fit, later = self._instant, self._fit, self._later[0]
        point = instant.equations.point._replace(variables=fit.variables)
        if self._options.drift_percent or (self._inputs.is_uncertain & (later.carried != 1)).any():
            return self.deviations(instant.case, point, 0)
        slopes = fit.at.read(instant.limited, instant.equations.forms)[1]
        return np.sqrt(fit.variances(slopes, self._bias(instant, point)))

    def deviations(self, case: Case, point: Solution, period: int) -> Floats:
        """Return the deviations of `Instant.limited` at a solution of one period's case."""
        later = self._later[period]
        uncertain = (self._uncertain & (later.carried != 0)) | (later.fresh != 0) | later.fresh_shared.any(axis=0)
        second = Instant(case, point, self._inputs.profiles, uncertain | (later.loading != 0), self._memory)
        first, bias = self._instant.equations, self._bias(second, point)
        return np.sqrt(variances_later(first, self._fit, second.equations, later, second.limited, bias))

    def _bias(self, instant: Instant, point: Solution) -> Floats:
        """Return what one deviation of each error of the model adds to each of `Instant.limited`."""
        bias = np.zeros((len(self._fit.meters.bias), len(instant.limited.kind)))
        if self._has_same_rows(instant.case):
            values = instant.case.quantities.evaluate(point)
            bias[:, : len(values)] = self._screening.effects_at(values)
        return bias

    def reported(self, deviations: Floats) -> Estimated:
        """Return what a result shows of the estimate, given the first period's deviations."""
        inputs, later = self._inputs, self._later[0]
        variances = self._fit.input_variances() + later.fresh**2 + (later.fresh_shared**2).sum(axis=0)
        kva, std = inputs.of_loads(inputs.mean + self._fit.change), inputs.of_loads(np.sqrt(variances))
        return Estimated(inputs.profiles.load_ids, kva, std, deviations)


def _refuse_many_groups(case: Case, inputs: Inputs) -> None:
    groups, nodes = inputs.priors.groups, count_nodes(case.problem)
    if groups * nodes > MOST_GROUPS_TIMES_NODES:
        message = f"The number of load groups times the number of nodes may be at most {MOST_GROUPS_TIMES_NODES:,}"
        raise InputError(413, f"{message}. This grid has {groups} times {nodes:,}. Merge groups, or split the grid.")


def _size_kva(inputs: Inputs, outputs: Complexes, readings: Readings) -> float:
    """Return roughly the most that could flow anywhere. The readings count too, in case the profiles are all zero."""
    of_meters = np.median(abs(readings.value[readings.is_power])) if readings.is_power.any() else 0.0
    return float(abs(inputs.mean).sum() + inputs.priors.std.sum() + abs(outputs).sum() + of_meters + 1.0)


def _with_metered_loads(inputs: Inputs, readings: Readings, most_kva: float) -> Floats:
    """Return the inputs' own deviations, with a wide one for each load that has a meter and would be exact."""
    std, own = inputs.priors.std.copy(), readings.where((readings.table == LOADS) & (abs(readings.value) <= most_kva))
    at = own.row + inputs.load_count * (own.measures == REACTIVE_POWER)
    wide = UNKNOWN_LOAD * np.maximum(abs(own.value), abs(inputs.mean[at])) + np.nan_to_num(own.std)
    std[at] = np.where(inputs.is_uncertain[at], std[at], wide)
    return std
