"""The thorough reader, which goes value by value, takes any accepted spelling, and reports every error."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from opfd.formats.snapshot.schema_fields import ABSENT, Field, Layout, MeterColumn, Posted, Rows
from opfd.formats.snapshot.unknown_fields import advise, advise_on_series
from opfd.formats.snapshot.values import UnreadableError, read_value
from opfd.formats.text.faults import Faults, Path
from opfd.formats.text.json.parse import RepeatedKeys
from opfd.formats.text.json.stream import StreamedObject
from opfd.wording import quoted


def read_thoroughly(data: Any, layout: Layout, faults: Faults) -> Posted:
    """Read parsed JSON into columns. A value that cannot be read is left out, and its error is added to `faults`."""
    document = tidy(data, layout, faults)
    return Posted(
        texts={field.name: document.get(field.name) for field in layout.of_kind("text")},
        tables={field.name: _rows(document.get(field.name) or [], field.inner) for field in layout.of_kind("table")},
        horizon=document.get("horizon"),
    )


def tidy(data: Any, layout: Layout, faults: Faults) -> dict[str, Any]:
    """Return the parsed document in the schema's own spelling."""
    faults.parsed = data
    if not isinstance(data, dict):
        needed = " and ".join(field.name for field in layout.required)
        faults.add((), None, f"The input is {quoted(data)}. Give one JSON object, with {needed}.")
        faults.raise_any()
    return _object(data, layout, (), None, faults)


def tidy_part(data: Any, field: Field, faults: Faults) -> dict[str, Any]:
    """Return one top-level object in the schema's own spelling.

    This is for the horizon, which both readers leave as parsed.
    """
    faults.parsed = faults.parsed or {field.name: data}
    if isinstance(data, dict):
        return _object(data, field.inner, (field.name,), None, faults)
    faults.add((field.name,), None, f"{field.name} is {quoted(data)}. Give an object, with step_s and tables.")
    return {}


def _object(data: dict[str, Any], layout: Layout, path: Path, owner: str | None, faults: Faults) -> dict[str, Any]:
    """Return an object in the schema's spelling, and report its unknown, repeated and missing fields.

    `owner` is the id of the element that the errors belong to.
    """
    tidied: dict[str, Any] = {}
    spelt: dict[str, str] = {}
    for key, value in _pairs(data):
        field = layout.fields.get(key) or layout.fields.get(key.strip().lower())
        if field is None:
            _unknown_field(key, data, layout, path, owner, faults)
        elif field.name in spelt:
            both = "" if key == spelt[field.name] else f", as {quoted(spelt[field.name])} and {quoted(key)}"
            faults.add((*path, key), owner, f"{field.name} is given more than once{both}. Keep one.")
            faults.unread.add((*path, field.name))
        else:
            spelt[field.name] = key
            try:
                tidied[field.name] = None if value is None else _value(field, value, path, owner, faults)
            except UnreadableError as error:
                faults.add_unread((*path, field.name), owner, str(error))
    for field in layout.required:
        if field.unless and (tidied.get(field.unless) is not None or (*path, field.unless) in faults.unread):
            continue
        if tidied.get(field.name) is None and (*path, field.name) not in faults.unread:
            faults.add_unread((*path, field.name), owner, f"{field.name} is required. Add it.")
    return tidied


def _value(field: Field, value: Any, path: Path, owner: str | None, faults: Faults) -> Any:
    """Return the value of a field of any kind, in the schema's spelling. Raises UnreadableError."""
    if field.kind == "horizon":
        return value
    if field.kind == "series":
        if not isinstance(value, list) or not value:
            shown = "empty" if value == [] else quoted(value)
            raise UnreadableError(f"{field.name} is {shown}. Give a list, with a value for each period.")
        return value
    if field.kind == "table":
        if not isinstance(value, list):
            raise UnreadableError(f"{field.name} is {quoted(value)}. Give a list of objects, each with an id.")
        return [_element(element, field.inner, (*path, field.name, row), faults) for row, element in enumerate(value)]
    if field.kind == "object":
        if not isinstance(value, dict):
            raise UnreadableError(f'{field.name} is {quoted(value)}. Give an object, such as {{"kind": "log"}}.')
        return _object(value, field.inner, (*path, field.name), owner, faults)
    if field.takes_name and isinstance(value, str):
        return value
    if field.kind == "meter" and field.item and not isinstance(value, list):
        return read_value(replace(field.item, name=field.name), value)
    return _list(field, value, (*path, field.name), owner, faults) if field.item else read_value(field, value)


