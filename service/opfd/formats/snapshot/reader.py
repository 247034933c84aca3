"""Reads posted bytes as a snapshot, and checks it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from functools import cache
from itertools import chain
from typing import Any

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.formats.snapshot.any_spelling import read_thoroughly
from opfd.formats.snapshot.checks import NO_SOURCE, rules_of_bands, rules_of_state, rules_of_wiring
from opfd.formats.snapshot.columns import (
    BALANCED,
    BAND_FIELDS,
    SNAPSHOT,
    UNKNOWN,
    USUAL_BAND,
    Band,
    Devices,
    Ids,
    Rule,
    SnapshotTables,
    Table,
)
from opfd.formats.snapshot.exact_spelling import read_quickly
from opfd.formats.snapshot.horizon.periods import check_periods
from opfd.formats.snapshot.horizon.reader import read_horizon
from opfd.formats.snapshot.inverters import read_settings
from opfd.formats.snapshot.levels import level_warnings
from opfd.formats.snapshot.meters import Entries, own_times, read_meters
from opfd.formats.snapshot.plausibility import without_noise
from opfd.formats.snapshot.profiles import find_groups
from opfd.formats.snapshot.schema_fields import Layout, Posted, Rows
from opfd.formats.snapshot.sites import find_members
from opfd.formats.snapshot.storage import value_by_price
from opfd.formats.snapshot.unbalanced.circuit import wire
from opfd.formats.snapshot.values import UnreadableError, read_timestamp
from opfd.formats.text.encodings import to_utf8
from opfd.formats.text.faults import Faults, Path, did_you_mean
from opfd.formats.text.json.outline import check_size, count_buses_ahead
from opfd.formats.text.json.parse import parse_keeping_faults
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_BUSES
from opfd.schemas.snapshot import UTILITY_PARAMETERS
from opfd.wording import quoted

__all__ = ["SnapshotTables", "checked_instant", "read_snapshot", "with_band"]

_NO_SERIES = (
    'The horizon has no series, and so no length. Give one, such as "sources": [{"id": …, "price": [0.1, 0.3]}].'
)

_NO_ROWS = np.zeros(0, np.int64)
_DEVICE = BALANCED.fields["devices"].inner
_UTILITY_KINDS = _DEVICE.columns["utility/kind"].choices
_PARAMETERS = [field.name for field in _DEVICE.fields["utility"].inner.of_kind("number")]
_PARAMETER_COLUMNS = {
    layout: np.array([layout.position[f"utility/{name}"] for name in _PARAMETERS])
    for layout in (_DEVICE, SNAPSHOT.fields["devices"].inner)
}
_PARAMETER_DEFAULTS = _DEVICE.defaults[_PARAMETER_COLUMNS[_DEVICE]]
_IS_FOREIGN = np.array([[name not in UTILITY_PARAMETERS[kind] for kind in _UTILITY_KINDS] for name in _PARAMETERS])


def read_snapshot(body: bytes, options: ReadOptions | None = None, *, stored: bool = False) -> SnapshotTables:
    """Read a snapshot in any packing, encoding and accepted spelling. Raises InputError, which lists every error.

    The timestamp of a `stored` snapshot is not checked, because an earlier release may have accepted other forms.
    """
    text = to_utf8(body)
    _limit_buses(count_buses_ahead(text))
    check_size(text)
    faults = Faults("The snapshot")
    layout, posted = BALANCED, read_quickly(text, BALANCED)
    if posted is None:
        layout, posted = SNAPSHOT, read_quickly(text, SNAPSHOT) or _read_thoroughly(text, faults)
    _limit_buses(len(posted.tables["buses"].texts["id"]))
    tables, warnings = without_noise(_tables(posted, layout, text, _default_band(options), faults))
    if options and options.band == "replaced":
        tables = replace(tables, band_replacement=options.band_replacement)
    instant = checked_instant(tables.timestamp, Faults("") if stored else faults)
    _check_whole(tables, faults)
    _report(rules_of_wiring(tables), faults)
    if layout is SNAPSHOT and len(tables.buses):
        tables = replace(tables, wiring=wire(tables, faults))
    _report(chain(_utility_parameters(tables.devices), rules_of_state(tables)), faults)
    time = instant.timestamp() if instant else math.nan
    tables = _with_meters(tables, posted, time, faults)
    if posted.horizon is not None:
        tables = replace(tables, forecast=read_horizon(posted.horizon, tables, time, faults))
    faults.raise_any()
    if tables.forecast:
        if not tables.forecast.series:
            faults.add(("horizon",), None, _NO_SERIES)
        warnings += check_periods(tables, faults)
        faults.raise_any()
    warnings += level_warnings(tables)
    return replace(tables, warnings=tuple(warnings)) if warnings else tables


def with_band(tables: SnapshotTables, options: ReadOptions) -> SnapshotTables:
    """Return the tables with the options' voltage band. Raises InputError."""
    band, replacement = _default_band(options), options.band_replacement
    if (band, replacement) != (tables.default_band, tables.band_replacement):
        tables = replace(tables, default_band=band, band_replacement=replacement)
        faults = Faults("The network, with the options' band,")
        _report(rules_of_bands(tables), faults)
        faults.raise_any()
    return tables


