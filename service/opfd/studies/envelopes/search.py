"""Finds the widest fair reaches at which every limit holds at its own worst corner.

1. Set aside the limits that even the smallest envelopes break.
2. Share out the headroom by the slopes at one power flow, or by the cuts of a neighbouring period.
3. Run the exact power flow at the corner of each limit that may be near, and update the limit's value and slopes.
4. Share out the headroom by the new slopes, and go back to 3, until the flows keep every limit as predicted.
"""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.solver.answer import Doubt, Purpose, Run
from opfd.solver.problem import AnyProblem, Status, joined_nodes
from opfd.solver.settings import Clock
from opfd.solver.subproblem import Stop
from opfd.studies.envelopes.causes import limiting
from opfd.studies.envelopes.corners import ALL_EXPORT, ALL_IMPORT, STANDING_AIMS, Aims, Corner, Corners
from opfd.studies.envelopes.cuts import NO_CORNER, SLOPE_ERROR, Cuts
from opfd.studies.envelopes.parties import OFFSET, Parties
from opfd.studies.envelopes.screening import Screen
from opfd.studies.envelopes.sharing import LEAST_PRICE, Guess, share_out
from opfd.studies.infeasibility.relief import EFFECTIVE
from opfd.studies.relaxation import NO_VIOLATION

INSIDE = 5e-6  # the envelopes aim this far inside each limit, so that a small error of the slopes does not break it
PREDICTION_TOLERANCE = 2e-5  # the rounds have converged once the cuts predict the power flows to within this
# With shared corners, and in a period that starts from its neighbour, that tolerance grows by these shares of the total
# effect on a limit. The envelopes aim half as much further inside, which saves most periods a second round.
SHARED_TOLERANCE, WARM_TOLERANCE = 1e-3, 3e-3
NEAR = INSIDE + PREDICTION_TOLERANCE  # a cut this near to its limit may bind
# Where curves bend the limits, the reaches can swing between two corners. Once a round after the first breaks a limit
# by more than MISSED, the next adds at most FIRST_GROWTH to a reach. Each further round multiplies that by SLOWING.
MISSED, FIRST_GROWTH, SLOWING = 1e-3, 0.3, 0.5
LEAST_GROWTH = 0.1  # for that growth, a reach counts as larger by this share of its largest
# After this many rounds, a limit that is still broken gets a margin of its own. A warm start is given up instead.
ROUNDS_BEFORE_MARGINS = 6
# After this many rounds, all envelopes shrink together: first by FIRST_SHRINK, and then by twice as much each round.
ROUNDS_BEFORE_SHRINKING = 10
FIRST_SHRINK = 0.002
MOST_ROUNDS = 18  # after this many rounds the search has stalled
SHRINK = 0.7  # the factor on all envelopes when a corner has no power flow
MOST_HALVINGS = 12  # if the smallest envelopes have none, they are halved up to this many times
PROBE = 0.1  # the first guess of the reaches comes from power flows at this share of the largest
SCREEN_AGAIN = 0.02  # the limits are screened again once the ranges have moved by this share of their widths
MOST_TANGENTS, SETTLED = 8, 1e-3  # composite parties are linearised again until their reaches move by less than this
# This many of the tightest corners go to the independent check, and this many in a period that starts warm.
CHECKED_CORNERS, CHECKED_IF_WARM = 6, 3


class OutOfTimeError(Exception):
    """The time limit has passed."""


class Neighbour(NamedTuple):
    """What the search of a similar period can start from."""

    problem: AnyProblem
    parties: Parties
    reaches: Floats
    cuts: Cuts
    aims: Aims
    screen: Screen
    middle: Corner
    phasors: Complexes  # at `middle`
    prices: Floats  # by limit

    def suits(self, problem: AnyProblem, parties: Parties) -> bool:
        """Tell whether a period has the same grid and the same parties."""
        is_same = (
            problem.band.shape == self.problem.band.shape and problem.flow_limit.shape == self.problem.flow_limit.shape
        )
        is_same = is_same and np.array_equal(problem.is_source, self.problem.is_source)
        return (
            is_same
            and parties.is_like(self.parties)
            and np.array_equal(joined_nodes(problem), joined_nodes(self.problem))
        )