def _list(field: Field, value: Any, path: Path, owner: str | None, faults: Faults) -> list[Any]:
    """Read a list. The first wrong entry raises UnreadableError, but an object's fields report their own errors."""
    item = field.item
    assert item
    if not isinstance(value, list):
        raise UnreadableError(f"{field.name} is {quoted(value)}. Give a list of {_plural(item)}.")
    if not field.least <= len(value) <= field.most:
        wanted = f"{field.least} to {field.most}" if field.least < field.most else field.most
        raise UnreadableError(f"{field.name} has a length of {len(value):,}. Give {wanted} {_plural(item)}.")
    entries: list[Any] = []
    for at, entry in enumerate(value):
        if item.item:
            entries.append(_list(item, entry, (*path, at), owner, faults))
        elif item.kind != "object":
            entries.append(None if entry is None and not item.required else read_value(item, entry))
        elif isinstance(entry, dict):
            entries.append(_object(entry, item.inner, (*path, at), owner, faults))
        else:
            raise UnreadableError(f"{item.name} is {quoted(entry)}. Give an object.")
    return entries


def _plural(item: Field) -> str:
    return f"lists of {_plural(item.item)}" if item.item else f"{item.kind}s"


def _element(data: Any, layout: Layout, path: Path, faults: Faults) -> dict[str, Any]:
    """Return one element of a table in the schema's spelling."""
    if not isinstance(data, dict):
        faults.add_unread(path, None, f"This element is {quoted(data)}. Give an object with an id.")
        return {}
    if "quality" in layout.fields and _peek(data, layout.fields["quality"]) not in (None, "good"):
        # The rest of a bad reading is never used, so it may hold anything.
        data = RepeatedKeys([(key, value) for key, value in _pairs(data) if key.strip().lower() in ("id", "quality")])
    return _object(data, layout, path, _peek(data, layout.fields["id"]), faults)


def _peek(data: dict[str, Any], field: Field) -> Any:
    """Return the field's value without reporting an error, or None if the value is missing or wrong."""
    key = field.name if field.name in data else next((key for key in data if key.strip().lower() == field.name), None)
    if key is not None:
        with suppress(UnreadableError):
            return read_value(field, data[key])
    return None


def _unknown_field(
    key: str, data: dict[str, Any], layout: Layout, path: Path, owner: str | None, faults: Faults
) -> None:
    """Report a key that is not a field, with advice on what may have been meant."""
    if path[:1] == ("horizon",):
        faults.add((*path, key), owner, advise_on_series(key, layout, str(path[1]) if path[1:] else ""))
        return
    advice, meant = advise(key, layout, str(path[0]) if len(path) == 2 else "")
    if meant and meant not in data:
        faults.unread.add((*path, meant))
    sentences = [f"There is no field {quoted(key)}.", advice]
    if "quality" in layout.fields and not meant:
        sentences.append("To change a value that a reading has no field for, store the network again.")
    elif "meta" in layout.fields:
        sentences.append("Data of your own goes in meta.")
    faults.add((*path, key), owner, " ".join(filter(None, sentences)))


def _pairs(data: dict[str, Any]) -> Iterable[tuple[str, Any]]:
    return data.pairs if isinstance(data, RepeatedKeys | StreamedObject) else data.items()


def _rows(elements: list[dict[str, Any]], layout: Layout) -> Rows:
    """Convert the elements of a table to columns."""
    cells, given = np.full((len(layout.columns), len(elements)), ABSENT), set[str]().union(*elements)
    for at, (column, field) in enumerate(layout.columns.items()):
        outer, _, name = column.rpartition("/")
        if (outer or name) in given:
            owners = [element.get(outer) or {} for element in elements] if outer else elements
            cells[at] = [field.to_cell(owner[name]) if name in owner else ABSENT for owner in owners]
    texts = {field.name: [element.get(field.name) or "" for element in elements] for field in layout.of_kind("text")}
    names = [field.name for field in layout.of_kind("word", "list") if field.name in given]
    extras = {name: [element.get(name) for element in elements] for name in names}
    names = [field.name for field in layout.of_kind("meter") if field.name in given]
    meters = {name: MeterColumn.of([element.get(name, ABSENT) for element in elements]) for name in names}
    return Rows(texts, cells, extras, meters)
