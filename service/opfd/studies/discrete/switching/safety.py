"""What a state of the lines and switches must not do, whatever its score."""

import numpy as np

from opfd.arrays import Flags, Indices
from opfd.grid.case import Case
from opfd.grid.model import Grid
from opfd.grid.quantities import NONE
from opfd.studies.discrete.switching.graph import Graph, toggled
from opfd.studies.discrete.trials import Priced
from opfd.studies.relaxation import NO_VIOLATION, excesses

# A tie is not closed across a larger angle. Transformers of different vector groups are at least 30° apart.
MOST_DEGREES = 20.0
SHARE_ROUNDING = 1e-9


class Safety:
    """The rules that compare a state with the posted one."""

    def __init__(self, graph: Graph, posted: Case) -> None:
        self._graph, self._posted, self._broken = graph, posted, set[tuple[int, int, int]]()
        self._is_out_of_phase = np.zeros(graph.count, np.bool_)
        # No move makes a new loop in the first period's graph, but a horizon may connect more in another period.
        wirings = {_wiring(one.grid): one.grid for one in reversed(posted.periods)} if posted.later else {}
        self._other_graphs = [Graph(grid) for grid in wirings.values() if grid is not posted.grid]

    def compare_with(self, of_violation: list[Priced], of_score: list[Priced]) -> None:
        """Note which limits are broken, and which ties are out of phase, in the state to start from."""
        self._broken = _broken_limits(of_violation)
        self._is_out_of_phase = self._across_too_large_angle(of_score or of_violation)

    def out_of_phase(self) -> list[str]:
        return [self._posted.grid.switchables[edge].id for edge in np.flatnonzero(self._is_out_of_phase).tolist()]

    def without_temporary_loops(self) -> Flags:
        """Return the posted state, without the edges that opfd has had closed and that are still part of a loop."""
        state = self._graph.posted
        for edge, one in enumerate(self._posted.grid.switchables):
            if one.is_temporary and one.posted and self._graph.is_on_loop(state, edge):
                state = toggled(state, edge)
        return state

    def ties(self, state: Flags, priced: list[Priced]) -> Indices:
        """Return the open edges that an exchange may close."""
        is_tie = ~state & self._graph.at_ends(self._graph.supplied(state)).all(axis=1) & ~self._is_out_of_phase
        if (self._graph.supplied(state) != self._graph.supplied(self._graph.posted)).any():
            is_tie &= ~self._across_too_large_angle(priced) if priced else False
        ends = self._graph.ends[: self._graph.count]
        return np.flatnonzero(is_tie & (ends[:, 0] != ends[:, 1]))

    def on_posted_loops(self, state: Flags) -> list[int]:
        """Return the closed switchable edges that are part of a loop with supply."""
        graph, tree = self._graph, self._graph.tree(state)
        return sorted({edge for chord in tree.chords for edge, _ in graph.loop(tree, chord) if edge < graph.count})

    def allows(self, state: Flags, case: Case) -> bool:
        """Tell whether a state and its case leave each customer's phases supplied, and make no loop in any period."""
        count = len(case.grid.devices.ids)
        for own, posted in zip(case.periods, self._posted.periods, strict=True):
            if (own.served < posted.served - SHARE_ROUNDING).any() or (posted.units.live > own.units.live)[
                :count
            ].any():
                return False
        closed = np.flatnonzero(state & ~self._graph.posted).tolist()
        return not any(graph.is_on_loop(state, edge) for graph in self._other_graphs for edge in closed)

    def breaks_more(self, of_violation: list[Priced]) -> bool:
        """Tell whether these solutions break a limit that the posted state keeps."""
        return not _broken_limits(of_violation) <= self._broken

    def _across_too_large_angle(self, priced: list[Priced]) -> Flags:
        """Mark the switchable edges whose buses are out of phase in the first of these solutions."""
        graph = self._graph
        degrees = np.full(graph.root + 1, np.nan)
        if priced:
            own = priced[0].case.state(priced[0].solution).bus_angles()
            degrees[: len(own)] = own
        apart = (np.diff(degrees[graph.ends[: graph.count]])[:, 0] + 180) % 360 - 180
        marked: Flags = (abs(apart) > MOST_DEGREES) & ~graph.posted
        return marked


def _broken_limits(priced: list[Priced]) -> set[tuple[int, int, int]]:
    """Return the element, the kind and the side of each limit of the grid's quantities that some solution breaks."""
    broken = set[tuple[int, int, int]]()
    for case, solution, _ in priced:
        quantities, is_broken = case.quantities, np.append(excesses(case.problem, solution) > NO_VIOLATION, False)
        row, side = (is_broken[quantities.entries] & (quantities.entries != NONE)).nonzero()
        broken.update(zip(quantities.element[row].tolist(), quantities.kind[row].tolist(), side.tolist(), strict=True))
    return broken


def _wiring(grid: Grid) -> tuple[bytes, ...]:
    """Return a key that is the same for two periods in which the same buses are joined."""
    connections = grid.connections()
    return connections.couplings.tobytes(), connections.branches.tobytes(), grid.sources.in_service.tobytes()
