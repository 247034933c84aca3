"""Turns a table into the JSON that it stands for: the readings of a post, or a horizon."""

import re
from collections import Counter
from datetime import datetime
from itertools import pairwise
from typing import Any, Literal, NamedTuple

from opfd.formats.snapshot.columns import SnapshotTables
from opfd.formats.snapshot.from_csv.header import READINGS, read_header
from opfd.formats.snapshot.from_csv.places import Place, Places
from opfd.formats.snapshot.from_csv.values import TOO_MANY_CELLS, Cells, Target, Value
from opfd.formats.text.encodings import decode, decode_text, is_binary
from opfd.formats.text.packing import unpack
from opfd.formats.text.spreadsheet import DELIMITERS
from opfd.schemas.problem import InputError
from opfd.schemas.result import Notice
from opfd.schemas.sizes import MAX_CELLS, MAX_PERIODS
from opfd.wording import quoted, written

_HEAD_BYTES = 4096
_JSON = re.compile(r"""\A\s*[{\[]|\{\s*["']""")
_TABLE = re.compile(rf"[{DELIMITERS}]|\A\s*timestamp", re.IGNORECASE)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx or .ods, and .xls


class Translation(NamedTuple):
    """What a table stands for."""

    post: dict[str, Any]  # as a measurement post; it has a `timestamp` only if the table gives one
    warnings: list[Notice]
    duration_s: float = 0.0  # of a horizon


def is_table(data: bytes) -> bool:
    """Tell whether the unpacked body of a post is meant as a table, and not as JSON."""
    if data.startswith(b"{") or is_binary(data):
        return data.startswith(_WORKBOOKS)
    head = decode(data[:_HEAD_BYTES], errors="replace")
    return data.startswith(_WORKBOOKS) or (not _JSON.search(head) and bool(_TABLE.search(head)))


def translate(
    body: bytes, tables: SnapshotTables, places: Places, kind: Literal["readings", "horizon"] | None = None
) -> Translation:
    """Read a table for a grid, and note in `places` where each value comes from. Raises InputError.

    Without a `kind`, a table is a horizon if it has the column `start`.
    """
    if is_binary(data := unpack(body)) or data.startswith(_WORKBOOKS):
        raise InputError(400, "The table is not a text file. Save a spreadsheet as CSV.")
    if (text := decode_text(data)).lstrip().startswith("{"):
        raise InputError(400, "The table is JSON. Give a table in CSV, or put its content into the snapshot.")
    if max(map(text.count, DELIMITERS)) + max(map(text.count, "\r\n")) > MAX_CELLS:
        raise InputError(413, TOO_MANY_CELLS)
    header = read_header(text, tables, places)
    keys, at_header = header.keys, Place(header.sheet.header_line)
    is_horizon = kind == "horizon" or "start" in keys
    if is_horizon and kind == "readings":
        places.add(header.place("start"), "Readings take a column timestamp. A table with start is a horizon.")
    if "start" not in keys and "timestamp" not in keys and kind != "readings":
        advice = "Add the column start." if is_horizon else "Add the column timestamp, or start for a horizon."
        places.add(at_header, f"The table has no times. {advice}")
    for key in keys.keys() & {"quality"} if is_horizon else ():
        places.add(header.place(key), "A horizon has no quality. Leave a cell empty if it has no forecast.")
    places.raise_any()
    cells = Cells(header, tables, places, is_horizon)
    if not cells.rows:
        places.raise_any()
        places.add(at_header, "The table has no rows below its header. With curl, send it as --data-binary @FILE.")
        places.raise_any()
    translation = _horizon(cells) if is_horizon else _readings(cells)
    places.raise_any()
    return translation


def _readings(cells: Cells) -> Translation:
    """Return the post that has these readings. Its timestamp is that of the newest good one."""
    places, qualities = cells.places, {line: cells.quality(line, row) for line, row in cells.rows}
    good = [(line, row) for line, row in cells.rows if qualities[line] == "good"]
    times = cells.times("timestamp", good if any(cells.key(row, "timestamp") for _, row in good) else cells.rows)
    post, newest = _timestamp(cells, times), max(times.values(), default=None)
    entries: dict[tuple[Any, ...], tuple[dict[str, Any], str]] = {}

    def entry(table: str, name: str, line: int, **more: str) -> tuple[dict[str, Any], str]:
        """Return the reading of this element that has these further fields, and its pointer."""
        if (key := (table, name, *more.values())) not in entries:
            entries[key] = {"id": name, **more}, f"/{table}/{len(post.setdefault(table, []))}"
            post[table].append(entries[key][0])
            places.of_pointer[entries[key][1]] = Place(line)
        return entries[key]

    first: dict[Target, Value] = {}
    for line, row in cells.rows:
        if qualities[line] != "good":
            for table, name in cells.elements(row):
                entry(table, name, line, quality=qualities[line])
            continue
        time = times.get(line, newest)
        own = {"timestamp": _written(time)} if time and time != newest else {}
        for one in cells.values(line, row):
            table, name, field, phase = one.target
            other = first.setdefault(one.target, one)
            # Each row of a meter may repeat its standard deviation.
            if other is not one and not (field.startswith("measured_std_") and other.value == one.value):
                is_series = times.get(other.line, newest) != time
                advice = "Keep the newest, or for a forecast call the column of times start." if is_series else ""
                _report_repeat(cells, one, other.line, advice)
                continue
            reading, pointer = entry(table, name, line, **own if "timestamp" in READINGS[table].fields else {})
            if field in reading and isinstance(reading[field], list) == (phase is None):
                places.add(Place(line, one.column), f"Give {field} either by phase or as one number, not both.", name)
            elif phase is None:
                reading[field] = one.value
            else:
                reading.setdefault(field, [None] * 3)[phase] = one.value
            places.of_pointer.setdefault(f"{pointer}/{field}", Place(line, one.column))
    return Translation(post, cells.warnings)


