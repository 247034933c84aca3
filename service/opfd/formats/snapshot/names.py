"""The names of a snapshot's elements, which it keeps as `name` in their `meta`."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from opfd.formats.snapshot.columns import SnapshotTables
from opfd.formats.snapshot.export import to_document
from opfd.grid.model import Names


class SnapshotNames(Names):
    """The names by table and id. They are read at their first use, because that takes longer than a whole solve."""

    def __init__(self, tables: SnapshotTables) -> None:
        self._tables = tables

    @cached_property
    def _by_table(self) -> Names:
        if b'"meta"' not in self._tables.text or b'"name"' not in self._tables.text:
            return {}
        return {
            table: {
                str(row["id"]): name for row in rows if isinstance(name := (row.get("meta") or {}).get("name"), str)
            }
            for table, rows in to_document(self._tables).items()
            if isinstance(rows, list)
        }

    def __getitem__(self, table: str) -> dict[str, str]:
        return self._by_table[table]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_table)

    def __len__(self) -> int:
        return len(self._by_table)


def write_names(names: Names, tables: dict[str, list[dict[str, Any]]]) -> None:
    """Give each element of a snapshot's tables its name, in place."""
    for table, by_id in names.items():
        for row in tables.get(table, ()):
            if row["id"] in by_id:
                row["meta"] = {"name": by_id[row["id"]]}
