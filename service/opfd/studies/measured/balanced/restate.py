"""The result of a grid with moved limits, in the operator's terms: the limits as given, and the values to expect."""

from functools import partial
from typing import Any

import numpy as np

from opfd.arrays import Floats
from opfd.grid.network import Network
from opfd.studies.measured.balanced.limits import Corrections, moved, spread
from opfd.studies.measured.balanced.points import NetworkPoints
from opfd.studies.measured.points import Moved
from opfd.studies.measured.restate import CURRENT_COLUMNS, Row, as_given, mark_as_modelled, of_now


def move_network(points: NetworkPoints, values: Floats) -> Moved:
    corrections = spread(values, points)
    network = moved(points, corrections)
    return Moved(network, partial(_restate, network, points, corrections))


def _restate(solved: Network, points: NetworkPoints, corrections: Corrections, result: dict[str, Any]) -> None:
    """Changes `result`, which is that of `solved`. Powers and angles stay the model's."""
    if "buses" in result:
        _voltages(result["buses"], corrections)
        _currents(result, points, corrections)
    _limits(of_now([*result.get("binding", ()), *result["violations"]]), points, solved)
    mark_as_modelled(result, result["violations"])


def _voltages(buses: list[Row], corrections: Corrections) -> None:
    for bus, correction in zip(buses, corrections.voltage.tolist(), strict=True):
        if bus["vm_pu"] is not None:
            bus["vm_pu"] += correction


def _currents(result: dict[str, Any], points: NetworkPoints, corrections: Corrections) -> None:
    branches, rows = points.network.branches, result["lines"] + result["transformers"]  # as a snapshot orders them
    for at in np.flatnonzero(corrections.current.any(axis=1)).tolist():
        row, fields = rows[at], CURRENT_COLUMNS["transformers" if branches.is_transformer[at] else "lines"]
        if row[fields[0]] is not None:
            for field, correction in zip(fields, corrections.current[at].tolist(), strict=True):
                row[field] = max(row[field] + correction, 0.0)
            if row["loading_percent"] is not None:
                rating = (branches.rating[at] * points.amperes[at]).tolist()
                row["loading_percent"] = 100 * max(row[fields[0]] / rating[0], row[fields[1]] / rating[1])


def _limits(limits: list[Row], points: NetworkPoints, solved: Network) -> None:
    network = points.network
    of_grid = [limit for limit in limits if limit["limit"] in ("v_min", "v_max", "ampacity")]
    if not of_grid:
        return
    lines = int(np.count_nonzero(~network.branches.is_transformer))
    parts = (("buses", network.buses.ids, 0), ("lines", network.branches.ids[:lines], 0))
    row_of = {
        table: dict(zip(ids, range(first, first + len(ids)), strict=True))
        for table, ids, first in (*parts, ("transformers", network.branches.ids[lines:], lines))
        if any(limit["table"] == table for limit in of_grid)
    }
    for limit in of_grid:
        row, name = row_of[limit["table"]][limit["id"]], limit["limit"]
        if name == "ampacity":
            bounds, given = (grid.branches.limit[row] * points.amperes[row] for grid in (solved, network))
            end = abs(bounds - limit["bound"]).argmin()
            as_given(limit, bounds.item(end), given.item(end))
        else:
            as_given(limit, *(getattr(grid.buses, name).item(row) for grid in (solved, network)))
