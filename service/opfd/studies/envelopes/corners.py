"""Each limit at its worst corner of the envelopes.

A *corner* has every device at one end of its envelope, and every load at one end of its margin. The signs of a limit's
slopes pick its worst one. A *cut* is that limit at that corner, linear in the devices' reaches.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.solver.corner_flows import CornerFlows
from opfd.solver.problem import AnyProblem, Solution
from opfd.studies.envelopes.uncertainty import Ranges
from opfd.studies.relaxation import excesses, source_sizes

MOST_FLIPS = 3  # a slope that keeps changing its sign belongs to a maximum between the corners


class Corner(NamedTuple):
    flow: Solution
    shifts: Floats


@dataclass(slots=True)
class Cut:
    limit: int  # as in Solution.limit_price
    slopes: Floats  # of its excess, by each device's P
    value: float  # the most that they give for the excess inside `reaches`
    reaches: Floats
    shifts: Floats  # of the loads at its corner
    upwards: Flags  # by device, at its corner
    doubt: float  # how far `value` may be out, as a share of what the devices and loads do to it
    spread: float = 0.0  # what the loads do to it
    steepest: float = 0.0  # the slope by a kVA at the best place
    flips: int = 0

    @property
    def by_reach(self) -> Floats:
        return np.array([self.slopes, -self.slopes]).clip(min=0)

    def value_at(self, reaches: Floats) -> float:
        return self.value + float((self.by_reach * (reaches - self.reaches)).sum())

    def bound_at(self, reaches: Floats, curvature: float) -> float:
        """At least the excess there."""
        size = abs(self.slopes)
        unknown = self.doubt * (size @ reaches.sum(axis=0) + self.spread)
        return self.value_at(reaches) + float(unknown + curvature * size @ abs(reaches - self.reaches).sum(axis=0))


class Corners:
    def __init__(self, problem: AnyProblem, flows: CornerFlows, ranges: Ranges) -> None:
        self._problem, self.flows, self._ranges = problem, flows, ranges
        self._last: tuple[bytes, Corner | None] = (b"", None)

    def at(self, moves: Floats, shifts: Floats) -> Corner | None:
        """`moves` is each device's P less that at rest. None if there is no power flow."""
        if (key := moves.tobytes() + shifts.tobytes()) != self._last[0]:
            p = self._ranges.rest.copy()
            p[self._ranges.units] += moves
            flow = self.flows.flow(p, shifts)
            self._last = key, flow and Corner(flow, shifts)
        return self._last[1]

    def take_again(self, cut: Cut, reaches: Floats) -> tuple[Corner, Floats] | None:
        """Gives the cut the value and the slopes of an exact power flow at its corner. Where those point to another
        corner, what that would add counts too. Returns the corner and every excess there, or None for no power flow."""
        moves = np.where(cut.upwards, reaches[0], -reaches[1])
        if (corner := self.at(moves, cut.shifts)) is None:
            return None
        excess = excesses(self._problem, corner.flow)
        by_unit, by_load, steepest = self.flows.slopes_of(cut.limit, excess[cut.limit])
        scale = 1 / self._size(cut.limit, corner.flow)
        cut.slopes, by_load, cut.steepest = scale * by_unit[self._ranges.units], scale * by_load, scale * steepest
        further = (cut.by_reach * reaches).sum() - cut.slopes @ moves + abs(by_load).sum() - by_load @ cut.shifts
        cut.value, cut.reaches, cut.doubt, cut.spread = excess[cut.limit] + further, reaches, 0.0, 0.0
        if further > 1e-7 and cut.flips < MOST_FLIPS:
            cut.upwards, cut.shifts, cut.flips = cut.slopes > 0, np.sign(by_load), cut.flips + 1
            cut.spread = further
        return corner, excess

    def _size(self, limit: int, point: Solution) -> float:
        """What a source's excess is a share of."""
        problem = self._problem
        unit, column = divmod(limit - problem.band.size - problem.flow_limit.size - problem.angle_limit.size, 5)
        return float(source_sizes(problem, point)[unit, column // 2]) if unit >= 0 else 1.0
