"""Where a meter may be, and what the model says there: voltages first, and then the two ends of each branch."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.grid.network import Network
from opfd.grid.unbalanced.feeder import Feeder
from opfd.solver.answer import Memory
from opfd.wording import quoted

MOST_VOLTAGE_ERROR = 0.05  # pu
MOST_CURRENT_ERROR = 0.3  # of the rating

VOLTAGE = "measured_vm_pu"
CURRENTS = {
    "lines": ("measured_i_from_a", "measured_i_to_a"),
    "transformers": ("measured_i_hv_a", "measured_i_lv_a"),
}


class Name(NamedTuple):
    table: str
    id: str
    field: str  # of a post
    unit: str
    phase: str | None = None

    def __str__(self) -> str:
        return f"{self.field} of {quoted(self.id)}" + (f" on phase {self.phase}" if self.phase else "")


class Points(Protocol):
    """Every array has a row per point, in pu for a voltage and in A for a current. No reading changes the rows."""

    @property
    def most_error(self) -> Floats:
        """Beyond it, the meter or the state of a switch is more likely wrong than the model's impedances."""

    @property
    def easiest(self) -> Floats:
        """The value that is farthest from the limits."""

    @property
    def modelled(self) -> Flags:
        """Where the model has a value of its own: not on a dead island, nor in a line that is a mere connection."""

    def measured(self, metered: Mapping[str, Floats]) -> Floats:
        """NaN where the post has none. Some meters give a current the sign of its power."""

    def flow(self, outputs: Complexes, memory: Memory | None) -> Floats:
        """The model's power flow; NaN in an island that has none. An output counts even outside its capability."""

    def names(self, points: Indices) -> list[Name]: ...


class Moved(NamedTuple):
    """Where the real grid has more than the model, the model may have that much less."""

    network: Network | Feeder
    restate: Callable[[dict[str, Any]], None]  # puts its result into the terms of the real grid
