"""Applies a post of measurements to a checked snapshot, whole or not at all."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from opfd.arrays import Flags, Indices
from opfd.formats.snapshot.any_spelling import read_thoroughly
from opfd.formats.snapshot.checks import Rule, rules_of_state
from opfd.formats.snapshot.columns import UNKNOWN, SnapshotTables, Table
from opfd.formats.snapshot.exact_spelling import read_quickly
from opfd.formats.snapshot.export import to_document
from opfd.formats.snapshot.reader import NO_SOURCE
from opfd.formats.snapshot.schema_fields import ABSENT, Layout, Rows, layout_of
from opfd.formats.snapshot.stored_readings import dump_readings, with_readings
from opfd.formats.snapshot.values import UnreadableError, read_timestamp
from opfd.formats.text.encodings import to_utf8
from opfd.formats.text.faults import Faults, Path, did_you_mean
from opfd.formats.text.json.outline import check_size
from opfd.formats.text.json.parse import parse_keeping_faults
from opfd.schemas.measurements import Measurements
from opfd.schemas.result import Notice
from opfd.wording import name_some, quoted

__all__ = ["Applied", "apply_measurements", "dump_readings", "to_document", "with_readings"]

MEASUREMENTS = layout_of(Measurements)


@dataclass(frozen=True, slots=True)
class Applied:
    tables: SnapshotTables
    timestamp: datetime  # in UTC
    warnings: list[Notice]


@dataclass(frozen=True, slots=True)
class _Readings:
    """One table of a post, matched to the snapshot's."""

    name: str
    layout: Layout
    posted: Rows
    rows: Indices  # in the snapshot's table
    good: Flags  # of good quality, and for a known element

    @property
    def ids(self) -> list[str]:
        return self.posted.texts["id"]


def apply_measurements(tables: SnapshotTables, body: bytes) -> Applied:
    """New tables, checked as a snapshot is; `tables` stays as it was. Raises InputError, with every fault."""
    text = to_utf8(body)
    check_size(text)
    faults = Faults("The post of measurements")
    posted = read_quickly(text, MEASUREMENTS) or read_thoroughly(parse_keeping_faults(text), MEASUREMENTS, faults)
    timestamp = _instant(posted.texts["timestamp"], faults)
    readings = {name: _match(tables[name], rows, faults) for name, rows in posted.tables.items() if rows.texts["id"]}
    changed: dict[str, Any] = {}
    measured, warnings = set(tables.measured), []
    for name, part in readings.items():
        changed[name], columns = _apply(tables[name], part, faults)
        measured.update((name, column) for column in columns)
        warnings += _warnings(part) + _closed_by_null(tables[name], part)
    updated = replace(tables, timestamp=posted.texts["timestamp"], measured=frozenset(measured), **changed)
    _check(updated, readings, faults)
    faults.raise_any()
    assert timestamp is not None
    return Applied(updated, timestamp, warnings)


def _instant(text: str | None, faults: Faults) -> datetime | None:
    try:
        return None if text is None else read_timestamp(text)
    except UnreadableError as error:
        faults.add(("timestamp",), None, str(error))
        return None


def _match(table: Table, posted: Rows, faults: Faults) -> _Readings:
    layout, ids = MEASUREMENTS.fields[table.name].inner, posted.texts["id"]
    rows = np.arange(len(ids)) if ids == table.ids.names else table.ids.rows(ids)
    for at in (rows == UNKNOWN).nonzero()[0].tolist():
        if ids[at]:
            advice = did_you_mean(ids[at], table.ids.names) or " To add an element, store the network again."
            message = f"The stored network has no {quoted(ids[at])} among its {table.name}.{advice}"
            faults.add((table.name, at, "id"), ids[at], message)
    quality = posted.cells[layout.position["quality"]]
    bad = np.isfinite(quality) & (quality != layout.columns["quality"].to_cell("good"))
    return _Readings(table.name, layout, posted, rows, ~bad & (rows != UNKNOWN))


