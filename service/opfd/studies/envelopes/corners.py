"""Each limit at its worst corner of the envelopes.

A *corner* has every device at one end of its envelope, and every load at one end of its margin. The signs of a limit's
slopes pick its worst one. A *cut* is that limit at that corner, linear in the devices' reaches.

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

MOST_FLIPS = 3
OVERSHOT = 0.2  # a flip after which this share of its gain lies the other way has passed a maximum
WRONG_CORNER = 0.02  # of what the devices do to a limit: the most that a few wrong signs among small slopes add
FAR = 1e-4


class Corner(NamedTuple):
    flow: Solution
    shifts: Floats
    excess: Floats  # of every limit


@dataclass(slots=True)
class Cut:
    limit: int  # its entry among the limits
    slopes: Floats  # of its excess, by each device's P
    value: float  # the most that they give for the excess inside `reaches`
    reaches: Floats
    shifts: Floats  # of the loads at its corner
    upwards: Floats  # by device: 1 at the top of its envelope, and 0 at the bottom
    doubt: float  # how far `value` may be out, as a share of what the devices and loads do to it
    spread: float = 0.0  # what the loads do to it
    steepest: float = 0.0  # the slope by a kVA at the best place
    flips: int = 0
    before: tuple[Floats, float] | None = None  # `upwards` before its last flip, and what that was to gain
    margin: float = 0.0  # by which it is kept further inside, because it has not settled
    is_spent: bool = False  # a current's tangent of an earlier round. Currents are convex, so it still holds
    turning: Floats | None = None  # of a current, the size of each device's slope in any direction

    @property
    def by_reach(self) -> Floats:
        return np.array([self.slopes, -self.slopes]).clip(min=0)

    def value_at(self, reaches: Floats) -> float:
        return self.value + float((self.by_reach * (reaches - self.reaches)).sum())

    def bound_at(self, reaches: Floats, curvature: float) -> float:
        """Return an upper bound on the excess at these reaches."""
        size = abs(self.slopes)
        unknown = self.doubt * (size @ reaches.sum(axis=0) + self.spread)
        moved = abs(reaches - self.reaches).sum(axis=0)
        turned = 0.0 if self.turning is None else self.turning @ moved
        return self.value_at(reaches) + float(unknown + curvature * (size @ moved + turned) + turned**2)


class Corners:
    """The power flows of one problem at Q = 0, each with other outputs and loads."""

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

    def take_again(self, cut: Cut, reaches: Floats) -> Corner | None:
        """Give the cut the value and the slopes of an exact power flow at its corner, or return None if there is none.

        If the slopes point to another corner, the value includes what going there would add.
        """
        width = reaches.sum(axis=0)
        moves = cut.upwards * width - reaches[1]
        if (corner := self.at(moves, cut.shifts)) is None:
            return None
        excess = corner.excess
        further = WRONG_CORNER * abs(cut.slopes) @ width + cut.spread
        if further and excess[cut.limit] + further < -FAR:  # its slopes are good enough as they are
            cut.value, cut.reaches, cut.doubt = excess[cut.limit], reaches, min(cut.doubt, WRONG_CORNER)
            return corner
        by_unit, by_load, steepest = self.flows.slopes_of(cut.limit, excess[cut.limit], self.swings)
        scale = 1 / self._size(cut.limit, corner.flow)
        slopes, by_load, cut.steepest = scale * by_unit[self._ranges.units], scale * by_load, scale * steepest
        before, cut.before = cut.before, None
        if before and (back := slopes @ ((before[0] - cut.upwards) * width)) > OVERSHOT * before[1]:
            cut.upwards = cut.upwards + (before[0] - cut.upwards) * back / (back + before[1])
            cut.flips = MOST_FLIPS
            return self.take_again(cut, reaches)
        further = slopes @ (((slopes > 0) - cut.upwards) * width) + abs(by_load).sum() - by_load @ cut.shifts
        cut.slopes, cut.value, cut.reaches, cut.doubt, cut.spread = (
            slopes,
            excess[cut.limit] + further,
            reaches,
            0.0,
            0.0,
        )
        if further > 1e-7 and cut.flips < MOST_FLIPS:
            cut.before, cut.spread, cut.flips = (cut.upwards, further), further, cut.flips + 1
            cut.upwards, cut.shifts = np.heaviside(slopes, 0.0), np.sign(by_load)
        return corner

    def _size(self, limit: int, point: Solution) -> float:
        """Return the power that a source's excess is a share of, and 1 for any other limit."""
        kind, unit, column = locate_limit(self._problem, limit)
        return float(source_sizes(self._problem, point)[unit, column // 2]) if kind == UNIT else 1.0
