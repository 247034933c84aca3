"""The short history of each stored network, which has one row for each of its latest measurement posts."""

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from opfd.schemas.history import HistoryEntry, HistoryQuery
from opfd.store.tables import as_datetime, network_history, networks

_ID = sa.bindparam("network", type_=sa.Text)
_OTHERS = network_history.alias()
_LAST = sa.select(sa.func.coalesce(sa.func.max(_OTHERS.c.number), 0)).where(_OTHERS.c.network_id == _ID)
_APPEND = network_history.insert().values(network_id=_ID, number=_LAST.scalar_subquery() + 1).inline()
_TRIM = network_history.delete().where(
    network_history.c.network_id == _ID, network_history.c.number <= _LAST.scalar_subquery() - sa.bindparam("length")
)

Entry = dict[str, Any]
"""The fields of `schemas.history.HistoryEntry`."""


def append(connection: sa.Connection, entries: Sequence[tuple[str, Entry]], length: int) -> None:
    """Add each entry to its network's history, and keep only the last `length` entries of those networks.

    The transaction must have written the networks' rows, which keeps other writers from taking the same numbers.
    """
    if length:
        connection.execute(_APPEND, [entry | {"network": network_id} for network_id, entry in entries])
    connection.execute(_TRIM, [{"network": network_id, "length": length} for network_id, _ in entries])


def page(connection: sa.Connection, network_id: str, wanted: HistoryQuery) -> dict[str, Any] | None:
    """Return a `HistoryPage`, or None if there is no such network."""
    own = network_history.c
    query = sa.select(own.number, *own[tuple(HistoryEntry.model_fields)]).where(own.network_id == network_id)
    if wanted.cursor:
        query = query.where(own.number < int(wanted.cursor))
    rows = connection.execute(query.order_by(own.number.desc()).limit(wanted.limit + 1)).all()
    if not rows and not connection.scalar(sa.select(networks.c.id).where(networks.c.id == network_id)):
        return None
    entries = [dict(zip(HistoryEntry.model_fields, row[1:], strict=True)) for row in rows[: wanted.limit]]
    return {
        "history": [entry | {"measured_at": as_datetime(entry["measured_at"])} for entry in entries],
        "next_cursor": str(rows[-2].number) if len(rows) > wanted.limit else None,
    }