def _apply(table: Table, readings: _Readings, faults: Faults) -> tuple[Table, list[str]]:
    """The new table, and the columns that were measured."""
    cells, columns = table.cells.copy(), []
    repeats = np.bincount(readings.rows[readings.good], minlength=1).max() > 1
    for (column, field), values in zip(readings.layout.columns.items(), readings.posted.cells, strict=True):
        if column == "quality":
            continue
        if column == "open_end":
            values = np.where(np.isnan(values), field.to_cell("none"), values)
        given = (np.isfinite(values) & readings.good).nonzero()[0]
        if len(given):
            cells[table.layout.position[column]][readings.rows[given]] = values[given]
            columns.append(column)
            if repeats:
                _report_repeats(readings, column, given, faults)
    return replace(table, cells=cells), columns


def _report_repeats(readings: _Readings, column: str, given: Indices, faults: Faults) -> None:
    """An element may have several readings, each with its own quality, but only one good value for a field."""
    first: dict[str, int] = {}
    for at in given.tolist():
        name = readings.ids[at]
        if first.setdefault(name, at) != at:
            message = f"{column} of {quoted(name)} is also given in /{readings.name}/{first[name]}. Keep one."
            faults.add_unread((readings.name, at, column), name, message)


def _warnings(readings: _Readings) -> list[Notice]:
    cells, layout = readings.posted.cells, readings.layout
    found = []
    if not readings.good.all():
        for quality in ("invalid", "stale"):
            marked = cells[layout.position["quality"]] == layout.columns["quality"].to_cell(quality)
            found.append((f"{quality}_reading", f"marked {quality}", marked))
    nulls = np.isnan(cells)
    if nulls.any():
        values = [at for column, at in layout.position.items() if column not in ("quality", "open_end")]
        found.append(("null_reading", "null", nulls[values].any(axis=0) & readings.good))
    kept = f"The last good values are kept for readings of {readings.name} that are"
    return [
        Notice(code=code, message=f"{kept} {why}: {_named(readings, which)}.")
        for code, why, which in found
        if which.any()
    ]


def _closed_by_null(before: Table, readings: _Readings) -> list[Notice]:
    """`null` is how a person clears `open_end`, but also how some clients write a field that they did not set."""
    if "open_end" not in readings.layout.position:
        return []
    is_null = np.isnan(readings.posted.cells[readings.layout.position["open_end"]]) & readings.good
    is_null[is_null] = ~before.has("open_end", "none")[readings.rows[is_null]]
    if not is_null.any():
        return []
    message = f"open_end is null, so these lines are now closed at both ends: {_named(readings, is_null)}."
    return [Notice(code="line_closed", message=f"{message} Post 'none' to close a line without this warning.")]


def _check(tables: SnapshotTables, readings: dict[str, _Readings], faults: Faults) -> None:
    if not np.count_nonzero(tables.sources["in_service"]):
        faults.add(("sources",), None, NO_SOURCE)
    for rule in rules_of_state(tables):
        if rule.table.name in readings and np.count_nonzero(rule.broken):
            _report(rule, readings[rule.table.name], faults)


def _report(rule: Rule, readings: _Readings, faults: Faults) -> None:
    """Points at the posted value that broke the rule, though the limit that it runs into may be a stored one."""
    columns = [(name, readings.layout.position[name]) for name in rule.fields if name in readings.layout.position]
    for row in rule.broken.nonzero()[0].tolist():
        own = ((readings.rows == row) & readings.good).nonzero()[0].tolist()
        if faults.unread and any(faults.is_unread((readings.name, at, name)) for at in own for name, _ in columns):
            continue
        posted: list[Path] = [
            (readings.name, at, name)
            for name, cell in columns
            for at in own
            if readings.posted.cells[cell, at] < ABSENT
        ]
        faults.add(posted[0] if posted else (readings.name,), rule.table.ids.names[row], rule.message(row))


def _named(readings: _Readings, which: Flags) -> str:
    return name_some([readings.ids[at] for at in which.nonzero()[0].tolist()])
