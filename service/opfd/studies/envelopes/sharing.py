"""Shares headroom fairly under thousands of linear limits. Few of them bind, so they are added as they are broken."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.solver.fair_shares import SETTINGS, WARM_SETTINGS, FairShares
from opfd.solver.multipliers import Iteration, method_of_multipliers
from opfd.solver.settings import Clock
from opfd.solver.subproblem import Accuracy, Stop

# Each limit gets extra headroom of this share of the devices' total effect on it, as the barrier needs an interior.
INTERIOR = 1e-7
FEW_SLOPES = 100_000  # with no more slopes than this, it is quicker to include all limits from the start
NEARLY_BROKEN = 0.9  # a limit that uses this share of its headroom is added together with the broken ones
LEAST_PRICE = 1e-4  # a limit with a higher price counts as binding
FULL_SHARE = 1 - 1e-6  # a share above this is rounded up to 1


class Guess(NamedTuple):
    """The shares and the prices of a similar problem. The shares are used only if there is a price."""

    x: Floats
    prices: Floats


class Shares(NamedTuple):
    """The share of its range that each reach gets, with the limits' prices and the runs that found them."""

    x: Floats
    prices: Floats  # by limit, for each unit of its headroom
    runs: list[tuple[Stop, list[Iteration]]]
    accuracy: Accuracy


def share_out(weight: Floats, offset: Floats, slopes: Floats, headroom: Floats, last: Guess, clock: Clock) -> Shares:
    """Solve the problem of solver.fair_shares. The limits that had a price in the `last` one are included at once."""
    size, scale, runs = slopes.sum(axis=1), float(weight.mean()), []
    headroom, (x, prices), steepest = headroom + INTERIOR * size, last, slopes.argmax(axis=1)

    def worst_broken(x: Floats) -> Flags:
        """Mark the worst broken limit for each share. The limits that one share affects most lie along one street."""
        share = np.where(taken, 0.0, slopes @ x / headroom)
        worst = np.zeros(len(x))
        np.fmax.at(worst, steepest, share)
        broken: Flags = (share > NEARLY_BROKEN) & (share == worst[steepest]) & (worst.max() > 1)
        return broken

    taken = (size > headroom) & ((prices > LEAST_PRICE) | (slopes.size <= FEW_SLOPES))
    more = np.zeros_like(taken) if taken.any() else worst_broken(np.ones(len(weight)))
    while True:
        taken |= more
        shares = FairShares(weight / scale, offset, slopes[taken] / size[taken, None], headroom[taken] / size[taken])
        if is_warm := bool(prices.any()):
            shares.start_near(x, prices[taken] * size[taken] / scale)
        stop, history = method_of_multipliers(shares, WARM_SETTINGS if is_warm else SETTINGS, clock)
        runs.append((stop, [row._replace(welfare=row.welfare * scale) for row in history]))
        x, prices = shares.x, np.zeros(len(size))
        if is_warm and stop not in (Stop.CONVERGED, Stop.TIME_LIMIT):
            continue
        prices[taken] = shares.prices * scale / size[taken]
        if stop is Stop.TIME_LIMIT or not (more := worst_broken(x)).any():
            return Shares(np.where(shares.x > FULL_SHARE, 1.0, np.nan_to_num(shares.x)), prices, runs, shares.accuracy)
