"""Improves the devices' levels within linear limits, by single moves and by exchanges."""

import numpy as np

from opfd.arrays import Floats, Indices

LEAST_GAIN = 1e-9  # a move must gain more than this, so that rounding errors do not make the search go round in circles
MOST_TRIES = 4  # this many of a limit's best moves are tried for one that relieves it by more than it breaks others
MOST_FORCED = 30  # the first repair makes at most this many moves that do not, where it finds none
NO_DEVICE = -1


class Exchanges:
    """Maximises Σ gains[i, level i] subject to Σ uses[r, i, level i] ≤ bounds[r], by a local search.

    A level that is not offered has a gain of −inf.
    """

    def __init__(self, gains: Floats, uses: Floats, bounds: Floats) -> None:
        self._gains, self._bounds, self._count = gains.ravel(), bounds, gains.shape[1]
        self._uses = uses.reshape(len(uses), gains.size)  # a column is one level of one device
        self._first = np.arange(len(gains)) * self._count
        self._blocking = np.zeros(gains.size, np.int64)  # the limit that last ruled out a move to each column

    def improved(self, levels: Indices, promise: Floats, most_exchanges: int) -> Indices:
        """Return levels near these that keep the limits, as far as that is possible, and that gain the most.

        An exchange moves one device by a level, moves others to keep the limits, and then uses any headroom that is
        left. The exchanges are tried in the order of the `promise` of their first move.
        """
        if not len(self._bounds):
            return np.asarray(self._gains.reshape(-1, self._count).argmax(axis=1))
        taken, promise = self._first + levels, promise.ravel()
        over = self._uses[:, taken].sum(axis=1) - self._bounds
        self._repair(taken, over, NO_DEVICE)
        self._fill(taken, over, NO_DEVICE)
        while most_exchanges > 0:
            before, own = taken, taken.repeat(self._count)
            moves = np.flatnonzero((abs(np.arange(len(own)) - own) == 1) & (self._gains > -np.inf))
            for column in moves[
                (promise[own[moves]] - promise[moves]).argsort(kind="stable")[:most_exchanges]
            ].tolist():
                tried, tried_over = taken.copy(), over.copy()
                self._move(tried, tried_over, column)
                self._repair(tried, tried_over, column // self._count)
                self._fill(tried, tried_over, column // self._count)
                if self._rank(tried, tried_over, LEAST_GAIN) > self._rank(taken, over):
                    taken, over = tried, tried_over
            most_exchanges = 0 if taken is before else most_exchanges - len(moves)
        return np.asarray(taken - self._first)

    def _rank(self, taken: Indices, over: Floats, handicap: float = 0.0) -> tuple[float, float]:
        return -float(np.maximum(over, 0).sum()), float(self._gains[taken].sum()) - handicap

    def _move(self, taken: Indices, over: Floats, column: int) -> None:
        """Move a device to this column, in place. `over` is how far each limit is exceeded."""
        over += self._uses[:, column] - self._uses[:, taken[column // self._count]]
        taken[column // self._count] = column

    def _changes(self, values: Floats, taken: Indices) -> Floats:
        """Return what a move to each column adds to these values."""
        return values - values[taken].repeat(self._count)

    def _repair(self, taken: Indices, over: Floats, fixed: int) -> None:
        """Relieve the broken limits, the worst first, in place and without moving the device `fixed`."""
        is_open, forced = np.ones(len(over)), 0
        while over[limit := int((over * is_open).argmax())] * is_open[limit] > 0:
            if self._relieve(taken, over, limit, fixed):
                continue
            losses, worth = -self._changes(self._gains, taken), self._worth(taken, over, limit)
            worth[losses <= 0] = 0
            if fixed == NO_DEVICE and forced < MOST_FORCED and worth.max() > 0:
                self._move(taken, over, int(worth.argmax()))
                forced += 1
            else:
                is_open[limit] = 0

    def _worth(self, taken: Indices, over: Floats, limit: int) -> Floats:
        """Return how much a move to each column relieves a limit, for each unit of its cost.

        A move that gains would have been made if no other limit stood in its way, so its gain counts as a cost.
        """
        relief = np.minimum(-self._changes(self._uses[limit], taken), over[limit])
        worth: Floats = relief / (abs(self._changes(self._gains, taken)) + LEAST_GAIN)
        return worth

    def _relieve(self, taken: Indices, over: Floats, limit: int, fixed: int) -> bool:
        """Make the move that relieves a limit at the least cost, in place. Return False if there is none."""
        worth, total = self._worth(taken, over, limit), np.maximum(over, 0).sum()
        if fixed != NO_DEVICE:
            worth[fixed * self._count : (fixed + 1) * self._count] = 0
        for _ in range(MOST_TRIES):
            if not worth[column := int(worth.argmax())] > 0:
                break
            after = over + self._uses[:, column] - self._uses[:, taken[column // self._count]]
            if np.maximum(after, 0).sum() < total * (1 - LEAST_GAIN):
                over[:], taken[column // self._count] = after, column
                return True
            worth[column] = 0
        return False

    def _fill(self, taken: Indices, over: Floats, fixed: int) -> None:
        """Make the gaining moves that fit, those that gain most for their share of the headroom first, in place."""
        columns = np.flatnonzero(self._changes(self._gains, taken) > LEAST_GAIN)
        columns, headroom = columns[columns // self._count != fixed], np.maximum(-over, 0) + LEAST_GAIN**2
        limits, own = self._blocking[columns], taken[columns // self._count]
        may_fit = self._uses[limits, columns] - self._uses[limits, own] <= headroom[limits]
        if not may_fit.any():
            return
        columns, own = columns[may_fit], own[may_fit]
        shares = (self._uses[:, columns] - self._uses[:, own]) / headroom[:, None]
        self._blocking[columns], share = shares.argmax(axis=0), shares.max(axis=0)
        order = (share / (self._gains[columns] - self._gains[own])).argsort(kind="stable")
        for column in columns[order[share[order] <= 1]].tolist():
            present = taken[column // self._count]
            fits = (self._uses[:, column] - self._uses[:, present] <= np.maximum(-over, 0)).all()
            if fits and self._gains[column] > self._gains[present]:
                self._move(taken, over, column)
