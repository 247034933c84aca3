"""Saves the measured state of a stored network as a binary record, which is kept beside the stored snapshot.

A record has a fixed header, an index in JSON, and then the columns and notes that the index lists, as little-endian
doubles. The header is:

    "opfd" | version: u16 | length of the index: u32 | CRC-32 of all that follows: u32

The index holds `timestamp`, `columns` as [table, field] pairs, and `ids`, a checksum of each listed table's ids. A
flag is 0 or 1, a choice is its position in the schema's list, and NaN is a limit that is not given.

Version 2 adds `notes` to the index, as [name, length] pairs. A note is an array that the measurement loop keeps in
addition to the tables. A horizon is stored as the note `horizon` (periods, step, start, now, lead), and one note
`series/{table}/{field}` for each field. The rows of such a note are the elements' rows in their table, their positions
in the posted horizon, and then the values of each period.
"""

import struct
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import orjson

from opfd.arrays import Floats
from opfd.formats.snapshot.columns import SnapshotTables
from opfd.formats.snapshot.horizon.forecast import Forecast, Series

_MAGIC = b"opfd"
_VERSION = 2
_HEAD = struct.Struct("<4sHII")
_DOUBLE = np.dtype("<f8")


def dump_readings(tables: SnapshotTables, notes: Mapping[str, Floats] | None = None) -> bytes:
    """Return a record of the timestamp, every column that a measurement has set, the horizon and the notes."""
    columns, notes = sorted(tables.measured), {**(notes or {}), **_notes_of(tables.forecast)}
    ids = {name: tables[name].ids.checksum for name, _ in columns}
    lengths = [(name, len(values)) for name, values in notes.items()]
    index = orjson.dumps({"timestamp": tables.timestamp, "columns": columns, "ids": ids, "notes": lengths})
    arrays = [*(tables[name][column] for name, column in columns), *notes.values()]
    content = b"".join([index, *(values.astype(_DOUBLE, copy=False).tobytes() for values in arrays)])
    return _HEAD.pack(_MAGIC, _VERSION, len(index), zlib.crc32(content)) + content


def with_readings(base_tables: SnapshotTables, blob: bytes) -> SnapshotTables:
    """Restore the tables that `blob` was dumped from. `base_tables` is the same snapshot in any earlier state.

    Raises ValueError if the record is damaged, of another version, or of another network.
    """
    index, at = _index(blob)
    changed: dict[str, Any] = {}
    for name, checksum in index["ids"].items():
        if base_tables[name].ids.checksum != checksum:
            raise ValueError(f"The record of readings belongs to a network with other {name}.")
        changed[name] = replace(base_tables[name], cells=base_tables[name].cells.copy())
    for name, column in index["columns"]:
        values = changed[name][column]
        values[:] = np.frombuffer(blob, _DOUBLE, len(values), at)
        at += values.nbytes
    measured = base_tables.measured.union(map(tuple, index["columns"]))
    forecast = _forecast_in(notes_in(blob))
    changed |= {"timestamp": index["timestamp"], "measured": measured, "forecast": forecast}
    return replace(base_tables, readings=None, is_updated=True, **changed)


def notes_in(blob: bytes) -> dict[str, Floats]:
    """Return the notes in a record. Raises ValueError if it is damaged or of another version."""
    notes, end = {}, len(blob)
    for name, length in reversed(_index(blob)[0].get("notes", [])):
        end -= length * _DOUBLE.itemsize
        notes[name] = np.frombuffer(blob, _DOUBLE, length, end).astype(np.float64)
    return notes


def _notes_of(forecast: Forecast | None) -> dict[str, Floats]:
    """Encode a forecast as notes."""
    if forecast is None:
        return {}
    series = {f"series/{name}/{field}": np.vstack(own).ravel() for (name, field), own in forecast.series.items()}
    times = forecast.step_s, forecast.start, forecast.now, forecast.lead_s
    return {"horizon": np.array([forecast.length, *times]), **series}


def _forecast_in(notes: Mapping[str, Floats]) -> Forecast | None:
    """Decode the forecast from the notes, or return None if they have none."""
    if "horizon" not in notes:
        return None
    length, step_s, start, now, lead_s = notes["horizon"].tolist()
    series = {}
    for note, values in notes.items():
        if note.startswith("series/"):
            _, name, field = note.split("/")
            rows = values.reshape(2 + int(length), -1)
            series[name, field] = Series(rows[0].astype(np.int64), rows[1].astype(np.int64), rows[2:])
    return Forecast(step_s, start, now, series, lead_s)


def _index(blob: bytes) -> tuple[dict[str, Any], int]:
    """Check a record's header and checksum, and return its index and the offset at which the columns begin."""
    if len(blob) < _HEAD.size or blob[: len(_MAGIC)] != _MAGIC:
        raise ValueError("This is not a record of readings.")
    _, version, length, checksum = _HEAD.unpack_from(blob)
    if not 1 <= version <= _VERSION:
        raise ValueError(f"The record of readings has version {version}; this release reads 1 to {_VERSION}.")
    if zlib.crc32(memoryview(blob)[_HEAD.size :]) != checksum:
        raise ValueError("The record of readings is damaged.")
    return orjson.loads(blob[_HEAD.size : _HEAD.size + length]), _HEAD.size + length
