"""What a state of the lines and switches must not do, whatever its score."""

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.case import SHARE_ROUNDING, Case
from opfd.grid.model import Change, Grid
from opfd.grid.quantities import NONE
from opfd.studies.discrete.switching.graph import Graph, toggled
from opfd.studies.discrete.trials import Priced
from opfd.studies.relaxation import NO_VIOLATION, excesses

# A tie is not closed across a larger angle. Transformers of different vector groups are at least 30° apart.
MOST_DEGREES = 20.0


class Safety:
    """The rules that compare a state with the posted one."""

    def __init__(self, graph: Graph, posted: Case) -> None:
        self._graph, self._posted, self._broken = graph, posted, set[tuple[int, int, int]]()
        self._degrees = np.zeros(graph.count)  # across each tie of the state to start from
        # No move makes a new loop in the first period's graph, but a horizon may connect more in another period.
        wirings = {_wiring(one.grid): one.grid for one in reversed(posted.periods)} if posted.later else {}
        self._other_graphs = [Graph(grid) for grid in wirings.values() if grid is not posted.grid]

    def compare_with(self, state: Flags, of_violation: list[Priced], of_score: list[Priced]) -> None:
        """Note which limits are broken, and the angle across each tie, in the state to start from."""
        self._broken = _broken_limits(of_violation)
        self._degrees = self._degrees_across(state, of_score or of_violation)

    def out_of_phase(self) -> list[str]:
        return [self._posted.grid.switchables[edge].id for edge in np.flatnonzero(self._degrees > MOST_DEGREES)]

    def without_temporary_loops(self) -> Flags:
        """Return the posted state, without the edges that opfd has had closed and that are still part of a loop."""
        state = self._graph.posted
        for edge, one in enumerate(self._posted.grid.switchables):
            if one.is_temporary and one.posted and self._graph.is_on_loop(state, edge):
                state = toggled(state, edge)
        return state

    def ties(self, state: Flags, priced: list[Priced]) -> Indices:
        """Return the open edges that an exchange may close. Their two sides are known to be in phase."""
        graph = self._graph
        has_restored = (graph.supplied(state) != graph.supplied(graph.posted)).any()
        degrees = self._degrees_across(state, priced) if has_restored else self._degrees
        return np.flatnonzero(graph.ties(state) & (degrees <= MOST_DEGREES))

    def allows(self, state: Flags, case: Case) -> bool:
        """Tell whether a state and its case leave each customer's phases supplied, and make no loop in any period."""
        if not all(map(_keeps_supply, case.periods, self._posted.periods)):
            return False
        closed = np.flatnonzero(state & ~self._graph.posted).tolist()
        return not any(graph.is_on_loop(state, edge) for graph in self._other_graphs for edge in closed)

    def breaks_more(self, of_violation: list[Priced]) -> bool:
        """Tell whether these solutions break a limit that the posted state keeps."""
        return not _broken_limits(of_violation) <= self._broken

    def keeps_supply(self, state: Flags) -> bool:
        """Tell whether a state on the way to another, in which every bus keeps its supply, also keeps each phase's."""
        return not self._graph.edges.has_conductors or _keeps_supply(self._at(state), self._posted)

    def _at(self, state: Flags) -> Case:
        """Return the first period at a state."""
        return self._posted.within(None).changed(Change(operations=np.flatnonzero(state != self._graph.posted)))

    def _degrees_across(self, state: Flags, priced: list[Priced]) -> Floats:
        """Return the angle across each tie in the first of these solutions, and 0 for every other switchable edge.

        Where there is no power flow, the angle is that without any load, and if there is none either, it is NaN.
        """
        switchables, is_tie = self._posted.grid.switchables, self._graph.ties(state)
        degrees = np.full(len(is_tie), np.nan)
        if priced:
            degrees = priced[0].case.state(priced[0].solution).degrees_across(switchables)
        if np.isnan(degrees[is_tie]).any():
            idle = self._at(state)
            idle = idle.changed(Change(load_kva=0 * idle.grid.demand().power)).as_operated()
            flow = idle.power_flow(np.zeros(len(idle.grid.devices.ids), np.complex128))
            degrees = np.where(np.isnan(degrees), idle.state(flow).degrees_across(switchables), degrees)
        return np.where(is_tie, degrees, 0.0)


def _keeps_supply(own: Case, posted: Case) -> bool:
    """Tell whether one period supplies every load and device that it supplies as posted, on each phase."""
    count = len(own.grid.devices.ids)
    loses_device = (posted.units.live[:count] > own.units.live[:count]).any()
    return not (loses_device or (own.served < posted.served - SHARE_ROUNDING).any())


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
