"""The tables of a feeder's result: a row per element with its worst phase, and a row per conductor."""

from typing import Any

import numpy as np

from opfd.arrays import Complexes, Floats, Indices
from opfd.grid.unbalanced.feeder import Feeder
from opfd.grid.unbalanced.per_unit import FeederPerUnit
from opfd.grid.unbalanced.ports import Spans
from opfd.report.element_rows import LINE_COLUMNS, TRANSFORMER_COLUMNS, Table, cells
from opfd.report.unbalanced.limits import phase_name, span_levels
from opfd.report.unbalanced.state import State
from opfd.solver.problem import HIGH, LOW, Solution


def _greatest(group: Indices, values: Floats, count: int) -> Indices:
    """The row of each group's greatest value; −1, which is the padding of `_taken`, for a group with none."""
    rows, order = np.full(count, -1), np.argsort(np.nan_to_num(values, nan=-np.inf), kind="stable")
    rows[group[order]] = order
    return rows


def _taken(values: Any, rows: Indices, padding: float = np.nan) -> Any:
    return np.append(values, padding)[rows]


def _phase_names(numbers: Indices, rows: Indices, known: Floats) -> list[str | None]:
    """Of these rows of `numbers`; None where `known` is NaN."""
    listed = list(map(tuple, numbers[rows[known == known]].tolist()))
    names = map({pair: phase_name(*pair) for pair in set(listed)}.get, listed)
    return [next(names) if is_known else None for is_known in (known == known).tolist()]


def bus_table(feeder: Feeder, grid: FeederPerUnit, state: State, optimum: Solution | None) -> Table:
    """The worst phase is the one furthest from the middle of the band, or from 1 pu."""
    first, count = len(grid.idle.customers.row), len(feeder.buses)
    bus, numbers, nodes, _, band = Spans._make(column[first:] for column in grid.ports.spans)
    levels, volts = span_levels(grid, state)[first:], state.volts[nodes[:, 0]] - state.volts[nodes[:, 1]]
    middle = np.where(band[:, HIGH] < np.inf, (band[:, LOW] + band[:, HIGH]) / 2, 1.0)
    worst = _greatest(bus, abs(levels - middle).round(9) - 1e-10 * numbers[:, 0].clip(max=4), count)
    price = np.full(count, complex(np.nan, np.nan))
    if optimum is not None:
        each, phases = _prices(grid, optimum, nodes, volts), np.bincount(bus, minlength=count)
        price = (np.bincount(bus, each.real, count) + 1j * np.bincount(bus, each.imag, count)) / phases
    unbalance, vm = np.full(count, np.nan), _taken(levels, worst)
    unbalance[grid.sequences.bus] = grid.sequences.unbalance_percent(state.volts)
    columns = cells((vm, _taken(np.angle(volts, deg=True), worst), price.real, price.imag, unbalance))
    return [
        {"id": one.id, "vm_pu": vm, "va_deg": va, "price_p": p, "price_q": q, "phase": phase, "unbalance_percent": off}
        for one, vm, va, p, q, off, phase in zip(feeder.buses, *columns, _phase_names(numbers, worst, vm), strict=True)
    ]


def _prices(grid: FeederPerUnit, optimum: Solution, nodes: Indices, volts: Complexes) -> Complexes:
    """Of a kW and a kvar across each two nodes, from the multipliers of the currents' balances."""
    prices: Complexes = grid.current_prices(optimum)[nodes] @ (1, -1) / volts.conj()
    return prices


def node_table(feeder: Feeder, grid: FeederPerUnit, state: State) -> Table:
    circuit, spans, first = grid.idle.circuit, grid.ports.spans, len(grid.idle.customers.row)
    volts, levels = state.volts[circuit.conductor_node[:-1]], np.full(len(circuit.keys), np.nan)
    levels[circuit.conductor_of(spans.bus[first:], spans.numbers[first:, 0])] = span_levels(grid, state)[first:]
    ids = [bus.id for bus in feeder.buses]
    columns = cells((np.abs(volts) / 1e3, np.angle(volts, deg=True), levels))
    rows = zip(circuit.conductor_bus.tolist(), circuit.conductor_number.tolist(), *columns, strict=True)
    return [{"bus": ids[bus], "node": node, "v_kv": kv, "va_deg": va, "vm_pu": vm} for bus, node, kv, va, vm in rows]


def branch_tables(feeder: Feeder, grid: FeederPerUnit, state: State) -> tuple[Table, Table]:
    """The lines, and the transformers. Powers are the sums over a side's conductors, and currents the greatest."""
    poles, count = grid.idle.circuit.poles, len(feeder.lines) + len(feeder.transformers) + len(feeder.sources.ids)
    side, amperes = 2 * poles.element + (poles.side > 0), np.abs(state.amperes)
    kva = np.where(state.amperes == 0, 0, state.volts[poles.node] * state.amperes.conj() / 1e3)
    p, q = (np.bincount(side, part, 2 * count).reshape(-1, 2).T for part in (kva.real, kva.imag))
    most = _taken(amperes, _greatest(side, amperes, 2 * count), 0.0).reshape(-1, 2).T

    is_rated = poles.rated_a < np.inf
    has_rating = np.bincount(poles.element, is_rated, count) > 0
    loading = np.where(is_rated, 100 * amperes / poles.rated_a, np.nan)
    worst = _greatest(poles.element, np.where(has_rating[poles.element], loading, amperes), count)
    carried = _taken(amperes, worst)
    phases = _phase_names(poles.number[:, None], worst, np.where(carried > 0, carried, np.nan))
    rows = list(zip(*cells((p[0], q[0], p[1], q[1], *most, _taken(loading, worst), p[0] + p[1])), phases, strict=True))

    def table(columns: tuple[str, ...], ids: dict[int, str]) -> Table:
        return [dict(zip((*columns, "phase"), (name, *rows[row]), strict=True)) for row, name in ids.items()]

    return (
        table(LINE_COLUMNS, {row: line.id for row, line in enumerate(feeder.lines) if line.is_listed}),
        table(TRANSFORMER_COLUMNS, {row: one.id for row, one in enumerate(feeder.transformers, len(feeder.lines))}),
    )
