"""Keeps each limit with the confidence that was asked for, by tightening it by its own margin.

A limit's margin is a number of standard deviations of its value at the new setpoints. The deviations depend on the
setpoints a little, so the study is solved again if they turn out to differ from those that it was solved with.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.grid.case import Case
from opfd.grid.sites import DIRECTIONS
from opfd.report.check import GRID_SLACK, Checked
from opfd.report.limits import OF_INJECTIONS, grid_limit
from opfd.schemas.result import Notice
from opfd.solver.problem import Status
from opfd.studies.estimation.estimate import Estimate
from opfd.studies.estimation.margins import Limits
from opfd.studies.outcome import Job, Start
from opfd.wording import quoted

MOST_ROUNDS = 4
TOLERANCE = 0.02  # a margin is right if it is within this share of the one that its deviation calls for
# A margin that cannot be kept is set to what was reached, less one of these shares of it, so that the problem has an
# interior. The first is tried first.
GIVEN_UP = (0.02, 0.2)
BISECTIONS = 3  # if margins stand in each other's way, this many solves find the share of them that can be kept
CORNERS = 4  # the deviations of envelopes are the largest at this many of their corners

Solve = Callable[[Case, Start], Checked]
ByPeriod = list[Floats]


class _Round(NamedTuple):
    """One solve, with the margins that it had and the slack that it leaves at each limit."""

    checked: Checked
    margins: ByPeriod
    slack: ByPeriod

    @property
    def is_optimal(self) -> bool:
        return self.checked.outcome.answer.status is Status.OPTIMAL

    @property
    def violated(self) -> set[object]:
        return {one.of.key for one in self.checked.violations}


def with_confidence(
    case: Case, estimate: Estimate, job: Job, start: Start, solve: Solve, first: int = 0, likely: Floats | None = None
) -> tuple[Checked, Floats]:
    """Solve a case with margins, and add the estimate and any warning about the confidence to its outcome.

    `first` is the number of the case's first period, and `likely` is a guess at that period's deviations. The second
    value returned is what they have turned out to be.
    """
    search = _Search(case, estimate, job, start, solve, first)
    last, deviations = search.of_state() if job.options.goal == "state" else search.with_margins(likely)
    outcome, warnings = last.checked.outcome, search.warnings(last, deviations) if last.is_optimal else []
    outcome.answer.runs[:0] = [
        run for one in search.rounds if one is not last for run in one.checked.outcome.answer.runs
    ]
    estimated = None if first else estimate.reported(deviations[0])
    outcome = outcome._replace(warnings=[*outcome.warnings, *warnings], estimated=estimated)
    return last.checked._replace(outcome=outcome), deviations[0]


def with_present_margins(case: Case, estimate: Estimate, job: Job) -> Case:
    """Return the case with the margins that its limits need at the devices' present outputs, without optimising."""
    factor, margins = _factor(job), []
    for number, period in enumerate(case.periods):
        flow, limits = period.power_flow(estimate.outputs), Limits(period, estimate.allowance(period))
        if not np.isfinite(flow.variables).all():
            return case
        deviations = estimate.deviations(period, flow, number)
        margins.append(limits.as_margins(limits.possible(limits.wanted(deviations, factor))))
    return case.with_margins(margins)


def _factor(job: Job) -> float:
    """Return the number of standard deviations that a margin has."""
    return NormalDist().inv_cdf(job.options.confidence_percent / 100)