def _default_band(options: ReadOptions | None) -> Band:
    if options is None:
        return USUAL_BAND
    low, high = options.v_min_pu, options.v_max_pu
    return USUAL_BAND[0] if low is None else low, USUAL_BAND[1] if high is None else high


def checked_instant(timestamp: str | None, faults: Faults) -> datetime | None:
    """Return the timestamp as a time in UTC. Returns None if it is absent, or if it is wrong, which is reported."""
    try:
        return None if timestamp is None else read_timestamp(timestamp)
    except UnreadableError as error:
        faults.add(("timestamp",), None, str(error))
        return None


def _limit_buses(count: int) -> None:
    if count > MAX_BUSES:
        raise InputError(413, f"The snapshot has more than {MAX_BUSES:,} buses. Split the grid at its sources.")


def _read_thoroughly(text: bytes, faults: Faults) -> Posted:
    data = parse_keeping_faults(text)
    for key, value in data.items() if isinstance(data, dict) else ():
        if isinstance(value, list) and key.strip().lower() == "buses":
            _limit_buses(len(value))
    return read_thoroughly(data, SNAPSHOT, faults)


def _tables(posted: Posted, whole: Layout, text: bytes, band: Band, faults: Faults) -> SnapshotTables:
    """Build the tables from the posted columns: fill in the defaults, look up the buses, and report repeated ids."""
    buses = Ids(posted.tables["buses"].texts["id"])
    tables: dict[str, Any] = {}
    for name, rows in posted.tables.items():
        layout = whole.fields[name].inner
        ids = buses if name == "buses" else Ids(rows.texts["id"])
        if len(buses.row_of if name == "buses" else set(ids.names)) < len(ids.names):
            _report_repeated_ids(name, ids.names, faults)
        bus_rows = {field: _find_buses(name, field, rows, buses, faults) for field in rows.texts if field != "id"}
        cells = np.where(np.isfinite(rows.cells), rows.cells, _defaults(layout)) if ids.names else rows.cells
        extras = rows.extras and {field: own for field, own in rows.extras.items() if field != "timestamp"}
        tables[name] = (Devices if name == "devices" else Table)(name, layout, ids, bus_rows, cells, extras)
    if tables["devices"].has_energy:
        value_by_price(tables["devices"], posted.tables["devices"].cells)
    tables["devices"].settings = read_settings(tables["devices"], faults)
    tables["load_group"] = find_groups(tables["loads"], tables["load_groups"], faults)
    tables["members"] = find_members(tables["sites"], tables["loads"], tables["devices"], faults)
    return SnapshotTables(posted.texts["network_id"], posted.texts["timestamp"], text=text, default_band=band, **tables)


def _with_meters(tables: SnapshotTables, posted: Posted, time: float, faults: Faults) -> SnapshotTables:
    """Return the tables with the measured values that the snapshot has, and report the errors in those."""
    is_wired, given = not (tables.wiring and faults.count), []
    for name, rows in posted.tables.items():
        if rows.meters or "timestamp" in rows.extras:
            every = np.ones(len(tables[name]), np.bool_)
            given.append(Entries(name, rows, every.nonzero()[0], every, False, own_times(name, rows, every, faults)))
    if not given or not is_wired:
        return tables
    readings = read_meters(tables, given, time, faults)
    return replace(tables, readings=readings) if len(readings.value) else tables


