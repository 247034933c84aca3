"""Runs the exact power flows at the corners of the envelopes, and brings the cuts up to date with them.

The signs of a cut's slopes pick its worst corner. If its slopes there point to another corner, it *flips* to that one.
A voltage can also be highest between corners: the more the others export, the more reactive power the grid takes. Such
a limit is concave, so its tangent at a point in between bounds it on all the envelopes.
"""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.solver.limits import limit_entries, split_limits
from opfd.solver.network_models import limited_phasors, load_powers
from opfd.solver.newton.ordering import Pattern
from opfd.solver.power_flow import PowerFlow
from opfd.solver.problem import P_MIN, Q_MAX, AnyProblem, P, Solution
from opfd.solver.slopes import Prices, Slopes, Sparse
from opfd.studies.envelopes.cuts import NO_CORNER, SLOPE_ERROR, Cuts
from opfd.studies.envelopes.grouping import NO_LOSS, SHARED_LOSS, grouped, needs_sharing
from opfd.studies.envelopes.parties import Parties
from opfd.studies.relaxation import excesses, limit_sizes

MOST_FLIPS = 3  # a cut moves to another corner at most this many times
# A flip has passed a maximum if flipping back then promises more than this share of what the flip promised.
OVERSHOT = 0.2
# A few small slopes with the wrong sign add at most this share of the total effect on a limit.
WRONG_CORNER = 0.02
FAR_INSIDE = 1e-4  # a cut that is surely this far inside its limit keeps its old slopes
LEAST_FLIP_GAIN = 1e-7  # a cut flips only if its excess would be larger by this much at the other corner
SHARED_FLIP_GAIN = 1.5 * SHARED_LOSS  # and where corners are shared, by this share of the total effect on it
# A voltage this far outside its band may belong to the solution beyond voltage collapse, which a start from the last
# corner can lead to. The flow is then solved again from the first start.
FAR_OUTSIDE = 0.15
LEAST_WIDTH = 1e-3  # a unit counts with this share of its largest range, so that it has a direction if its range grows
# The first aims, whose power flows are run in every round. In the last two, a site's devices with curves give or take
# all that they can before its others do. Slopes cannot lead there from where those curves are flat.
STANDING_AIMS = ALL_EXPORT, ALL_IMPORT, CURVES_EXPORT, CURVES_IMPORT = range(4)


class Corner(NamedTuple):
    """The power flow at one corner, and the excess over every limit there."""

    flow: Solution
    powers: Floats  # that the parties' units were told
    shifts: Floats  # of the loads
    excess: Floats


