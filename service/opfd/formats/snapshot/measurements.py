"""Applies a post of measurements to a checked snapshot, either completely or not at all."""

import math
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import compress
from typing import Any

import numpy as np

from opfd.arrays import Flags, Floats, Indices, filled
from opfd.formats.snapshot.any_spelling import read_thoroughly
from opfd.formats.snapshot.checks import NO_SOURCE, rules_of_state
from opfd.formats.snapshot.columns import UNKNOWN, Rule, SnapshotTables, Table
from opfd.formats.snapshot.exact_spelling import read_quickly
from opfd.formats.snapshot.export import to_document
from opfd.formats.snapshot.horizon.moving import Read, begun, moved_on, overruled
from opfd.formats.snapshot.horizon.periods import check_periods, current
from opfd.formats.snapshot.horizon.reader import read_horizon
from opfd.formats.snapshot.levels import level_warnings
from opfd.formats.snapshot.plausibility import JUDGES, Doubt, without_noise
from opfd.formats.snapshot.reader import checked_instant
from opfd.formats.snapshot.schema_fields import ABSENT, Field, Layout, Rows, layout_of
from opfd.formats.snapshot.stored_readings import dump_readings, with_readings
from opfd.formats.text.encodings import to_utf8
from opfd.formats.text.faults import Faults, Path, did_you_mean
from opfd.formats.text.json.outline import check_size
from opfd.formats.text.json.parse import parse_keeping_faults
from opfd.schemas.measurements import MEASURED, Measurements
from opfd.schemas.result import Notice
from opfd.wording import name_some, quoted

__all__ = ["Applied", "apply_measurements", "dump_readings", "to_document", "with_readings"]

MEASUREMENTS, BY_PHASE = layout_of(Measurements, balanced=True), layout_of(Measurements)
_PHASED = "measured_vm_pu"


@dataclass(frozen=True, slots=True)
class Applied:
    """The result of applying a post of measurements."""

    tables: SnapshotTables
    timestamp: datetime  # in UTC
    warnings: list[Notice]
    network_id: str | None  # as posted
    heard: dict[str, Indices]  # by table, the rows that the post has a good value for
    metered: dict[str, Floats]  # by field, such as `measured_vm_pu`: a value or NaN for each row, or each phase
    taps_read: Indices  # the transformers that the post has a good tap_pos for


@dataclass(frozen=True, slots=True)
class _Readings:
    """One table of a post, matched to the snapshot's."""

    name: str
    layout: Layout
    posted: Rows
    rows: Indices  # in the snapshot's table
    good: Flags  # of good quality, plausible, and for a known element
    doubt: Doubt | None

    @property
    def ids(self) -> list[str]:
        return self.posted.texts["id"]

    def __getitem__(self, column: str) -> Floats:
        cells: Floats = self.posted.cells[self.layout.position[column]]
        return cells


def apply_measurements(tables: SnapshotTables, body: bytes, now: float = math.inf) -> Applied:
    """Apply a post, and return new tables that are checked like a snapshot. `tables` is not changed.

    `now` is the time on the service's clock. Raises InputError, which lists every error.
    """
    text = to_utf8(body)
    check_size(text)
    faults = Faults("The post of measurements")
    layout = BY_PHASE if tables.wiring else MEASUREMENTS
    posted = read_quickly(text, layout) or read_thoroughly(parse_keeping_faults(text), layout, faults)
    timestamp = checked_instant(posted.texts["timestamp"], faults)
    readings = {
        name: _match(tables, layout.fields[name], rows, faults)
        for name, rows in posted.tables.items()
        if rows.texts["id"]
    }
    changed: dict[str, Any] = {}
    read, warnings, heard, metered = dict[tuple[str, str], Indices](), [], {}, dict[str, Floats]()
    for name, part in readings.items():
        changed[name], columns, heard[name] = _apply(tables[name], part, metered, faults)
        if tables.wiring and _PHASED in part.posted.extras:
            heard[name] = np.union1d(heard[name], _by_phase(tables.wiring.bus_phases, part, metered, faults))
        read |= {(name, column): rows for column, rows in columns.items()}
        warnings += _warnings(part) + _closed_by_null(tables[name], part)
    changed |= {"timestamp": posted.texts["timestamp"], "measured": tables.measured.union(read), "warnings": ()}
    updated, noise = without_noise(replace(tables, **changed))
    _check(updated, readings, faults)
    time = timestamp.timestamp() if timestamp else math.nan
    forecast = None if posted.horizon is None else read_horizon(posted.horizon, tables, time, faults)
    faults.raise_any()
    assert timestamp is not None
    if forecast:
        updated = replace(updated, forecast=begun(forecast, now) if forecast.series else None)
        warnings += _check_posted_horizon(updated, read, faults)
    elif tables.forecast:
        updated = replace(updated, forecast=moved_on(tables.forecast, time, now, read))
        check_periods(updated, faults, lambda rule, row: _blame(rule, row, readings.get(rule.table.name)))
    faults.raise_any()
    warnings += noise + level_warnings(updated)
    return Applied(updated, timestamp, warnings, posted.texts["network_id"], heard, metered, _taps_read(readings))


