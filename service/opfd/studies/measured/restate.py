"""Rows of a result in the operator's terms: the limits as given, and the values to expect."""

from typing import Any

import numpy as np

from opfd.studies.measured.meters import Meters
from opfd.studies.measured.points import Points

Row = dict[str, Any]

CURRENT_COLUMNS = {"lines": ("i_from_a", "i_to_a"), "transformers": ("i_hv_a", "i_lv_a")}
_AS_MODELLED = " The figures here are the model's, against a moved limit; `violations` has the real grid's."


def of_now(limits: list[Row]) -> list[Row]:
    """Of a horizon, meters correct the first period alone."""
    return [limit for limit in limits if not limit.get("period")]


def mark_as_modelled(result: dict[str, Any], violations: list[Row]) -> None:
    """`violations` are those that the solve knew only by their moved limits."""
    if any("correction" in violation for violation in violations):
        for warning in result["warnings"]:
            if warning["code"] == "infeasible":
                warning["message"] += _AS_MODELLED


def as_given(limit: Row, moved: float, given: float) -> None:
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
            "table": name.table,
            "id": name.id,
            "field": name.field,
            "measured": measured,
            "modelled": modelled,
            "correction": correction,
            "unit": name.unit,
            "age_s": age,
        }
        | ({"phase": name.phase} if name.phase else {})
        for name, measured, modelled, correction, age in zip(
            points.names(meters.points), *(column.tolist() for column in columns), strict=True
        )
    ]
