"""The tables of a feeder's result: a row for each element with its worst phase, and a row for each conductor.

`volts` is by node, `amperes` is by pole, and `values` has the quantities with their corrections.
"""

from typing import Any

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.grid.quantities import NONE, phase_name
from opfd.grid.state import Columns
from opfd.grid.unbalanced.equations import Equations
from opfd.grid.unbalanced.ports import Spans
from opfd.solver.problem import HIGH, LOW


def _greatest(group: Indices, values: Floats, count: int) -> Indices:
    """Return the row of each group's greatest value. An empty group gets −1, which is the padding of `_taken`."""
    rows, order = np.full(count, -1), np.argsort(np.nan_to_num(values, nan=-np.inf), kind="stable")
    rows[group[order]] = order
    return rows


def _taken(values: Any, rows: Indices, padding: float = np.nan) -> Any:
    """Return these rows of `values`, with `padding` for the row −1."""
    return np.append(values, padding)[rows]


def _phase_names(numbers: Indices, rows: Indices, known: Floats) -> list[str | None]:
    """Name these rows of `numbers`, with None where `known` is NaN."""
    listed = list(map(tuple, numbers[rows[known == known]].tolist()))
    names = map({pair: phase_name(*pair) for pair in set(listed)}.get, listed)
    return [next(names) if is_known else None for is_known in (known == known).tolist()]


def buses(equations: Equations, volts: Complexes, values: Floats, prices: Complexes | None) -> Columns:
    """Return the table of buses, which shows the phase furthest from the middle of its band, or from 1 pu.

    `prices` are the prices of current that `FeederCase.current_prices` returns.
    """
    first, count, three_phase = len(equations.idle.customers.row), len(equations.feeder.buses), equations.sequences.bus
    bus, numbers, nodes, _, band = Spans._make(column[first:] for column in equations.ports.spans)
    levels, across = values[first : first + len(bus)], volts[nodes[:, 0]] - volts[nodes[:, 1]]
    middle = np.where(band[:, HIGH] < np.inf, (band[:, LOW] + band[:, HIGH]) / 2, 1.0)
    worst = _greatest(bus, abs(levels - middle).round(9) - 1e-10 * numbers[:, 0].clip(max=4), count)
    price = np.full(count, complex(np.nan, np.nan))
    if prices is not None:
        each, phases = prices[nodes] @ (1, -1) / across.conj(), np.bincount(bus, minlength=count)
        price = (np.bincount(bus, each.real, count) + 1j * np.bincount(bus, each.imag, count)) / phases
    unbalance, vm = np.full(count, np.nan), _taken(levels, worst)
    unbalance[three_phase] = values[len(values) - len(three_phase) :]
    return Columns(
        [one.id for one in equations.feeder.buses],
        np.array((vm, _taken(np.angle(across, deg=True), worst), price.real, price.imag)),
        {"phase": _phase_names(numbers, worst, vm), "unbalance_percent": unbalance},
        np.where(worst < 0, NONE, first + worst),
    )


def conductors(equations: Equations, volts: Complexes, values: Floats) -> Columns:
    """Return the table of conductors, with each one's voltage to earth and its span's voltage in pu."""
    circuit, spans, first = equations.idle.circuit, equations.ports.spans, len(equations.idle.customers.row)
    volts, shown = volts[circuit.conductor_node[:-1]], np.full(len(circuit.keys), NONE)
    shown[circuit.conductor_of(spans.bus[first:], spans.numbers[first:, 0])] = np.arange(first, len(spans.bus))
    ids = [equations.feeder.buses[bus].id for bus in circuit.conductor_bus.tolist()]
    numbers = np.array((np.abs(volts) / 1e3, np.angle(volts, deg=True), _taken(values, shown)))
    return Columns(ids, numbers, {"node": circuit.conductor_number.tolist()}, shown)


def branches(equations: Equations, volts: Complexes, amperes: Complexes, values: Floats) -> tuple[Columns, Flags]:
    """Return the table of branches, and which of its rows are transformers.

    The power at one side is the sum over its conductors, and the current is the largest among them.
    """
    feeder, poles = equations.feeder, equations.idle.circuit.poles
    count = len(feeder.lines) + len(feeder.transformers) + len(feeder.sources.ids)
    side, sizes = 2 * poles.element + (poles.side > 0), values[len(equations.ports.port) :][: len(amperes)]
    kva = np.where(amperes == 0, 0, volts[poles.node] * amperes.conj() / 1e3)
    p, q = (np.bincount(side, part, 2 * count).reshape(-1, 2).T for part in (kva.real, kva.imag))
    most = _taken(sizes, _greatest(side, sizes, 2 * count), 0.0).reshape(-1, 2).T
    is_rated = poles.rated_a < np.inf
    has_rating = np.bincount(poles.element, is_rated, count) > 0
    loading = np.where(is_rated, 100 * sizes / poles.rated_a, np.nan)
    worst = _greatest(poles.element, np.where(has_rating[poles.element], loading, sizes), count)

    listed = {row: line.id for row, line in enumerate(feeder.lines) if line.is_listed}
    listed |= {row: one.id for row, one in enumerate(feeder.transformers, len(feeder.lines))}
    rows = np.fromiter(listed, np.int64)
    carried = _taken(sizes, worst[rows])
    phases = _phase_names(poles.number[:, None], worst[rows], np.where(carried > 0, carried, np.nan))
    numbers = np.array((p[0], q[0], p[1], q[1], *most, _taken(loading, worst), p[0] + p[1]))[:, rows]
    shown = np.where(worst[rows] < 0, NONE, len(equations.ports.port) + worst[rows])
    return Columns(list(listed.values()), numbers, {"phase": phases}, shown), rows >= len(feeder.lines)