def _check_posted_horizon(tables: SnapshotTables, read: Read, faults: Faults) -> list[Notice]:
    """Check the horizon that came with a post, and return its warnings."""
    return check_periods(tables, faults) + overruled(tables, current(tables), read) if tables.forecast else []


def _taps_read(readings: dict[str, _Readings]) -> Indices:
    """Return the rows of the transformers that have a good reading of tap_pos."""
    own = readings.get("transformers")
    return own.rows[own.good & np.isfinite(own["tap_pos"])] if own else np.zeros(0, np.int64)


def _match(tables: SnapshotTables, table: Field, posted: Rows, faults: Faults) -> _Readings:
    """Match one posted table to the snapshot's rows by id, and mark which readings are good."""
    name, layout = table.name, table.inner
    ids, known = posted.texts["id"], tables[name].ids
    rows = np.arange(len(ids)) if ids == known.names else known.rows(ids)
    quality = posted.cells[layout.position["quality"]]
    good = ~np.isfinite(quality) | (quality == layout.columns["quality"].to_cell("good"))
    for at in (good & (rows == UNKNOWN)).nonzero()[0].tolist():
        if ids[at]:
            advice = did_you_mean(ids[at], known.names) or " To add an element, store the network again."
            message = f"The stored network has no {quoted(ids[at])} among its {name}.{advice}"
            faults.add((name, at, "id"), ids[at], message)
    readings = _Readings(name, layout, posted, rows, good & (rows != UNKNOWN), None)
    if name not in JUDGES or not readings.good.any():
        return readings
    doubt = JUDGES[name](tables, rows, readings.__getitem__)
    doubt = doubt._replace(which=doubt.which & readings.good)
    return replace(readings, good=readings.good & ~doubt.which, doubt=doubt) if doubt.which.any() else readings


def _apply(
    table: Table, readings: _Readings, metered: dict[str, Floats], faults: Faults
) -> tuple[Table, dict[str, Indices], Indices]:
    """Apply the good readings to a copy of the table, and add the meters' values to `metered`.

    Returns the new table, the rows that were set in each column, and the rows that had any good value.
    """
    cells, columns, heard = table.cells.copy(), {}, np.zeros(len(readings.rows), np.bool_)
    repeats = np.bincount(readings.rows[readings.good], minlength=1).max() > 1
    for (column, field), values in zip(readings.layout.columns.items(), readings.posted.cells, strict=True):
        if column == "quality":
            continue
        if column == "open_end":
            values = np.where(np.isnan(values), field.to_cell("none"), values)
        given = (np.isfinite(values) & readings.good).nonzero()[0]
        if not len(given):
            continue
        if column.startswith(MEASURED):
            target = metered[column] = filled(len(table), np.nan)
        else:
            target = cells[table.layout.position[column]]
            columns[column] = readings.rows[given]
        target[readings.rows[given]], heard[given] = values[given], True
        if repeats:
            _report_repeats(readings, column, given, faults)
    return replace(table, cells=cells), columns, readings.rows[heard]


def _by_phase(phases: Flags, readings: _Readings, metered: dict[str, Floats], faults: Faults) -> Indices:
    """Add the voltage of each phase of each bus to `metered`, and return the buses that had a reading."""
    voltages, given = np.full(phases.shape, np.nan), []
    for at, values in enumerate(readings.posted.extras[_PHASED]):
        if values and readings.good[at] and any(value is not None for value in values):
            has, own = phases[readings.rows[at]], voltages[readings.rows[at]]
            if len(values) in (3, has.sum()):
                own[has | (len(values) == 3)] = np.array(values, np.float64)
            if np.isnan(own).all() or not np.isnan(own[~has]).all():
                there = "".join(compress("abc", has)) or "none of them"
                message = f"Give {_PHASED} for a, b and c, with null where there is none. This bus has {there}."
                faults.add((readings.name, at, _PHASED), readings.ids[at], message)
            given.append(at)
    if given:
        metered[_PHASED] = voltages
        _report_repeats(readings, _PHASED, np.array(given), faults)
    return readings.rows[given]


