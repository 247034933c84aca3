"""The result of a grid with moved limits, in the operator's terms: the limits as given, and the values to expect."""

from typing import Any

import numpy as np

from opfd.grid.network import Network
from opfd.studies.measured.limits import Corrections
from opfd.studies.measured.meters import Meters
from opfd.studies.measured.points import Points

Row = dict[str, Any]

_CURRENTS = {"lines": ("i_from_a", "i_to_a"), "transformers": ("i_hv_a", "i_lv_a")}
_AS_MODELLED = " The figures here are the model's, against a moved limit; `violations` has the real grid's."


def restate(result: dict[str, Any], solved: Network, points: Points, corrections: Corrections) -> None:
    """Changes `result`, which is that of `solved`. Powers and angles stay the model's."""
    if "buses" in result:
        _voltages(result["buses"], corrections)
        _currents(result, points, corrections)
    _limits([*result.get("binding", ()), *result["violations"]], points, solved)
    if any("correction" in violation for violation in result["violations"]):
        for warning in result["warnings"]:
            if warning["code"] == "infeasible":
                warning["message"] += _AS_MODELLED


def _voltages(buses: list[Row], corrections: Corrections) -> None:
    for bus, correction in zip(buses, corrections.voltage.tolist(), strict=True):
        if bus["vm_pu"] is not None:
            bus["vm_pu"] += correction


def _currents(result: dict[str, Any], points: Points, corrections: Corrections) -> None:
    branches, rows = points.network.branches, result["lines"] + result["transformers"]  # as a snapshot orders them
    for at in np.flatnonzero(corrections.current.any(axis=1)).tolist():
        row, fields = rows[at], _CURRENTS["transformers" if branches.is_transformer[at] else "lines"]
        if row[fields[0]] is not None:
            for field, correction in zip(fields, corrections.current[at].tolist(), strict=True):
                row[field] = max(row[field] + correction, 0.0)
            if row["loading_percent"] is not None:
                rating = (branches.rating[at] * points.amperes[at]).tolist()
                row["loading_percent"] = 100 * max(row[fields[0]] / rating[0], row[fields[1]] / rating[1])


def _limits(limits: list[Row], points: Points, solved: Network) -> None:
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
            moved, given = (grid.branches.limit[row] * points.amperes[row] for grid in (solved, network))
            end = abs(moved - limit["bound"]).argmin()
            _as_given(limit, moved.item(end), given.item(end))
        else:
            _as_given(limit, *(getattr(grid.buses, name).item(row) for grid in (solved, network)))


def _as_given(limit: Row, moved: float, given: float) -> None:
    if moved == given:
        return
    limit["bound"], limit["correction"] = given, given - moved
    if "value" in limit:
        limit["value"] += given - moved
    elif limit["limit"] == "ampacity":
        limit["welfare_per_percent"] *= given / moved


def model_errors(meters: Meters, points: Points, time: float) -> list[Row]:
    """As schemas.result.ModelError. The largest is the one that is nearest to not being believed."""
    size = abs(meters.measured - meters.modelled)
    meters = meters.where(np.lexsort((-size, -size / points.most_error[meters.points])))
    columns = (meters.measured, meters.modelled, meters.correction, np.maximum(time - meters.time, 0.0))
    return [
        {
            "table": table,
            "id": name,
            "field": field,
            "measured": measured,
            "modelled": modelled,
            "correction": correction,
            "unit": unit,
            "age_s": age,
        }
        for (table, name, field, unit), measured, modelled, correction, age in zip(
            points.names(meters.points), *(column.tolist() for column in columns), strict=True
        )
    ]