class Aims:
    """The corners, each described so that it can be found for any reaches."""

    def __init__(self, has_curves: Flags, loads: int) -> None:
        """Start with the standing aims. `has_curves` is by unit of the parties."""
        # A row of slopes, by unit and by load, for which the corner is the worst.
        by_unit = np.outer((1, -1, 1, -1), np.ones(len(has_curves))) + np.outer((0, 0, 1, -1), has_curves)
        self.directions: Floats = np.pad(by_unit, ((0, 0), (0, loads)))
        self.between: dict[int, tuple[int, int, float]] = {}  # for a point between two aims, those and its place
        self.is_shared = False

    def powers(self, aims: Indices, parties: Parties, reaches: Floats) -> Floats:
        """Return the units' powers at these aims."""
        powers = parties.worst(self.directions[aims, : len(parties.units)], reaches)
        for at, aim in enumerate(aims.tolist() if self.between else ()):
            if aim in self.between:
                *ends, share = self.between[aim]
                powers[at] = (1 - share, share) @ self.powers(np.array(ends), parties, reaches)
        return powers

    def shifts(self, aim: int, parties: Parties) -> Floats:
        return np.sign(self.directions[aim, len(parties.units) :])

    def add_between(self, one: int, other: int, share: float) -> int:
        """Add the point that lies this share of the way from one aim to another, and return its row."""
        self.between[len(self.directions)] = one, other, share
        self.directions = np.vstack((self.directions, self.directions[one]))
        return len(self.directions) - 1

    def place(self, cuts: Cuts, due: Indices, parties: Parties, widths: Floats) -> None:
        """Give a corner to each of the `due` cuts that has none."""
        if not len(rows := due[cuts.corner[due] == NO_CORNER]):
            return
        widths = np.maximum(widths, LEAST_WIDTH * np.ptp(parties.box(parties.most), axis=0))
        widths, slopes = np.append(widths, np.full(cuts.by_load.shape[1], 2.0)), np.hstack((cuts.slopes, cuts.by_load))
        self.is_shared = self.is_shared or needs_sharing(slopes[due] * widths)
        usable = np.setdiff1d(np.append(cuts.corner, (ALL_EXPORT, ALL_IMPORT)), [NO_CORNER, *self.between])
        # The signs of the slopes do not describe a composite party's corner, so a cut that has flipped gets a new one.
        exact = (cuts.flips[rows] > 0) & bool(len(parties.members))
        for own, known in (
            (rows[~exact], self.directions[usable]),
            (rows[exact], np.zeros((len(usable), len(widths)))),
        ):
            if len(own):
                corner, new = grouped(slopes[own], widths, known, SHARED_LOSS if self.is_shared else NO_LOSS)
                cuts.corner[own] = np.append(usable, len(self.directions) + np.arange(len(new)))[corner]
                self.directions = np.vstack((self.directions, new))

    def only_for(self, cuts: Cuts) -> "Aims":
        """Return only the aims that these cuts are at, without the points between. The cuts are renumbered in place."""
        cuts.corner[np.isin(cuts.corner, list(self.between))] = NO_CORNER
        used = np.union1d(cuts.corner[cuts.corner != NO_CORNER], STANDING_AIMS)
        cuts.corner = np.where(cuts.corner == NO_CORNER, NO_CORNER, used.searchsorted(cuts.corner))
        kept = Aims(np.zeros(0, np.bool_), 0)
        kept.directions, kept.is_shared = self.directions[used], self.is_shared
        return kept


