"""A checked snapshot back to JSON data."""

import math
from typing import Any

import numpy as np

from opfd.formats.snapshot.any_spelling import tidy
from opfd.formats.snapshot.columns import BAND_FIELDS, SNAPSHOT, TABLE_NAMES, USUAL_BAND, SnapshotTables
from opfd.formats.snapshot.taps import to_optimise
from opfd.formats.text.faults import Faults
from opfd.formats.text.json.parse import parse_keeping_faults


def to_document(tables: SnapshotTables) -> dict[str, Any]:
    """The snapshot as posted, in the schema's own spelling, with the latest measurements in it."""
    document = tidy(parse_keeping_faults(tables.text), SNAPSHOT, Faults("The snapshot"))
    if tables.timestamp is not None:
        document["timestamp"] = tables.timestamp
    for name, column in sorted(tables.measured):
        field = tables[name].layout.columns[column]
        for element, cell in zip(document[name], tables[name][column].tolist(), strict=True):
            value = field.from_cell(cell)
            if value != (None if column in BAND_FIELDS else field.default) or element.get(column) is not None:
                element[column] = value
    for owner in (document, *(element for name in TABLE_NAMES for element in document.get(name) or ())):
        if owner.get("meta"):
            owner["meta"] = _writable(owner["meta"])
    return document


def with_options(tables: SnapshotTables, taps: str) -> dict[str, Any]:
    """`to_document`, with the options' band and `taps` typed in, so that they outlast the request."""
    document, table = to_document(tables), tables.transformers
    for row in np.flatnonzero(to_optimise(table, taps) != table.flag("tap_controllable")).tolist():
        document["transformers"][row]["tap_controllable"] = taps == "optimised"
    for field, value, usual in zip(BAND_FIELDS, tables.default_band, USUAL_BAND, strict=True):
        for bus in document["buses"]:
            if bus.get(field) is None and value != usual:
                bus[field] = value
    return document


def _writable(value: Any) -> Any:
    """`meta` is free, so it may hold what a JSON writer refuses: NaN, half a surrogate pair, a huge integer."""
    if isinstance(value, dict):
        return {_writable(key): _writable(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [_writable(inner) for inner in value]
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, int) and not -(2**63) <= value < 2**64:
        return str(value)
    return value
