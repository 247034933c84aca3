"""The lines and switches whose states opfd chooses, and the graph that they are part of, in either network model."""

from typing import NamedTuple

from opfd.arrays import Complexes, Indices
from opfd.solver.problem import TO


class Switchable(NamedTuple):
    """A line or a switch that opfd may operate. The grid's own tables keep it in its posted state."""

    table: str  # `lines` or `switches`
    id: str
    row: int  # of `Network.branches` or `Network.switches`, or of `Feeder.lines`
    ends: tuple[int, int]  # the buses that it joins when it is closed
    posted: bool  # whether it is closed in the input
    cost: float = 0.0  # the welfare lost for one operation
    opens_at: int | None = TO  # the end at which a line is opened, or None if both ends are
    is_temporary: bool = False  # whether opfd has had it closed, so that a loop through it must be opened again


class Operation(NamedTuple):
    """A line or a switch that opfd has operated, with its new state."""

    table: str
    id: str
    closed: bool


class Edges(NamedTuple):
    """Every line, switch and transformer that is closed or switchable, as an edge with one series impedance.

    The first rows are those of `Grid.switchables`.
    """

    bus_count: int
    ends: Indices  # (edges, 2)
    impedance: Complexes  # of the positive sequence, in per unit on a base of 1 kVA
    element: Indices  # of `Quantities`, or NONE for a switch that merges its buses
    transformers: Indices  # the edges that are transformers
    roots: Indices  # the buses that supply the others
    has_conductors: bool = False  # whether an edge may carry only some of the phases of its buses