def _report_repeats(readings: _Readings, column: str, given: Indices, faults: Faults) -> None:
    """Report an element that has two good values for one field. It may otherwise have several readings."""
    first: dict[str, int] = {}
    for at in given.tolist():
        name = readings.ids[at]
        if first.setdefault(name, at) != at:
            message = f"{column} of {quoted(name)} is also given in /{readings.name}/{first[name]}. Keep one."
            faults.add_unread((readings.name, at, column), name, message)


def _warnings(readings: _Readings) -> list[Notice]:
    """Return the warnings for the readings that are not used: invalid, stale, unknown, implausible or null."""
    layout, found = readings.layout, []
    kept = f"The last good values are kept for readings of {readings.name} that are"
    if not readings.good.all():
        unknown = readings.rows == UNKNOWN
        for quality in ("invalid", "stale"):
            marked = readings["quality"] == layout.columns["quality"].to_cell(quality)
            found.append((f"{quality}_reading", f"{kept} marked {quality}", marked & ~unknown))
        found.append(
            (
                "unknown_id",
                f"These invalid or stale readings are for {readings.name} that the stored network lacks",
                unknown,
            )
        )
    if readings.doubt:
        found.append(("implausible_reading", f"{kept} {readings.doubt.why}", readings.doubt.which))
    nulls = np.isnan(readings.posted.cells)
    if nulls.any():
        values = [at for column, at in layout.position.items() if column not in ("quality", "open_end")]
        found.append(("null_reading", f"{kept} null", nulls[values].any(axis=0) & readings.good))
    return [
        Notice(code=code, message=f"{what}: {_named(readings, which)}.") for code, what, which in found if which.any()
    ]


def _closed_by_null(before: Table, readings: _Readings) -> list[Notice]:
    """Return a warning if a null `open_end` closes a line that was open.

    A person writes null to clear the field, but some clients also write null for a field that they did not set.
    """
    if "open_end" not in readings.layout.position:
        return []
    is_null = np.isnan(readings["open_end"]) & readings.good
    is_null[is_null] = ~before.has("open_end", "none")[readings.rows[is_null]]
    if not is_null.any():
        return []
    message = f"open_end is null, so these lines are now closed at both ends: {_named(readings, is_null)}."
    return [Notice(code="line_closed", message=f"{message} Post 'none' to close a line without this warning.")]


def _check(tables: SnapshotTables, readings: dict[str, _Readings], faults: Faults) -> None:
    """Report the rules that the updated tables break."""
    if not np.count_nonzero(tables.sources["in_service"]):
        faults.add(("sources",), None, NO_SOURCE)
    for rule in rules_of_state(tables):
        if rule.table.name in readings and np.count_nonzero(rule.broken):
            _report(rule, readings[rule.table.name], faults)


def _report(rule: Rule, readings: _Readings, faults: Faults) -> None:
    """Add an error for each row that breaks the rule, unless it follows from a value that could not be read."""
    for row in rule.broken.nonzero()[0].tolist():
        if not (faults.unread and any(faults.is_unread(path) for path, _ in _fields_of(rule, row, readings))):
            faults.add(_blame(rule, row, readings), rule.table.ids.names[row], rule.message(row))


def _blame(rule: Rule, row: int, readings: _Readings | None) -> Path:
    """Return the path of the posted value that broke the rule, even if the limit that it violates is a stored one."""
    if readings is None:
        return ()
    return next((path for path, cell in _fields_of(rule, row, readings) if cell < ABSENT), (readings.name,))


def _fields_of(rule: Rule, row: int, readings: _Readings) -> list[tuple[Path, float]]:
    """Return the path and the value of each field of the rule, in each good reading of this row."""
    own = ((readings.rows == row) & readings.good).nonzero()[0].tolist()
    names = [name for name in rule.fields if name in readings.layout.position]
    return [((readings.name, at, name), readings[name][at]) for name in names for at in own]


def _named(readings: _Readings, which: Flags) -> str:
    return name_some([readings.ids[at] for at in which.nonzero()[0].tolist()])
