"""Fair shares under thousands of linear limits, of which few bind: only those that are broken enter the solve."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.solver.fair_shares import SETTINGS, FairShares
from opfd.solver.multipliers import Iteration, method_of_multipliers
from opfd.solver.settings import Clock
from opfd.solver.subproblem import Accuracy, Stop

INTERIOR = 1e-7  # of what all shares do to a limit: the least headroom, so that the barrier has some
FEW = 100_000  # slopes, which are quicker solved all at once
NEARLY = 0.9  # of its headroom: such a limit is taken along with those that are broken
WHOLE = 1 - 1e-6


class Shares(NamedTuple):
    x: Floats
    prices: Floats  # by limit, for each unit of its headroom
    runs: list[tuple[Stop, list[Iteration]]]
    accuracy: Accuracy


def share_out(weight: Floats, offset: Floats, slopes: Floats, headroom: Floats, likely: Flags, clock: Clock) -> Shares:
    """Solve the problem of solver.fair_shares. The limits that are `likely` to bind are included from the start."""
    size, scale, runs = slopes.sum(axis=1), float(weight.mean()), []
    headroom, prices, steepest = headroom + INTERIOR * size, np.zeros(len(headroom)), slopes.argmax(axis=1)

    def worst_broken(x: Floats) -> Flags:
        """Pick one broken limit for each share, because the limits that it bears on most lie along one street."""
        share = np.where(taken, 0.0, slopes @ x / headroom)
        worst = np.zeros(len(x))
        np.fmax.at(worst, steepest, share)
        broken: Flags = (share > NEARLY) & (share == worst[steepest]) & (worst.max() > 1)
        return broken

    taken = (size > headroom) & (likely | (slopes.size <= FEW))
    more = np.zeros_like(taken) if taken.any() else worst_broken(np.ones(len(weight)))
    while True:
        taken |= more
        shares = FairShares(weight / scale, offset, slopes[taken] / size[taken, None], headroom[taken] / size[taken])
        stop, history = method_of_multipliers(shares, SETTINGS, clock)
        runs.append((stop, [row._replace(welfare=row.welfare * scale) for row in history]))
        if stop is Stop.TIME_LIMIT or not (more := worst_broken(shares.x)).any():
            prices[taken] = shares.prices * scale / size[taken]
            return Shares(np.where(shares.x > WHOLE, 1.0, np.nan_to_num(shares.x)), prices, runs, shares.accuracy)
