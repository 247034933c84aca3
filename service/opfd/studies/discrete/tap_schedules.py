"""Chooses a position of the taps for each period of a horizon whose periods do not depend on each other.

1. The usual search finds the best positions of each period by itself. They are the *candidates*, or all combinations
   are if there are few.
2. Dynamic programming finds the sequence of candidates with the most welfare after the cost of its steps. Where a
   period has not been solved at a candidate, it takes an optimistic value from the slopes of that period's solves.
3. The periods are solved at that sequence, and step 2 is repeated, until the best sequence has only solved values.
"""

from itertools import product

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.grid.case import Case
from opfd.grid.model import Change
from opfd.solver.answer import Run
from opfd.studies.discrete.choices import choices_of
from opfd.studies.discrete.search import LEAST_STEP_COST, LOOP_STEP_COST, Search
from opfd.studies.discrete.trials import TrialsOf
from opfd.studies.outcome import Job

FEW_COMBINATIONS = 125
# As multiples of the welfare of all periods: the most that a step may cost, and the cost of a period that breaks a
# limit. The latter grows with the root of the violation, by the third factor.
MOST_STEP_COST, BROKEN_COST, COST_PER_VIOLATION = 10.0, 1e4, 1e3
WORST_VIOLATION = 100.0  # a period without a power flow counts as having this violation


class TapSchedules:
    """The search for one schedule. Positions are by row of `Choices`, and those of the banks stay as they are given."""

    def __init__(self, periods: list[Case], job: Job, trials_of: TrialsOf, time_share: float) -> None:
        self._periods, self._job, self._trials_of, self._time_share = periods, job, trials_of, time_share
        self._choices = choices_of(periods[0].grid)
        self._is_tap = np.arange(len(self._choices.posted)) <= self._choices.of_tap.max()
        self.runs: list[Run] = []

    def has_time(self) -> bool:
        return self._job.clock.elapsed_s() < self._time_share * self._job.options.time_limit_s

    def best(self, constant: Indices) -> tuple[list[Change], float]:
        """Return the change of each period, and the cost of all steps. `constant` are the best unchanging positions."""
        choices, count = self._choices, len(self._periods)
        lowest, highest = (np.where(self._is_tap, bound, constant) for bound in (choices.lowest, choices.highest))
        self._choices = choices._replace(lowest=lowest, highest=highest)
        optima = self._optima(constant)
        if len(optima) < count:
            path = np.tile(constant, (count, 1))
            return self._changes(path), self._cost_of(path, choices.cost)
        scores = np.array([score if score > -np.inf else 0.0 for _, score in optima])
        share = max(LOOP_STEP_COST / self._is_tap.sum() * self._job.steady, LEAST_STEP_COST) / count
        stake = abs(scores).sum() + 1.0
        cost = choices.cost.clip(share * abs(scores.mean()) + 1e-9, MOST_STEP_COST * stake)
        path = self._best_path(np.array([positions for positions, _ in optima]), scores, constant, cost, stake)
        return self._changes(path), self._cost_of(path, cost)

    def _changes(self, path: Indices) -> list[Change]:
        return [Change(taps=positions[self._choices.of_tap]) for positions in path]

    def _cost_of(self, path: Indices, cost: Floats) -> float:
        steps = abs(np.diff(path, axis=0, prepend=self._choices.posted[None]))
        return float(steps.sum(axis=0) @ (cost * self._is_tap))

    def _optima(self, constant: Indices) -> list[tuple[Indices, float]]:
        """Return the best positions and the score of each period, for as many periods as there is time for."""
        optima, last = list[tuple[Indices, float]](), constant
        for number, period in enumerate(self._periods):
            if not self.has_time():
                break
            trials = self._trials_of(period, self._choices.of_tap, number)
            own = self._choices._replace(posted=last.astype(np.float64), cost=0 * self._choices.cost)
            best = Search(own, trials, self._job._replace(steady=False), self._time_share).best().trial
            optima.append((last := best.positions, best.score))
            self.runs += trials.runs
        return optima

    def _best_path(self, optima: Indices, scores: Floats, constant: Indices, cost: Floats, stake: float) -> Indices:
        """Run steps 2 and 3, and return the positions of each period. If time runs out, those are its own optimum."""
        candidates, count, cost = self._candidates(optima, constant), len(optima), cost * self._is_tap
        of_moves, of_start = abs(candidates[:, None] - candidates) @ cost, abs(candidates - self._choices.posted) @ cost
        values, is_solved = np.tile(scores[:, None], len(candidates)), np.zeros((count, len(candidates)), np.bool_)
        path = (optima[:, None] == candidates).all(axis=2).argmax(axis=1)
        while len(due := np.flatnonzero(~is_solved[np.arange(count), path])):
            for t in due[path[due].argsort(kind="stable")].tolist():  # equal positions share their equations
                if not self.has_time():
                    return optima
                bounds = self._bounds(t, candidates, path[t], stake)
                values[t] = np.where(is_solved[t], values[t], np.minimum(values[t], bounds))
                values[t, path[t]], is_solved[t, path[t]] = bounds[path[t]], True
            path = _most_valuable(values / count, of_start, of_moves)
        chosen: Indices = candidates[path]
        return chosen

    def _bounds(self, period: int, candidates: Indices, at: int, stake: float) -> Floats:
        """Solve a period at one candidate. Return its value there, and the most that it can have at the others."""
        trials, positions = self._trials_of(self._periods[period], self._choices.of_tap, period), candidates[at]
        trial = trials.first(positions)
        violation = trial.violation
        if trial.score == -np.inf:
            violation = -(trial := trials.violation(positions)).score
            trial = trial if violation else trials.welfare(positions)
        self.runs += trials.runs
        rise: Floats = (candidates - positions) @ trial.slopes
        if not violation and trial.score > -np.inf:
            return trial.score + rise
        value = -BROKEN_COST * stake * (1 + COST_PER_VIOLATION * min(violation, WORST_VIOLATION) ** 0.5)
        return np.where((rise < 0) | (np.arange(len(rise)) == at), value, np.inf)

    def _candidates(self, optima: Indices, constant: Indices) -> Indices:
        _, posted, lowest, highest, _, _ = self._choices
        if np.prod(highest - lowest + 1.0) <= FEW_COMBINATIONS:
            return np.array(list(product(*map(range, lowest, highest + 1))))
        return np.unique(np.vstack((optima, constant, posted.round().astype(np.int64).clip(lowest, highest))), axis=0)


def _most_valuable(values: Floats, of_start: Floats, of_moves: Floats) -> Indices:
    """Return the candidate of each period for which the sum of the values, minus the costs of moving, is largest."""
    total, before = values[0] - of_start, []
    for row in values[1:]:
        reached = total[:, None] - of_moves
        before.append(reached.argmax(axis=0))
        total = reached.max(axis=0) + row
    path = [total.argmax()]
    for best in reversed(before):
        path.append(best[path[-1]])
    return np.array(path[::-1])
