"""Prevents tap hunting. A tap that reverses is held for a while, and moves only if a limit requires it.

Requiring a clear gain for each move is not enough. Where the best position is close to a limit, measurement noise alone
produces gains that large. Banks, output steps and switches are held by the same rule.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.grid.banks import Bank
from opfd.grid.taps import TapChanger

FIRST_HOLD_S, LONGEST_HOLD_S = 1800.0, 7200.0
SOON_S = 3600.0  # a reversal counts as quick within this time after the last move and its hold
PROHIBITIVE = 1e12  # the cost of moving a held tap, in welfare per step

_Movable = TypeVar("_Movable", TapChanger, Bank)


class TapHolds(NamedTuple):
    """For each transformer, shunt, device or switch, the last move that opfd asked for and that a later post confirmed.

    The arrays are empty until there has been such a move. The fields' names are part of the stored record.
    """

    direction: Floats  # ±1, or 0 for none
    time: Floats
    rest_s: Floats  # how long the tap is held after that move

    @classmethod
    def none(cls) -> "TapHolds":
        return cls(*np.empty((len(cls._fields), 0)))

    def after(self, before: Floats, now: Floats, told: Floats, time: float) -> "TapHolds":
        """Return the holds after a post that changed the tap positions from `before` to `now`.

        `told` has the positions that opfd last asked for. Each quick reversal doubles the hold.
        """
        if not (len(told) or len(self.time)) or np.array_equal(before, now):
            return self
        last = self if len(self.time) else TapHolds(*np.zeros((len(self), len(now))))
        direction = np.sign(now - before)
        was_told = direction == (np.sign(told - before) if len(told) else 0)
        is_soon = was_told & (time < last.time + last.rest_s + SOON_S)
        doubled = (2 * last.rest_s).clip(FIRST_HOLD_S, LONGEST_HOLD_S)
        rest_s = np.where(is_soon & (direction == -last.direction), doubled, 0.0)
        moved = TapHolds(direction * was_told, np.full(len(now), time), rest_s)
        return TapHolds(*np.where(direction != 0, moved, last))

    def are_held(self, time: float) -> Flags:
        """Mark the rows that are held at this time."""
        return time < self.time + self.rest_s

    def applied_to(self, changers: list[_Movable], row_of: dict[str, int], time: float) -> list[_Movable]:
        """Give each tap or bank that is held at this time a prohibitive cost."""
        if not len(is_held := self.are_held(time)):
            return changers
        return [one._replace(cost=PROHIBITIVE) if is_held[row_of[one.id]] else one for one in changers]
