"""Reads a posted `horizon`, in any accepted spelling, as a forecast for the snapshot's tables."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.formats.snapshot.any_spelling import tidy_part
from opfd.formats.snapshot.columns import CHANGING_TABLES, SNAPSHOT, SnapshotTables, Table
from opfd.formats.snapshot.horizon.forecast import Forecast, Series
from opfd.formats.snapshot.schema_fields import Field
from opfd.formats.snapshot.values import UnreadableError, read_timestamp, read_value
from opfd.formats.text.faults import Faults, Path, did_you_mean
from opfd.schemas.horizon_size import limit_periods
from opfd.wording import quoted

_PLAIN = {float, int}


class _Posted(NamedTuple):
    """One posted series: the values of one field of one element."""

    table: str
    at: int
    field: str
    id: str
    row: int
    values: list[Any]

    @property
    def path(self) -> Path:
        return "horizon", self.table, self.at, self.field


def read_horizon(data: Any, tables: SnapshotTables, now: float, faults: Faults) -> Forecast:
    """Read a horizon as a forecast, which is valid only if `faults` is empty. Raises InputError if it is too large."""
    horizon = tidy_part(data, SNAPSHOT.fields["horizon"], faults)
    posted = [one for name in CHANGING_TABLES for one in _match(horizon.get(name) or [], tables[name], faults)]
    periods = max((len(one.values) for one in posted), default=0)
    limit_periods(periods, {name: len(tables[name]) for name in CHANGING_TABLES}, is_unbalanced=bool(tables.wiring))
    by_field = defaultdict[tuple[str, str], list[_Posted]](list)
    for one in _of_one_length(posted, faults):
        by_field[one.table, one.field].append(one)
    series = {(name, field): _series(own, tables[name], faults) for (name, field), own in by_field.items()}
    return Forecast(horizon.get("step_s") or math.nan, _start(horizon.get("start"), now, faults), now, series)


def _start(text: str | None, default: float, faults: Faults) -> float:
    try:
        return default if text is None else read_timestamp(text).timestamp()
    except UnreadableError as error:
        faults.add(("horizon", "start"), None, str(error).replace("timestamp", "start", 1))
        return default


def _match(elements: list[dict[str, Any]], table: Table, faults: Faults) -> Iterator[_Posted]:
    """Yield the series of one table's elements, and report unknown ids and repeated series."""
    first: dict[tuple[str, str], int] = {}
    for at, element in enumerate(elements):
        if not (name := element.get("id")):
            continue
        if (row := table.ids.row_of.get(name)) is None:
            advice = did_you_mean(name, table.ids.row_of) or " A horizon cannot add elements."
            message = f"There is no {quoted(name)} among the {table.name}.{advice}"
            faults.add(("horizon", table.name, at, "id"), name, message)
            continue
        for field, values in element.items():
            if field == "id" or values is None:
                continue
            one = _Posted(table.name, at, field, name, row, values)
            if (other := first.setdefault((name, field), at)) == at:
                yield one
            else:
                message = f"{field} of {quoted(name)} is also given in /horizon/{table.name}/{other}. Keep one."
                faults.add(one.path, name, message)


def _of_one_length(posted: list[_Posted], faults: Faults) -> Iterator[_Posted]:
    """Yield the series that have the most common length, and report the others."""
    if not posted:
        return
    length = Counter(len(one.values) for one in posted).most_common(1)[0][0]
    usual = next(one for one in posted if len(one.values) == length)
    for one in posted:
        if len(one.values) == length:
            yield one
        else:
            message = (
                f"{one.field} of {quoted(one.id)} has a length of {len(one.values):,}, but {usual.field} of "
                f"{quoted(usual.id)} has {length:,}. Give every series one value for each period."
            )
            faults.add(one.path, one.id, message)


def _series(posted: list[_Posted], table: Table, faults: Faults) -> Series:
    field = table.layout.columns[posted[0].field]
    values = np.column_stack([_cells(one, field, faults) for one in posted])
    return Series(np.array([one.row for one in posted]), np.array([one.at for one in posted]), values)


def _cells(posted: _Posted, field: Field, faults: Faults) -> Floats:
    """Return the values of one series as cells. Only the first wrong value is reported."""
    if field.kind == "number" and set(map(type, posted.values)) <= _PLAIN:
        cells = np.array(posted.values, np.float64)
        if field.least <= cells.min() and cells.max() <= field.most:
            return cells
    cells = np.full(len(posted.values), np.nan)
    for period, value in enumerate(posted.values):
        try:
            cells[period] = field.to_cell(None if value is None else read_value(field, value))
        except UnreadableError as error:
            advice = str(error).replace("leave the field out", "null")
            faults.add((*posted.path, period), posted.id, f"In period {period}: {advice}")
            break
    return cells
