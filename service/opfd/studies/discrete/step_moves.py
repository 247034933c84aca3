"""Proposes the output steps that the search tries at one position of the taps and banks."""

from collections.abc import Callable

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.solver.answer import Memory
from opfd.solver.driver import recall
from opfd.solver.problem import HIGH, LOW, P, joined_nodes
from opfd.studies.discrete.output_steps import CONTINUOUS, OutputSteps
from opfd.studies.discrete.planes import Planes
from opfd.studies.discrete.rounding import Rounding, limit_sizes
from opfd.studies.discrete.step_values import CAPPED, Stepped
from opfd.studies.discrete.trials import Trial
from opfd.studies.relaxation import excesses


class StepMoves:
    """Turns the multipliers of trials into levels that are worth a solve."""

    def __init__(self, steps: OutputSteps, continuous: Trial, costs: Floats) -> None:
        """Begin from the optimum with continuous powers. `costs` is the welfare lost by taking each level."""
        self._steps, self._continuous, cases = steps, continuous, continuous.case.periods
        live = np.array([one.units.live[steps.rows] for one in cases])[..., None]
        self._worth = continuous.case.base_kva / len(cases)  # the score for one unit of the solver's objective
        self._p = steps.kw * live / continuous.case.base_kva
        costs = np.where(steps.is_offered, costs, np.inf)
        is_cheapest = np.arange(costs.shape[2]) == costs.argmin(axis=2)[..., None]
        self._costs = np.where(live | is_cheapest, costs, np.inf)
        firsts = continuous.periods.stack.first_unit[: len(cases), None] if continuous.periods else 0
        self._units = (firsts + steps.rows).ravel()  # in the problem of all periods
        self._planes = Planes(self._costs.reshape(-1, costs.shape[2]))
        self.count = int(np.count_nonzero((self._costs < np.inf).sum(axis=2) > 1))  # of the levels to be chosen

    @property
    def has_continuous_devices(self) -> bool:
        """Whether some device that is not stepped can change its active power."""
        ranges = np.delete(self._continuous.case.grid.devices.p_range, self._steps.rows, axis=0)
        return bool((ranges[:, LOW] < ranges[:, HIGH]).any())

    def rounded(self, has_time: Callable[[], bool]) -> Indices:
        """Round each period of the continuous optimum. A period that there is no time for is rounded down."""
        steps, trial, levels = self._steps, self._continuous, self.rounded_down()
        run, memory = trial.run, trial.memory
        posed, present, periods = excesses(run.problem, run.solution), steps.present, trial.periods
        points = periods.split(run.solution) if periods else [run.solution]
        for at, (case, point) in enumerate(zip(trial.case.periods, points, strict=True)):
            pattern = recall(case.problem, memory)[0]
            if pattern is None or not has_time() or ((self._costs[at] < np.inf).sum(axis=1) == 1).all():
                continue
            memory = Memory(joined_nodes(case.problem), pattern, None)
            own = excesses(case.problem, point)  # this differs from `posed` where the search has relaxed a limit
            allowed = np.where(own > -np.inf, own - posed[periods.stack.limits[at] if periods else slice(None)], 0.0)
            rounding = Rounding(
                Stepped(case.problem, steps.rows, self._p[at], steps.behaviours), pattern, point, allowed
            )
            start = np.where(present == CONTINUOUS, levels[0], present) if not at and present.max() >= 0 else None
            levels[at] = rounding.levels(self._costs[at] / self._worth, start, has_time)
        return levels

    def rounded_down(self) -> Indices:
        """Return the highest levels that give no more power than the continuous optimum."""
        trial = self._continuous
        power = trial.run.solution.power[self._units, P].reshape(self._steps.lowest.shape)
        fits = (self._costs < np.inf) & (self._p <= power[..., None] + CAPPED)
        return np.where(fits.any(axis=2), fits.cumsum(axis=2).argmax(axis=2), (self._costs < np.inf).argmax(axis=2))

    def learn(self, trial: Trial, of_violation: bool) -> None:
        """Take in the multipliers of a trial."""
        self._planes.exclude(trial.levels.ravel())
        if trial.score == -np.inf:
            return
        problem, point, p = trial.run.problem, trial.run.solution, self._p.reshape(-1, self._p.shape[2])
        stepped = Stepped(problem, self._units, p, self._steps.behaviours * len(self._p))
        if not of_violation:
            self._planes.add_optimum(trial.score, self._worth * stepped.at_best(point, True))
        elif violation := float(
            point.limit_price @ (excesses(problem, point).clip(min=0) * limit_sizes(problem, point))
        ):
            self._planes.add_violation(1.0, stepped.at_best(point, False) / violation)

    def most_promising(self, to_beat: float) -> Indices | None:
        """Return untried levels that may have a higher score than this after their costs, or None."""
        levels = self._planes.most_promising(to_beat)
        return None if levels is None else levels.reshape(self._steps.lowest.shape)