class Corners:
    """Solves the power flows of one problem, for different powers of the parties and different loads."""

    def __init__(
        self, problem: AnyProblem, pattern: Pattern, parties: Parties, swings: Sparse, start: Solution | None = None
    ) -> None:
        self.problem, self.pattern, self.parties, self.swings = problem, pattern, parties, swings
        self._flows = PowerFlow(problem, pattern, start)
        self.slopes, self.no_shifts = Slopes(self._flows), np.zeros(swings.shape[1])
        self._last: tuple[bytes | None, Corner | None] = (None, None)

    def at(self, powers: Floats, shifts: Floats | None = None) -> Corner | None:
        """Solve the power flow with the parties' units at these P. Returns None if there is none."""
        shifts = self.no_shifts if shifts is None else shifts
        if (key := (powers + 0.0).tobytes() + shifts.tobytes()) != self._last[0]:
            power = np.zeros((len(self.problem.unit_node), 2))
            power[self.parties.units, P] = powers
            loads = load_powers(self.problem) + self.swings @ shifts if len(shifts) else None
            for afresh in (False, True):
                flow = self._flows.search(power, loads, afresh)
                self._last = key, (corner := flow and Corner(flow, powers, shifts, excesses(self.problem, flow)))
                if corner is None or corner.excess[: self.problem.band.size].max(initial=0.0) < FAR_OUTSIDE:
                    break
        return self._last[1]

    def phasors(self, corner: Corner) -> Complexes:
        """Return the flow at each limit as a share of that limit, with 0 at the limits of other kinds."""
        phasors = np.zeros(len(corner.excess), np.complex128)
        split_limits(self.problem, phasors).flow[:] = (
            limited_phasors(self.problem, corner.flow) / self.problem.flow_limit
        )
        return phasors

    def prices(self, limits: Indices, corner: Corner) -> Prices:
        """Return the prices for the excesses of some different limits at a corner, which must be the last one."""
        prices = self.slopes.prices(limits, corner.excess[limits])
        if limits.max() < limit_entries(self.problem).unit[0, P_MIN : Q_MAX + 1].min():
            return prices
        sizes = limit_sizes(self.problem, corner.flow)[limits]
        return Prices(prices.at_nodes / sizes[:, None], prices.steepest / sizes)

    def refresh(self, cuts: Cuts, rows: Indices, corner: Corner, aims: Aims, reaches: Floats) -> Indices:
        """Update some cuts from the power flow at their corner, which must be the last one.

        Returns those whose last flip has passed a maximum. They now need a power flow at a point in between.
        """
        own, parties = cuts.where(rows), self.parties
        excess, effects = corner.excess[own.limit], own.effects(np.ptp(parties.box(reaches), axis=0))
        cuts.base[rows] = excess - own.slopes @ corner.powers + own.of_loads() - own.by_load @ corner.shifts
        cuts.drift[rows] = cuts.turned[rows] = cuts.promised[rows] = 0.0
        cuts.doubt[rows], cuts.before[rows] = own.doubt.clip(max=WRONG_CORNER), NO_CORNER
        own.base = cuts.base[rows]
        if not (is_near := own.values(parties, reaches) + WRONG_CORNER * effects > -FAR_INSIDE).any():
            return rows[:0]
        rows, own, excess = rows[is_near], own.where(is_near), excess[is_near]
        self._linearise(cuts, rows, corner)
        slopes, by_load = cuts.slopes[rows], cuts.by_load[rows]
        of_loads = abs(by_load).sum(axis=1) - by_load @ corner.shifts
        further = np.einsum("ij,ij->i", slopes, parties.worst(slopes, reaches) - corner.powers) + of_loads

        has_overshot = own.before != NO_CORNER
        for at in has_overshot.nonzero()[0].tolist():
            back = slopes[at] @ (aims.powers(own.before[[at]], parties, reaches)[0] - corner.powers)
            if (overshot := back > OVERSHOT * own.promised[at]) and own.promised[at] > 0:
                place = back / (back + own.promised[at])
                cuts.corner[rows[at]] = aims.add_between(own.corner[at], own.before[at], place)
                cuts.flips[rows[at]] = MOST_FLIPS
            has_overshot[at] = overshot
        least_gain = np.maximum(LEAST_FLIP_GAIN, aims.is_shared * SHARED_FLIP_GAIN * effects[is_near])
        flips = (further > least_gain) & (cuts.flips[rows] < MOST_FLIPS)
        flipping = rows[flips]
        cuts.before[flipping], cuts.promised[flipping] = own.corner[flips], further[flips]
        cuts.corner[flipping], cuts.flips[flipping] = NO_CORNER, own.flips[flips] + 1
        # A cut that stays short of its worst corner also takes the error that its slopes may have on the way there.
        is_short = ~flips & ~np.isin(own.corner, list(aims.between))
        cuts.base[rows] = excess - slopes @ corner.powers + of_loads + is_short * SLOPE_ERROR * further.clip(min=0)
        again: Indices = rows[has_overshot]
        return again

    def _linearise(self, cuts: Cuts, rows: Indices, corner: Corner) -> None:
        """Give some cuts the slopes that their limits have at the last corner."""
        limits, place = np.unique(cuts.limit[rows], return_inverse=True)
        prices = self.prices(limits, corner)
        cuts.slopes[rows] = self.slopes.by_setpoint(prices, self.parties.units)[place]
        cuts.by_load[rows], cuts.steepest[rows] = (
            self.slopes.by_swing(prices, self.swings)[place],
            prices.steepest[place],
        )
        cuts.doubt[rows] = cuts.unseen[rows] = 0.0
        if len(flows := rows[np.isin(cuts.limit[rows], limit_entries(self.problem).flow, kind="table")]):
            cuts.outward[flows] = np.exp(1j * np.angle(self.phasors(corner)[cuts.limit[flows]]))
