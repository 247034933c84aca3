"""Checks the measured values of a snapshot or a post, and gathers them into one table of `Readings`."""

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.formats.snapshot.columns import SnapshotTables
from opfd.formats.snapshot.schema_fields import Rows
from opfd.formats.snapshot.values import UnreadableError, read_timestamp
from opfd.formats.text.faults import Faults
from opfd.grid.quantities import BUSES, DEVICES, LINES, LOADS, SITES, SOURCES, TABLES, TRANSFORMERS
from opfd.grid.readings import CURRENT_A, METER_FIELDS, WHOLE, MeterField, Readings
from opfd.wording import quoted

_FIELDS_OF = {
    name: [(number, field) for number, field in enumerate(METER_FIELDS) if field.table == table]
    for table, name in enumerate(TABLES)
}
_OWNERS = {
    BUSES: "This bus",
    LINES: "This end of the line",
    TRANSFORMERS: "This side of the transformer",
    SOURCES: "This source",
    LOADS: "This load",
    DEVICES: "This device",
    SITES: "This site",
}
_NO_READINGS = Readings.none()


class Entries(NamedTuple):
    """The entries of one table of a snapshot or post, matched to the snapshot's elements."""

    name: str
    posted: Rows
    rows: Indices  # in the snapshot's table; a post may have several entries for one element
    good: Flags  # whether the entry is to be used
    repeats: bool  # whether any element has several good entries
    times: Floats | None  # each entry's own timestamp in seconds since 1970, or NaN; None if no entry has one


class _Values(NamedTuple):
    """The values that the good entries give for one field."""

    entry: Indices
    phase: Indices | int
    value: Floats
    std_factor: Floats | float = 1.0  # converts the meter's standard deviation to that of the value


def own_times(table: str, posted: Rows, good: Flags, faults: Faults) -> Floats | None:
    """Return `Entries.times`, and report the good entries whose timestamp cannot be read."""
    if (texts := posted.extras.get("timestamp")) is None:
        return None
    seconds, errors = {None: math.nan}, dict[str, str]()
    for text in set(texts) - {None}:
        try:
            seconds[text] = read_timestamp(text).timestamp()
        except UnreadableError as error:
            seconds[text], errors[text] = math.nan, str(error)
    for at in good.nonzero()[0].tolist() if errors else ():
        if texts[at] in errors:
            faults.add((table, at, "timestamp"), posted.texts["id"][at] or None, errors[texts[at]])
    return np.fromiter(map(seconds.__getitem__, texts), np.float64, len(texts))


def read_meters(tables: SnapshotTables, given: Iterable[Entries], time: float, faults: Faults) -> Readings:
    """Return the measured values of the good entries, with the standard deviations that `tables` has for them.

    Their ages count from `time`, or from the newest of them if that is NaN. They are valid only if `faults` is empty.
    """
    blocks = []
    for entries in given:
        found = [
            (number, field, _values(entries, field, tables, faults))
            for number, field in _FIELDS_OF.get(entries.name, ())
            if field.name in entries.posted.meters
        ]
        if entries.repeats or (entries.name == "buses" and len(found) > 1):
            _report_repeats(entries, [(field, values) for _, field, values in found], faults)
        blocks += [_block(tables, entries, number, values) for number, _, values in found]
    if not blocks:
        return _NO_READINGS
    columns = np.concatenate(blocks, axis=1)
    value, std, times = columns[3:]
    latest = np.fmax.reduce(times, initial=-np.inf) if math.isnan(time) else time
    field, row, phase = columns[:3].astype(np.int64)
    return Readings(field, row, phase, value, std, np.fmax(latest - times, 0.0))


def _block(tables: SnapshotTables, entries: Entries, number: int, values: _Values) -> Floats:
    """Return one field's values as the columns of `Readings`, with their times in place of their ages."""
    field, rows, block = METER_FIELDS[number], entries.rows[values.entry], np.empty((6, len(values.entry)))
    block[0], block[1], block[2] = number, rows, values.phase
    block[3] = abs(values.value) if field.measures == CURRENT_A else values.value
    block[4] = tables[entries.name][field.std_name][rows] * values.std_factor
    block[5] = np.nan if entries.times is None else entries.times[values.entry]
    return block


def _values(entries: Entries, field: MeterField, tables: SnapshotTables, faults: Faults) -> _Values:
    """Return the values of one field, and report those whose form does not fit the grid."""
    (numbers, lists), wiring = entries.posted.meters[field.name], tables.wiring
    lists = lists and {at: one for at, one in lists.items() if entries.good[at]}
    single = (np.isfinite(numbers) & entries.good).nonzero()[0]
    if wiring is None:
        for at in lists:
            advice = "Give one number, or make the grid unbalanced by giving its loads their phases."
            _report(entries, at, field, f"{field.name} is a list by phase, but the grid is balanced. {advice}", faults)
    elif field.table == BUSES:
        for at in single.tolist():
            advice = "Give a list for the phases a, b and c, with null where there is no meter."
            _report(entries, at, field, f"{field.name} is one number, but the grid is unbalanced. {advice}", faults)
        single = single[:0]
    if wiring is None or not lists:
        return _Values(single, WHOLE, numbers[single])
    listed = _by_phase(entries, field, lists, tables, faults)
    whole = _Values(single, np.full(len(single), WHOLE), numbers[single], np.ones(len(single)))
    return _Values._make(map(np.concatenate, zip(whole, listed, strict=True)))