class _Search:
    """The rounds of one request."""

    def __init__(self, case: Case, estimate: Estimate, job: Job, start: Start, solve: Solve, first: int) -> None:
        self._case, self._estimate, self._job, self._start, self._solve = case, estimate, job, start, solve
        self._first, self._of_envelopes = first, job.options.goal == "envelopes"
        self._limits = [Limits(one, estimate.allowance(one), self._of_envelopes) for one in case.periods]
        self._factor = _factor(job)
        self._none = [np.zeros(limits.bounds.shape) for limits in self._limits]
        self.rounds: list[_Round] = []

    def of_state(self) -> tuple[_Round, ByPeriod]:
        """Solve the present state, which has no margins, and return it with its deviations."""
        return self._round(self._none), [self._estimate.present_deviations()]

    def with_margins(self, likely: Floats | None) -> tuple[_Round, ByPeriod]:
        """Solve with margins that fit their own setpoints, and return that round with its deviations."""
        if likely is None:
            likely = self._estimate.present_deviations()
            if self._of_envelopes and self._case.grid.sites:  # those include the errors of the sites' own P
                likely = likely * (np.arange(len(likely)) >= self._limits[0].first_site)
        guess = self._needed([likely]) if len(likely) == len(self._none[0]) else self._none[:1]
        last = self._round([*guess, *self._none[1:]])
        deviations = self._deviations(last)
        for _ in range(MOST_ROUNDS - 1):
            needed = self._needed(deviations)
            if self._of_envelopes:  # only some of their corners are known, so no margin shrinks
                needed = list(map(np.maximum, needed, last.margins))
            if self._is_out_of_time(last) or self._is_settled(last, needed):
                break
            if self._is_out_of_time(then := self._round(needed)) and last.is_optimal:
                return last, deviations
            last, deviations = then, self._deviations(then)
        # The margins of sites widen the smallest envelopes, which may then break a limit that has no margin itself.
        is_too_wide = self._of_envelopes and last.violated and last.margins[0][self._limits[0].first_site :].any()
        if not self._is_out_of_time(last) and (is_too_wide or any(one.any() for one in self._missed(last))):
            kept = self._as_much_as_possible(last)
            return kept, deviations if kept is last else self._deviations(kept)
        return last, deviations

    def _round(self, margins: ByPeriod) -> _Round:
        case = self._case
        if any(one.any() for one in margins):
            case = case.with_margins(
                [limits.as_margins(own) for limits, own in zip(self._limits, margins, strict=True)]
            )
        checked = self._solve(case, self._start)
        each = zip(self._limits, checked.outcome.cases, checked.states, strict=True)
        slack = [limits.slack(own, state, checked.outcome.envelopes, [*checked.corners]) for limits, own, state in each]
        self.rounds.append(_Round(checked, margins, slack))
        if self.rounds[-1].is_optimal:
            self._start = checked.outcome.start
        return self.rounds[-1]

    def _deviations(self, solved: _Round) -> ByPeriod:
        """Return the deviations at a round's setpoints. With envelopes, each is the largest at any corner."""
        outcome, deviations = solved.checked.outcome, self._estimate.deviations
        periods = enumerate(zip(outcome.cases, outcome.solutions, strict=True), self._first)
        found = [deviations(case, point, number) for number, (case, point) in periods]
        if envelopes := outcome.envelopes:  # the errors of the sites' own P are inside their envelopes
            case, of_grid = envelopes.case, found[0][: self._limits[0].first_site]
            of_grid *= envelopes.sites is None
            for flow, _ in envelopes.corners[envelopes.sites is None : CORNERS]:
                own, of_sources = np.split(deviations(case, flow, self._first), [len(case.quantities.kind)])
                np.fmax(of_grid, np.append(own[case.former_rows], of_sources), out=of_grid)
        return found

    def _needed(self, deviations: ByPeriod) -> ByPeriod:
        return [one.possible(one.wanted(own, self._factor)) for one, own in zip(self._limits, deviations, strict=False)]

    def _is_settled(self, solved: _Round, needed: ByPeriod) -> bool:
        """Tell whether no margin is too small for a limit that is near, or too large for one that binds."""
        for limits, used, slack, wanted in zip(self._limits, solved.margins, solved.slack, needed, strict=True):
            leeway = TOLERANCE * wanted + GRID_SLACK * limits.scale
            is_near = (slack < wanted - leeway) | self._of_envelopes
            if ((is_near & (used < wanted - leeway)) | ((slack < used + leeway) & (used > wanted + leeway))).any():
                return False
        return True

    def _missed(self, solved: _Round) -> list[Flags]:
        """Mark the margins that a round has had, and has not kept."""
        each = zip(self._limits, solved.margins, solved.slack, strict=True)
        return [(used > 0) & (slack < used - 2 * GRID_SLACK * limits.scale) for limits, used, slack in each]

    def _is_out_of_time(self, solved: _Round) -> bool:
        return solved.checked.outcome.answer.status is Status.TIME_LIMIT

    def _as_much_as_possible(self, full: _Round) -> _Round:
        """Return a round that keeps the limits if they can be kept, and as much of the margins of `full` as it can.

        That round has relieved the tightened limits as far as it could, so its slack is what they can have.
        """
        reduced = full
        for share in GIVEN_UP:
            each = zip(self._missed(full), full.margins, full.slack, strict=True)
            reduced = self._round(
                [np.where(missed, (slack - share * used).clip(min=0), used) for missed, used, slack in each]
            )
            if reduced.is_optimal or self._is_out_of_time(reduced):
                return reduced
            if reduced.violated:
                break
        best = plain = self._round(self._none)
        if not plain.is_optimal:
            return reduced if reduced.violated and reduced.violated <= plain.violated else plain
        low, high = 0.0, 1.0
        for _ in range(BISECTIONS):
            share = (low + high) / 2
            tried = self._round([share * used for used in full.margins])
            best, low, high = (tried, share, high) if tried.is_optimal else (best, low, share)
        return best

    def warnings(self, solved: _Round, deviations: ByPeriod) -> list[Notice]:
        """Return a warning if some limit holds with less than the confidence that was asked for."""
        shares = []
        for limits, slack, own in zip(self._limits, solved.slack, deviations, strict=False):
            wanted = limits.wanted(own, self._factor)
            is_short = slack < (1 - 2 * TOLERANCE) * wanted - 2 * GRID_SLACK * limits.scale
            shares.append(np.where(is_short, slack.clip(min=0) / wanted, np.inf))
        period = int(np.argmin([one.min() for one in shares]))
        if not (count := sum(np.count_nonzero(one < np.inf) for one in shares)):
            return []
        row, side = divmod(int(shares[period].argmin()), 2)
        reached = 100 * NormalDist().cdf(self._factor * shares[period][row, side])
        where = self._described(period, row, side) + (f" in period {period}" if len(shares) > 1 else "")
        message = (
            f"The expected values keep the limits, but {count:,} of the limits "
            f"{'holds' if count == 1 else 'hold'} with less than {self._job.options.confidence_percent:g}% "
            f"confidence. The least certain is {where}, with {reached:.1f}%. More meters near it would help."
        )
        return [Notice(code="confidence_not_reached", message=message)]

    def _described(self, period: int, row: int, side: int) -> str:
        case, count = self._case.periods[period], self._limits[period].count
        if case.grid.sites and (site := row - self._limits[period].first_site) >= 0:
            kind = "envelope" if self._of_envelopes else "limit"
            return f"the {DIRECTIONS[1 - side]} {kind} of the site {quoted(case.grid.sites.ids[site])}"
        if row >= count:
            source, axis = divmod(row - count, 2)
            return f"{OF_INJECTIONS[2 * axis + side][0]} of the source {quoted(case.grid.sources.ids[source])}"
        limit = grid_limit(case, row, side)
        return f"{limit.limit} of {quoted(limit.name.id)}" + (
            f" on phase {limit.name.phase}" if limit.name.phase else ""
        )
