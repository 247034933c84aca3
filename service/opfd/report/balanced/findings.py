"""What the report finds in a solution of a balanced grid."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from opfd.arrays import Floats
from opfd.grid.network import Network
from opfd.grid.per_unit import PerUnit
from opfd.report.balanced.causes import without_power_flow
from opfd.report.balanced.limits import element, grid_limits, priced_limits
from opfd.report.balanced.state import node_imbalance, per_bus, read_state, without_buses
from opfd.report.balanced.tables import branch_tables, bus_table
from opfd.report.check import UNBALANCED_NAMED
from opfd.report.findings import Owner, Priced
from opfd.report.limits import VOLTAGES, injection_limits
from opfd.schemas.result import Notice
from opfd.solver.problem import Prices, Solution
from opfd.solver.subproblem import Place


class NetworkFindings:
    def __init__(self, network: Network, grid: PerUnit, solution: Solution, reach: float = 1.0) -> None:
        self._network, self._grid = network, grid
        state = read_state(network, grid, solution)
        imbalance, self._wrong = node_imbalance(grid, state)
        if len(self._wrong):
            island = grid.topology.island
            state = without_buses(
                network, grid, state, np.isin(island, island[np.isin(grid.topology.node, self._wrong)])
            )
        self._state, self.p, self.q = state, state.p, state.q
        self.limits = {"grid": grid_limits(network, grid, state, reach)} | injection_limits(
            network, grid, state.p, state.q, reach
        )
        self.is_dark = bool(len(self._wrong) and np.isnan(state.vm).all())
        worst = int(imbalance.argmax())
        self.imbalance = self._node(worst), imbalance.item(worst)
        self.unbalanced = [(self._node(node), imbalance.item(node)) for node in self._wrong[:UNBALANCED_NAMED].tolist()]

    def _node(self, node: int) -> Owner:
        return element(self._network, "buses", int((self._grid.topology.node == node).argmax()))

    def owner(self, kind: int, row: int) -> Owner:
        return element(self._network, "buses" if kind in VOLTAGES else "branches", row)

    def place(self, place: Place, row: int) -> Owner | None:
        if place is Place.BRANCH:
            return element(self._network, "branches", int(self._grid.topology.solved[row]))
        return self._node(row) if row < self._grid.topology.node_count else None

    def priced(self, prices: Prices) -> Iterator[Priced]:
        return priced_limits(self._grid, prices, self.limits["grid"])

    def tables(self, optimum: Solution | None) -> dict[str, Any]:
        price = per_bus(optimum.node_price, self._grid) if optimum else np.full((len(self._state.vm), 2), np.nan)
        lines, transformers = branch_tables(self._network, self._state)
        return {"buses": bus_table(self._network, self._state, price), "lines": lines, "transformers": transformers}

    def levels(self) -> tuple[Floats, Floats]:
        buses, rating = self._network.buses, self._network.branches.rating
        is_free = np.isnan(buses.v_held[: len(buses.ids)])
        return self._state.vm[: len(is_free)][is_free], 100 * (self._state.flow / rating)[rating < np.inf]

    def warnings(self) -> list[Notice]:
        return []

    def likely_cause(self) -> str:
        return without_power_flow(self._network, self._grid, int(self._wrong[0]), self.unbalanced[0][0]["id"])
