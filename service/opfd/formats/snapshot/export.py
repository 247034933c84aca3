"""Converts a checked snapshot back to JSON data."""

import math
from typing import Any

import numpy as np

from opfd.formats.snapshot.any_spelling import tidy
from opfd.formats.snapshot.columns import BAND_FIELDS, SNAPSHOT, USUAL_BAND, SnapshotTables
from opfd.formats.snapshot.horizon.forecast import Forecast
from opfd.formats.snapshot.switching import to_switch
from opfd.formats.snapshot.taps import to_optimise
from opfd.formats.snapshot.values import read_timestamp
from opfd.formats.text.faults import Faults
from opfd.formats.text.json.parse import parse_keeping_faults
from opfd.grid.readings import METER_FIELDS
from opfd.schemas.options import ReadOptions
from opfd.wording import written

_OF_ONE_TIME = {"timestamp", *(field.name for field in METER_FIELDS)}  # the fields of an element that are not kept


def to_document(tables: SnapshotTables) -> dict[str, Any]:
    """Return the snapshot as posted, in the schema's own spelling, with the latest measurements and horizon.

    A post makes the snapshot's own measured values out of date, so they are then left out with their timestamps.
    """
    document = tidy(parse_keeping_faults(tables.text), SNAPSHOT, Faults("The snapshot"))
    if tables.timestamp is not None:
        document["timestamp"] = tables.timestamp
    for name, column in sorted(tables.measured):
        field = tables[name].layout.columns[column]
        for element, cell in zip(document[name], tables[name][column].tolist(), strict=True):
            value = field.from_cell(cell)
            if value != (None if column in BAND_FIELDS else field.default) or element.get(column) is not None:
                element[column] = value
    elements = [element for table in SNAPSHOT.of_kind("table") for element in document.get(table.name) or ()]
    for element in elements if tables.is_updated else ():
        for name in _OF_ONE_TIME.intersection(element):
            del element[name]
    document.pop("horizon", None)
    if tables.forecast and tables.forecast.unspent:
        document["horizon"] = _horizon(tables, tables.forecast)
    for owner in (document, *elements):
        if owner.get("meta"):
            owner["meta"] = _writable(owner["meta"])
    return document


def _horizon(tables: SnapshotTables, forecast: Forecast) -> dict[str, Any]:
    """Return the horizon as JSON data, without the periods that have passed and on the clock of the `timestamp`."""
    horizon: dict[str, Any] = {"step_s": forecast.step_s}
    first = forecast.unspent.start
    if math.isfinite(start := forecast.start + first * forecast.step_s) and start != forecast.now:
        shift = read_timestamp(tables.timestamp).timestamp() - forecast.now if tables.timestamp else 0.0
        horizon["start"] = written(start + shift)
    elements: dict[tuple[str, int], dict[str, Any]] = {}
    for (name, field), series in forecast.series.items():
        from_cell = tables[name].layout.columns[field].from_cell
        for row, cells in zip(series.rows.tolist(), series.values[first:].T.tolist(), strict=True):
            elements.setdefault((name, row), {"id": tables[name].ids.names[row]})[field] = list(map(from_cell, cells))
    for (name, _), element in elements.items():
        horizon.setdefault(name, []).append(element)
    return horizon


def with_options(tables: SnapshotTables, options: ReadOptions) -> dict[str, Any]:
    """Return `to_document` with the options' band, `taps` and `switches` written in, to outlast the request."""
    document, table = to_document(tables), tables.transformers
    for row in np.flatnonzero(to_optimise(table, options.taps) != table.flag("tap_controllable")).tolist():
        document["transformers"][row]["tap_controllable"] = options.optimises_taps
    for name, chosen in to_switch(tables, options.switches).items():
        for row in np.flatnonzero(chosen != tables[name].flag("switchable")).tolist():
            document[name][row]["switchable"] = bool(chosen[row])
    for field, value, usual in zip(BAND_FIELDS, tables.default_band, USUAL_BAND, strict=True):
        for bus in document["buses"]:
            if bus.get(field) is None and value != usual:
                bus[field] = value
    _write_replaced_band(document, tables)
    return document


def _write_replaced_band(document: dict[str, Any], tables: SnapshotTables) -> None:
    """Write the limits of `band=replaced` over those of the buses, the loads, the devices and the horizon."""
    for side, (field, limit) in enumerate(zip(BAND_FIELDS, tables.band_replacement, strict=True)):
        if limit is None:
            continue
        for name in ("buses", "loads", "devices") if tables.wiring else ("buses",):
            band = tables.band if name == "buses" else tables.band_across(tables[name])
            for element, value in zip(document.get(name) or (), band[side].tolist(), strict=True):
                if element.get(field) is not None or name == "buses":
                    element[field] = value
        for bus in document.get("horizon", {}).get("buses", ()):
            if field in bus:
                own = document["buses"][tables.buses.ids.row_of[bus["id"]]]
                low, high = (np.array(bus.get(name, own.get(name)), float) for name in BAND_FIELDS)
                bus[field] = np.where(low == high, bus[field], limit).tolist()


def _writable(value: Any) -> Any:
    """Return a `meta` value without what a JSON writer refuses: NaN, half a surrogate pair, or a huge integer."""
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
