"""Matches each cell of a table to a field of one of the grid's elements, and reads its value."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

from opfd.formats.snapshot.columns import SnapshotTables
from opfd.formats.snapshot.from_csv.header import PHASES, READINGS, SERIES, Column, Header
from opfd.formats.snapshot.from_csv.places import Place, Places
from opfd.formats.snapshot.schema_fields import Layout
from opfd.formats.snapshot.unknown_fields import advise, advise_on_series
from opfd.formats.snapshot.values import UnreadableError, read_value
from opfd.formats.text.faults import did_you_mean
from opfd.formats.text.spreadsheet import OWN_COLUMNS, Record, name_of, read_number
from opfd.formats.text.spreadsheet_times import TimeColumn
from opfd.schemas.problem import InputError
from opfd.schemas.result import Notice
from opfd.schemas.sizes import MAX_CELLS
from opfd.wording import quoted

TOO_MANY_CELLS = f"The table has more than {MAX_CELLS:,} cells, counting the empty ones. Leave out rows or columns."

# A spreadsheet saves a boolean in its user's language.
_TRUE = ("true", "yes", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "sant", "sann", "sand", "prawda")
_FALSE = ("false", "no", "falsch", "faux", "falso", "onwaar", "falskt", "usann", "falsk", "fałsz")
_FLAGS = dict.fromkeys(_TRUE, True) | dict.fromkeys(_FALSE, False)
_QUALITY = READINGS["loads"].fields["quality"]
_MOST_MISFITS = 500  # The advice for each takes time, even if its fault has been reported.
_NOT_VALUES = ("id", "quality", "timestamp", "meta")


class Target(NamedTuple):
    """What a cell gives the value of."""

    table: str
    id: str
    field: str
    phase: int | None


class Value(NamedTuple):
    target: Target
    value: float | bool | str
    line: int
    column: str  # its title


class _MisfitError(ValueError):
    """A cell is for nothing that the grid has. The arguments are the key at fault, such as `id`, and the message."""


class Cells:
    """The rows of a table. Its methods add their faults to `places`."""

    def __init__(self, header: Header, tables: SnapshotTables, places: Places, is_horizon: bool) -> None:
        self.header, self.places, self.warnings = header, places, list[Notice]()
        self._tables, self._is_horizon = tables, is_horizon
        self._layouts: Mapping[str, Layout] = SERIES if is_horizon else READINGS
        self._targets: dict[tuple[str, ...], Target | None] = {}
        self._reported: Counter[tuple[str | None, str]] = Counter()
        self.rows: list[Record] = []
        # An id may begin with #, and so does an error such as #N/A. A comment therefore needs a space after it.
        for row in header.sheet.rows(lambda cell: cell[:2] in ("#", "# "), self._misshapen):
            self.rows.append(row)
            if len(self.rows) * len(header.sheet.titles) > MAX_CELLS:
                raise InputError(413, TOO_MANY_CELLS)
        numbers = {cells[column.at] for _, cells in self.rows for column in header.values}
        self._decimal_mark = header.sheet.decimal_mark(numbers)

    def _misshapen(self, line: int, message: str) -> None:
        self.places.add(Place(line), message)

    def key(self, cells: list[str], name: str) -> str:
        """Return a row's cell in a key column, which is empty if there is no such column."""
        return "" if (at := self.header.keys.get(name)) is None else cells[at]

    def place(self, line: int, key: str) -> Place:
        return Place(line, self.header.place(key).column)

    def times(self, key: str, rows: list[Record]) -> dict[int, datetime]:
        """Return the times that these rows have in a key column, by line."""
        texts = {line: text for line, cells in rows if (text := self.key(cells, key))}
        try:
            column = TimeColumn(key, self.header.hints.get(key, ""), texts.values())
        except ValueError as error:
            self.places.add(self.header.place(key), str(error))
            return {}
        read: dict[str, datetime | None] = {}
        for line, text in texts.items():
            if text not in read:
                try:
                    read[text] = column.read(text)
                except ValueError as error:
                    read[text] = None
                    self.places.add(self.place(line, key), str(error))
        if column.assumed_utc:
            message = (
                f"The column {key} has times without a zone, which are taken as UTC. Name their zone in its title, as "
                f"in '{key} (UTC)' or '{key} (Europe/Berlin)'."
            )
            self.warnings.append(Notice(code="time_zone_assumed", message=message))
        return {line: time for line, text in texts.items() if (time := read[text])}

    def quality(self, line: int, cells: list[str]) -> str:
        """Return a row's quality. One that cannot be read is reported, and the row then counts as invalid."""
        try:
            return str(read_value(_QUALITY, text)) if (text := self.key(cells, "quality")) else "good"
        except UnreadableError as error:
            self.places.add(self.place(line, "quality"), str(error))
            return "invalid"

    def values(self, line: int, cells: list[str]) -> Iterator[Value]:
        """Yield the values of a row. An empty cell has none."""
        titles = self.header.sheet.titles
        for column in self.header.values:
            if (text := cells[column.at]) and (target := self._target(line, cells, column)):
                try:
                    yield Value(target, self._read(text, target), line, titles[column.at])
                except ValueError as error:
                    self.places.add(Place(line, titles[column.at]), str(error), target.id)

    def elements(self, cells: list[str]) -> Iterator[tuple[str, str]]:
        """Yield the table and the id of each element in a row of bad quality, whose other cells may hold anything."""
        for column in [one for one in self.header.values if cells[one.at]] or self.header.values or [Column(0)]:
            table, name, field, _ = self._keys(cells, column)
            with suppress(_MisfitError):
                if name:
                    yield self._candidates(table, name, field)[0], name

    def _keys(self, cells: list[str], column: Column) -> tuple[str, ...]:
        """Return the table, id, field and phase of a cell as they are written."""
        key = self.key
        return (
            column.table or key(cells, "table"),
            column.id or key(cells, "id"),
            column.field or key(cells, "field"),
            column.phase or key(cells, "phase"),
        )

    def _target(self, line: int, cells: list[str], column: Column) -> Target | None:
        """Return what a cell is for, or report why it is for nothing."""
        if (keys := self._keys(cells, column)) not in self._targets:
            try:
                self._targets[keys] = self._match(*keys)
            except _MisfitError as error:
                self._targets[keys] = None
                self._report(line, column, *error.args)
        return self._targets[keys]

    def _report(self, line: int, column: Column, key: str, message: str) -> None:
        """Report a wrong key at the cell or the title that gives it, unless that has been done already."""
        place = Place(line, self.header.sheet.titles[column.at])
        if key in self.header.keys and not getattr(column, key):
            place = self.place(line, key)
        elif key == "field":
            place, message = place._replace(line=self.header.sheet.header_line), f"{message} {OWN_COLUMNS}"
        elif column.id or getattr(column, key):
            place = place._replace(line=self.header.sheet.header_line)
        self._reported[place.column, message] += 1
        if self._reported[place.column, message] == 1:
            self.places.add(place, message)
        elif self._reported.total() > _MOST_MISFITS:
            self.places.raise_any()

    def _match(self, table: str, name: str, field: str, phase: str) -> Target:
        """Raises _MisfitError."""
        if not name:
            raise _MisfitError("id", "The id is missing. Give it in every row.")
        field = name_of(field)
        table, *others = candidates = self._candidates(table, name, field)
        if name not in self._tables[table].ids.row_of:
            hints = (did_you_mean(name, self._tables[one].ids.row_of) for one in candidates)
            among = "elements" if len(candidates) == len(self._layouts) else " and ".join(candidates)
            raise _MisfitError("id", f"There is no {quoted(name)} among the {among}.{next(filter(None, hints), '')}")
        layout = self._layouts[table]
        if field not in layout.fields or field in _NOT_VALUES:
            of_reading = f"There is no field {quoted(field)} for {table}. {advise(field, layout, table).text}"
            raise _MisfitError("field", advise_on_series(field, layout, table) if self._is_horizon else of_reading)
        if others:
            advice = f"Add a column table, or begin the column's title with '{table}.'."
            raise _MisfitError("table", f"{quoted(name)} is an id among the {' and the '.join(candidates)}. {advice}")
        if phase and phase.lower() not in PHASES:
            raise _MisfitError("phase", f"The phase is {quoted(phase)}. Give a, b or c.")
        is_meter = layout.fields[field].kind == "meter"
        if phase and not is_meter and not field.startswith("measured_std_"):
            raise _MisfitError("phase", f"{field} takes no phase. Only a meter's values are given by phase.")
        return Target(table, name, field, PHASES[phase.lower()] if phase and is_meter else None)

    def _candidates(self, table: str, name: str, field: str) -> list[str]:
        """Return the tables that a value may belong to: those with its id and field, or else with either of them."""
        if table:
            if name_of(table) not in self._layouts:
                raise _MisfitError("table", f"The table is {quoted(table)}. Give one of: {', '.join(self._layouts)}.")
            return [name_of(table)]
        with_id = [one for one in self._layouts if name in self._tables[one].ids.row_of]
        with_field = [one for one, layout in self._layouts.items() if field in layout.fields]
        return [one for one in with_id if one in with_field] or with_id[::-1] or with_field or list(self._layouts)

    def _read(self, text: str, target: Target) -> float | bool | str:
        """Return a cell as the JSON value that it stands for. Its bounds are left to the usual checks."""
        kind = READINGS[target.table].fields[target.field].kind
        if kind == "choice":
            return text
        if kind != "flag":
            return read_number(text, target.field, self._decimal_mark)
        with suppress(ValueError):
            return read_number(text, target.field, self._decimal_mark)
        return _FLAGS.get(text.lower(), text)
