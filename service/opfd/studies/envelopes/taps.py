"""Scores positions of the taps and banks by the envelopes that they allow, for the search in `studies/discrete`."""

from collections.abc import Callable

import numpy as np

from opfd.arrays import Indices
from opfd.grid.case import Case
from opfd.solver.answer import Memory, Purpose, Run
from opfd.solver.subproblem import Stop
from opfd.studies.discrete.trials import Priced, Trial, Trials
from opfd.studies.envelopes.study import Found
from opfd.studies.outcome import Job


class EnvelopeTrials(Trials):
    """Trials whose score is the mean of that of some periods' envelopes.

    That score includes a cost for the limits that are broken, so no trial fails and none seeks the least violation.
    """

    def __init__(self, case: Case, group_of_tap: Indices, job: Job, solve: Callable[[Case], list[Found]]) -> None:
        """`solve` finds the envelopes of the periods that count, given the case at some positions."""
        super().__init__(case, group_of_tap, job, None)
        self._solve, self._last = solve, (b"", list[Priced]())

    def priced(self, trial: Trial) -> list[Priced]:
        """Return the power flows at the corners that bound the envelopes."""
        if self._last[0] != trial.positions.tobytes() or not self._last[1]:
            self._found_at(trial.positions)
        return self._last[1]

    def _found_at(self, positions: Indices) -> list[Found]:
        found = self._solve(self.case_at(positions, self._continuous))
        priced = [Priced(one.score.case, optimum, 1 / len(found)) for one in found for optimum in one.score.optima()]
        self._last = positions.tobytes(), priced
        return found

    def _trial(
        self, positions: Indices, levels: Indices | None, of_violation: bool, warm: Memory | None, is_far: bool = False
    ) -> Trial:
        if (key := (positions.tobytes(), b"", False)) not in self._known:
            found, slopes = self._found_at(positions), np.zeros(len(positions))
            for case, optimum, share in self._last[1]:
                slopes += share * self._slopes(case, positions, [optimum])
            answer = found[0].outcome.answer
            value, violation = np.mean([one.score[:2] for one in found], axis=0).tolist()
            self.runs += answer.runs
            run = Run(Purpose.COLD, found[0].score.case.problem, Stop.CONVERGED, [], answer.solution, answer.accuracy)
            self._known[key] = Trial(
                positions, self._continuous, value, slopes, run, answer.memory, self._case, None, violation
            )
        return self._known[key]
