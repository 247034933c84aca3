"""The limits that cost welfare, from the multipliers of an optimum."""

import math
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import numpy as np

from opfd.arrays import Floats
from opfd.grid.unit_scales import OnBase
from opfd.grid.units import HasInjections
from opfd.report.findings import Findings, Priced, Reached, owner
from opfd.report.kernels import limits as kinds
from opfd.report.limits import NAME_AND_UNIT
from opfd.solver.problem import Prices, Solution, split_prices

_DEARNESS = itemgetter("welfare_per_percent")


def binding(
    network: HasInjections, grid: OnBase, found: Findings, solution: Solution, least_price: float
) -> list[dict[str, Any]]:
    """`least_price` is the welfare per kW below which a price cannot be told from zero."""
    prices, limits = split_prices(grid.problem, solution.limit_price), found.limits

    def entries(group: str, priced: Iterator[Priced]) -> list[dict[str, Any]]:
        rows = []
        for (kind, row, _, bound, size, _), price, governed in priced:
            if price * size > least_price * governed:
                limit, unit = NAME_AND_UNIT[kind]
                rows.append(
                    {
                        **owner(network, found, group, kind, row),
                        "limit": limit,
                        "bound": bound,
                        "unit": unit,
                        "shadow_price": price,
                        "welfare_per_percent": price * size / 100,
                    }
                )
        return rows

    of_grid = _one_per_element(entries("grid", found.priced(prices)))
    of_grid += entries("sources", _of_units(grid, found.p, prices, limits["sources"], len(network.devices.ids)))
    of_devices = entries("devices", _of_units(grid, found.p, prices, limits["devices"], 0))
    return sorted(of_grid, key=_DEARNESS, reverse=True) + sorted(of_devices, key=_DEARNESS, reverse=True)


def _one_per_element(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A limit that binds on several phases is relaxed on all at once: the dearest is named, and the prices add up."""
    merged: dict[object, dict[str, Any]] = {}
    for number, row in enumerate(sorted(rows, key=_DEARNESS, reverse=True)):
        first = merged.setdefault((row["table"], row["id"], row["limit"]) if "phase" in row else number, row)
        if first is not row:
            first["shadow_price"] += row["shadow_price"]
            first["welfare_per_percent"] += row["welfare_per_percent"]
    return list(merged.values())


def _of_units(grid: OnBase, p: Floats, prices: Prices, reached: list[Reached], first: int) -> Iterator[Priced]:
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
            per_tan = (prices.cut.item(cut) + prices.cut.item(cut + 1)) * abs(p.item(unit))
            yield (
                limit,
                per_tan / (bound * bound * math.sqrt(1 - bound * bound)),
                min(grid.units.s_max.item(unit), base),
            )
