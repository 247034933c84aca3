"""The limits that cost welfare, from the multipliers of an optimum."""

import math
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import numpy as np

from opfd.grid.network import Network
from opfd.grid.per_unit import PerUnit
from opfd.report.kernels import limits as kinds
from opfd.report.limits import NAME_AND_UNIT, VOLTAGES, Limits, Reached, owner
from opfd.report.state import State
from opfd.solver.problem import FROM, TO, Prices, Solution, split_prices

Priced = tuple[Reached, float, float]  # the limit, the welfare per unit of its bound, and the kW that it governs


def binding(
    network: Network, grid: PerUnit, state: State, solution: Solution, limits: Limits, least_price: float
) -> list[dict[str, Any]]:
    """`least_price` is the welfare per kW below which a price cannot be told from zero."""
    prices = split_prices(grid.problem, solution.limit_price)

    def entries(group: str, priced: Iterator[Priced]) -> list[dict[str, Any]]:
        found = []
        for (kind, row, _, bound, size, _), price, governed in priced:
            if price * size > least_price * governed:
                (table, name), (limit, unit) = owner(network, group, kind, row), NAME_AND_UNIT[kind]
                found.append(
                    {
                        "table": table,
                        "id": name,
                        "limit": limit,
                        "bound": bound,
                        "unit": unit,
                        "shadow_price": price,
                        "welfare_per_percent": price * size / 100,
                    }
                )
        return found

    of_grid = entries("grid", _of_grid(grid, prices, limits["grid"]))
    of_grid += entries("sources", _of_units(grid, state, prices, limits["sources"], len(network.devices.ids)))
    of_devices = entries("devices", _of_units(grid, state, prices, limits["devices"], 0))
    dearness = itemgetter("welfare_per_percent")
    return sorted(of_grid, key=dearness, reverse=True) + sorted(of_devices, key=dearness, reverse=True)


def _of_grid(grid: PerUnit, prices: Prices, reached: list[Reached]) -> Iterator[Priced]:
    base, topology, seen = grid.base_kva, grid.topology, set[tuple[int, int]]()
    for limit in reached:
        kind, row, _, bound, _, _ = limit
        if kind in VOLTAGES:
            side = (topology.node.item(row), kind - kinds.V_MIN)
            if side not in seen:  # the buses of a node share one price
                seen.add(side)
                yield limit, prices.band.item(side) * base, base
            continue
        branch = int(topology.solved.searchsorted(row))
        if branch == len(topology.solved) or topology.solved[branch] != row:
            continue
        if kind in (kinds.ANGLE_MIN, kinds.ANGLE_MAX):
            yield limit, prices.angle.item(branch, kind - kinds.ANGLE_MIN) * base / kinds.RADIAN, base
        else:
            yield limit, (prices.flow.item(branch, FROM) + prices.flow.item(branch, TO)) * base / bound, base


def _of_units(grid: PerUnit, state: State, prices: Prices, reached: list[Reached], first: int) -> Iterator[Priced]:
    base, last_piece, start = grid.base_kva, grid.units.last_piece, grid.problem.cut_start
    for limit in reached:
        kind, row, _, bound, size, _ = limit
        unit = first + row
        if kind <= kinds.S_MAX:  # these kinds are the columns of Prices.unit
            yield limit, prices.unit.item(last_piece.get((unit, kind), unit), kind), min(size, base)
        elif kind == kinds.CURVE:
            cuts = slice(start[unit], start[unit + 1])
            yield limit, float(prices.cut[cuts] @ np.hypot(*grid.problem.cuts[cuts, :2].T)), base
        elif bound < 1:  # each of the cone's two cuts moves by |P| for each step of tan φ
            cut = start.item(unit)
            per_tan = (prices.cut.item(cut) + prices.cut.item(cut + 1)) * abs(state.p.item(unit))
            yield (
                limit,
                per_tan / (bound * bound * math.sqrt(1 - bound * bound)),
                min(grid.units.s_max.item(unit), base),
            )
