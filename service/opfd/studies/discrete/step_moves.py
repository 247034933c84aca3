"""Proposes output steps and tries them, at one position of the taps and banks."""

from collections.abc import Callable

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.solver.answer import Memory
from opfd.solver.driver import recall
from opfd.solver.network_models import padded
from opfd.solver.problem import HIGH, LOW, P, count_nodes, joined_nodes
from opfd.studies.discrete.output_steps import CONTINUOUS, OutputSteps
from opfd.studies.discrete.planes import Planes
from opfd.studies.discrete.rounding import Rounding
from opfd.studies.discrete.step_values import CAPPED, Stepped
from opfd.studies.discrete.trials import Trial, Trials
from opfd.studies.relaxation import excesses, limit_sizes

# With at most FEW_STEPS steps to choose, up to MOST_TRIALS others are tried after the rounding. That number is scaled
# down for a problem with more than SMALL_GRID nodes.
FEW_STEPS, MOST_TRIALS, SMALL_GRID = 48, 60, 150


class StepMoves:
    """Turns the multipliers of trials into levels that are worth a solve, and keeps the results."""

    def __init__(self, steps: OutputSteps, trials: Trials, continuous: Trial, costs: Floats) -> None:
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
        self._trials, self._verdicts, self._violations = trials, dict[bytes, bool](), list[Trial]()
        self.optima: list[Trial] = []  # the trials on steps that keep the limits
        is_few = np.count_nonzero((self._costs < np.inf).sum(axis=2) > 1) <= FEW_STEPS
        self.most_trials = (
            int(is_few) * MOST_TRIALS * SMALL_GRID // max(count_nodes(continuous.run.problem), SMALL_GRID)
        )
        self._add_optimum(continuous)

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
            problem = padded(case.problem)
            own = excesses(problem, point)  # this differs from `posed` where the search has relaxed a limit
            allowed = np.where(own > -np.inf, own - posed[periods.stack.limits[at] if periods else slice(None)], 0.0)
            rounding = Rounding(Stepped(problem, steps.rows, self._p[at], steps.behaviours), pattern, point, allowed)
            start = np.where(present == CONTINUOUS, levels[0], present) if not at and present.max() >= 0 else None
            levels[at] = rounding.levels(self._costs[at] / self._worth, start, has_time)
        return levels

    def rounded_down(self) -> Indices:
        """Return the highest levels that give no more power than the continuous optimum."""
        trial = self._continuous
        power = trial.run.solution.power[self._units, P].reshape(self._steps.lowest.shape)
        fits = (self._costs < np.inf) & (self._p <= power[..., None] + CAPPED)
        lowest = (self._costs < np.inf).argmax(axis=2)
        levels: Indices = np.where(fits.any(axis=2), fits.cumsum(axis=2).argmax(axis=2), lowest)
        return levels

    def keeps_limits(self, levels: Indices, is_likely: bool = False) -> bool:
        """Solve at these levels, and learn from the multipliers.

        Unless the levels are likely to keep the limits, the least violation is found first, which fails sooner.
        """
        if (key := levels.tobytes()) not in self._verdicts:
            positions, near = self._continuous.positions, self._continuous if self.most_trials else None
            self._verdicts[key] = False
            self._planes.exclude(levels.ravel())
            if is_likely or self._trials.violation(positions, None, levels).score == 0:
                optimum = self._trials.welfare(positions, near, levels)
                if optimum.score > -np.inf:
                    self._verdicts[key] = True
                    self.optima.append(optimum)
                    self._add_optimum(optimum)
            if not self._verdicts[key]:
                self._add_violation(self._trials.violation(positions, None, levels))
        return self._verdicts[key]

    def least_harmful(self) -> Trial:
        """Return a failed trial for when no levels keep the limits.

        The lowest levels are the safest, unless others have a smaller violation and break no other limit.
        """
        lowest = self._trials.violation(self._continuous.positions, None, self._steps.lowest)
        others = [one for one in self._violations if not (one.broken & ~lowest.broken).any()]
        return max([lowest, *others], key=lambda one: one.score)._replace(score=-np.inf)

    def most_promising(self, to_beat: float) -> Indices | None:
        """Return untried levels that may have a higher score than this after their costs, or None."""
        levels = self._planes.most_promising(to_beat)
        return None if levels is None else levels.reshape(self._steps.lowest.shape)

    def _add_optimum(self, trial: Trial) -> None:
        if self.most_trials:
            self._planes.add_optimum(trial.score, self._worth * self._stepped(trial).at_best(trial.run.solution, True))

    def _add_violation(self, trial: Trial) -> None:
        self._violations.append(trial)
        problem, point = trial.run.problem, trial.run.solution
        priced = float(point.limit_price @ (excesses(problem, point).clip(min=0) * limit_sizes(problem, point)))
        if trial.score > -np.inf and priced > 0:
            self._planes.add_violation(self._stepped(trial).at_best(point, False) / priced)

    def _stepped(self, trial: Trial) -> Stepped:
        """Return the stepped devices of all periods as units of a trial's problem."""
        p = self._p.reshape(len(self._units), -1)
        return Stepped(trial.run.problem, self._units, p, self._steps.behaviours * len(self._p))
