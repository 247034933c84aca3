"""Predicts what branch exchanges gain, in the linear network of `slopes.py`.

An *exchange* closes a tie and opens another edge of the loop that this makes. That adds a circulating current to the
loop, which cancels the current of the edge that is opened. So an exchange needs no solve, and neither does a sequence.
"""

from collections.abc import Callable, Iterator
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.studies.discrete.switching.graph import Graph, Tree
from opfd.studies.discrete.switching.slopes import Slopes

NEIGHBOURING_LOOPS = 16  # a forced exchange is followed up in this many loops, which share the most with its own
FORCED_PER_LOOP = 6  # this many exchanges are forced in each loop, spread over its length
MOST_PASSES = 3
LEAST_GAIN = 1e-9  # as a share of the whole cost, so that rounding errors cannot lead round in a circle

Move = tuple[int, ...]
"""A sequence of exchanges, as the edges that are closed and opened in turn."""


class Singles(NamedTuple):
    """Every possible exchange."""

    loop: Indices
    column: Indices  # of the edge to open
    gain: Floats


class Loops:
    """The loops of a state's ties. Each has a row, and each edge that is part of any has a column."""

    def __init__(self, graph: Graph, tree: Tree, ties: Indices, slopes: Slopes, costs: Floats) -> None:
        """Find the loops. `costs` has for each switchable edge what operating it adds to the cost of the operations."""
        entries = [(row, *entry) for row, tie in enumerate(ties.tolist()) for entry in graph.loop(tree, tie)]
        row, edge, sign = np.array(entries, np.int64).reshape(-1, 3).T
        self._edge, column = np.unique(edge, return_inverse=True)
        self._signs = np.zeros((len(ties), len(self._edge)), np.int8)
        self._signs[row, column] = sign
        # Opening an edge of a posted loop would not undo the loop that a tie makes.
        self._can_open = (self._edge < graph.count) & ~np.isin(self._edge, graph.on_loops(tree))
        self._tie, self._cost = self._edge.searchsorted(ties), costs.take(self._edge, mode="clip")
        self._slopes = own = slopes.of(self._edge)
        self._least = LEAST_GAIN * abs(own.impedance[:, None] * own.current * own.adjoint).sum() + 1e-12

    def _copy(self, loops: Indices | None = None) -> Self:
        """Return a copy that can be changed, with only these loops and their edges."""
        part, loops = copy(self), np.arange(len(self._tie)) if loops is None else loops
        columns = np.flatnonzero(self._signs[loops].any(axis=0))
        part._signs, part._tie = self._signs[np.ix_(loops, columns)], columns.searchsorted(self._tie[loops])
        part._edge, part._can_open, part._cost = self._edge[columns], self._can_open[columns], self._cost[columns]
        part._slopes = self._slopes.of(columns)
        return part

    def singles(self) -> Singles:
        """Return every exchange with its predicted gain, after the cost of its operations."""
        loop, column = self._signs.nonzero()
        sign, first = self._signs[loop, column][:, None], loop.searchsorted(np.arange(len(self._tie)))
        z, current, adjoint, boost, toll = self._slopes.of(column)
        of_current, of_adjoint, of_both = (
            np.add.reduceat(one, first)[loop]
            for one in (sign * (z[:, None] * adjoint + toll), sign * (z[:, None] * current + boost), z[:, None])
        )
        gain = (sign * (current * of_current + adjoint * of_adjoint) - of_both * current * adjoint).real.sum(axis=1)
        tie = self._tie[loop]
        rows = (self._can_open[column] & (column != tie)).nonzero()[0]
        return Singles(loop[rows], column[rows], (gain - self._cost[column] - self._cost[tie])[rows])

    def ranked(self) -> tuple[list[Move], list[Move]]:
        """Return the exchanges that promise a gain, and the others.

        The prediction knows nothing of the limits that do not bind yet. So the first list begins with the exchange
        that moves the least current in each loop, and goes on with larger ones. The second is by falling gain.
        """
        loop, column, gain = self.singles()
        pairs = np.column_stack((self._edge[self._tie[loop]], self._edge[column]))
        good, size = (gain > self._least).nonzero()[0], abs(self._slopes.current[column]).sum(axis=1)
        good = good[np.lexsort((size[good], loop[good]))]
        place = np.arange(len(good)) - loop[good].searchsorted(loop[good])
        rest = np.argsort(-gain, kind="stable")[len(good) :]
        return [*map(tuple, pairs[good[np.lexsort((-gain[good], place))]].tolist())], [
            *map(tuple, pairs[rest].tolist())
        ]

    def descent(self, has_time: Callable[[], bool]) -> Move:
        """Return the sequence that always makes the best exchange, until none gains."""
        return self._copy()._descend(has_time=has_time)[1]

    def detours(self, has_time: Callable[[], bool]) -> tuple[Move, list[Move]]:
        """Force exchanges that lose, and descend from each, which finds the exchanges that gain only together.

        Returns the sequence of all detours that gain. The list has the others that start here, by falling gain.
        """
        whole, gained, others = self._copy(), Move(), dict[frozenset[int], tuple[float, Move]]()
        for _ in range(MOST_PASSES):
            count = len(gained)
            for loop in range(len(self._tie)):
                for gain, move in whole._detours_of(loop) if has_time() else ():
                    if gain > self._least:
                        whole._replay(move)
                        gained += move
                        break
                    if not gained and len(operated := _operated(move)) > 2:
                        others[operated] = gain, move
            if len(gained) == count:
                break
        return gained, [move for _, move in sorted(others.values(), reverse=True)]

    def _detours_of(self, loop: int) -> Iterator[tuple[float, Move]]:
        """Yield the gain and the sequence of each detour that begins in one loop."""
        columns = self._signs[loop].nonzero()[0]
        shared = abs(self._signs[:, columns]) @ (abs(self._slopes.impedance[columns]) + 1e-30 * self._can_open[columns])
        shared[loop] = np.inf
        nearest = np.argsort(-shared, kind="stable")[: min(NEIGHBOURING_LOOPS, np.count_nonzero(shared))]
        part = self._copy(nearest)
        singles = part.singles()
        own = np.argsort(-singles.gain[singles.loop == 0], kind="stable")
        spread = np.unique(np.geomspace(1, len(own) or 1, FORCED_PER_LOOP).round().astype(np.int64)) - 1
        for row in own[spread].tolist() if len(own) and len(nearest) > 1 else ():
            tried = part._copy()
            forced = tried._exchange(0, singles.column[row])
            held, first = tried._descend(held=0)
            free, second = tried._descend() if first else (0.0, ())
            yield singles.gain[row] + held + free, forced + first + second

    def _descend(self, held: int = -1, has_time: Callable[[], bool] = lambda: True) -> tuple[float, Move]:
        """Make the best exchange for as long as one gains, but none in the loop `held`. Return their gain and them."""
        total, move = 0.0, Move()
        while has_time() and len((singles := self.singles()).gain):
            best = np.where(singles.loop == held, -np.inf, singles.gain).argmax()
            if singles.gain[best] <= self._least or singles.loop[best] == held:
                break
            total += singles.gain[best]
            move += self._exchange(singles.loop[best], singles.column[best])
        return total, move

    def _replay(self, move: Move) -> None:
        for tie, column in self._edge.searchsorted(move).reshape(-1, 2).tolist():
            self._exchange(int((self._tie == tie).argmax()), column)

    def _exchange(self, loop: int, column: int) -> Move:
        """Close a loop's tie and open the edge of this column, in place."""
        signs, tie = self._signs[loop] * self._signs[loop, column], self._tie[loop]
        for flow in (self._slopes.current, self._slopes.adjoint):
            flow -= signs[:, None] * flow[column]
        others = self._signs[:, column].nonzero()[0]
        self._signs[others] -= self._signs[others, column, None] * signs
        self._signs[loop], self._tie[loop] = signs, column
        self._cost[[tie, column]] *= -1
        return self._edge.item(tie), self._edge.item(column)


def _operated(move: Move) -> frozenset[int]:
    """Return the edges that a sequence leaves in another state."""
    return frozenset(edge for edge in move if move.count(edge) % 2)
