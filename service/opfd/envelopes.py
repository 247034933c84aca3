"""Finds and checks the envelopes of every period, at the best positions of the taps and banks.

The periods are independent, so they are solved one after the other, each from the cuts of the one before. Those that
the time limit leaves over are reported as not solved.
"""

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.confidence import with_confidence
from opfd.grid.case import Case
from opfd.grid.installed import as_installed
from opfd.report.check import Checked, check_or_retreat, unchecked
from opfd.solver.problem import HIGH, LOW, Status
from opfd.studies.discrete.search import TIME_SHARE
from opfd.studies.discrete.study import Chosen, choose_for, on_steps
from opfd.studies.envelopes.study import Found, Known, find_envelopes, unsolved
from opfd.studies.envelopes.taps import EnvelopeTrials
from opfd.studies.observation import Observed
from opfd.studies.outcome import Job, Start

# The taps of a long horizon are chosen on this many evenly spaced periods, and on those that are extreme in some way.
SAMPLED_PERIODS = 6
# If their positions break a limit in other periods, the search is repeated with up to this many of those added.
ADDED_PERIODS, MOST_SEARCHES = 4, 3
SEARCH_TIME_SHARE = 0.4  # of the time limit, which leaves the rest for all periods of a horizon


def find_all_envelopes(observed: Observed, job: Job, start: Start) -> list[Checked]:
    """Return a checked outcome for each period. Raises InputError."""
    case, periods = observed.case, _Periods(observed, job, Known(start.memory))
    checked = _with_taps(case, periods, job) if case.grid.tap_changers or case.grid.banks else periods.every(case)
    outcome = checked[0].outcome
    first = outcome.cases[0].within(case.grid.horizon)
    return [checked[0]._replace(outcome=outcome._replace(cases=[first])), *checked[1:]]


def choose_on_sample(observed: Observed, job: Job, time_share: float) -> Chosen:
    """Choose the taps and banks by the envelopes of a sample of the periods. Raises InputError."""
    return _Periods(observed, job, Known(None)).choose(observed.case, _sample(observed.case), time_share)


class _Periods:
    """Solves single periods of one request, and carries what each has found over to the next."""

    def __init__(self, observed: Observed, job: Job, known: Known) -> None:
        self._estimate, self._job, self._known = observed.estimate, job, known
        self._deviations: Floats | None = None

    def every(self, case: Case) -> list[Checked]:
        """Solve all periods in turn, for as long as there is time. The first is always attempted."""
        checked, self._known = list[Checked](), self._known._replace(neighbour=None)
        for number, period in enumerate(case.periods):
            is_late = number and self._job.clock.expired_after(0, 0.0)
            checked.append(unchecked(unsolved(period)) if is_late else self._one(period, number)[0].without_corners())
        return checked

    def choose(self, case: Case, sample: list[int], time_share: float) -> Chosen:
        """Search for the positions of the taps and banks, with trials that solve the periods of this sample."""

        def trials_of(own: Case, of_tap: Indices, period: int | None = None) -> EnvelopeTrials:
            def solve(at: Case) -> list[Found]:
                self._known = self._known._replace(neighbour=None)
                cases = [(at.periods[number], number) for number in sample] if period is None else [(at, period)]
                return [self._one(*one)[1] for one in cases]

            return EnvelopeTrials(own, of_tap, self._job, solve)

        return choose_for(case, self._job, trials_of, time_share)

    def _one(self, period: Case, number: int) -> tuple[Checked, Found]:
        """Solve one period, with the margins that its uncertainty calls for."""
        rounds: dict[int, Found] = {}

        def solve(case: Case, _start: Start) -> Checked:
            found = find_envelopes(case, self._job, self._known)
            checked, self._known = check_or_retreat(on_steps(found.outcome, case.grid)), found.known
            rounds[id(checked.states)] = found
            return checked

        if self._estimate is None:
            checked = solve(period.within(None), Start())
        else:
            checked, self._deviations = with_confidence(
                period.within(None), self._estimate, self._job, Start(), solve, number, self._deviations
            )
        return checked, rounds[id(checked.states)]


def _with_taps(case: Case, periods: _Periods, job: Job) -> list[Checked]:
    """Choose the positions on a sample of the periods, and solve all periods at them."""
    sample, best = _sample(case), list[Checked]()
    share = SEARCH_TIME_SHARE if len(sample) < len(case.periods) else TIME_SHARE
    for _ in range(MOST_SEARCHES):
        chosen = periods.choose(case, sample, share)
        checked = periods.every(chosen.case)
        outcome = checked[0].outcome
        checked[0] = checked[0]._replace(outcome=outcome._replace(warnings=[*outcome.warnings, *chosen.warnings]))
        broken = [number for number, one in enumerate(checked) if one.outcome.answer.status is Status.INFEASIBLE]
        best = min(best or checked, checked, key=_count_without_optimum)
        if not (unseen := [number for number in broken if number not in sample]) or job.clock.expired_after(0, 0.0):
            break
        unseen.sort(key=lambda number: -max((one.rank for one in checked[number].violations), default=0.0))
        sample[:] = sorted(sample + unseen[:ADDED_PERIODS])
        share = (1 + job.clock.elapsed_s() / job.options.time_limit_s) / 2
    return best


def _count_without_optimum(checked: list[Checked]) -> int:
    return sum(one.outcome.answer.status is not Status.OPTIMAL for one in checked)


def _sample(case: Case) -> list[int]:
    """Return the periods on which the taps are chosen: some evenly spaced, and the extremes of power and voltage."""
    if len(case.periods) <= 2 * SAMPLED_PERIODS:
        return list(range(len(case.periods)))
    features = []
    for grid in case.grid.periods:
        loads, ranges = grid.demand(), as_installed(grid.devices).p_range[grid.devices.in_service].sum(axis=0)
        drawn = loads.power.real @ loads.in_service
        features.append((drawn - ranges[LOW], drawn - ranges[HIGH], np.nanmean(grid.source_voltages())))
    even = (np.arange(SAMPLED_PERIODS) + 0.5) * len(features) // SAMPLED_PERIODS
    extremes = np.argmin(features, axis=0)[1:], np.argmax(features, axis=0)[::2]
    return np.unique(np.concatenate(([0], even, *extremes)).astype(np.int64)).tolist()  # type: ignore[no-any-return]