@cache
def _defaults(layout: Layout) -> Floats:
    """Return the default of each column. That of the voltage band is NaN, because it depends on the options."""
    return np.where([[column in BAND_FIELDS] for column in layout.columns], np.nan, layout.defaults)


def _report_repeated_ids(table: str, ids: list[str], faults: Faults) -> None:
    first: dict[str, int] = {}
    for row, name in enumerate(ids):
        if name and first.setdefault(name, row) != row:
            message = f"The id {quoted(name)} is already used by /{table}/{first[name]}. Give each element its own id."
            faults.add((table, row, "id"), name, message)


def _find_buses(table: str, field: str, rows: Rows, buses: Ids, faults: Faults) -> Indices:
    """Return the row of the bus that `field` names in each element, and report the buses that do not exist."""
    if not (names := rows.texts[field]):
        return _NO_ROWS
    if not faults.unread and (found := buses.known_rows(names)) is not None:
        return found
    found = buses.rows(names)
    if faults.unread:
        found[[not name for name in names]] = UNKNOWN
    if buses.names and np.count_nonzero(found == UNKNOWN):
        for row in np.flatnonzero(found == UNKNOWN).tolist():
            if names[row]:
                advice = did_you_mean(names[row], buses.row_of) or " Add it to buses, or correct the name."
                message = f"There is no bus {quoted(names[row])}.{advice}"
                faults.add((table, row, field), rows.texts["id"][row] or None, message)
    return found


def _check_whole(tables: SnapshotTables, faults: Faults) -> None:
    """Report a grid that has no buses, or no source in service."""
    if not len(tables.buses) and not faults.is_unread(("buses",)):
        faults.add(("buses",), None, "buses is empty. A grid needs at least one bus.")
    if not np.count_nonzero(tables.sources["in_service"]) and not faults.is_unread(("sources",)):
        faults.add(("sources",), None, NO_SOURCE)


def _utility_parameters(devices: Table) -> Iterator[Rule]:
    """Yield the rules that a utility has the parameters of its own kind, and no others.

    A parameter of another kind would be ignored, which the sender cannot have meant. It is accepted at its default
    value, because generated clients write the defaults out.
    """
    kind = devices["utility/kind"].astype(np.int64)
    values = devices.cells.take(_PARAMETER_COLUMNS[devices.layout], axis=0)
    foreign = np.isfinite(values) & (values != _PARAMETER_DEFAULTS) & _IS_FOREIGN.take(kind, axis=1)

    def rule(name: str, broken: Any) -> Rule:
        def message(row: int) -> str:
            own = _UTILITY_KINDS[kind[row]]
            taken = ", ".join(UTILITY_PARAMETERS[own])
            return f"A utility of kind {own} has no {name}; it takes {taken}. Remove it, or change the kind."

        return Rule(devices, broken, (f"utility/{name}", "utility/kind"), message)

    if np.count_nonzero(foreign):
        yield from map(rule, _PARAMETERS, foreign)
    yield Rule(
        devices,
        devices.has("utility/kind", "alpha_fair") & np.isnan(devices["utility/alpha"]),
        ("utility/alpha",),
        lambda _: (
            "An alpha_fair utility needs alpha: 0 maximises the total energy, 1 is the log utility, and a large value "
            "approaches max-min fairness."
        ),
    )


def _report(rules: Iterable[Rule], faults: Faults) -> None:
    """Add an error for each row that breaks a rule, unless it follows from a value that could not be read."""
    for rule in rules:
        for row in np.flatnonzero(rule.broken).tolist() if np.count_nonzero(rule.broken) else ():
            paths: list[Path] = [(rule.table.name, row, *field.split("/")) for field in rule.fields]
            if not any(map(faults.is_unread, paths)):
                faults.add(paths[0], rule.table.ids.names[row] or None, rule.message(row))
