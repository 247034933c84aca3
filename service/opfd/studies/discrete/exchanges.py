"""Improves the devices' levels within linear limits, by single moves and by exchanges."""

import numpy as np

from opfd.arrays import Floats, Indices

LEAST_GAIN = 1e-9  # a move must gain more than this, so that rounding errors do not make the search go round in circles
MOST_TRIES = 8  # a repair gives up if this many of its best moves all break other limits by more than they relieve


class Exchanges:
    """Maximises Σ gains[i, level i] subject to Σ uses[i, level i, r] ≤ bounds[r], by a local search.

    A level that is not offered has a gain of −inf.
    """

    def __init__(self, gains: Floats, uses: Floats, bounds: Floats) -> None:
        self._gains, self._uses, self._bounds, self._all = gains, uses, bounds, np.arange(len(gains))

    def improved(self, levels: Indices, promise: Floats, most_exchanges: int) -> Indices:
        """Return levels near these that keep the limits, as far as that is possible, and that gain the most.

        An exchange moves one device by a level, moves others to keep the limits, and then uses any headroom that is
        left. The exchanges are tried in the order of the `promise` of their first move.
        """
        levels, over = self._settled(levels.copy(), self._uses[self._all, levels].sum(axis=0) - self._bounds, -1)
        while most_exchanges > 0:
            before, is_next = levels, abs(np.arange(promise.shape[1]) - levels[:, None]) == 1
            moves = np.argwhere(is_next & (self._gains > -np.inf))
            order = (promise[self._all, levels][moves[:, 0]] - promise[*moves.T]).argsort(kind="stable")
            for device, level in moves[order[:most_exchanges]].tolist():
                tried, tried_over = levels.copy(), over.copy()
                self._move(tried, tried_over, device, level)
                tried, tried_over = self._settled(tried, tried_over, device)
                if self._rank(tried, tried_over, LEAST_GAIN) > self._rank(levels, over):
                    levels, over = tried, tried_over
            most_exchanges = 0 if levels is before else most_exchanges - len(moves)
        return levels

    def _rank(self, levels: Indices, over: Floats, handicap: float = 0.0) -> tuple[float, float]:
        return -float(over.clip(min=0).sum()), float(self._gains[self._all, levels].sum()) - handicap

    def _move(self, levels: Indices, over: Floats, device: int, level: int) -> None:
        """Move one device, in place. `over` is how far each limit is exceeded."""
        over += self._uses[device, level] - self._uses[device, levels[device]]
        levels[device] = level

    def _settled(self, levels: Indices, over: Floats, fixed: int) -> tuple[Indices, Floats]:
        """Repair the limits and then use their headroom, in place, without moving the device `fixed`."""
        while (over > 0).any() and self._relieve(levels, over, fixed):
            pass
        devices, wanted = (self._changes(levels, fixed) > LEAST_GAIN).nonzero()
        while len(devices):
            more = self._uses[devices, wanted] - self._uses[devices, levels[devices]]
            gains = self._gains[devices, wanted] - self._gains[devices, levels[devices]]
            fits = (more <= (-over).clip(min=0)).all(axis=1) & (gains > LEAST_GAIN)
            if not fits.any():
                break
            devices, wanted = devices[fits], wanted[fits]
            taken = (more[fits].clip(min=0) / (LEAST_GAIN - over.clip(max=0))).max(axis=1, initial=LEAST_GAIN)
            best = (gains[fits] / taken).argmax()
            self._move(levels, over, devices[best], wanted[best])
        return levels, over

    def _relieve(self, levels: Indices, over: Floats, fixed: int) -> bool:
        """Make the move that relieves the broken limits at the least cost, in place. Return False if there is none."""
        broken = (over > 0).nonzero()[0]
        uses, total = self._uses[:, :, broken], over[broken].sum()
        relief = total - (over[broken] + uses - uses[self._all, levels, None]).clip(min=0).sum(axis=2)
        costs = np.where(relief > LEAST_GAIN * total, (LEAST_GAIN - self._changes(levels, fixed)) / relief, np.inf)
        for _ in range(MOST_TRIES):
            device, level = divmod(int(costs.argmin()), costs.shape[1])
            if costs[device, level] == np.inf:
                break
            after = over + self._uses[device, level] - self._uses[device, levels[device]]
            if after.clip(min=0).sum() < total * (1 - LEAST_GAIN):
                self._move(levels, over, device, level)
                return True
            costs[device, level] = np.inf
        return False

    def _changes(self, levels: Indices, fixed: int) -> Floats:
        """Return what each single move gains."""
        changes: Floats = self._gains - self._gains[self._all, levels, None]
        changes[self._all == fixed] = -np.inf
        return changes
