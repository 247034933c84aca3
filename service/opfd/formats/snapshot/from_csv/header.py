"""Finds what each column of a table holds.

A value belongs to a table, an element, a field and perhaps a phase. Each of these comes either from a key column of
that name, or from the title of the value's own column, which has the form `[table.][id.]field[.phase]`.
"""

import re
from typing import NamedTuple

from opfd.formats.snapshot.columns import SNAPSHOT, SnapshotTables
from opfd.formats.snapshot.from_csv.places import Place, Places
from opfd.formats.snapshot.measurements import MEASUREMENTS
from opfd.formats.snapshot.schema_fields import Layout
from opfd.formats.text.faults import did_you_mean
from opfd.formats.text.spreadsheet import OWN_COLUMNS, Sheet, name_of
from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_COLUMNS
from opfd.wording import quoted

READINGS = {table.name: table.inner for table in MEASUREMENTS.of_kind("table")}
SERIES: dict[str, Layout] = {table.name: table.inner for table in SNAPSHOT.fields["horizon"].inner.of_kind("table")}
PHASES = {name: at for at, names in enumerate(zip("abc", "123", ("l1", "l2", "l3"), strict=True)) for name in names}

_TIMES = ("timestamp", "start")
_KEYS = (*_TIMES, "table", "id", "field", "value", "phase", "quality")
_NOTES = ("comment", "comments", "description", "name", "note", "notes", "remark", "remarks")  # These are ignored.
_FIELDS = {name for layout in READINGS.values() for name in layout.fields} - {"meta", *_KEYS}
_ONE_TIME = (
    " Put the date and the time into one column. Call it timestamp for readings or start for a horizon, with any time "
    "zone in brackets, as in 'start (UTC)'."
)
_WITH_HINTS = re.compile(r"(\w+)\s*[(\[]([^()\[\]]*)[)\]]")


class Column(NamedTuple):
    """A column of values, with what its title says about them. Each part that it does not give is empty."""

    at: int
    table: str = ""
    id: str = ""
    field: str = ""
    phase: str = ""


class Header(NamedTuple):
    sheet: Sheet
    keys: dict[str, int]  # the position of each key column
    hints: dict[str, str]  # the text in brackets after the name of a column of times
    values: list[Column]

    def place(self, key: str) -> Place:
        return Place(self.sheet.header_line, self.sheet.titles[self.keys[key]])


def read_header(text: str, tables: SnapshotTables, places: Places) -> Header:
    """Find and read the header. Raises InputError."""
    sheet = Sheet.of(text, _is_known)
    if len(sheet.titles) > MAX_COLUMNS:
        raise InputError(413, f"The table has more than {MAX_COLUMNS:,} columns. Give it a row for each element.")
    header, line = Header(sheet, {}, {}, []), sheet.header_line
    if not any(_is_known(name_of(title)) for title in sheet.titles):
        example = "'timestamp,id,p_kw' for readings, or 'start,id,p_kw' for a horizon"
        places.add(Place(line), f"The table has no header that opfd knows. Begin it with a row such as {example}.")
        places.raise_any()
    others = []
    for at, title in enumerate(sheet.titles):
        name, hints = name_of(title), ""
        if (found := _WITH_HINTS.fullmatch(title)) and found[1].lower() in _TIMES:
            name, hints = found[1].lower(), found[2]
        if name in header.keys:
            places.add(Place(line, title), f"The column {name} appears twice. Keep one.")
        elif name in _KEYS:
            header.keys[name], header.hints[name] = at, hints
        elif title and not title.startswith("#") and name not in _NOTES:
            others.append(at)
    for at in others:
        try:
            header.values.append(_column(at, sheet.titles[at], "id" in header.keys, tables))
        except ValueError as error:
            places.add(Place(line, sheet.titles[at]), str(error))
    if "value" in header.keys:
        header.values.append(Column(header.keys["value"]))
    for key, needed in (("value", "field"), ("field", "value"), ("value", "id")):
        if key in header.keys and needed not in header.keys:
            places.add(header.place(key), f"The column {key} needs a column {needed}. Add it.")
    places.raise_any()
    return header


def _is_known(name: str) -> bool:
    return name in _KEYS or name.startswith(_TIMES) or not _FIELDS.isdisjoint(name.rsplit(".", 2)[-2:])


def _column(at: int, title: str, has_ids: bool, tables: SnapshotTables) -> Column:
    """Split the title of a column of values. `has_ids` says whether there is a column `id`. Raises ValueError."""
    owner, _, field = title.rpartition(".")
    phase = name_of(field) if owner and name_of(field) in PHASES else ""
    if phase:
        owner, _, field = owner.rpartition(".")
    owner, field = owner.strip(), name_of(field)
    is_time = field.startswith(("time", "date", "start"))
    if not owner and field not in _FIELDS and (hint := _ONE_TIME if is_time else did_you_mean(field, _KEYS)):
        raise ValueError(f"There is no column {quoted(title)}.{hint} {OWN_COLUMNS}")
    if has_ids:
        if owner and name_of(owner) not in READINGS:
            raise ValueError(f"The table has a column id, so give only a field's name here. {OWN_COLUMNS}")
        return Column(at, name_of(owner), "", field, phase)
    if not owner:
        advice = "Add a column id, or name both the element and the field here, as in 'roof.p_max_kw'."
        raise ValueError(f"The column {quoted(title)} is for no element. {advice} {OWN_COLUMNS}")
    table, _, element = owner.partition(".")
    if (table := name_of(table)) in READINGS and element in tables[table].ids.row_of:
        return Column(at, table, element, field, phase)
    return Column(at, "", owner, field, phase)
