"""What the report asks of a solution, in the terms of the grid's own elements. Each network model answers it."""

from collections.abc import Iterator
from typing import Any, Protocol

from opfd.arrays import Floats
from opfd.grid.units import HasInjections
from opfd.schemas.result import Notice
from opfd.solver.problem import Prices, Solution
from opfd.solver.subproblem import Place

Reached = tuple[int, int, float, float, float, float]
"""kind, row, value, bound, size and excess, as kernels.limits.REACHED."""

Limits = dict[str, list[Reached]]
"""Under "grid" (buses and branches), "sources" and "devices"."""

Owner = dict[str, Any]
"""The `table` and the `id` that a result names an element by, and in an unbalanced grid its `phase`."""

Priced = tuple[Reached, float, float]  # the limit, the welfare per unit of its bound, and the kW that it governs


class Findings(Protocol):
    """Nothing is left of an island whose voltages are no power flow: only that is reported of it."""

    p: Floats  # of the devices and then the sources
    q: Floats
    limits: Limits  # those that are reached or broken; with an endless `reach`, all of the grid's
    imbalance: tuple[Owner, float]  # the worst, in kVA
    unbalanced: list[tuple[Owner, float]]  # the worst nodes of such islands
    is_dark: bool  # whether no voltage is known

    def owner(self, kind: int, row: int) -> Owner:
        """Of one of the limits under "grid"."""

    def place(self, place: Place, row: int) -> Owner | None:
        """Of a node, a branch or a port of the problem."""

    def priced(self, prices: Prices) -> Iterator[Priced]:
        """The limits under "grid"."""

    def tables(self, optimum: Solution | None) -> dict[str, Any]:
        """Of buses and branches. Only an optimum has prices."""

    def levels(self) -> tuple[Floats, Floats]:
        """The voltages at the buses that no source holds, and the loadings in percent. NaN where there is none."""

    def warnings(self) -> list[Notice]: ...

    def likely_cause(self) -> str:
        """Of there being no power flow."""


def owner(network: HasInjections, found: Findings, group: str, kind: int, row: int) -> Owner:
    return found.owner(kind, row) if group == "grid" else {"table": group, "id": getattr(network, group).ids[row]}