def _by_phase(
    entries: Entries, field: MeterField, lists: dict[int, list[Any]], tables: SnapshotTables, faults: Faults
) -> _Values:
    """Return the values that are given as lists, by entry. That of a load, device or site becomes a total."""
    entry = np.fromiter(lists, np.int64, len(lists))
    has = _phases(tables, field, entries.rows[entry].tolist())
    padded = list(map(_padded, lists.values(), has.tolist()))
    values = np.array([one or [None] * 3 for one in padded], np.float64)
    given = ~np.isnan(values)
    misfits = np.array([one is None for one in padded]) | (given & ~has).any(axis=1)
    for at in np.flatnonzero(misfits).tolist():
        lacking = " and ".join(compress("abc", given[at] & ~has[at]))
        found = f"a value for phase {lacking}" if lacking else f"a length of {len(lists[entry.item(at)])}"
        there = "".join(compress("abc", has[at])) or "none of them"
        advice = f"Give it for a, b and c, with null where there is no meter. {_OWNERS[field.table]} has {there}."
        _report(entries, entry.item(at), field, f"{field.name} has {found}. {advice}", faults)
    given &= has
    if field.table not in (LOADS, DEVICES, SITES):
        which, phase = given.nonzero()
        return _Values(entry[which], phase, values[given], np.ones(len(which)))
    which = np.flatnonzero(given.any(axis=1))
    metered, phases = given[which].sum(axis=1), has[which].sum(axis=1)
    total = values[which].sum(axis=1, where=given[which]) * (phases / metered)
    return _Values(entry[which], np.full(len(which), WHOLE), total, phases / np.sqrt(metered))


def _padded(values: list[Any], has: list[bool]) -> list[Any] | None:
    """Return a list with a place for each of a, b and c, or None if its length fits neither form."""
    if len(values) == 3:
        return values
    if len(values) != sum(has):
        return [None] * 3 if values.count(None) == len(values) else None
    remaining = iter(values)
    return [next(remaining) if is_there else None for is_there in has]


def _phases(tables: SnapshotTables, field: MeterField, rows: list[int]) -> Flags:
    """Return whether each of these elements has the phases a, b and c at the place of the field's meter."""
    nodes: list[Any]
    wiring = tables.wiring
    assert wiring is not None
    if field.table == BUSES:
        return wiring.bus_phases[rows]
    if field.table == LINES:
        nodes = [wiring.lines[row].ends[field.end].nodes for row in rows]
    elif field.table == TRANSFORMERS:
        side = slice(1, None) if field.end else slice(1)
        windings = (wiring.transformers[row].windings[side] for row in rows)
        nodes = [{node for one in own for coil in one.coils for node in coil} for own in windings]
    elif field.table == SOURCES:
        nodes = [wiring.sources[row].nodes for row in rows]
    elif tables.members and field.table == SITES:
        of_sites = defaultdict[int, set[int]](set)
        for site, place in zip(np.concatenate(tables.members).tolist(), wiring.loads + wiring.devices, strict=True):
            of_sites[site].update(*place.ports)
        nodes = [of_sites[row] for row in rows]
    else:
        places = wiring.loads if field.table == LOADS else wiring.devices
        nodes = [sum(places[row].ports, ()) for row in rows]
    return np.array([(1 in own, 2 in own, 3 in own) for own in nodes])


def _report_repeats(entries: Entries, found: list[tuple[MeterField, _Values]], faults: Faults) -> None:
    """Report each value that is given twice. A bus's two fields count as one, because both give its voltage."""
    first: dict[tuple[str, int, int], tuple[int, str]] = {}
    for field, values in found:
        quantity, messages = "" if field.table == BUSES else field.name, dict[int, str]()
        rows, phases = entries.rows[values.entry], np.broadcast_to(values.phase, len(values.entry))
        for at, row, phase in zip(values.entry.tolist(), rows.tolist(), phases.tolist(), strict=True):
            other, other_name = first.setdefault((quantity, row, phase), (at, field.name))
            if (other, other_name) != (at, field.name):
                what = f"{field.name} of {quoted(entries.posted.texts['id'][at])}"
                what += "" if phase == WHOLE else f" for phase {'abc'[phase]}"
                form = "" if other_name == field.name else f", as {other_name}"
                messages.setdefault(at, f"{what} is also given in /{entries.name}/{other}{form}. Keep one.")
        for at, message in messages.items():
            _report(entries, at, field, message, faults)


def _report(entries: Entries, at: int, field: MeterField, message: str, faults: Faults) -> None:
    faults.add((entries.name, at, field.name), entries.posted.texts["id"][at] or None, message)
