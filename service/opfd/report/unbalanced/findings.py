"""What the report finds in a solution of a feeder."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from opfd.arrays import Floats
from opfd.grid.unbalanced.feeder import Feeder
from opfd.grid.unbalanced.per_unit import FeederPerUnit
from opfd.grid.unbalanced.regulators import moving_warnings
from opfd.report.causes import overloaded
from opfd.report.check import UNBALANCED_NAMED
from opfd.report.findings import Owner, Priced
from opfd.report.kernels import limits as kinds
from opfd.report.limits import VOLTAGES, injection_limits
from opfd.report.unbalanced import tables
from opfd.report.unbalanced.limits import grid_limits, loads_on_a_jump, node_owner, pole_owner, span_levels, span_owner
from opfd.report.unbalanced.state import read_state
from opfd.schemas.result import Notice
from opfd.solver.problem import Prices, Solution
from opfd.solver.subproblem import Place
from opfd.wording import name_some


class FeederFindings:
    """As report.findings.Findings."""

    def __init__(self, feeder: Feeder, grid: FeederPerUnit, solution: Solution, reach: float = 1.0) -> None:
        self._feeder, self._grid = feeder, grid
        self._state = state = read_state(feeder, grid, solution)
        self.p, self.q = state.p, state.q
        self.limits = {"grid": grid_limits(feeder, grid, state, reach)} | injection_limits(
            feeder, grid, state.p, state.q, reach
        )
        self.is_dark = bool(np.isnan(state.volts[:-1]).all())
        worst, named = int(state.imbalance.argmax()), state.unbalanced[:UNBALANCED_NAMED].tolist()
        self.imbalance = node_owner(feeder, grid, worst), state.imbalance.item(worst)
        self.unbalanced = [(node_owner(feeder, grid, node), state.imbalance.item(node)) for node in named]

    def owner(self, kind: int, row: int) -> Owner:
        if kind == kinds.UNBALANCE:
            return {"table": "buses", "id": self._feeder.buses[row].id}
        return (span_owner if kind in VOLTAGES else pole_owner)(self._feeder, self._grid, row)

    def place(self, place: Place, row: int) -> Owner | None:
        feeder, grid = self._feeder, self._grid
        if place is Place.PORT:
            return span_owner(feeder, grid, int((grid.ports.port == row).argmax()))
        if place is Place.BRANCH:
            if row >= len(grid.limits.poles):
                return self.owner(kinds.UNBALANCE, grid.limits.buses.item(row - len(grid.limits.poles)))
            return pole_owner(feeder, grid, grid.limits.poles.item(row))
        if row >= len(grid.idle.x):
            return {"table": "devices", "id": feeder.devices.ids[row - len(grid.idle.x)]}
        origin = grid.idle.variables.origin
        return node_owner(feeder, grid, origin.item(row)) if row < len(origin) else None

    def priced(self, prices: Prices) -> Iterator[Priced]:
        """The spans of a port share one price, which goes to the first that reaches its limit."""
        grid, base, seen = self._grid, self._grid.base_kva, set[tuple[int, int]]()
        flows = [(kinds.AMPACITY, pole) for pole in grid.limits.poles.tolist()]
        flows += [(kinds.UNBALANCE, bus) for bus in grid.limits.buses.tolist()]
        flow_prices = dict(zip(flows, prices.flow.ravel().tolist(), strict=True))
        for limit in self.limits["grid"]:
            kind, row, _, bound, _, _ = limit
            if kind not in VOLTAGES:
                yield limit, flow_prices.get((kind, row), 0.0) * base / bound, base
            elif (side := (grid.ports.port.item(row), kind - kinds.V_MIN)) not in seen:
                seen.add(side)
                scale = grid.ports.spans.volts.item(row) / grid.ports.volts.item(side[0])
                yield limit, prices.band.item(side) * base * scale, base

    def tables(self, optimum: Solution | None) -> dict[str, Any]:
        parts = self._feeder, self._grid, self._state
        lines, transformers = tables.branch_tables(*parts)
        buses, nodes = tables.bus_table(*parts, optimum), tables.node_table(*parts)
        return {"buses": buses, "nodes": nodes, "lines": lines, "transformers": transformers}

    def levels(self) -> tuple[Floats, Floats]:
        grid, first, rated = self._grid, len(self._grid.idle.customers.row), self._grid.idle.circuit.poles.rated_a
        is_free = ~np.isin(grid.ports.spans.bus[first:], self._feeder.sources.bus[self._feeder.sources.in_service])
        return span_levels(grid, self._state)[first:][is_free], 100 * (abs(self._state.amperes) / rated)[rated < np.inf]

    def warnings(self) -> list[Notice]:
        if self.unbalanced:
            return []
        notices = moving_warnings(self._feeder, self._grid.idle.circuit, self._state.volts)
        if held := loads_on_a_jump(self._feeder, self._grid, self._state):
            message = (
                f"The voltage of {name_some(held)} is held just short of where the load's model jumps. On the other "
                "side the grid may have a slightly different power flow."
            )
            notices.append(Notice(code="load_on_jump", message=message))
        return notices

    def likely_cause(self) -> str:
        feeder, idle = self._feeder, self._grid.idle
        customers, island = idle.customers, np.r_[idle.island, -1]
        here = (island[customers.nodes] == island[self._state.unbalanced[0]]).any(axis=1)
        size = np.zeros(len(feeder.buses))
        for row in np.unique(customers.row[here & (customers.row < len(feeder.loads))]).tolist():
            size[feeder.loads[row].at.bus] += abs(feeder.loads[row].kva)
        return overloaded([bus.id for bus in feeder.buses], size, np.inf, self.unbalanced[0][0]["id"])
