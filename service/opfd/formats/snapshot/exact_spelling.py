"""The fast reader: msgspec decodes a document that is spelt exactly as in the schema, and checks every bound.

It reports no errors. A document that it is not sure of is left to `any_spelling`, which gives the same result or
reports the error.

msgspec keeps only the last of a repeated key, so repeats are found by counting quotation marks. Each decoded key and
each decoded string accounts for two of them. If any are left over, a key was dropped.

Every field of a struct costs time for every element, even if no element has it. A document is therefore first decoded
without the rare fields, and again with them only if it turns out to have one.
"""

import struct
from functools import cache, reduce
from itertools import chain
from operator import iadd
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from opfd.formats.snapshot.schema_fields import ABSENT, NULL, RARE_FIELDS, Field, Layout, MeterColumn, Posted, Rows
from opfd.formats.text.json.outline import MAX_DEPTH, check_depth
from opfd.formats.text.json.parse import parse_keeping_faults

_INTEGER_ID = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
_ABSENT_CELL = struct.pack("d", ABSENT)
_NOT_GIVEN = (ABSENT, None)
_META_OF_DOCUMENT, _META_OF_ELEMENT = 1, 3  # the levels of JSON nesting around a `meta`


def read_quickly(text: bytes, layout: Layout) -> Posted | None:
    """Read valid UTF-8 text into columns, or return None if it needs the thorough reader."""
    if b"\\" in text and b"\\u0000" in text:
        return None
    for with_rare in (False, True):
        try:
            return _document_reader(layout, with_rare).read(text)
        except (msgspec.DecodeError, RecursionError) as error:
            if str(error).partition("unknown field `")[2].partition("`")[0] not in RARE_FIELDS:
                break
    return None


class _TableReader:
    """Turns decoded elements into columns, and counts the keys and strings that they were made from."""

    def __init__(self, layout: Layout, with_rare: bool) -> None:
        fields = _decoded_fields(layout, with_rare)
        part = {field.name: slice(at, None, len(fields)) for at, field in enumerate(fields)}
        self._texts = [(field.name, part[field.name]) for field in layout.of_kind("text")]
        self._numbers = [part.get(field.name) for field in layout.of_kind("number", "flag")]
        self._choices = [(part[field.name], _codes(field)) for field in layout.of_kind("choice")]
        self._objects = [
            (part[field.name], _struct(field.inner, with_rare)(), _TableReader(field.inner, with_rare))
            for field in layout.of_kind("object")
        ]
        self._extras = [(field, part[field.name]) for field in fields if field.kind in ("word", "list")]
        self._meters = [(field.name, part[field.name]) for field in fields if field.kind == "meter"]
        self._either = [(part[field.name], part[field.unless]) for field in layout.required if field.unless]
        self._no_cells = np.empty((len(layout.columns), 0))

    def read(self, elements: list[Any]) -> tuple[Rows, int]:
        """Return the elements as columns, and the number of keys and strings in them."""
        if not elements:
            return Rows({name: [] for name, _ in self._texts}, self._no_cells, {}, {}), 0
        rows = Rows({}, self._no_cells, {}, {})
        columns: list[bytes] = []
        strings = self._gather(elements, rows, columns)
        rows.cells = np.frombuffer(b"".join(columns)).reshape(len(columns), len(elements))
        return rows, strings + int(np.count_nonzero(rows.cells != ABSENT))

    def _gather(self, elements: list[Any], rows: Rows, columns: list[bytes]) -> int:
        """Add the elements' cells to `columns`, and their other values to `rows`.

        Returns the number of keys and strings found, not counting the keys of the values that went into `columns`.
        """
        # Slicing one flat list and packing it with `struct` takes half the time of getting attributes into NumPy.
        flat: list[Any] = reduce(iadd, map(msgspec.structs.astuple, elements), [])
        count, strings = len(elements), 0
        pack, all_absent, none_given = struct.Struct(f"{count}d").pack, [ABSENT] * count, _ABSENT_CELL * count
        for name, part in self._texts:
            rows.texts[name], met = _as_text(flat[part])
            strings += met
        for decoded in self._numbers:
            if decoded is None:
                columns.append(none_given)
                continue
            values = flat[decoded]
            try:
                columns.append(none_given if values == all_absent else pack(*values))
            except struct.error:
                columns.append(pack(*[NULL if value is None else value for value in values]))
        for part, codes in self._choices:
            values = flat[part]
            if values == all_absent:
                columns.append(none_given)
            else:
                columns.append(pack(*map(codes.__getitem__, values)))
                strings += list(map(type, values)).count(str)
        for part, blank, reader in self._objects:
            values = flat[part]
            strings += count - list(map(type, values)).count(float)
            strings += reader._gather([blank if value is ABSENT else value or blank for value in values], rows, columns)
        for field, part in self._extras:
            values, inside = flat[part], [0]
            if values != all_absent:
                rows.extras[field.name] = [
                    None if value is ABSENT else _plain(field, value, inside) for value in values
                ]
                strings += inside[0] + sum(value is not ABSENT for value in values)
        for name, part in self._meters:
            if (values := flat[part]) != all_absent:
                meter = rows.meters[name] = MeterColumn.of(values)
                strings += int(np.count_nonzero(meter.numbers != ABSENT)) + len(meter.lists)
        for own, other in self._either:
            if any(one in _NOT_GIVEN and two in _NOT_GIVEN for one, two in zip(flat[own], flat[other], strict=True)):
                raise msgspec.ValidationError
        return strings


