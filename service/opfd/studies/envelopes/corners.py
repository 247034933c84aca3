"""Evaluates each limit at its worst corner of the envelopes.

A device's two *reaches* are the export and the import that its envelope allows. A *corner* has every device at one end
of its envelope, and every load at one end of its margin. The signs of a limit's slopes pick its worst corner, and a
move to another corner is a *flip*. A *cut* is a limit at its corner, linearised in the devices' reaches.

A voltage can also be highest between corners: the more the others export, the more reactive power the grid takes. Such
a limit is concave, so its tangent at a point in between bounds it on all the envelopes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.solver.limits import UNIT, locate_limit
from opfd.solver.network_models import load_powers
from opfd.solver.newton.ordering import Pattern
from opfd.solver.power_flow import PowerFlow, Sparse
from opfd.solver.problem import AnyProblem, P, Solution
from opfd.studies.envelopes.uncertainty import Ranges
from opfd.studies.relaxation import excesses, source_sizes

MOST_FLIPS = 3  # a cut moves to another corner at most this many times
# A flip has passed a maximum if flipping back then promises more than this share of what the flip promised.
OVERSHOT = 0.2
# A few small slopes with the wrong sign add at most this share of the devices' total effect on a limit.
WRONG_CORNER = 0.02
FAR_INSIDE = 1e-4  # a cut that is surely this far inside its limit keeps its old slopes
LEAST_FLIP_GAIN = 1e-7  # a cut flips only if its excess would be larger by this much at the other corner


class Corner(NamedTuple):
    """The power flow at one corner, with the loads' shifts there and the excess over every limit."""

    flow: Solution
    shifts: Floats
    excess: Floats  # of every limit


@dataclass(slots=True)
class Cut:
    """One limit at one corner, as a linear function of the devices' reaches."""

    limit: int  # its entry among the limits
    slopes: Floats  # of its excess, with respect to each device's P
    value: float  # the largest excess that the slopes predict inside `reaches`
    reaches: Floats
    shifts: Floats  # of the loads at its corner
    upwards: Floats  # by device: 1 at the top of its envelope, and 0 at the bottom
    doubt: float  # the possible error of `value`, as a share of the devices' and loads' effect on it
    spread: float = 0.0  # the loads' effect on the excess, or the gain that a pending flip promises
    steepest: float = 0.0  # the slope per kVA at the most effective place in the grid
    flips: int = 0
    before: tuple[Floats, float] | None = None  # `upwards` before its last flip, and the gain that the flip promised
    margin: float = 0.0  # an extra distance from the limit, for a cut that does not converge
    is_spent: bool = False  # a current's tangent from an earlier round, which still holds because currents are convex
    turning: Floats | None = None  # for a current: the magnitude of each device's complex slope

    @property
    def by_reach(self) -> Floats:
        """The slopes of the worst excess with respect to each device's export (row 0) and import (row 1)."""
        return np.array([self.slopes, -self.slopes]).clip(min=0)

    def value_at(self, reaches: Floats) -> float:
        """Return the worst excess that the slopes predict at these reaches."""
        return self.value + float((self.by_reach * (reaches - self.reaches)).sum())

    def bound_at(self, reaches: Floats, curvature: float) -> float:
        """Return an upper bound on the excess at these reaches."""
        size = abs(self.slopes)
        unknown = self.doubt * (size @ reaches.sum(axis=0) + self.spread)
        moved = abs(reaches - self.reaches).sum(axis=0)
        turned = 0.0 if self.turning is None else self.turning @ moved
        return self.value_at(reaches) + float(unknown + curvature * (size @ moved + turned) + turned**2)


class Corners:
    """Solves the power flows of one problem at Q = 0, for different outputs and loads."""

    def __init__(self, problem: AnyProblem, pattern: Pattern, ranges: Ranges, swings: Sparse) -> None:
        self._problem, self.flows, self._ranges, self.swings = problem, PowerFlow(problem, pattern), ranges, swings
        self._last: tuple[bytes | None, Corner | None] = (None, None)

    def at(self, moves: Floats, shifts: Floats) -> Corner | None:
        """Solve the power flow with the movable devices at these P. Returns None if there is none."""
        if (key := moves.tobytes() + shifts.tobytes()) != self._last[0]:
            power = np.zeros((len(self._problem.unit_node), 2))
            power[self._ranges.units, P] = moves
            flow = self.flows.search(power, load_powers(self._problem) + self.swings @ shifts if len(shifts) else None)
            self._last = key, flow and Corner(flow, shifts, excesses(self._problem, flow))
        return self._last[1]

    def refresh(self, cut: Cut, reaches: Floats) -> Corner | None:
        """Update the cut's value and slopes from an exact power flow at its corner, and return that corner.

        Returns None if there is no power flow. If the new slopes point to another corner, the value includes what
        moving there would add.
        """
        width = reaches.sum(axis=0)
        moves = cut.upwards * width - reaches[1]
        if (corner := self.at(moves, cut.shifts)) is None:
            return None
        excess = corner.excess
        further = WRONG_CORNER * abs(cut.slopes) @ width + cut.spread
        if further and excess[cut.limit] + further < -FAR_INSIDE:  # its slopes are good enough as they are
            cut.value, cut.reaches, cut.doubt = excess[cut.limit], reaches, min(cut.doubt, WRONG_CORNER)
            return corner
        by_unit, by_load, steepest = self.flows.slopes_of(cut.limit, excess[cut.limit], self.swings)
        scale = 1 / self._size(cut.limit, corner.flow)
        slopes, by_load, cut.steepest = scale * by_unit[self._ranges.units], scale * by_load, scale * steepest
        before, cut.before = cut.before, None
        if before and (back := slopes @ ((before[0] - cut.upwards) * width)) > OVERSHOT * before[1]:
            cut.upwards = cut.upwards + (before[0] - cut.upwards) * back / (back + before[1])
            cut.flips = MOST_FLIPS
            return self.refresh(cut, reaches)
        further = slopes @ (((slopes > 0) - cut.upwards) * width) + abs(by_load).sum() - by_load @ cut.shifts
        cut.slopes, cut.value, cut.reaches, cut.doubt, cut.spread = (
            slopes,
            excess[cut.limit] + further,
            reaches,
            0.0,
            0.0,
        )
        if further > LEAST_FLIP_GAIN and cut.flips < MOST_FLIPS:
            cut.before, cut.spread, cut.flips = (cut.upwards, further), further, cut.flips + 1
            cut.upwards, cut.shifts = np.heaviside(slopes, 0.0), np.sign(by_load)
        return corner

    def _size(self, limit: int, point: Solution) -> float:
        """Return the power that a source's excess is a share of, and 1 for any other limit."""
        kind, unit, column = locate_limit(self._problem, limit)
        return float(source_sizes(self._problem, point)[unit, column // 2]) if kind == UNIT else 1.0
