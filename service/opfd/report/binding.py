"""The limits that cost welfare, from the multipliers of an optimum."""

from operator import itemgetter
from typing import Any

import numpy as np

from opfd.grid.network import Floats, Indices, Network
from opfd.grid.per_unit import PerUnit
from opfd.report.limits import Limit, element
from opfd.report.state import State, per_bus
from opfd.solver.problem import HIGH, LOW, P_MAX, P_MIN, Q_MAX, Q_MIN, S_MAX, Prices, Solution, split_prices

# A barrier leaves every limit some price, so one binds only within this share of its size.
REACHED, VOLTAGE_REACHED = 1e-4, 1e-5

_BOX = {"p_min": P_MIN, "p_max": P_MAX, "q_min": Q_MIN, "q_max": Q_MAX, "s_max": S_MAX}


def binding(
    network: Network, grid: PerUnit, state: State, solution: Solution, limits: list[Limit], least_price: float
) -> list[dict[str, Any]]:
    """`least_price` is the welfare per kW below which a price cannot be told from zero."""
    prices = split_prices(grid.problem, solution.limit_price)
    of_grid: list[dict[str, Any]] = []
    of_devices: list[dict[str, Any]] = []
    for limit in limits:
        rows = (limit.excess > -(VOLTAGE_REACHED if limit.table == "buses" else REACHED)).nonzero()[0]
        if not len(rows):
            continue
        if limit.table == "buses":  # the buses of a node share one price
            rows = rows[np.unique(grid.topology.node[rows], return_index=True)[1]] if len(rows) > 1 else rows
        price = _price(network, grid, state, prices, limit, rows)
        size = limit.size if isinstance(limit.size, float) else limit.size[rows]
        per_percent = price * size / 100
        extent = _extent(grid, limit, rows)
        found = of_devices if limit.table == "devices" else of_grid
        columns = (rows, limit.bound[rows], price, per_percent, 100 * per_percent > least_price * extent)
        for row, bound, shadow_price, gain, counts in zip(*(column.tolist() for column in columns), strict=True):
            if counts:
                table, name = element(network, limit.table, row)
                found.append(
                    {
                        "table": table,
                        "id": name,
                        "limit": limit.name,
                        "bound": bound,
                        "unit": limit.unit,
                        "shadow_price": shadow_price,
                        "welfare_per_percent": gain,
                    }
                )
    dearness = itemgetter("welfare_per_percent")
    return sorted(of_grid, key=dearness, reverse=True) + sorted(of_devices, key=dearness, reverse=True)


def _extent(grid: PerUnit, limit: Limit, rows: Indices) -> Floats | float:
    """The kW that such a limit governs."""
    return np.minimum(grid.units.s_max[rows], grid.base_kva) if limit.table == "devices" else grid.base_kva


def _price(network: Network, grid: PerUnit, state: State, prices: Prices, limit: Limit, rows: Indices) -> Any:
    """Welfare per unit of the limit's bound."""
    base, side = grid.base_kva, LOW if limit.name.endswith("_min") else HIGH
    if limit.table == "buses":
        return per_bus(prices.band[:, side], grid)[rows] * base
    if limit.table == "branches":
        is_angle = limit.name.startswith("angle")
        by_branch = np.zeros(len(limit.bound))
        by_branch[grid.topology.solved] = prices.angle[:, side] if is_angle else prices.flow.sum(axis=1)
        return by_branch[rows] * base / (np.degrees(1.0) if is_angle else limit.bound[rows])

    units = rows + (len(network.devices.ids) if limit.table == "sources" else 0)
    if limit.name in _BOX:
        column = _BOX[limit.name]
        if grid.units.last_piece:
            units = np.array([grid.units.last_piece.get((unit, column), unit) for unit in units.tolist()])
        return prices.unit[units, column]
    first, end = grid.problem.cut_start[units], grid.problem.cut_start[units + 1]
    if limit.name == "pf_min":  # a cut's bound moves by |P| for each step of tan φ
        pf = limit.bound[rows]
        per_tan = (prices.cut[first] + prices.cut[first + 1]) * abs(state.p[rows])
        return np.where(pf < 1, per_tan / (pf * pf * np.sqrt(1 - pf * pf)), 0.0)
    length = np.hypot(grid.problem.cuts[:, 0], grid.problem.cuts[:, 1])
    return np.array([prices.cut[a:b] @ length[a:b] for a, b in zip(first, end, strict=True)])
