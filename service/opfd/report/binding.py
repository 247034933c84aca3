"""Lists the binding limits of an optimum, with the welfare that each costs according to its multiplier."""

import math
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import numpy as np

from opfd.grid.case import Case
from opfd.grid.quantities import ANGLE, NONE, VOLTAGE, Name
from opfd.grid.state import State
from opfd.report import kernels
from opfd.report.check import Checked
from opfd.report.limits import OF_INJECTIONS, Limit, grid_excesses, grid_limit, injection_limits, is_reached
from opfd.report.sites import priced_limits
from opfd.report.tables import Table, limit_row
from opfd.solver.limits import split_limits
from opfd.solver.problem import HIGH, Solution


def binding(checked: Checked) -> Table:
    """List the limits that have a price: the grid's first and then the devices', each by falling price.

    With envelopes, a limit binds at its own corner and not in the state that the result shows. It is then listed even
    if that state does not reach it.
    """
    outcome, rows = checked.outcome, list[dict[str, Any]]()
    least, anywhere = outcome.answer.accuracy.least_price, outcome.envelopes is not None
    periods = list(zip(outcome.cases, checked.states, outcome.solutions, strict=True))
    if (envelopes := outcome.envelopes) and envelopes.sites:
        periods = [(envelopes.case, envelopes.case.state(envelopes.priced), envelopes.priced)]
    for period, parts in enumerate(periods):
        own = [_row(*one) for one in (*_of_grid(*parts, least, anywhere), *priced_limits(*parts, least))]
        own += _of_injections(*parts, least, "sources", np.inf if anywhere or outcome.cases[0].grid.margins else 1.0)
        own += _of_injections(*parts, least, "devices", 1.0)
        rows += [row | {"period": period} for row in own] if outcome.coupling else own
    if checked.energy and outcome.coupling:
        rows += [_row(*one) for one in checked.energy.binding(outcome.coupling.energy_prices, least)]
    rows.sort(key=itemgetter("welfare_per_percent"), reverse=True)
    return sorted(rows, key=lambda row: row["table"] == "devices" and "phase" not in row)


def _row(limit: Limit, price: float, size: float, margin: float = 0.0) -> dict[str, Any]:
    row = limit_row(limit) | {"shadow_price": price, "welfare_per_percent": price * size / 100}
    return row | {"margin": margin} if margin else row


def _of_grid(
    case: Case, state: State, optimum: Solution, least: float, anywhere: bool
) -> list[tuple[Limit, float, float, float]]:
    """Return the grid's limits that have a price, each with the welfare per unit of its bound, its scale and margin.

    Where several quantities share one limit of the problem, as the buses of a node do, the first that reaches it gets
    its price. An element's limit is relaxed at both ends and on all phases at once, so those prices add up. The row
    names the tighter end, or the phase with the highest price.
    """
    quantities, excess = case.quantities, grid_excesses(case, state)[1]
    margin = np.zeros(excess.shape) if quantities.margin is None else quantities.margin
    excess += margin / quantities.scale[:, None]
    prices = optimum.limit_price[quantities.entries]
    far = ((quantities.end == 1) & (quantities.conductors[:, 0] == NONE)).nonzero()[0]
    prices[far] = prices[far - 1] = prices[far] + prices[far - 1]
    excess[far - (excess[far, HIGH] > excess[far - 1, HIGH])] = -np.inf

    counts = (excess > -np.inf if anywhere else is_reached(case, excess)) & (quantities.entries != NONE)
    rows, sides = counts.nonzero()
    order = np.argsort(-excess[rows, sides], kind="stable") if anywhere else np.arange(len(rows))
    first = order[np.unique(quantities.entries[rows, sides][order], return_index=True)[1]]
    rows, sides = rows[first], sides[first]
    is_flow = (quantities.kind[rows] != VOLTAGE) & (quantities.kind[rows] != ANGLE)  # priced per share of the limit
    moved = (quantities.bounds - margin)[rows, sides]
    moved -= quantities.correction.added[rows] if quantities.correction else 0.0
    worth = prices[rows, sides] * quantities.scale[rows] * np.where(is_flow, 1 / moved, quantities.per_unit[rows])

    merged: dict[object, tuple[Limit, float, float, float]] = {}
    for at in np.argsort(-worth, kind="stable")[: np.count_nonzero(worth > least)].tolist():
        limit = grid_limit(case, rows.item(at), sides.item(at))
        new = limit, 0.0, quantities.scale.item(rows[at]), margin.item(rows[at], sides[at])
        limit, price, size, own_margin = merged.get(limit.key, new)
        merged[limit.key] = limit, price + worth.item(at) * case.base_kva / size, size, own_margin
    return list(merged.values())


def _of_injections(
    case: Case, state: State, optimum: Solution, least: float, table: str, reach: float
) -> Iterator[dict[str, Any]]:
    """Yield the rows of the priced limits of the `devices` or the `sources`."""
    prices, base, start = split_limits(case.problem, optimum.limit_price), case.base_kva, case.problem.cut_start
    ids, first = getattr(case.grid, table).ids, 0 if table == "devices" else len(case.grid.devices.ids)
    margins = case.grid.margins if table == "sources" else None
    for kind, row, _, bound, size, _ in injection_limits(case, state, table, reach):
        unit = first + row
        if kind <= kernels.S_MAX:  # these kinds are the columns of Limits.unit
            price, governed = prices.unit.item(case.units.last_piece.get((unit, kind), unit), kind), min(size, base)
        elif kind == kernels.CURVE:
            cuts = slice(start[unit], start[unit + 1])
            price, governed = float(prices.cut[cuts] @ np.hypot(*case.problem.cuts[cuts, :2].T)), base
        elif bound < 1:  # each of the cone's two cuts moves by |P| for each step of tan φ
            cut = start.item(unit)
            per_tan = (prices.cut.item(cut) + prices.cut.item(cut + 1)) * abs(state.p.item(unit))
            price, governed = (
                per_tan / (bound * bound * math.sqrt(1 - bound * bound)),
                min(case.units.s_max.item(unit), base),
            )
        else:
            continue
        if price * size > least * governed:
            name, unit_name = OF_INJECTIONS[kind]
            margin = margins.of_sources[row].item(kind) if margins and kind < kernels.S_MAX else 0.0
            yield _row(Limit(Name(table, ids[row]), name, bound, unit_name), price, size, margin)
