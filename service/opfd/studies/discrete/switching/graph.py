"""The graph of a grid under different states of its switchable edges.

All sources are joined to one more bus, the *root*, so a path between two sources is a loop like any other. A *state* is
a flag for each switchable edge, which is true if that is closed. A *section* is a set of buses that no switchable edge
can part, and a *tie* is an open switchable edge with supply at both ends.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Indices
from opfd.grid.model import Grid
from opfd.grid.quantities import NONE
from opfd.solver.graph import components


class Tree(NamedTuple):
    """A spanning tree of the buses that have supply. Its columns are by bus, with NONE where there is no supply."""

    order: list[int]  # the buses with supply, each after its parent
    parent: list[int]
    edge: list[int]  # to the parent
    depth: list[int]
    chords: list[int]  # the closed edges with supply that are not in the tree, each of which makes a loop


class Graph:
    """The edges of a grid, of which the first `count` are switchable and the last lead from the root to the sources."""

    def __init__(self, grid: Grid) -> None:
        self.edges = edges = grid.edges()
        self.root, self.count = edges.bus_count, len(grid.switchables)
        self.ends = np.concatenate((edges.ends, np.column_stack((np.full(len(edges.roots), self.root), edges.roots))))
        self.posted = np.array([one.posted for one in grid.switchables])
        self.section = components(self.root + 1, self.ends[self.count :])
        self._between = self.section[self.ends[: self.count]]  # the sections that each switchable edge joins
        self.pairs: list[list[int]] = self.ends.tolist()
        self._neighbours: list[list[tuple[int, int]]] = [[] for _ in range(self.root + 1)]
        for edge, (one, other) in enumerate(self.pairs):
            if one != other:
                self._neighbours[one].append((edge, other))
                self._neighbours[other].append((edge, one))

    def islands(self, state: Flags) -> Indices:
        """Label each bus, and last the root, with its island."""
        return components(self.section.max() + 1, self._between[state])[self.section]

    def supplied(self, state: Flags) -> Flags:
        """Mark the buses that have supply, and last the root."""
        island = self.islands(state)
        marked: Flags = island == island[self.root]
        return marked

    def at_ends(self, by_bus: Flags) -> Flags:
        """Return the flags of the two buses of each switchable edge."""
        return by_bus[self.ends[: self.count]]

    def ties(self, state: Flags) -> Flags:
        """Mark the open switchable edges between two buses with supply."""
        near, far = self.ends[: self.count].T
        marked: Flags = ~state & self.at_ends(self.supplied(state)).all(axis=1) & (near != far)
        return marked

    def is_on_loop(self, state: Flags, edge: int) -> bool:
        """Tell whether something else than this edge joins its two buses."""
        one, other = self.islands(toggled(state, edge) if state[edge] else state)[self.ends[edge]]
        return bool(one == other)

    def tree(self, state: Flags) -> Tree:
        """Return a tree of the closed edges, by a breadth-first search from the root."""
        is_closed = state.tolist() + [True] * (len(self.pairs) - self.count)
        parent, edge_of, depth = ([NONE] * (self.root + 1) for _ in range(3))
        order, chords, depth[self.root] = [self.root], set[int](), 0
        for bus in order:
            for edge, other in self._neighbours[bus]:
                if not is_closed[edge] or edge == edge_of[bus]:
                    continue
                if depth[other] == NONE:
                    parent[other], edge_of[other], depth[other] = bus, edge, depth[bus] + 1
                    order.append(other)
                else:
                    chords.add(edge)
        return Tree(order, parent, edge_of, depth, sorted(chords))

    def loop(self, tree: Tree, edge: int) -> Iterator[tuple[int, int]]:
        """Yield the loop that an edge makes with the tree, as edges with the sign 1 along their direction."""
        yield edge, 1
        before, after = self.pairs[edge]
        while before != after:
            if tree.depth[after] >= tree.depth[before]:
                yield tree.edge[after], 1 if self.pairs[tree.edge[after]][0] == after else -1
                after = tree.parent[after]
            else:
                yield tree.edge[before], 1 if self.pairs[tree.edge[before]][1] == before else -1
                before = tree.parent[before]

    def on_loops(self, tree: Tree) -> list[int]:
        """Return the closed switchable edges that are part of a loop with supply."""
        return sorted({edge for chord in tree.chords for edge, _ in self.loop(tree, chord) if edge < self.count})

    def in_order(self, state: Flags, keeps_supply: Callable[[Flags], bool]) -> Indices:
        """Return the edges that differ from the posted state, in an order that never interrupts any supply.

        An edge is opened as soon as no supply depends on it. Loads are moved between feeders before any supply is
        restored, and a section without supply is arranged before it is energised. The graph knows only buses, so
        `keeps_supply` is asked whether a state also supplies each of their phases.
        """
        label = self.islands(state & self.posted)
        sides, root = label[self.ends[: self.count]], label[self.root]
        closing, opening = ((state != self.posted) & (state == closes) for closes in (True, False))
        now, order = self.posted & opening, list[int]()

        def supplied(closed: Flags) -> Flags:
            island = components(label.max() + 1, sides[closed])
            marked: Flags = island == island[root]
            return marked

        while True:
            live = supplied(now)
            for edge in np.flatnonzero(opening & now).tolist():
                without = toggled(now, edge)
                if np.array_equal(supplied(without), live) and keeps_supply(without | (state & self.posted)):
                    now = without
                    order.append(edge)
            if not len(waiting := np.flatnonzero(closing & ~now)):
                return np.array(order, np.int64)
            rank = np.array((0, 2, 1))[live[sides[waiting]].sum(axis=1)]
            order.append(int(waiting[rank.argmin()]))
            now = toggled(now, order[-1])


def toggled(state: Flags, *edges: int) -> Flags:
    """Return a copy of a state in which each of these edges has been operated in turn."""
    state = state.copy()
    for edge in edges:
        state[edge] = not state[edge]
    return state
