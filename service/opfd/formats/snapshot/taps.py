"""Selects the taps of a snapshot that the solver optimises, and models their transformers at each position."""

from collections.abc import Iterator

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.formats.controls import check_position_count
from opfd.formats.snapshot.checks import rules_of_tap_ranges, whole_range
from opfd.formats.snapshot.columns import SnapshotTables, Table
from opfd.formats.text.faults import Faults
from opfd.grid.balanced.kernels.sections import Lines, Transformers, pi_sections
from opfd.grid.taps import Sections, TapChanger

_NO_LINES = Lines(np.zeros(0, np.int64), np.zeros(0, np.int64), *(np.zeros(0) for _ in Lines._fields[2:]))


def to_optimise(table: Table, taps: str) -> Flags:
    """Return which taps are to be optimised under the option `taps`, whether they are in service or not."""
    has_range = (table["tap_min"] < table["tap_max"]) & (table["tap_step_percent"] != 0) & ~table.flag("tap_manual")
    chosen: Flags = (table.flag("tap_controllable") & (taps != "held")) | (has_range & (taps not in ("file", "held")))
    return chosen


def tap_changers(tables: SnapshotTables, taps: str) -> list[TapChanger]:
    """Return the tap changers in service that are to be optimised under the option `taps`. Raises InputError."""
    table = tables.transformers
    if taps == "held" or (taps == "file" and not np.count_nonzero(table["tap_controllable"])):
        return []
    chosen = to_optimise(table, taps) & table.flag("in_service")
    if taps != "file":
        _check(table, chosen, taps)
    return list(_changers(tables, np.flatnonzero(chosen)))


def _check(table: Table, chosen: Flags, taps: str) -> None:
    faults = Faults(f"The snapshot, with taps={taps},")
    for rule in rules_of_tap_ranges(table, chosen):
        for row in np.flatnonzero(rule.broken).tolist():
            faults.add((table.name, row, rule.fields[0]), table.ids.names[row], rule.message(row))
    faults.raise_any()


def _changers(tables: SnapshotTables, rows: Indices) -> Iterator[TapChanger]:
    table = tables.transformers
    (lowest, highest), groups = whole_range(table), table.values("tap_group")
    check_position_count(int((highest - lowest + 1)[rows].sum()))
    for row in rows.tolist():
        positions = np.arange(lowest[row], highest[row] + 1)
        ratios = 1 + positions * table["tap_step_percent"][row] / 100
        posted, cost = float(table["tap_pos"][row]), float(table["tap_cost"][row])
        changer = TapChanger(table.ids.names[row], row, posted, int(lowest[row]), ratios, cost, group=groups[row])
        if tables.wiring:
            winding = int(table.has("tap_side", "lv")[row])
            yield changer._replace(
                ratios=ratios * tables.wiring.transformers[row].windings[winding].tap, winding=winding
            )
        else:
            yield changer._replace(row=len(tables.lines) + row, sections=_sections(tables, row, positions))


def _sections(tables: SnapshotTables, row: int, positions: Floats) -> Sections:
    """Return the π section of one transformer at each of the tap positions."""
    copies = Transformers(*(column[row].repeat(len(positions)) for column in nameplates(tables.transformers)))
    each = pi_sections(_NO_LINES, copies._replace(tap_pos=positions), tables.buses["vn_kv"])
    return Sections(each.ratio, each.impedance, each.shunt, each.rating)


def nameplates(table: Table) -> Transformers:
    """Return the transformers' nameplate columns in the form that `pi_sections` takes."""
    buses = table.bus_rows["hv_bus"], table.bus_rows["lv_bus"]
    return Transformers(*buses, table.has("tap_side", "lv"), *map(table.__getitem__, Transformers._fields[3:]))
