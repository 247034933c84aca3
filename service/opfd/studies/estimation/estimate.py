"""The most likely state of a grid, and the uncertainty that it leaves now and at other setpoints."""

from collections.abc import Callable
from functools import partial

import numpy as np

from opfd.arrays import Complexes, Floats
from opfd.grid.case import Case
from opfd.grid.model import Change
from opfd.schemas.result import Notice
from opfd.solver.answer import Memory
from opfd.solver.estimation.equations import Linearised
from opfd.solver.estimation.outlook import Later, variances_later
from opfd.solver.problem import Forms, Solution
from opfd.studies.estimation.inputs import Inputs, as_change, inputs_of
from opfd.studies.estimation.instant import Instant
from opfd.studies.estimation.present import Evidence, Present
from opfd.studies.outcome import Estimated, Job


class Estimate:
    """The fit of the present, carried over to each period of a case."""

    case: Case  # with the most likely loads and source voltages in every period
    outputs: Complexes  # the devices' most likely present outputs

    def __init__(self, case: Case, evidence: Evidence, job: Job, memory: Memory | None) -> None:
        """Estimate the state of a case. Raises InputError."""
        self.present = present = Present(case, evidence, job, memory)
        self._options, self._when, self._memory = job.options, evidence.when, memory
        self._inputs, self._instant, self._fit = present.inputs, present.instant, present.fit
        self.outputs = evidence.outputs + present.inputs.of_devices(present.fit.change)
        self.case = self._with_estimate(case, present.warnings)

    def _with_estimate(self, case: Case, warnings: list[Notice]) -> Case:
        """Return the case with the estimate in each period, as far as it carries over to that period."""
        changes, self._later = list[Change](), list[Later]()
        for period, kept in zip(case.periods, self._when.lasting_shares(case.grid), strict=True):
            inputs = inputs_of(period, self._options.load_std_percent) if changes else self._inputs
            self._later.append(later := self._carried_to(inputs, kept))
            change = as_change(period, inputs, later.change(self._fit))
            changes.append(change._replace(calibration=self.present.in_periods.calibration(period)))
        changes[0] = changes[0]._replace(warnings=warnings)
        return case.changed_by_period(changes)

    def allowance(self, case: Case) -> Floats | None:
        """Return the margins that one period's quantities need beyond those for their deviations, if any."""
        return self.present.in_periods.allowance(case)

    def _carried_to(self, inputs: Inputs, kept: float) -> Later:
        """Return how the errors of a period follow from the present ones.

        The share `kept` of them stays the same, and the rest is replaced by new ones. A device will be at its setpoint,
        whatever its present output is.
        """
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
        of_group = inputs.share_of_group
        shared = np.concatenate((shared, then.by_group(np.sqrt(of_group) * drift, then.groups)))
        return later._replace(fresh=np.hypot(fresh, np.sqrt(1 - of_group) * drift), fresh_shared=shared)

    def present_deviations(self) -> Floats:
        """Return the `Instant.deviations` in the first period, with the devices at their present outputs."""
        instant, fit, later = self._instant, self._fit, self._later[0]
        point = instant.equations.point._replace(variables=fit.variables)
        if self._options.drift_percent or (self._inputs.is_uncertain & (later.carried != 1)).any():
            return self.deviations(instant.case, point, 0)
        return self._deviations(instant, self.case, point, fit.at, fit.variances)

    def deviations(self, case: Case, point: Solution, period: int) -> Floats:
        """Return the `Instant.deviations` at a solution of one period's case."""
        second, change = self._instant, self._fit.change
        if period or not second.serves(case, point):
            is_load = np.arange(len(change)) < 2 * self._inputs.load_count
            uncertain = is_load | self.present.is_uncertain | (self._later[period].fresh != 0)
            second, change = (
                Instant(case, point, case.grid.profiles or self._inputs.profiles, uncertain, self._memory),
                0 * change,
            )
            point = second.equations.point
        at, both = second.equations.linearised(point.variables, change), (self._instant.equations, second.equations)
        return self._deviations(
            second, case, point, at, partial(variances_later, both, self._fit, at, self._later[period])
        )

    def _deviations(
        self,
        instant: Instant,
        case: Case,
        point: Solution,
        at: Linearised,
        variances: Callable[[Forms, Floats], Floats],
    ) -> Floats:
        """Return the deviations of a case's real values, with what its corrections and the model's errors add."""
        quantities = case.quantities
        factor = quantities.correction.factor if quantities.correction else 1.0

        def variances_of(slopes: Forms) -> Floats:
            bias = np.zeros((len(self._fit.meters.bias), len(slopes.start) - 1))
            if len(bias):
                effects = self.present.in_periods.effects(case, quantities.evaluate(point))
                bias[: len(effects), : len(quantities.kind)] = effects / factor
            return variances(slopes, bias)

        deviations = instant.deviations(at, variances_of)
        deviations[: len(quantities.kind)] *= factor
        return deviations

    def reported(self, deviations: Floats) -> Estimated:
        """Return what a result shows of the estimate, given the first period's deviations."""
        inputs, later = self._inputs, self._later[0]
        variances = self._fit.input_variances() + later.fresh**2 + (later.fresh_shared**2).sum(axis=0)
        kva, std = inputs.of_loads(inputs.mean + self._fit.change), inputs.of_loads(np.sqrt(variances))
        return Estimated(inputs.profiles.load_ids, kva, std, deviations)
