"""What a state of the lines and switches must not do, whatever its score."""

import numpy as np

from opfd.arrays import Flags, Indices
from opfd.grid.case import Case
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
        # The graph has the edges of the first period, which rule out new loops there.
        loops = [_count_loops(one) for one in posted.periods] if posted.later else []
        wirings = {one.islands.tobytes() for one in posted.periods}
        self._loops = loops if len(wirings) > 1 or len(set(loops)) > 1 else []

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

    def allows(self, case: Case) -> bool:
        """Tell whether a switched case leaves every customer's phases supplied, and makes no new loop in any period."""
        count = len(case.grid.devices.ids)
        for own, posted in zip(case.periods, self._posted.periods, strict=True):
            if (own.served < posted.served - SHARE_ROUNDING).any() or (posted.units.live > own.units.live)[
                :count
            ].any():
                return False
        return all(_count_loops(one) <= most for one, most in zip(case.periods, self._loops, strict=False))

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


def _count_loops(case: Case) -> int:
    """Count the independent loops of one period, with all sources joined."""
    connections, sources = case.grid.connections(), case.grid.sources
    island, roots = connections.islands(), np.unique(sources.bus[sources.in_service])
    pairs = np.concatenate((connections.couplings, connections.branches))
    count = np.count_nonzero(pairs[:, 0] != pairs[:, 1]) - connections.bus_count + island.max() + 1
    return int(count + len(roots) - len(np.unique(island[roots])))
