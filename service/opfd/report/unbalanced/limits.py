"""The limits of a feeder that the returned numbers reach or break, and whose they are."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.unbalanced.feeder import EARTH, Feeder
from opfd.grid.unbalanced.per_unit import FeederPerUnit
from opfd.report.findings import Owner, Reached
from opfd.report.kernels import limits as kinds
from opfd.report.unbalanced.state import State
from opfd.solver.problem import HIGH, LEAST_EDGE, LOW
from opfd.studies.load_pieces import jumps

_LETTERS = {EARTH: "", 1: "a", 2: "b", 3: "c", 4: "n"}


def phase_name(*numbers: int) -> str:
    """`a` for node 1, also against a neutral or the earth; `ab` between two phases; else the nodes' own numbers."""
    named = [number for number in numbers if number != EARTH]
    if len(named) == 2 and min(named) <= 3 < max(named):
        named = [min(named)]
    if all(number in _LETTERS for number in named):
        return "".join(_LETTERS[number] for number in named) or "earth"
    return ".".join(map(str, named))


def span_levels(grid: FeederPerUnit, state: State) -> Floats:
    spans = grid.ports.spans
    levels: Floats = abs(state.volts[spans.nodes[:, 0]] - state.volts[spans.nodes[:, 1]]) / spans.volts
    return levels + grid.ports.correction


def grid_limits(feeder: Feeder, grid: FeederPerUnit, state: State, reach: float) -> list[Reached]:
    """`row` is a span for a voltage, a pole for a current, and a bus for an unbalance."""
    levels, band, amperes = span_levels(grid, state), grid.ports.spans.band, np.abs(state.amperes)
    i_max, buses = grid.idle.circuit.poles.i_max_a, grid.sequences.bus
    unbalance, most = np.full((2, len(feeder.buses)), np.nan)
    unbalance[buses] = grid.sequences.unbalance_percent(state.volts)
    most[buses] = [100 * feeder.buses[bus].unbalance_max for bus in buses.tolist()]
    ones, levels = np.ones(len(levels)), np.where(_repeats_its_bus(grid), np.nan, levels)
    return [
        *_near(kinds.V_MIN, levels, band[:, LOW], ones, band[:, LOW] - levels, reach * kinds.VOLTAGE_NEAR),
        *_near(kinds.V_MAX, levels, band[:, HIGH], ones, levels - band[:, HIGH], reach * kinds.VOLTAGE_NEAR),
        *_near(kinds.AMPACITY, amperes, i_max, i_max, amperes / i_max - 1, reach * kinds.NEAR),
        *_near(kinds.UNBALANCE, unbalance, most, most, unbalance / most - 1, reach * kinds.NEAR),
    ]


def _repeats_its_bus(grid: FeederPerUnit) -> Flags:
    """The spans of customers whose band is just that of their bus, which alone is then named."""
    spans, port, count = grid.ports.spans, grid.ports.port, len(grid.idle.customers.row)
    volts, of_bus = spans.band * spans.volts[:, None], np.full((len(grid.ports.volts) + 1, 2), np.nan)
    of_bus[port[count:]] = volts[count:]
    repeats: Flags = np.isclose(volts, of_bus[port], 1e-9).all(axis=1) & (np.arange(len(port)) < count)
    return repeats


def _near(kind: int, value: Floats, bound: Floats, size: Floats, excess: Floats, near: float) -> Iterator[Any]:
    rows: Indices = ((excess > -near) & (bound > 0)).nonzero()[0]
    columns = (column[rows].tolist() for column in (value, bound, size, excess))
    return zip([kind] * len(rows), rows.tolist(), *columns, strict=True)


def loads_on_a_jump(feeder: Feeder, grid: FeederPerUnit, state: State) -> list[str]:
    customers, loads = grid.idle.customers, grid.problem.loads
    rows = (grid.ports.is_fed[: len(customers.row)] & (customers.row < len(feeder.loads))).nonzero()[0]
    level = abs(state.volts[customers.nodes[rows]] @ (1, -1)) / customers.volts[rows]
    on_edge = (abs(loads.model[:, LEAST_EDGE:] - level[:, None]) < kinds.VOLTAGE_NEAR).any(axis=1)
    return list(
        dict.fromkeys(feeder.loads[row].id for row in customers.row[rows[on_edge & jumps(grid.problem)]].tolist())
    )


def span_owner(feeder: Feeder, grid: FeederPerUnit, span: int) -> Owner:
    spans, rows = grid.ports.spans, grid.idle.customers.row
    where: Owner = {"phase": phase_name(*spans.numbers[span].tolist())}
    if correction := grid.ports.correction.item(span):
        where["correction"] = correction
    if span >= len(rows):
        return {"table": "buses", "id": feeder.buses[spans.bus[span]].id, **where}
    if rows[span] < len(feeder.loads):
        return {"table": "loads", "id": feeder.loads[rows[span]].id, **where}
    return {"table": "devices", "id": feeder.devices.ids[rows[span] - len(feeder.loads)], **where}


def pole_owner(feeder: Feeder, grid: FeederPerUnit, pole: int) -> Owner:
    poles, lines = grid.idle.circuit.poles, len(feeder.lines)
    row, phase = poles.element.item(pole), phase_name(poles.number.item(pole))
    if row < lines:
        return {"table": "lines", "id": feeder.lines[row].id, "phase": phase}
    if row < lines + len(feeder.transformers):
        return {"table": "transformers", "id": feeder.transformers[row - lines].id, "phase": phase}
    return {"table": "sources", "id": feeder.sources.ids[row - lines - len(feeder.transformers)], "phase": phase}


def node_owner(feeder: Feeder, grid: FeederPerUnit, node: int) -> Owner:
    """An inner point is named by its element."""
    circuit = grid.idle.circuit
    if len(conductors := (circuit.conductor_node == node).nonzero()[0]):
        bus, number = circuit.conductor_bus.item(conductors[0]), circuit.conductor_number.item(conductors[0])
        return {"table": "buses", "id": feeder.buses[bus].id, "phase": phase_name(number)}
    return pole_owner(feeder, grid, int((circuit.poles.node == node).argmax()))
