"""Applies a post of measurements to a checked snapshot, either completely or not at all."""

import math
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.formats.snapshot.any_spelling import read_thoroughly
from opfd.formats.snapshot.checks import NO_SOURCE, rules_of_state
from opfd.formats.snapshot.columns import UNKNOWN, Rule, SnapshotTables, Table
from opfd.formats.snapshot.exact_spelling import read_quickly
from opfd.formats.snapshot.export import to_document
from opfd.formats.snapshot.horizon.moving import Read, begun, moved_on, overruled
from opfd.formats.snapshot.horizon.periods import check_periods, current
from opfd.formats.snapshot.horizon.reader import read_horizon
from opfd.formats.snapshot.levels import level_warnings
from opfd.formats.snapshot.meters import Entries, own_times, read_meters
from opfd.formats.snapshot.plausibility import JUDGES, Doubt, without_noise
from opfd.formats.snapshot.reader import checked_instant
from opfd.formats.snapshot.schema_fields import ABSENT, Field, Layout, Rows, layout_of
from opfd.formats.snapshot.stored_readings import dump_readings, with_readings
from opfd.formats.text.encodings import to_utf8
from opfd.formats.text.faults import Faults, Path, did_you_mean
from opfd.formats.text.json.outline import check_size
from opfd.formats.text.json.parse import parse_keeping_faults
from opfd.grid.readings import Readings
from opfd.schemas.estimation import ESTIMATION_FIELDS
from opfd.schemas.measurements import Measurements
from opfd.schemas.result import Notice
from opfd.wording import name_some, quoted

__all__ = ["Applied", "apply_measurements", "dump_readings", "to_document", "with_readings"]

MEASUREMENTS = layout_of(Measurements)
_LASTING = ESTIMATION_FIELDS | {"std_percent"}  # These columns describe an element, so they do not grow old.


class Heard(NamedTuple):
    """The elements of one table for which a post has a good value that changes the model."""

    rows: Indices
    age_s: Floats | float  # how much older than the post each element's newest such reading is


@dataclass(frozen=True, slots=True)
class Applied:
    """The result of applying a post of measurements."""

    tables: SnapshotTables
    timestamp: datetime  # in UTC
    warnings: list[Notice]
    network_id: str | None  # as posted
    read: Read
    heard: dict[str, Heard]  # by table
    readings: Readings  # the measured values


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
    posted = read_quickly(text, MEASUREMENTS) or read_thoroughly(parse_keeping_faults(text), MEASUREMENTS, faults)
    timestamp = checked_instant(posted.texts["timestamp"], faults)
    time = timestamp.timestamp() if timestamp else math.nan
    readings = {
        name: _match(tables, MEASUREMENTS.fields[name], rows, faults)
        for name, rows in posted.tables.items()
        if rows.texts["id"]
    }
    changed: dict[str, Any] = {"timestamp": posted.texts["timestamp"], "warnings": (), "readings": None}
    read, warnings, heard, metered = dict[tuple[str, str], Indices](), [], {}, list[Entries]()
    for name, part in readings.items():
        repeats = np.bincount(part.rows[part.good], minlength=1).max() > 1
        times = own_times(name, part.posted, part.good, faults)
        changed[name], columns, changing = _apply(tables[name], part, repeats, faults)
        if len(changing):
            heard[name] = _heard(part.rows[changing], None if times is None else time - times[changing])
        if part.posted.meters:
            metered.append(Entries(name, part.posted, part.rows, part.good, repeats, times))
        read |= {(name, column): rows for column, rows in columns.items()}
        warnings += _warnings(part) + _closed_by_null(tables[name], part)
    updated, noise = without_noise(replace(tables, measured=tables.measured.union(read), is_updated=True, **changed))
    measured = read_meters(updated, metered, time, faults)
    _check(updated, readings, faults)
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
    return Applied(updated, timestamp, warnings, posted.texts["network_id"], read, heard, measured)


def _check_posted_horizon(tables: SnapshotTables, read: Read, faults: Faults) -> list[Notice]:
    """Check the horizon that came with a post, and return its warnings."""
    return check_periods(tables, faults) + overruled(tables, current(tables), read) if tables.forecast else []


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
    table: Table, readings: _Readings, repeats: bool, faults: Faults
) -> tuple[Table, dict[str, Indices], Indices]:
    """Apply the good readings to a copy of the table. `repeats` says whether any element has several of them.

    Returns the new table, the rows that were set in each column, and the readings that change the model.
    """
    posted, layout = readings.posted.cells, readings.layout
    if (at := layout.position.get("open_end")) is not None:
        posted = posted.copy()
        posted[at, np.isnan(posted[at])] = layout.columns["open_end"].to_cell("none")
    is_given = np.isfinite(posted) & readings.good
    cells, columns, changing = table.cells.copy(), {}, np.zeros(len(readings.rows), np.bool_)
    for column, at in compress(layout.position.items(), np.logical_or.reduce(is_given, axis=1).tolist()):
        if column == "quality":
            continue
        given = is_given[at].nonzero()[0]
        rows = columns[column] = readings.rows[given]
        target, values = cells[table.layout.position[column]], posted[at][given]
        target[rows] = values
        if column not in _LASTING:
            changing[given] = True
        # Each reading of a meter may repeat its standard deviation, as long as they agree.
        if repeats and (column not in _LASTING or (target[rows] != values).any()):
            _report_repeats(readings, column, given, faults)
    return replace(table, cells=cells) if columns else table, columns, changing.nonzero()[0]


def _heard(rows: Indices, age_s: Floats | None) -> Heard:
    """Return each element once, with the age of its newest reading. An age of NaN counts as 0."""
    if age_s is None:
        return Heard(rows, 0.0)
    age_s = np.fmax(age_s, 0.0)
    newest_first = age_s.argsort()
    elements, first = np.unique(rows[newest_first], return_index=True)
    return Heard(elements, age_s[newest_first[first]])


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
    of_meters = [np.isnan(meter.numbers) for meter in readings.posted.meters.values()]
    if any(map(np.count_nonzero, (nulls, *of_meters))):
        values = [at for column, at in layout.position.items() if column not in ("quality", "open_end")]
        found.append(("null_reading", f"{kept} null", np.any([*nulls[values], *of_meters], axis=0) & readings.good))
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
