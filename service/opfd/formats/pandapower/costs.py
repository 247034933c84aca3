"""Reads the cost tables of a pandapower file into its sources and devices."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from opfd.arrays import Floats
from opfd.formats.pandapower.draft import Draft
from opfd.formats.pandapower.frame import Frame, to_float
from opfd.formats.text.findings import LARGEST
from opfd.grid.cost_curves import is_convex, segment_lines
from opfd.grid.injections import Injections

_KINDS = ("gen", "sgen", "ext_grid", "load", "storage", "dcline")
_CONSUMERS = ("load", "storage", "dcline")  # a dcline's cost is on its from end
_PER_KW = np.array([1, 1e-3, 1e-6])


def add_costs(draft: Draft, *tables: Injections) -> None:
    poly, pwl = draft.net["poly_cost"], draft.net["pwl_cost"]
    if len(poly) or len(pwl):
        owners = _Owners(tables)
        _add_polynomials(poly, owners)
        _add_curves(pwl, owners)
    elif not draft.control_sgens:
        draft.net.findings.warn("no_costs", "The file has no costs, so generation is minimised, at 1 per MW.")
        for table in tables:
            table.p_cost[table.in_service, 1] = _PER_KW[1]


class _Owners:
    """Finds the element that a cost belongs to. PV devices are left out, since they have a fairness utility instead."""

    def __init__(self, tables: tuple[Injections, ...]) -> None:
        self._places = {
            name: (table, row) for table in tables for row, name in enumerate(table.ids) if table.kinds[row] != "pv"
        }
        self._priced: set[tuple[str, str]] = set()

    def of(self, cost: Frame, powers: list[str]) -> Iterator[tuple[int, Injections, int, int]]:
        """Yield each cost row with its element's table and row, and the sign that pandapower gives the cost."""
        unused, repeated = np.zeros((2, len(cost)), np.bool_)
        rows = zip(cost.choices("et", _KINDS).tolist(), cost.numbers("element").tolist(), powers, strict=True)
        for at, (kind, number, letters) in enumerate(rows):
            name = f"{kind} {number:.16g}{' from' if kind == 'dcline' else ''}"
            keys = {(name, letter) for letter in letters}
            repeated[at], unused[at] = not self._priced.isdisjoint(keys), name not in self._places
            self._priced |= keys
            if not unused[at]:
                table, row = self._places[name]
                if table.in_service[row]:
                    yield at, table, row, -1 if kind in _CONSUMERS else 1
        cost.refuse(repeated, "element", "that element has a cost already.")
        cost.warn(
            "ignored_cost",
            "These costs are ignored, because their element is missing or is not dispatched by cost",
            unused,
        )


def _add_polynomials(cost: Frame, owners: _Owners) -> None:
    p_terms, q_terms = (
        np.column_stack([cost.numbers(column, 0.0) for column in columns]) * _PER_KW
        for columns in (
            ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
            ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
        )
    )
    surprising = np.zeros(len(cost), np.bool_)
    for at, table, row, sign in owners.of(cost, ["pq"] * len(cost)):
        q_sign = 1 if row in table.transfers else sign
        table.p_cost[row], table.q_cost[row] = sign * p_terms[at], q_sign * q_terms[at]
        surprising[at] = (sign < 0 and p_terms[at, ::2].any()) or (q_sign < 0 and q_terms[at, ::2].any())
    message = "As in runopp, the constant and quadratic term of a load, storage or dcline have the opposite sign, in"
    cost.warn("cost_sign", message, surprising)


def _add_curves(cost: Frame, owners: _Owners) -> None:
    powers, cells = cost.choices("power_type", ("p", "q"), "p").tolist(), cost.cells("points")
    malformed, concave, surprising = np.zeros((3, len(cost)), np.bool_)
    for at, table, row, sign in owners.of(cost, powers):
        segments = _segments(cells[at])
        if segments is None:
            malformed[at] = True
            continue
        lower, upper, slope = segments.T
        value = sign * np.cumsum([lower[0] * slope[0], *((upper - lower) * slope)])
        lines = segment_lines(1e3 * np.array([lower[0], *upper]), value)
        terms, curves = (table.p_cost, table.p_curves) if powers[at] == "p" else (table.q_cost, table.q_curves)
        if len(lines) == 1:
            terms[row, 1] = sign * slope[0] * _PER_KW[1]
        else:
            curves[row] = lines
            concave[at], surprising[at] = not is_convex(lines), sign < 0
    cost.refuse(malformed, "points", "write [[p1, p2, slope], [p2, p3, slope], …], with p1 < p2 < p3.")
    cost.warn(
        "cost_not_convex",
        "As in runopp, a cost that is not convex is taken as the maximum of its segments' lines, in",
        concave,
    )
    message = "As in runopp, the breakpoints of a load, storage or dcline refer to the power injected, not consumed, in"
    cost.warn("cost_sign", message, surprising)


def _segments(cell: Any) -> Floats | None:
    """Return a cell's points as rows of (from, to, slope), or None unless each segment begins where the last ends."""
    if not (isinstance(cell, list) and cell and all(isinstance(row, list) and len(row) == 3 for row in cell)):
        return None
    segments = np.array([[to_float(number) for number in row] for row in cell], float)
    lower, upper, _ = segments.T
    ordered = (upper - lower > 1 / LARGEST).all() and np.allclose(lower[1:], upper[:-1], rtol=1e-12, atol=0)
    return segments if ordered and (np.abs(segments) < LARGEST).all() else None
