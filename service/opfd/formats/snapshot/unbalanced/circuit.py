"""Decides whether a snapshot is unbalanced, and if so builds and checks its wiring."""

from functools import partial

import numpy as np

from opfd.formats.snapshot.columns import BALANCED, TABLE_NAMES, SnapshotTables
from opfd.formats.snapshot.unbalanced.conductors import Conductors
from opfd.formats.snapshot.unbalanced.customers import place_of, terms_of
from opfd.formats.snapshot.unbalanced.elements import NEUTRAL, Elements
from opfd.formats.snapshot.unbalanced.lines import bring_line, bring_switch, wire_line, wire_switch
from opfd.formats.snapshot.unbalanced.sources import bring_source, wire_source
from opfd.formats.snapshot.unbalanced.transformers import bring_transformer, wire_transformer
from opfd.formats.snapshot.unbalanced.wiring import LoadTerms, Wiring
from opfd.formats.text.faults import Faults
from opfd.grid.unbalanced.feeder import EARTH

_IDLE_IF_BALANCED = {
    *("r0_ohm", "x0_ohm", "b0_us", "vector_group", "connection"),
    *("unbalance_max_percent", "earthing_ohm", "earthing_ppm", "z0_percent"),
}
"""The per-conductor fields that have no effect in a balanced grid. A balanced solve would lose any other."""


def wire(tables: SnapshotTables, faults: Faults) -> Wiring | None:
    """Return the wiring of an unbalanced grid, or None for a balanced one. It is valid only if `faults` is empty."""
    if not (why := _why_unbalanced(tables)):
        return None
    buses, sources, lines, transformers, switches, shunts, loads, devices = (
        Elements(tables[name], faults) for name in TABLE_NAMES
    )
    ids, conductors = tables.buses.ids, Conductors(buses.rows)
    for bus in buses.rows:
        bus["vn_kv"] = bus["vn_kv"] or 1.0  # a placeholder for a value that could not be read
    sources.each(partial(bring_source, conductors, ids))
    lines.each(partial(bring_line, conductors))
    transformers.each(partial(bring_transformer, conductors, ids, why))
    switches.each(partial(bring_switch, conductors))
    conductors.is_known = all(table.is_whole for table in (buses, sources, lines, transformers, switches))
    conductors.spread()
    place = partial(place_of, conductors)
    wired = lines.each(partial(wire_line, conductors, why))
    return Wiring(
        bus_phases=np.array([[node in conductors.nodes[row] for node in (1, 2, 3)] for row in range(len(ids.names))]),
        lines=wired,
        line_phases=np.array([len(set(line.ends[0].nodes) - {EARTH, NEUTRAL}) or 1 for line in wired], np.float64),
        sources=sources.each(partial(wire_source, conductors, ids)),
        transformers=transformers.each(partial(wire_transformer, conductors, ids, {})),
        switches=switches.each(partial(wire_switch, conductors)),
        earthing=conductors.earthing(),
        shunts=shunts.each(place),
        loads=loads.each(place),
        load_terms=LoadTerms.of(loads.each(terms_of)),
        devices=devices.each(place),
    )


def _why_unbalanced(tables: SnapshotTables) -> str | None:
    """Return a sentence that names a field that makes the grid unbalanced, or None if the grid is balanced."""
    for name in reversed(TABLE_NAMES):
        table, balanced = tables[name], BALANCED.fields[name].inner.fields
        for field in table.layout.fields.values():
            if field.name in balanced or field.name in _IDLE_IF_BALANCED:
                continue
            if field.name in table.layout.columns:
                cells = table[field.name]
                rows = np.flatnonzero(np.isfinite(cells) & (cells != field.to_cell(field.default))).tolist()
            else:
                rows = [row for row, value in enumerate(table.extras.get(field.name, ())) if value is not None]
            if rows:
                return f"The grid is unbalanced, because /{name}/{rows[0]} has {field.name}."
    return None