class _DocumentReader:
    """Decodes a whole document into columns, and gives up with None if the count of quotation marks is off."""

    def __init__(self, layout: Layout, with_rare: bool) -> None:
        self._decode = msgspec.json.Decoder(_struct(layout, with_rare)).decode
        self._texts = [field.name for field in layout.of_kind("text")]
        self._tables = {field.name: _TableReader(field.inner, with_rare) for field in layout.of_kind("table")}

    def read(self, text: bytes) -> Posted | None:
        document = self._decode(text)
        posted, strings = Posted({}, {}), 0
        for name in self._texts:
            value = getattr(document, name)
            posted.texts[name] = None if value is ABSENT or value is None else str(value)
            strings += (value is not ABSENT) + isinstance(value, str)
        tables = []
        for name, reader in self._tables.items():
            value = getattr(document, name)
            tables.append([] if value is ABSENT else value or [])
            posted.tables[name], inside = reader.read(tables[-1])
            strings += (value is not ABSENT) + inside
        if isinstance(document.horizon, msgspec.Raw):
            posted.horizon = parse_keeping_faults(raw := bytes(document.horizon))
            strings += 1 + raw.count(b'"') // 2
        left = int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord('"'))) - 2 * strings
        if left:
            left -= _quotes_of_meta([document], _META_OF_DOCUMENT)
        if left:
            left -= _quotes_of_meta(chain.from_iterable(tables), _META_OF_ELEMENT)
        return None if left else posted


def _quotes_of_meta(owners: Any, outer_depth: int) -> int:
    """Count the quotation marks in the owners' `meta`. One that is not an object is skipped, so the total fails."""
    texts = (bytes(owner.meta) for owner in owners if owner.meta is not ABSENT)
    quotes = 0
    for text in texts:
        if text.count(b"{") + text.count(b"[") + outer_depth > MAX_DEPTH:
            check_depth(text, outer_depth)
        if text.startswith((b"{", b"null")):
            quotes += 2 + text.count(b'"')
    return quotes


def _as_text(values: list[Any]) -> tuple[list[str], int]:
    """Return the values as strings, and the number of JSON strings that they and their keys account for."""
    try:
        "".join(values)  # the quickest test that all are strings
    except TypeError:
        types = list(map(type, values))
        texts = ["" if value in _NOT_GIVEN else str(value) for value in values]
        return texts, len(values) - types.count(float) + types.count(str)
    return values, 2 * len(values)


def _plain(field: Field, value: Any, strings: list[int]) -> Any:
    """Return a word or a list in the form that `any_spelling` gives. Adds the number of its strings to `strings[0]`."""
    if value is None:
        return None
    if field.kind in ("text", "word") or isinstance(value, str):
        strings[0] += isinstance(value, str)
        return str(value)
    if field.kind == "object":
        given = [(name, one) for name, one in msgspec.structs.asdict(value).items() if one is not ABSENT]
        strings[0] += len(given)
        return {name: _plain(field.inner.fields[name], one, strings) for name, one in given}
    if field.item and field.item.kind == "object":
        return [_plain(field.item, entry, strings) for entry in value]
    return value


@cache
def _document_reader(layout: Layout, with_rare: bool) -> _DocumentReader:
    return _DocumentReader(layout, with_rare)


def _decoded_fields(layout: Layout, with_rare: bool) -> list[Field]:
    return [field for field in layout.fields.values() if with_rare or not field.is_rare]


def _codes(field: Field) -> dict[Any, float]:
    """Return the cell value for each choice of a field, and for an absent or null value."""
    return {ABSENT: ABSENT, None: NULL} | {name: field.to_cell(name) for name in field.choices}


@cache
def _struct(layout: Layout, with_rare: bool) -> Any:
    """Define the msgspec struct that decodes an object with this layout."""
    fields: list[Any] = [
        (field.name, _type(field, with_rare), msgspec.NODEFAULT if field.required and not field.unless else ABSENT)
        for field in _decoded_fields(layout, with_rare)
    ]
    return msgspec.defstruct("Element", fields, kw_only=True, forbid_unknown_fields=True, gc=False)


def _type(field: Field, with_rare: bool) -> Any:
    """Return the type annotation, with bounds, that msgspec checks a field against."""
    given: Any
    match field.kind:
        case "meta" | "horizon":
            return msgspec.Raw
        case "number":
            given = Annotated[float, msgspec.Meta(ge=field.least, le=field.most)]
        case "integer":
            given = Annotated[int, msgspec.Meta(ge=field.least, le=field.most)]
        case "list" | "meter":
            assert field.item
            length = msgspec.Meta(min_length=int(field.least), max_length=int(field.most))
            given = Annotated[list.__class_getitem__(_type(field.item, with_rare)), length]
            if field.kind == "meter":
                given |= _type(field.item, with_rare)
            if field.takes_name:
                given |= str
        case "flag":
            given = bool
        case "choice":
            given = Literal[field.choices]
        case "text" | "word":
            given = Annotated[str, msgspec.Meta(min_length=int(field.least), max_length=int(field.most))]
            if field.name != "timestamp":
                given |= _INTEGER_ID
        case "object":
            given = _struct(field.inner, with_rare)
        case "table":
            given = list.__class_getitem__(_struct(field.inner, with_rare))
    return given if field.required and not field.unless else given | None