class Search:
    """The search for one period's reaches. Any of its methods may raise OutOfTimeError."""

    _screen: Screen
    _middle: Corner  # the power flow that the screen predicts from

    def __init__(self, corners: Corners, clock: Clock) -> None:
        self._corners, self._clock, self._parties = corners, clock, corners.parties
        self.runs: list[Run] = []
        self._forget()

    def _forget(self) -> None:
        units, loads = len(self._parties.units), len(self._corners.no_shifts)
        self.cuts = self.broken = Cuts.new(np.zeros(0, np.int64), np.zeros((0, units)), loads)
        self.cut_prices, self.prices = np.zeros(0), np.zeros(0)
        self._priced = self.cuts, np.zeros(0)  # the cuts that had a price in the last sharing, with those prices
        self.at_fault: list[Corner] = []  # the corners at which the smallest envelopes break a limit
        self.checked: list[Corner] = []  # of the last round: all exporting, all importing, and the tightest
        self._aims = Aims(np.isin(self._parties.units, self._corners.problem.curves.unit), loads)
        self._most, self._is_warm = self._parties.most.copy(), False
        self._damped = self._most  # the most that the reaches may be after this round
        self._box = self._screened = self._parties.box(self._parties.least)

    def cold(self, idle: Corner) -> tuple[Status, Floats | None, Doubt | None]:
        """Search from the power flow at zero output. Returns the status, the reaches if any are safe, and any doubt."""
        self._forget()
        self._check_time(0.0)
        reaches = self._first_guess(idle)
        self._middle = middle = self._at_middle(reaches) or self._corners.at(idle.powers) or idle
        self._screen, self._middle = Screen(self._corners, middle), idle
        if not self._set_aside_what_is_broken():
            return (Status.INFEASIBLE if len(self.broken.limit) else Status.STALLED), None, Doubt.UNSTABLE
        self._middle = middle
        reaches = self._by_slopes_alone(reaches, self._parties.least)
        if better := self._at_middle(reaches):
            self._centre_on(better)
            self.cuts = self.cuts.where(self.cuts.doubt == 0)
            reaches = self._by_slopes_alone(reaches, reaches)
        return self._rounds(reaches)

    def warm(self, neighbour: Neighbour) -> Floats | None:
        """Search from a neighbour's cuts. Returns None if that fails, or if the smallest envelopes may not be safe."""
        self._check_time(0.0)
        reaches = neighbour.reaches.clip(self._parties.least, self._most)
        if (middle := self._at_middle(reaches)) is None:
            return None
        self._is_warm, self._screen, self.prices = True, neighbour.screen, neighbour.prices
        self._box = neighbour.parties.box(neighbour.reaches)
        self.cuts = self._carried_over(neighbour, middle)
        self._aims = neighbour.aims.only_for(self.cuts)
        self._centre_on(middle)
        return self._rounds(self._by_slopes_alone(reaches, reaches))[1]

    def neighbour(self, reaches: Floats) -> Neighbour:
        """Return what another period can start from, after a search that has found these reaches."""
        corners, middle = self._corners, self._middle
        phasors = corners.phasors(middle)
        return Neighbour(
            corners.problem, self._parties, reaches, self.cuts, self._aims, self._screen, middle, phasors, self.prices
        )

    def limiting(self, reaches: Floats) -> Indices:
        """Return for each reach the limit that narrows it most, or NONE if there is none."""
        return limiting(self._parties, reaches, self.cuts, *self._priced)

    def corner_of(self, aim: int, reaches: Floats) -> Corner | None:
        """Solve the power flow at one aim."""
        powers = self._aims.powers(np.array([aim]), self._parties, reaches)[0]
        return self._corners.at(powers, self._aims.shifts(aim, self._parties))

    def _check_time(self, residual: float) -> None:
        if self._clock.expired_after(0, residual):
            raise OutOfTimeError

    def _at_middle(self, reaches: Floats) -> Corner | None:
        return self._corners.at(self._parties.box(reaches).mean(axis=0))

    def _centre_on(self, middle: Corner) -> None:
        """Let the screen predict from this power flow, which must be the last one."""
        self._middle = middle
        if not self._screen.serves(self._corners, middle):
            self._screen = Screen(self._corners, middle)

    def _first_guess(self, idle: Corner) -> Floats:
        """Return the same share of all exports, and of all imports, at which a straight line would reach a limit."""
        least, most, shares = self._parties.least, self._most, np.zeros((2, 1))
        for aim in (ALL_EXPORT, ALL_IMPORT):
            if most[aim].any() and (probe := self.corner_of(aim, PROBE * most)):
                rise = np.nan_to_num(probe.excess - idle.excess)
                shares[aim] = (-PROBE * idle.excess / rise).min(where=(rise > 0) & (idle.excess < 0), initial=1.0)
        return np.maximum(shares * most, least)

    def _carried_over(self, neighbour: Neighbour, middle: Corner) -> Cuts:
        """Return the neighbour's cuts that may be near, moved by what has changed between the two middle flows."""
        old, problem, widths = neighbour.cuts, self._corners.problem, np.ptp(self._box, axis=0)
        values = old.values(neighbour.parties, neighbour.reaches)
        is_kept = (values + SLOPE_ERROR * old.effects(widths) > 0) & ~old.is_spent
        cuts = old.where(is_kept & (middle.excess[old.limit] > -np.inf))
        rise, flows = (middle.excess - neighbour.middle.excess)[cuts.limit], (cuts.outward != 0).nonzero()[0]
        limits = cuts.limit[flows]
        factor = (neighbour.problem.flow_limit / problem.flow_limit).ravel()[limits - problem.band.size]
        moved = self._corners.phasors(middle)[limits] - factor * neighbour.phasors[limits]
        rise[flows], cuts.base[flows] = (moved * cuts.outward[flows].conj()).real, factor * (cuts.base[flows] + 1) - 1
        cuts.slopes[flows] *= factor[:, None]
        cuts.turned[flows] += abs(moved)
        cuts.base += rise - cuts.slopes @ (middle.powers - neighbour.middle.powers)
        cuts.drift += abs(rise) + cuts.of_loads()
        cuts.margin[:] = cuts.flips[:] = cuts.promised[:] = 0
        cuts.before[:] = NO_CORNER
        return cuts

    def _rounds(self, reaches: Floats) -> tuple[Status, Floats | None, Doubt | None]:
        """Repeat steps 3 and 4 of the module's docstring."""
        least, doubt, growth = self._parties.least, None, 0.0
        for count in range(ROUNDS_BEFORE_MARGINS if self._is_warm else MOST_ROUNDS):
            worst, is_as_predicted = self._refresh_cuts(reaches, keeps_tangents=True)
            if worst <= NO_VIOLATION and (is_as_predicted or count >= ROUNDS_BEFORE_MARGINS):
                return Status.STALLED if doubt else Status.OPTIMAL, reaches, doubt
            if self._is_warm and (worst == np.inf or self.cuts.values(self._parties, least).max() > NO_VIOLATION):
                break
            if worst == np.inf:  # no power flow
                self._most, doubt = (SHRINK * reaches).clip(least, self._most), Doubt.UNSTABLE
            elif count >= ROUNDS_BEFORE_SHRINKING:  # shrink towards the smallest envelopes, which are safe
                reaches = reaches + FIRST_SHRINK * 2 ** (count - ROUNDS_BEFORE_SHRINKING) * (least - reaches)
                continue
            elif count >= ROUNDS_BEFORE_MARGINS:
                self.cuts.margin += 2 * self.cuts.values(self._parties, reaches).clip(min=0)
            if growth := SLOWING * growth or FIRST_GROWTH * (count > 0 and worst > MISSED):
                self._damped = reaches + growth * (reaches + LEAST_GROWTH * self._most)
            reaches = self._shared(reaches)
        return Status.STALLED, None, doubt

    def _set_aside_what_is_broken(self) -> bool:
        """Set aside each limit that even the smallest envelopes break. Returns False if a corner has no power flow.

        A party with a real effect on such a limit (see EFFECTIVE) gets no headroom in the direction that makes it
        worse, and for a flow in neither direction. The other parties ignore the limit.
        """
        parties, least = self._parties, self._parties.least
        # If the smallest envelopes are beyond voltage collapse, a share of them shows which limits they break.
        tried = (least / 2**count for count in range(MOST_HALVINGS if least.any() else 1))
        if (tested := next(filter(self._has_flows, tried), None)) is None:
            return False
        is_broken = self.cuts.values(parties, tested) > NO_VIOLATION
        self.broken = broken = self.cuts.where(is_broken)
        effects = parties.by_reach(broken.slopes, least)
        effects = np.where((broken.outward != 0)[:, None, None], effects.max(axis=1, keepdims=True), effects)
        self._most = np.where((effects > EFFECTIVE * broken.steepest[:, None, None]).any(axis=0), least, self._most)
        self.at_fault = [one for one in self.checked if one.excess.max() > NO_VIOLATION]
        self.cuts = self.cuts.where(self._is_enforced(self.cuts.limit) & (self.cuts.doubt == 0))
        self.cuts.corner[:], self.cuts.before[:], self.cuts.flips[:] = NO_CORNER, NO_CORNER, 0
        self._aims.is_shared = False
        return np.array_equal(tested, least)

    def _has_flows(self, reaches: Floats) -> bool:
        """Bring the cuts to their worst corners inside these reaches, and tell whether each has a power flow."""
        self._add(reaches)
        rounds = 2 if len(self._corners.no_shifts) or np.ptp(self._box, axis=0).any() else 1  # the first finds corners
        return all(self._refresh_cuts(reaches, keeps_tangents=False)[0] < np.inf for _ in range(rounds))

    def _is_enforced(self, limits: Indices) -> Flags:
        return ~np.isin(limits, self.broken.limit) if len(self.broken.limit) else limits >= 0

    def _by_slopes_alone(self, reaches: Floats, tangent_at: Floats) -> Floats:
        """Share out the headroom under the cuts near these reaches, and repeat while that breaks a new cut."""
        self._add(reaches)
        reaches = self._shared(tangent_at)
        while self._has_moved(reaches) and self._add(reaches) > 0:
            reaches = self._shared(reaches)
        return reaches

    def _has_moved(self, reaches: Floats) -> bool:
        """Tell whether these reaches go so far beyond the last that were screened that other limits may be near."""
        box = self._parties.box(reaches)
        grown = np.maximum(self._screened[0] - box[0], box[1] - self._screened[1])
        return bool((grown > SCREEN_AGAIN * np.ptp(box, axis=0)).any())

    def _move_to(self, reaches: Floats) -> None:
        box = self._parties.box(reaches)
        self.cuts.extrapolate(abs(box - self._box).sum(axis=0))
        self._box = box

    def _add(self, reaches: Floats) -> float:
        """Add the cuts that may be near at these reaches, and return the greatest value of a new one."""
        self._move_to(reaches)
        new, self._screened = self._screen.cuts(self._corners, self._middle, reaches, self.cuts), self._box
        new = new.where(self._is_enforced(new.limit))
        self.cuts = self.cuts.joined(new)
        return float(new.values(self._parties, reaches).max(initial=0.0))

    def _tolerances(self) -> Floats:
        """Return by how much more than PREDICTION_TOLERANCE each cut may miss its power flow."""
        share = max(WARM_TOLERANCE * self._is_warm, SHARED_TOLERANCE * self._aims.is_shared)
        tolerances: Floats = share * (abs(self.cuts.slopes) @ np.ptp(self._box, axis=0))
        return tolerances

    def _refresh_cuts(self, reaches: Floats, keeps_tangents: bool) -> tuple[float, bool]:
        """Run the power flows of step 3. Return the largest excess, and whether the cuts near it were as predicted."""
        self._add(reaches) if self._has_moved(reaches) else self._move_to(reaches)
        cuts, tolerances = self.cuts, self._tolerances()
        predicted, near = cuts.values(self._parties, reaches), -NEAR - cuts.margin - tolerances
        is_due = (predicted + cuts.possible_errors(np.ptp(self._box, axis=0)) > near) & ~cuts.is_spent
        due, evaluated = is_due.nonzero()[0], dict[int, Corner]()
        refreshed = due = due[np.argsort(-predicted[due], kind="stable")]
        while len(due) or not evaluated:
            if (again := self._run_flows(due, reaches, evaluated)) is None:
                return np.inf, False
            due = again if len(again) else self._add_where_worse(refreshed, evaluated, reaches)
            refreshed = np.union1d(refreshed, due)
        cuts, count = self.cuts, len(predicted)
        values = cuts.values(self._parties, reaches)
        errors = np.maximum(abs(values[:count] - predicted), cuts.promised[:count])
        is_off = is_due & (np.maximum(values[:count], predicted) > near) & (errors > PREDICTION_TOLERANCE + tolerances)
        self.checked = self._tightest(refreshed[np.argsort(-values[refreshed])], values, evaluated)
        if keeps_tangents:  # that of a broken flow limit holds for good, because flows are convex
            spent = cuts.where(refreshed[(cuts.outward[refreshed] != 0) & (values[refreshed] > NEAR)])
            spent.base, spent.is_spent[:], spent.corner[:] = spent.base - NEAR, True, NO_CORNER
            self.cuts = cuts.joined(spent)
        return float(values[refreshed].max(initial=-np.inf)), not is_off.any()

    def _run_flows(self, due: Indices, reaches: Floats, evaluated: dict[int, Corner]) -> Indices | None:
        """Refresh the cuts at their corners, which are added to `evaluated` by aim. Return those that are due again.

        The result is None if some corner has no power flow.
        """
        cuts, parties = self.cuts, self._parties
        self._aims.place(cuts, due, parties, np.ptp(self._box, axis=0))
        own, has_choice = cuts.corner[due], len(parties.members) and len(self._corners.problem.curves.unit)
        standing = STANDING_AIMS if has_choice else (ALL_EXPORT, ALL_IMPORT)
        aims = np.unique(own if evaluated else np.append(own, standing))
        alike: dict[bytes, tuple[Floats, Floats, list[int]]] = {}
        for aim, powers in zip(aims.tolist(), self._aims.powers(aims, parties, reaches), strict=True):
            shifts = self._aims.shifts(aim, parties)
            alike.setdefault((powers + 0.0).tobytes() + shifts.tobytes(), (powers, shifts, []))[2].append(aim)
        again = [due[:0]]
        for powers, shifts, same in alike.values():
            self._check_time(0.0)
            if (corner := self._corners.at(powers, shifts)) is None:
                return None
            evaluated |= dict.fromkeys(same, corner)
            if len(rows := due[(own[:, None] == same).any(axis=1)]):
                again.append(self._corners.refresh(cuts, rows, corner, self._aims, reaches))
        return np.concatenate(again)

    def _add_where_worse(self, refreshed: Indices, evaluated: dict[int, Corner], reaches: Floats) -> Indices:
        """Add a cut for each limit that some corner breaks by more than the limit's own cuts say, and return those."""
        aims, excess = list(evaluated), np.array([one.excess for one in evaluated.values()])
        limits: Indices = np.flatnonzero(excess.max(axis=0) > NO_VIOLATION)
        if not len(limits := limits[self._is_enforced(limits)]):
            return limits
        own = np.full(excess.shape[1], -np.inf)
        np.maximum.at(own, self.cuts.limit[refreshed], self.cuts.where(refreshed).values(self._parties, reaches))
        limits = limits[excess[:, limits].max(axis=0) > own[limits] + INSIDE / 10]
        first, corner = len(self.cuts.limit), np.take(aims, excess[:, limits].argmax(axis=0))
        slopes = np.zeros((len(limits), len(self._parties.units)))
        self.cuts = self.cuts.joined(Cuts.new(limits, slopes, len(self._corners.no_shifts), corner=corner))
        return first + np.arange(len(limits))

    def _tightest(self, rows: Indices, values: Floats, evaluated: dict[int, Corner]) -> list[Corner]:
        """Return the corners with all exporting and all importing, and those of the first near cuts among these."""
        cuts, rows = (
            self.cuts,
            rows[values[rows] > -SLOPE_ERROR * self.cuts.effects(np.ptp(self._box, axis=0))[rows] - NEAR],
        )
        aims = np.where(cuts.corner[rows] == NO_CORNER, cuts.before[rows], cuts.corner[rows]).tolist()
        corners = {id(evaluated[aim]): evaluated[aim] for aim in (ALL_EXPORT, ALL_IMPORT, *aims)}
        return list(corners.values())[: 2 + (CHECKED_IF_WARM if self._is_warm else CHECKED_CORNERS)]

    def _shared(self, reaches: Floats) -> Floats:
        """Return the fair reaches under the present cuts, starting from their tangents at these reaches."""
        for _ in range(MOST_TANGENTS if len(self._parties.members) else 1):
            before, reaches = reaches, self._shared_once(reaches)
            if (abs(reaches - before) <= SETTLED * self._most).all():
                break
        return reaches

    def _shared_once(self, tangent_at: Floats) -> Floats:
        parties, cuts, problem = self._parties, self.cuts, self._corners.problem
        most = np.minimum(self._most, self._damped)
        free, reaches = most > parties.least, parties.least.copy()
        if not free.any():
            return reaches
        most, offset = (most - reaches)[free], (OFFSET * parties.rating + parties.below + reaches)[free]
        by_reach = parties.by_reach(cuts.slopes, tangent_at)[:, free]
        at_least = cuts.values(parties, tangent_at) - by_reach @ (tangent_at - reaches)[free]
        if len(parties.members) and (is_flat := at_least > 0).any():  # no reaches would meet these tangents
            by_reach[is_flat] = parties.by_reach(cuts.slopes[is_flat], reaches)[:, free]
            at_least[is_flat] = cuts.where(is_flat).values(parties, reaches)
        headroom = (-at_least - INSIDE - cuts.margin - self._tolerances() / 2).clip(min=0)
        alike = np.bincount(cuts.limit)[cuts.limit]  # the cuts of one limit share its price
        prices: Floats = self.prices[cuts.limit] / alike if len(self.prices) else np.zeros(len(alike))
        last = Guess((tangent_at - reaches)[free] / most, prices)
        weight = (parties.weight * parties.rating)[free]
        shares = share_out(weight, offset / most, by_reach * most, headroom, last, self._clock)
        self.runs += [Run(Purpose.COLD, problem, *run, self._middle.flow, shares.accuracy) for run in shares.runs]
        if self.runs[-1].stop is Stop.TIME_LIMIT:
            raise OutOfTimeError
        self.cut_prices, is_priced = shares.prices, shares.prices > LEAST_PRICE
        self._priced = cuts.where(is_priced), shares.prices[is_priced]
        self.prices = np.bincount(cuts.limit, shares.prices, len(self._middle.excess)).astype(np.float64)
        reaches[free] += shares.x * most
        return reaches
