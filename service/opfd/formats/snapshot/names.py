"""The names of a snapshot's elements, which it keeps as `name` in their `meta`."""

from typing import Any

from opfd.formats.snapshot.columns import SnapshotTables
from opfd.formats.snapshot.export import to_document
from opfd.grid.model import Names


def read_names(tables: SnapshotTables) -> Names:
    """Return the names. The solve never reads `meta`, so a snapshot that may have names is parsed again."""
    if b'"meta"' not in tables.text or b'"name"' not in tables.text:
        return {}
    return {
        table: {str(row["id"]): name for row in rows if isinstance(name := (row.get("meta") or {}).get("name"), str)}
        for table, rows in to_document(tables).items()
        if isinstance(rows, list)
    }


def write_names(names: Names, tables: dict[str, list[dict[str, Any]]]) -> None:
    """Give each element of a snapshot's tables its name, in place."""
    for table, by_id in names.items():
        for row in tables.get(table, ()):
            if row["id"] in by_id:
                row["meta"] = {"name": by_id[row["id"]]}
