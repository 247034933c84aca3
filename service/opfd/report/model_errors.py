"""The table of the meters that a result's corrections come from."""

import numpy as np

from opfd.grid.metering import MeterPoints
from opfd.report.tables import Table
from opfd.studies.corrections.belief import most_error
from opfd.studies.corrections.meters import Meters


def model_errors(meters: Meters, points: MeterPoints, time: float) -> Table:
    """Return the rows of schemas.result.ModelError, with the largest error relative to `most_error` first."""
    size = abs(meters.measured - meters.modelled)
    meters, rows = meters.where(np.lexsort((-size, -size / most_error(points)[meters.points]))), []
    columns = (meters.points, meters.measured, meters.modelled, meters.correction, np.maximum(time - meters.time, 0.0))
    for point, measured, modelled, correction, age in zip(*(column.tolist() for column in columns), strict=True):
        name, field = points.name(point)
        row = {"table": name.table, "id": name.id, "field": field, "measured": measured, "modelled": modelled}
        row |= {"correction": correction, "unit": "pu" if point < points.voltage_count else "A", "age_s": age}
        rows.append(row | {"phase": name.phase} if name.phase else row)
    return rows
