"""From the meters' corrections to the feeder with its limits moved, and from its result back to the real one's.

The model and the report apply `Feeder.corrections` themselves, so only currents have to be restated.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import diags_array, triu

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.unbalanced.feeder import Feeder, Line, Transformer
from opfd.grid.unbalanced.per_unit import FeederPerUnit
from opfd.grid.unbalanced.ports import span_keys
from opfd.solver.graph import components
from opfd.studies.measured.points import Moved
from opfd.studies.measured.restate import CURRENT_COLUMNS, Row, as_given, mark_as_modelled, of_now
from opfd.studies.measured.spread import LEAST_LIMIT, at_both_ends, interpolated
from opfd.studies.measured.unbalanced.points import FeederPoints, metered_spans


def move_feeder(points: FeederPoints, values: Floats) -> Moved:
    """`values` has each meter's correction, and NaN at the other points."""
    feeder, voltage = points.feeder, values[: points.voltage_count]
    current = values[points.voltage_count :].reshape(-1, 2)
    current = at_both_ends(current, np.where(points.rating < np.inf, points.rating, np.nan))
    ends = {row: (current.item(row, 0), current.item(row, 1)) for row in np.flatnonzero(current.any(axis=1)).tolist()}
    moved = replace(
        feeder,
        lines=[_moved_line(one, ends[row]) if row in ends else one for row, one in enumerate(feeder.lines)],
        transformers=[
            _moved_transformer(one, ends[row]) if row in ends else one
            for row, one in enumerate(feeder.transformers, len(feeder.lines))
        ],
        corrections={} if np.isnan(voltage).all() else _across_every_span(points.grid, voltage),
    )
    return Moved(moved, partial(_restate, feeder, moved, ends))


def _lowered(limit: float, by: float) -> float:
    return max(limit - by, LEAST_LIMIT * limit)


def _moved_line(line: Line, ends: tuple[float, float]) -> Line:
    return replace(line, i_max_a=_lowered(line.i_max_a, max(ends)))


def _moved_transformer(transformer: Transformer, ends: tuple[float, float]) -> Transformer:
    windings = [
        replace(one, i_max_a=_lowered(one.i_max_a, ends[at > 0]), rated_a=one.rated_a or one.i_max_a)
        for at, one in enumerate(transformer.windings)
    ]
    return replace(transformer, windings=windings)


def _across_every_span(grid: FeederPerUnit, metered: Floats) -> dict[tuple[int, int, int], float]:
    """A span that is a phase of its bus has that phase's correction. Another has the mean of its phases'."""
    spans, idle, first = grid.ports.spans, grid.idle, len(grid.idle.customers.row)
    rows, points = metered_spans(grid)
    is_metered, count = np.isfinite(metered[points]), idle.circuit.earth
    nodes, values = spans.nodes[rows[is_metered], 0], metered[points[is_metered]]
    is_phase = idle.is_energised(np.c_[np.arange(count + 1), np.full(count + 1, count)])
    known = np.bincount(nodes, values, count) / np.bincount(nodes, minlength=count)
    by_node = np.r_[_at_every_node(grid, known, is_phase[:-1]), 0.0]

    ends = is_phase[spans.nodes]
    pu = (by_node[spans.nodes] * ends).sum(axis=1) / ends.sum(axis=1).clip(min=1)
    level = np.ones(count + 1)  # by node, its phase's voltage at no load in pu of its bus
    across = abs(idle.volts[spans.nodes[:, 0]] - idle.volts[spans.nodes[:, 1]])
    level[spans.nodes[first:, 0]] = (across / spans.volts)[first:]
    volts = pu * across / level[np.where(ends[:, 0], *spans.nodes.T)]
    volts[first:] = (by_node[spans.nodes[:, 0]] * spans.volts)[first:]
    return dict(zip(span_keys(spans), volts.tolist(), strict=True))  # the buses' spans come last, and win


def _at_every_node(grid: FeederPerUnit, known: Floats, is_phase: Flags) -> Floats:
    """Errors build up along each phase from the sources, whose voltage is known unless a meter says otherwise."""
    circuit = grid.idle.circuit
    drop = abs(grid.idle.drop) @ diags_array(circuit.base_volts * is_phase)
    links = triu(drop.T @ diags_array(abs(circuit.admittance.diagonal()) * circuit.is_series) @ drop, 1)
    is_link = links.data > 0
    ends: Indices = np.column_stack((links.row[is_link], links.col[is_link])).astype(np.int64)
    fed = circuit.drives.node[circuit.drives.node != circuit.earth]
    known[fed] = np.nan_to_num(known[fed])
    wire = components(len(known), ends)
    known[~np.isin(wire, wire[np.isfinite(known)])] = 0.0
    return interpolated(known, ends, 1 / links.data[is_link])


def _restate(given: Feeder, moved: Feeder, ends: dict[int, tuple[float, float]], result: dict[str, Any]) -> None:
    """Powers and angles stay the model's."""
    branches: list[Line | Transformer] = [*given.lines, *given.transformers]
    solved: list[Line | Transformer] = [*moved.lines, *moved.transformers]
    row_of = {("lines" if row < len(given.lines) else "transformers", branches[row].id): row for row in ends}
    for table, columns in CURRENT_COLUMNS.items():
        for one in result.get(table, ()) if ends else ():
            if (row := row_of.get((table, one["id"]))) is not None and one[columns[0]] is not None:
                _currents(one, columns, ends[row], branches[row])
    for limit in of_now([*result.get("binding", ()), *result["violations"]]):
        if limit["limit"] == "ampacity" and (row := row_of.get((limit["table"], limit["id"]))) is not None:
            bounds = np.array(_limits(solved[row]))
            side = int(abs(bounds - limit["bound"]).argmin())
            as_given(limit, bounds.item(side), _limits(branches[row])[side])
    mark_as_modelled(result, [one for one in result["violations"] if one["limit"] == "ampacity"])


def _limits(branch: Line | Transformer) -> list[float]:
    return [branch.i_max_a] if isinstance(branch, Line) else [winding.i_max_a for winding in branch.windings]


def _currents(row: Row, columns: tuple[str, str], ends: tuple[float, float], branch: Line | Transformer) -> None:
    for column, correction in zip(columns, ends, strict=True):
        row[column] = max(row[column] + correction, 0.0)
    if row["loading_percent"] is not None:
        rated = [branch.i_max_a] * 2 if isinstance(branch, Line) else [w.rated_a or w.i_max_a for w in branch.windings]
        row["loading_percent"] = 100 * max(row[columns[0]] / rated[0], row[columns[1]] / min(rated[1:]))