def _horizon(cells: Cells) -> Translation:
    """Return the post that has this horizon. Its rows may come in any order."""
    places, key = cells.places, "start" if "start" in cells.header.keys else "timestamp"
    if (count := len({cells.key(row, key) for _, row in cells.rows} - {""})) > MAX_PERIODS:
        detail = f"The horizon has {count:,} different times, and opfd takes at most {MAX_PERIODS:,} periods."
        raise InputError(413, f"{detail} Take longer steps, or look less far ahead.")
    post = _timestamp(cells, cells.times("timestamp", cells.rows)) if key == "start" else {}
    times = cells.times(key, cells.rows)
    for line, row in cells.rows:
        if not cells.key(row, key):
            places.add(cells.place(line, key), f"The {key} is missing. Give it in every row.")
    values = [one for line, row in cells.rows for one in cells.values(line, row)]
    places.raise_any()
    period_of = {time: period for period, time in enumerate(sorted(set(times.values())))}
    horizon: dict[str, Any] = {"step_s": _step_s(cells, key, times), "start": _written(min(period_of))}
    places.of_pointer["/horizon"] = cells.header.place(key)
    if len({one.target for one in values}) * len(period_of) > MAX_CELLS:
        raise InputError(413, TOO_MANY_CELLS)
    if not values:
        places.add(Place(cells.header.sheet.header_line), "The horizon has no values. Fill in at least one column.")

    series: dict[Target, tuple[list[Any], list[Place | None]]] = {}
    for one in values:
        if one.target not in series:
            table, name, field, _ = one.target
            series[one.target] = [None] * len(period_of), [None] * len(period_of)
            pointer = f"/horizon/{table}/{len(horizon.setdefault(table, []))}"
            horizon[table].append({"id": name, field: series[one.target][0]})
            places.of_pointer[pointer] = Place(one.line, one.column)
            places.of_series[f"{pointer}/{field}"] = series[one.target][1]
        (given, where), period = series[one.target], period_of[times[one.line]]
        if other := where[period]:
            _report_repeat(cells, one, other.line, "Keep one for each period.")
        given[period], where[period] = one.value, other or Place(one.line, one.column)
    return Translation(post | {"horizon": horizon}, cells.warnings, len(period_of) * horizon["step_s"])


def _step_s(cells: Cells, key: str, times: dict[int, datetime]) -> float:
    """Return the length of the periods, and report each one that has another length."""
    line_of = {time: line for line, time in reversed(times.items())}
    gaps = {late: (late - early).total_seconds() for early, late in pairwise(sorted(line_of))}
    if not gaps:
        cells.places.add(cells.header.place(key), "A horizon needs at least two times, to show how long a period is.")
        return 0.0
    step_s = Counter(gaps.values()).most_common(1)[0][0]
    for time, gap_s in gaps.items():
        if gap_s != step_s:
            message = (
                f"This period begins {gap_s:,g} s after the one before it, but the others last {step_s:,g} s. Give a "
                f"row for every period. If the clocks change, name the zone, as in '{key} (Europe/Berlin)'."
            )
            cells.places.add(cells.place(line_of[time], key), message)
    return step_s


def _timestamp(cells: Cells, times: dict[int, datetime]) -> dict[str, Any]:
    """Return a post that has only the newest of these times, or nothing if there are none."""
    if not times:
        cells.places.of_pointer["/timestamp"] = Place(cells.header.sheet.header_line, "timestamp")
        return {}
    line = max(times, key=times.__getitem__)
    cells.places.of_pointer["/timestamp"] = cells.place(line, "timestamp")
    return {"timestamp": _written(times[line])}


def _report_repeat(cells: Cells, one: Value, other_line: int, advice: str) -> None:
    message = f"{one.target.field} of {quoted(one.target.id)} is also given on line {other_line}."
    cells.places.add(Place(one.line, one.column), f"{message} {advice or 'Keep one.'}", one.target.id)


def _written(time: datetime) -> str:
    return written(time.timestamp())
