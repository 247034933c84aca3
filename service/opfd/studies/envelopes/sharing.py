"""Fair shares under thousands of linear limits, of which few bind: only those that are broken enter the solve."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.solver.fair_shares import SETTINGS, FairShares
from opfd.solver.multipliers import Iteration, method_of_multipliers
from opfd.solver.settings import Clock
from opfd.solver.subproblem import Accuracy, Stop

INTERIOR = 1e-7  # of what all shares do to a limit: the least room, so that the barrier has some
FEW = 100_000  # slopes, which are quicker solved all at once
NEARLY = 0.9  # of its room: such a limit is taken along with those that are broken
WHOLE = 1 - 1e-6


class Shares(NamedTuple):
    x: Floats
    prices: Floats  # by limit, for each unit of its room
    runs: list[tuple[Stop, list[Iteration]]]
    accuracy: Accuracy


def share_out(weight: Floats, offset: Floats, slopes: Floats, room: Floats, likely: Flags, clock: Clock) -> Shares:
    """As solver.fair_shares states it. The limits that are `likely` to bind are taken from the start."""
    size, scale, runs = slopes.sum(axis=1), float(weight.mean()), []
    room, prices, steepest = room + INTERIOR * size, np.zeros(len(room)), slopes.argmax(axis=1)

    def worst_broken(x: Floats) -> Flags:
        """One for each share, since the limits that it bears on most stand along one street."""
        share = np.where(taken, 0.0, slopes @ x / room)
        worst = np.zeros(len(x))
        np.fmax.at(worst, steepest, share)
        broken: Flags = (share > NEARLY) & (share == worst[steepest]) & (worst.max() > 1)
        return broken

    taken = (size > room) & (likely | (slopes.size <= FEW))
    more = np.zeros_like(taken) if taken.any() else worst_broken(np.ones(len(weight)))
    while True:
        taken |= more
        shares = FairShares(weight / scale, offset, slopes[taken] / size[taken, None], room[taken] / size[taken])
        stop, history = method_of_multipliers(shares, SETTINGS, clock)
        runs.append((stop, [row._replace(welfare=row.welfare * scale) for row in history]))
        if stop is Stop.TIME_LIMIT or not (more := worst_broken(shares.x)).any():
            prices[taken] = shares.prices * scale / size[taken]
            return Shares(np.where(shares.x > WHOLE, 1.0, np.nan_to_num(shares.x)), prices, runs, shares.accuracy)
