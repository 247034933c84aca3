"""Finds which nodes each bus has, and where neutrals are earthed.

A bus has the conductors that its lines, windings and sources bring to it. A switch carries all the conductors of its
buses. A line with sequence data has a neutral conductor if one of its buses has one, and otherwise returns by earth.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from opfd.formats.snapshot.unbalanced.elements import NEUTRAL, Element, MiswiredError
from opfd.grid.unbalanced.feeder import EARTH, End, Line
from opfd.solver.graph import components


@dataclass(eq=False)
class Conductors:
    """The conductors at each bus, whatever the positions of the switches.

    It is used in three steps: each element registers the conductors that it brings, then `spread` is called, and then
    each element is wired.
    """

    buses: list[Element]
    nodes: dict[int, set[int]] = field(default_factory=lambda: defaultdict(set))
    stars: set[int] = field(default_factory=set)  # the buses with a star point, which is earthed
    fed: set[int] = field(default_factory=set)  # the buses with a winding or a source
    by_hand: set[int] = field(default_factory=set)  # the buses whose earth or neutral is wired by node numbers
    joined: list[tuple[int, int]] = field(default_factory=list)  # the pairs of buses that a line or switch joins
    share_all: list[tuple[int, int]] = field(default_factory=list)
    share_neutral: list[tuple[int, int]] = field(default_factory=list)  # pairs that both have a neutral if one does
    neutral_wires: list[tuple[int, int]] = field(default_factory=list)
    is_known: bool = True  # False if an element that brings conductors has an input error

    def bring(self, bus: int, nodes: Iterable[int], *, by_hand: bool = False) -> None:
        """Register conductors at a bus. `by_hand` says that the snapshot gives them as node numbers."""
        nodes = set(nodes)
        self.nodes[bus] |= nodes - {EARTH}
        if by_hand and nodes & {EARTH, NEUTRAL}:
            self.by_hand.add(bus)

    def spread(self) -> None:
        """Extend each bus's conductors across switches, and its neutral along lines with sequence data."""
        for row, bus in enumerate(self.buses):
            if bus["earthing_ohm"] is not None:
                self.nodes[row].add(NEUTRAL)
        group = self._groups(self.share_all + self.share_neutral)
        with_neutral = {group[bus] for bus, nodes in self.nodes.items() if NEUTRAL in nodes}
        shared: dict[int, set[int]] = defaultdict(set)
        for row, busbar in enumerate(self._groups(self.share_all)):
            shared[busbar] |= self.nodes[row] | ({NEUTRAL} if group[row] in with_neutral else set())
            self.nodes[row] = shared[busbar]

    def neutral(self, bus: int) -> int:
        """Return the node that the phase voltages of a bus are measured from: its neutral, or else the earth."""
        return NEUTRAL if NEUTRAL in self.nodes[bus] else EARTH

    def star(self, bus: int) -> int:
        """Return the node that a star point at this bus is connected to."""
        return NEUTRAL if self.buses[bus]["earthing_ohm"] else EARTH

    def has_return(self, bus: int) -> bool:
        """Tell whether a phase-to-neutral current at this bus has a return path to a winding or a source."""
        return not self.is_known or self._with_return[bus] or not self._is_fed[bus]

    def earthing(self) -> list[Line]:
        """Return the connections from neutral to earth. A star point is solidly earthed unless it has earthing_ohm."""
        return [
            Line(
                f"earthing of {bus['id']}",
                (End(row, (NEUTRAL,)), End(row, (EARTH,))),
                np.array([[complex(round(bus["earthing_ohm"] or 0, 12))]]),
                is_listed=False,
            )
            for row, bus in enumerate(self.buses)
            if bus["earthing_ohm"] is not None or (row in self.stars and NEUTRAL in self.nodes[row])
        ]

    def check_neutral(self, bus: int, field: str) -> None:
        """Raise MiswiredError if the bus has a neutral that floats."""
        if self.is_known and NEUTRAL in self.nodes[bus] and not self._neutral_is_held[bus]:
            raise MiswiredError(
                "Its neutral reaches neither a star point nor the earth. Give the lines that lead to it a neutral too, "
                "or one of its buses an earthing_ohm.",
                field,
            )

    @cached_property
    def _is_fed(self) -> list[bool]:
        return self._reaching(self.joined, self.fed)

    @cached_property
    def _with_return(self) -> list[bool]:
        return self._reaching(self.joined, self.stars | self.by_hand)

    @cached_property
    def _neutral_is_held(self) -> list[bool]:
        earthed = {row for row, bus in enumerate(self.buses) if bus["earthing_ohm"] is not None}
        held = self._reaching(
            self.share_all + self.share_neutral + self.neutral_wires, self.stars | self.by_hand | earthed
        )
        return [one or not fed for one, fed in zip(held, self._is_fed, strict=True)]

    def _reaching(self, links: list[tuple[int, int]], buses: set[int]) -> list[bool]:
        """Return, for each bus, whether `links` connect it to any of `buses`."""
        group = self._groups(links)
        reached = {group[bus] for bus in buses}
        return [one in reached for one in group]

    def _groups(self, links: list[tuple[int, int]]) -> list[int]:
        """Return, for each bus, the number of its connected component under `links`."""
        groups: list[int] = components(len(self.buses), np.array(links, np.int64).reshape(-1, 2).copy()).tolist()
        return groups
