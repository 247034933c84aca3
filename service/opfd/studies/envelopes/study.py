"""Finds the widest fair envelopes in which every limit holds at its own worst corner.

1. Share out the headroom by the slopes at zero output.
2. Run the exact power flow at the corner of each limit that may be near, and update the limit's value and slopes.
3. Share out the headroom by the new slopes, and go back to 2, until the flows keep every limit as predicted.

`corners.py` defines the terms *reach*, *corner* and *cut*.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.grid.case import Case
from opfd.schemas.problem import InputError
from opfd.solver.answer import Answer, Doubt, Memory, Origin, Purpose, Run
from opfd.solver.limits import FLOW, locate_limit
from opfd.solver.network_models import load_nodes
from opfd.solver.newton.ordering import Pattern
from opfd.solver.power_flow import Sparse
from opfd.solver.problem import AnyProblem, Solution, Status, joined_nodes
from opfd.solver.settings import Clock
from opfd.solver.subproblem import Accuracy, Stop
from opfd.studies.envelopes.corners import Corner, Corners, Cut
from opfd.studies.envelopes.screening import SLOPE_ERROR, Screen
from opfd.studies.envelopes.sharing import share_out
from opfd.studies.envelopes.uncertainty import OFFSET, Ranges, down_to_zero, margins_of, ranges_of, refuse_unsuited
from opfd.studies.infeasibility.relief import EFFECTIVE
from opfd.studies.infeasibility.unsolvable_islands import emptied, unsolvable_nodes
from opfd.studies.outcome import Envelopes, Job, Outcome, Start
from opfd.studies.relaxation import NO_VIOLATION

INSIDE = 5e-6  # the envelopes aim this far inside each limit, so that a small error of the slopes does not break it
# After this many rounds, a limit that is still broken gets an extra margin of its own.
ROUNDS_BEFORE_MARGINS = 6
# After this many rounds, all envelopes shrink together: first by FIRST_SHRINK, and then by twice as much each round.
ROUNDS_BEFORE_SHRINKING = 10
FIRST_SHRINK = 0.002
MOST_ROUNDS = 18  # after this many rounds the study has stalled, and the envelopes are empty
PREDICTION_TOLERANCE = 2e-5  # the rounds have converged once the cuts predict the power flows to within this
NEAR = INSIDE + PREDICTION_TOLERANCE  # a cut this near to its limit may bind
SHRINK = 0.7  # the factor on all envelopes when a corner has no power flow
CHECKED_CORNERS = 8  # this many of the tightest corners go to the independent check
LEAST_PRICE = 1e-4  # a limit with a higher price counts as binding
FIRST_EXTRA_KEY = 1000  # the cuts that the screen did not find are numbered from here, above any corner of its own


class _Found(NamedTuple):
    """The envelopes in per unit, with the corners to be checked and the power flow at zero output."""

    answer: Answer  # with every device at its export limit, and the prices of the limits that bound the envelopes
    reaches: Floats  # (2, units) the exports and the imports
    corners: list[Corner]
    at_zero: Solution


class _OutOfTimeError(Exception):
    pass


def find_envelopes(posted: Case, job: Job, start: Start) -> Outcome:
    """Compute the envelopes of one period. Raises InputError."""
    refuse_unsuited(posted, job.options.formulation)
    case = down_to_zero(posted)
    ranges, margins = ranges_of(posted, case), margins_of(case, job.options.load_margin_percent)
    found = _by_island(
        case.problem, job.driver(case.problem, start.memory)[0].pattern, ranges, margins.swings, job.clock
    )

    def outcome(answer: Answer, reaches: Floats, corners: list[Corner]) -> Outcome:
        most = case.grid.devices.p_range[:, ::-1].T * ((1,), (-1,))  # this undoes the rounding of the change of units
        export_kw, import_kw = np.minimum(case.base_kva * reaches[:, : most.shape[1]], most) + 0.0
        checked = [(one.flow, margins.load_kva(one.shifts)) for one in corners]
        return Outcome(answer, [case], [answer.solution], envelopes=Envelopes(export_kw, import_kw, checked))

    empty = found.answer._replace(
        status=Status.STALLED, solution=found.at_zero, origin=Origin.NEAREST_ZERO, doubt=Doubt.FAILED_CHECK
    )
    return outcome(found.answer, found.reaches, found.corners)._replace(
        retreat=lambda: outcome(empty, 0 * found.reaches, [])
    )


def _by_island(problem: AnyProblem, pattern: Pattern, ranges: Ranges, swings: Sparse, clock: Clock) -> _Found:
    """Find the envelopes. An island without a power flow gets empty ones, which does not affect the other islands."""
    moves, shifts, corners = (
        np.zeros(len(ranges.units)),
        np.zeros(swings.shape[1]),
        Corners(problem, pattern, ranges, swings),
    )
    if idle := corners.at(moves, shifts):
        return _Study(problem, pattern, ranges, corners, idle, clock).envelopes()
    unsolvable = unsolvable_nodes(problem, clock)
    unsolvable |= not unsolvable.any()
    can_move = ~unsolvable[problem.unit_node[ranges.units]]
    swings, problem = swings.multiply(~unsolvable[load_nodes(problem), None]).tocsr(), emptied(problem, unsolvable)
    ranges = ranges._replace(least=ranges.least * can_move, most=ranges.most * can_move)
    corners = Corners(problem, pattern, ranges, swings)
    if (idle := corners.at(moves, shifts)) is None:
        raise InputError(422, "The grid has no power flow even without its loads. Check its sources and transformers.")
    found = _Study(problem, pattern, ranges, corners, idle, clock).envelopes()
    status = Status.INFEASIBLE if found.answer.status is Status.OPTIMAL else found.answer.status
    return found._replace(answer=found.answer._replace(status=status))


class _Study:
    """The search for the envelopes of a problem that has a power flow at zero output."""

    def __init__(
        self, problem: AnyProblem, pattern: Pattern, ranges: Ranges, corners: Corners, idle: Corner, clock: Clock
    ) -> None:
        self._problem, self._pattern, self._ranges, self._corners = problem, pattern, ranges, corners
        self._idle, self._clock, self._most = idle, clock, ranges.most.copy()
        self._cuts: dict[tuple[int, int], Cut] = {}
        self._broken: set[int] = set()  # the limits that are not kept at zero output
        self._at_fault: list[Corner] = []
        self._tightest: list[tuple[float, Corner]] = []
        self._prices, self._runs = np.zeros(len(idle.flow.limit_price)), list[Run]()

    def envelopes(self) -> _Found:
        """Run the search and return its result. If the time runs out, the envelopes are empty."""
        try:
            status, reaches, doubt = self._search()
        except _OutOfTimeError:
            status, reaches, doubt = Status.TIME_LIMIT, 0 * self._most, None
        exporting = self._corners.at(reaches[0], self._idle.shifts) or self._idle
        solution = exporting.flow._replace(limit_price=self._prices, node_price=np.nan * exporting.flow.node_price)
        accuracy = self._runs[-1].accuracy if self._runs else Accuracy()
        answer = Answer(
            Status.INFEASIBLE if self._broken and status is Status.OPTIMAL else status,
            solution,
            Origin.SOLVED if reaches.any() else Origin.NEAREST_ZERO,
            accuracy._replace(least_price=LEAST_PRICE),
            self._runs[-1].history if self._runs else [],
            self._runs,
            Memory(joined_nodes(self._problem), self._pattern, None),
            doubt,
        )
        ends = np.zeros((2, len(self._problem.unit_node)))
        ends[:, self._ranges.units] = reaches
        tightest = [corner for _, corner in self._tightest] if reaches.any() else []
        return _Found(answer, ends, self._at_fault + tightest, self._idle.flow)

    def _search(self) -> tuple[Status, Floats, Doubt | None]:
        """Run the steps in the module's docstring, and return the status, the reaches and any doubt about them."""
        none = 0 * self._most
        screen = Screen(self._problem, self._corners, self._ranges, none[0], self._idle, None)
        if not self._set_aside_what_is_broken(screen):
            return Status.STALLED, none, Doubt.UNSTABLE
        reaches, doubt = self._by_slopes_alone(screen, self._most), None
        if middle := self._corners.at(moves := (reaches[0] - reaches[1]) / 2, self._idle.shifts):
            screen = Screen(self._problem, self._corners, self._ranges, moves, middle, screen)
            self._cuts = {key: cut for key, cut in self._cuts.items() if not cut.doubt}
            reaches = self._by_slopes_alone(screen, reaches)
        for count in range(MOST_ROUNDS):
            worst, prediction_error = self._refresh_cuts(screen, reaches)
            if worst == np.inf:  # no power flow
                self._most, doubt = (SHRINK * reaches).clip(self._ranges.least, self._most), Doubt.UNSTABLE
            elif worst <= NO_VIOLATION and (prediction_error <= PREDICTION_TOLERANCE or count >= ROUNDS_BEFORE_MARGINS):
                return Status.STALLED if doubt else Status.OPTIMAL, reaches, doubt
            elif count >= ROUNDS_BEFORE_SHRINKING:  # shrink towards the smallest envelopes, which are safe
                reaches = reaches + FIRST_SHRINK * 2 ** (count - ROUNDS_BEFORE_SHRINKING) * (
                    self._ranges.least - reaches
                )
                continue
            elif count >= ROUNDS_BEFORE_MARGINS:
                for cut in self._cuts.values():
                    cut.margin += 2 * max(cut.value_at(reaches), 0.0)
            reaches = self._shared()
        return Status.STALLED, none, doubt

    def _set_aside_what_is_broken(self, screen: Screen) -> bool:
        """Set aside each limit that even the smallest envelopes break. Returns False if a corner has no power flow.

        A device with a real effect on such a limit (see EFFECTIVE) gets no headroom in the direction that makes it
        worse, and for a current in neither direction. The other devices ignore the limit.
        """
        least = self._ranges.least
        for _ in range(2 if len(self._idle.shifts) or least.any() else 1):  # the first round finds the corners
            if self._refresh_cuts(screen, least)[0] == np.inf:
                return False
        for cut in self._cuts.values():
            if cut.value > NO_VIOLATION:
                self._broken.add(cut.limit)
                effects = abs(cut.slopes) if self._is_flow(cut) else cut.by_reach
                self._most = np.where(effects > EFFECTIVE * cut.steepest, least, self._most)
        self._at_fault = [corner for value, corner in self._tightest if value > NO_VIOLATION]
        self._cuts = {key: cut for key, cut in self._cuts.items() if self._is_enforced(cut.limit)}
        return True

    def _is_flow(self, cut: Cut) -> bool:
        return locate_limit(self._problem, cut.limit)[0] == FLOW

    def _is_enforced(self, limit: int) -> bool:
        return limit not in self._broken

    def _by_slopes_alone(self, screen: Screen, reaches: Floats) -> Floats:
        """Share out the headroom under the cuts near these reaches, and repeat while that breaks a new cut."""
        self._add(screen, reaches)
        while self._add(screen, reaches := self._shared()) > 0:
            pass
        return reaches

    def _add(self, screen: Screen, reaches: Floats) -> float:
        """Add the cuts that may be near at these reaches, and return the greatest value of a new one."""
        found = {key: cut for key, cut in screen.cuts(reaches, set(self._cuts)) if self._is_enforced(cut.limit)}
        self._cuts |= found
        return max((cut.value for cut in found.values()), default=0.0)

    def _refresh_cuts(self, screen: Screen, reaches: Floats) -> tuple[float, float]:
        """Run the power flows of step 2. Return the largest excess, and the largest error of a cut that may bind."""
        self._add(screen, reaches)
        due = [
            cut for cut in self._cuts.values() if cut.bound_at(reaches, SLOPE_ERROR) + cut.spread > -NEAR - cut.margin
        ]
        due = [cut for cut in due if not cut.is_spent]
        worst, prediction_error, self._tightest = -np.inf, 0.0, []
        own: dict[int, float] = {}  # by limit, the largest excess at its own corners
        seen: dict[int, tuple[float, Floats, Floats]] = {}  # by broken limit, the largest excess at any corner

        def note(corner: Corner, upwards: Floats) -> None:
            """Record in `seen` each limit that this corner breaks by more than any corner before."""
            for limit in (corner.excess > NO_VIOLATION).nonzero()[0].tolist():
                if self._is_enforced(limit) and corner.excess[limit] > seen.get(limit, (0.0,))[0]:
                    seen[limit] = corner.excess[limit], upwards, corner.shifts

        for share, moves in ((1.0, reaches[0]), (0.0, -reaches[1])):
            if (corner := self._corners.at(moves, self._idle.shifts)) is None:
                return np.inf, np.inf
            note(corner, np.full(len(moves), share))
        while True:
            for cut in sorted(due, key=lambda cut: cut.upwards.tobytes()):
                if self._clock.expired_after(0, max(worst, 0.0)):
                    raise _OutOfTimeError
                predicted, upwards = cut.value_at(reaches), cut.upwards
                if (corner := self._corners.refresh(cut, reaches)) is None:
                    return np.inf, np.inf
                note(corner, upwards)
                if self._is_flow(cut) and cut.value > NEAR and reaches is not self._ranges.least:
                    self._cuts[cut.limit, FIRST_EXTRA_KEY + len(self._cuts)] = replace(
                        cut, value=cut.value - NEAR, is_spent=True
                    )
                worst, own[cut.limit] = max(worst, cut.value), max(own.get(cut.limit, -np.inf), cut.value)
                if max(predicted, cut.value) > -NEAR:
                    prediction_error = max(prediction_error, abs(cut.value - predicted), cut.spread)
                self._tightest = sorted([*self._tightest, (cut.value, corner)], key=lambda one: -one[0])[
                    :CHECKED_CORNERS
                ]
            due = []
            # A limit that is worse at another limit's corner gets a cut at that corner too.
            for limit, (value, upwards, shifts) in seen.items():
                if value > own.get(limit, -np.inf) + INSIDE / 10:
                    own[limit] = value
                    due.append(Cut(limit, 0 * upwards, value, reaches, shifts, upwards, 0.0))
                    self._cuts[limit, FIRST_EXTRA_KEY + len(self._cuts)] = due[-1]
            if not due:
                return worst, prediction_error

    def _shared(self) -> Floats:
        """Return the fair reaches under the present cuts."""
        free, reaches, cuts = self._most > self._ranges.least, self._ranges.least.copy(), list(self._cuts.values())
        if not free.any():
            return reaches
        device = free.nonzero()[1]
        most, offset = (self._most - reaches)[free], OFFSET * self._ranges.rating[device] + reaches[free]
        weight = (self._ranges.weight * self._ranges.rating)[device]
        slopes = np.array([cut.by_reach[free] * most for cut in cuts]).reshape(len(cuts), len(most))
        headroom, limits = (
            np.array([max(-cut.value_at(reaches) - INSIDE - cut.margin, 0.0) for cut in cuts]),
            [cut.limit for cut in cuts],
        )
        shares = share_out(weight, offset / most, slopes, headroom, self._prices[limits] > LEAST_PRICE, self._clock)
        self._runs += [Run(Purpose.COLD, self._problem, *run, self._idle.flow, shares.accuracy) for run in shares.runs]
        if self._runs[-1].stop is Stop.TIME_LIMIT:
            raise _OutOfTimeError
        self._prices = np.bincount(np.array(limits, np.int64), shares.prices, len(self._prices)).astype(np.float64)
        reaches[free] += shares.x * most
        return reaches
