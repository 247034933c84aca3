"""Selects the lines and switches of a snapshot that the solve may operate."""

import numpy as np

from opfd.arrays import Flags
from opfd.formats.snapshot.columns import SnapshotTables, Table
from opfd.formats.text.faults import Faults
from opfd.grid.switching import Switchable
from opfd.wording import quoted

STATE_FIELDS = {"lines": "open_end", "switches": "closed"}


def to_switch(tables: SnapshotTables, switches: str) -> dict[str, Flags]:
    """Mark the rows of each table that are switchable under the option `switches`, whether in service or not.

    `optimised` takes every switch unless some are marked, since the others may be disconnectors. If nothing at all is
    marked, the snapshot does not say where its switchgear is, and every line is taken too.
    """
    marked = {name: tables[name].flag("switchable") & (switches != "held") for name in STATE_FIELDS}
    if switches != "optimised":
        return marked
    lines, switches_marked = marked["lines"], marked["switches"].any()
    return {"lines": lines | ~(lines.any() | switches_marked), "switches": marked["switches"] | ~switches_marked}


def are_closed(table: Table) -> Flags:
    """Mark the closed rows of the lines or of the switches."""
    return table.has("open_end", "none") if table.name == "lines" else table.flag("closed")


def switchables_of(tables: SnapshotTables, switches: str) -> list[Switchable]:
    """Return the switchable elements, without the lines that are out of service or have single conductors open."""
    chosen, wiring, found = to_switch(tables, switches), tables.wiring, []
    for name, rows in chosen.items():
        if not np.count_nonzero(rows):
            continue
        table, first = tables[name], len(wiring.lines) if wiring and name == "switches" else 0
        if name == "lines":
            is_whole = [not any(end.open for end in line.ends) for line in wiring.lines] if wiring else True
            rows = rows & table.flag("in_service") & is_whole
        ends = list(zip(table.bus_rows["from_bus"].tolist(), table.bus_rows["to_bus"].tolist(), strict=True))
        closed, costs = are_closed(table).tolist(), table["switch_cost"].tolist()
        found += [
            Switchable(name, table.ids.names[row], first + row, ends[row], closed[row], costs[row])
            for row in np.flatnonzero(rows).tolist()
        ]
    return found


def refuse_switching_series(tables: SnapshotTables, switches: str) -> None:
    """Raise InputError if an element that the solve may operate also has a series of its state."""
    faults, chosen = Faults("The horizon"), to_switch(tables, switches)
    for (name, field), series in tables.forecast.series.items() if tables.forecast else ():
        if name in chosen and field in (STATE_FIELDS[name], "in_service"):
            both = chosen[name][series.rows]
            for row, at in zip(series.rows[both].tolist(), series.posted_at[both].tolist(), strict=True):
                element = tables[name].ids.names[row]
                message = (
                    f"The solve gives {quoted(element)} one state for all periods. Remove its {field} series, leave "
                    "it out of the switchable elements, or use switches=held."
                )
                faults.add(("horizon", name, at, field), element, message)
    faults.raise_any()
