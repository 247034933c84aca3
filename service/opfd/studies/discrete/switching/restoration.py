"""The moves that give supply to buses that have none as posted, and that take it from them again."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.grid.case import Case
from opfd.studies.discrete.switching.graph import Graph, toggled


class Extension(NamedTuple):
    """A state in which one more edge carries supply into the buses without any."""

    state: Flags
    edge: int
    is_whole: bool  # whether it supplies a whole island of several sections, and not just the first of them


class Restoration:
    """The part of a grid that has no supply as posted. No move here takes supply from any other bus."""

    def __init__(self, graph: Graph, case: Case, costs: Floats) -> None:
        self._graph, self._costs, self._was_supplied = graph, costs, graph.supplied(graph.posted)
        self._kw, has_customer = np.zeros(graph.root + 1), np.zeros(graph.root + 1, np.bool_)
        for grid in case.grid.periods if not self._was_supplied.all() else ():
            loads = grid.demand()
            np.add.at(self._kw, loads.bus, loads.power.real.clip(min=0) * loads.in_service)
            has_customer[loads.bus[loads.in_service]] = has_customer[grid.devices.bus[grid.devices.in_service]] = True
        self._has_customer = has_customer

    def extensions(self, state: Flags) -> list[Extension]:
        """List the ways to supply more, with the most load first. An area without customers is left as it is."""
        graph, supplied = self._graph, self._graph.supplied(state)
        live, found = graph.at_ends(supplied), list[tuple[float, float, Extension]]()
        area, island = graph.islands(~(live[:, 0] | live[:, 1])), graph.islands(state)
        for edge in np.flatnonzero(live[:, 0] != live[:, 1]).tolist():
            bus = graph.ends[edge, int(live[edge, 0])]
            if not self._has_customer[area == area[bus]].any():
                continue
            in_section, in_island = graph.section == graph.section[bus], island == island[bus]
            onwards = state & (graph.at_ends(in_section).sum(axis=1) == 1)
            ways = [(in_section, Extension(toggled(state & ~onwards, edge), edge, False))]
            ways += [(in_island, Extension(toggled(state, edge), edge, True))] * bool(onwards.any())
            found += [(-self._kw[buses].sum(), self._costs[edge] - one.is_whole * 1e-12, one) for buses, one in ways]
        return [one for _, _, one in sorted(found, key=lambda row: row[:2])]

    def with_everything(self, state: Flags) -> Flags:
        """Return a state that supplies every customer who can be reached, by closing one edge for each island."""
        while extensions := self.extensions(state):
            state = toggled(state, extensions[0].edge)
        return state

    def withdrawals(self, state: Flags) -> Iterator[tuple[float, Flags]]:
        """Yield each state in which one edge no longer supplies the buses behind it, with the load that is lost."""
        graph, supplied = self._graph, self._graph.supplied(state)
        is_restored = graph.at_ends(supplied & ~self._was_supplied).any(axis=1)
        for edge in np.flatnonzero(state & is_restored).tolist():
            left = graph.supplied(without := toggled(state, edge))
            if (lost := supplied & ~left).any() and not (lost & self._was_supplied).any():
                yield float(self._kw[lost].sum()), np.where(graph.at_ends(left).any(axis=1), without, graph.posted)
