"""Joins a grid file in any format with the tables in CSV that are given beside it: a horizon, and readings."""

import math
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import orjson

from opfd.formats import load
from opfd.formats.controls import option_warnings
from opfd.formats.snapshot.columns import SnapshotTables
from opfd.formats.snapshot.export import to_document
from opfd.formats.snapshot.from_csv.documents import Translation, translate
from opfd.formats.snapshot.from_csv.places import Places
from opfd.formats.snapshot.measurements import apply_measurements
from opfd.formats.snapshot.names import SnapshotNames
from opfd.formats.snapshot.reader import read_snapshot
from opfd.formats.snapshot.to_network import network_from_snapshot
from opfd.formats.snapshot.values import read_timestamp
from opfd.formats.text.packing import unpack
from opfd.formats.text.spreadsheet import CsvFile
from opfd.grid.model import Grid
from opfd.grid.readings import METER_FIELDS
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import InputError
from opfd.schemas.result import Notice
from opfd.wording import written

_METERS = {field.name for field in METER_FIELDS}
_ANY_TIME = written(0.0)

Beside = dict[str, CsvFile]
"""The tables that are given beside a grid, under the keys `horizon` and `readings`."""


class _Joined(NamedTuple):
    tables: SnapshotTables  # with the measured values of the readings
    grid: Grid
    post: dict[str, Any]  # the readings as a measurement post


def load_network(body: bytes, options: ReadOptions, beside: Beside | None = None) -> Grid:
    """Read a grid in any format, with the tables beside it. Raises InputError."""
    return _join(body, options, beside).grid if beside else load.load_network(body, options)


def convert(body: bytes, options: ReadOptions, beside: Beside | None) -> tuple[dict[str, Any], list[Notice]]:
    """Return a file and the tables beside it as one snapshot, with the warnings. Raises InputError."""
    if not beside:
        return load.convert(body, options)
    tables, grid, post = _join(body, options, beside)
    document = to_document(tables)
    for name in post.keys() - {"timestamp"}:
        for reading in post[name]:
            if reading.keys() & _METERS:
                _write_meters(reading, document[name][tables[name].ids.row_of[reading["id"]]])
    return document, grid.warnings


def _join(body: bytes, options: ReadOptions, beside: Beside) -> _Joined:
    """Convert the grid to a snapshot, give it the horizon, and then apply the readings as a later post."""
    if "horizon" in beside and options.shapes != "ignored":
        raise InputError(
            422, f"shapes={options.shapes} and the table each give a whole horizon. Leave out one of them."
        )
    body, warnings, post = unpack(body), list[Notice](), dict[str, Any]()
    if (found := load.choose_format(body, options)) != "snapshot":
        document, warnings = load.convert(body, options)
        body, options = orjson.dumps(document), ReadOptions()  # The conversion has applied the options.
    tables = read_snapshot(body, options)
    of_horizon = Places(beside["horizon"].name if "horizon" in beside else None)
    if "horizon" in beside:
        with of_horizon.locating():
            forecast = translate(beside["horizon"].body, tables, of_horizon, "horizon")
            tables = read_snapshot(orjson.dumps(_with_horizon(tables, forecast)), options)
        warnings += forecast.warnings
    if "readings" in beside:
        with (places := Places(beside["readings"].name)).locating():
            post, noticed, _ = translate(beside["readings"].body, tables, places, "readings")
            timestamp = post.get("timestamp") or tables.timestamp or _start_of(tables)
            applied = apply_measurements(tables, orjson.dumps(post | {"timestamp": timestamp or _ANY_TIME}))
        warnings += [*tables.warnings, *noticed, *applied.warnings]
        readings = applied.readings if len(applied.readings.value) else None
        tables = replace(applied.tables, timestamp=timestamp, readings=readings)
    with of_horizon.locating() if "horizon" in beside else nullcontext():
        grid = network_from_snapshot(tables, options)
    warnings += option_warnings(grid, options)
    grid.format, grid.names = found, SnapshotNames(tables)
    grid.warnings = list({(one.code, one.message): one for one in warnings + grid.warnings}.values())
    return _Joined(tables, grid, post)


def _with_horizon(tables: SnapshotTables, forecast: Translation) -> dict[str, Any]:
    """Return the snapshot with this horizon in place of its own.

    If the snapshot's time is outside the horizon, it moves to the start, unless there are measured values of that time.
    """
    document, horizon = to_document(tables), forecast.post["horizon"]
    start = read_timestamp(horizon["start"]).timestamp()
    elapsed_s = read_timestamp(tables.timestamp).timestamp() - start if tables.timestamp else -1.0
    if not (0 <= elapsed_s < forecast.duration_s or (tables.readings and tables.timestamp)):
        document["timestamp"] = horizon["start"]
    return document | forecast.post


def _start_of(tables: SnapshotTables) -> str | None:
    """Return the start of the snapshot's horizon, if it has one."""
    return written(tables.forecast.start) if tables.forecast and math.isfinite(tables.forecast.start) else None


def _write_meters(reading: dict[str, Any], element: dict[str, Any]) -> None:
    """Add a reading's measured values to an element, which has only one timestamp and so gets the oldest."""
    for field in reading.keys() & _METERS:
        old, new = element.get(field), reading[field]
        if isinstance(old, list) and isinstance(new, list):
            new = [earlier if value is None else value for earlier, value in zip(old, new, strict=True)]
        element[field] = new
    if times := [own["timestamp"] for own in (reading, element) if "timestamp" in own]:
        element["timestamp"] = min(times, key=read_timestamp)
