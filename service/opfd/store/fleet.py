"""Queries on all stored networks together: the list of networks, and the overview for the metrics."""

import re
import time
from typing import Any, NamedTuple

import sqlalchemy as sa

from opfd.schemas.networks import NetworkQuery
from opfd.store.networks import Outcome
from opfd.store.tables import as_datetime, network_outcomes, network_states, networks

_IS_LATEST = (network_states.c.network_id == networks.c.id) & (network_states.c.revision == networks.c.revision)
_WITH_OUTCOMES = networks.outerjoin(network_outcomes).outerjoin(network_states, _IS_LATEST)
_NO_RESULT = 3  # a rank of `_urgency`
_TIMES = ("stored_at", "updated_at", "valid_until")
_STORED = networks.c["id", "buses", "devices", "timestamp", "stored_at", "updated_at"]
_FOUND = *network_outcomes.c[Outcome._fields], *network_states.c["state_within_limits", "state_unserved_kw"]
_SUMMARY = sa.select(*_STORED, networks.c.revision.label("result_id"), *_FOUND)


class Watched(NamedTuple):
    """A network that has time series of its own in the metrics."""

    id: str
    updated_at: float
    outcome: Outcome | None  # None until the first measurements


class Overview(NamedTuple):
    watched: list[Watched]
    by_status: dict[str | None, int]  # of all networks
    expired: int


def overview(connection: sa.Connection, most_watched: int) -> Overview:
    """Count all networks, and list up to `most_watched` of them, those that most need attention first."""
    own, is_expired = network_outcomes.c, _is_expired()
    query = sa.select(*networks.c["id", "updated_at"], *own[Outcome._fields]).select_from(_WITH_OUTCOMES)
    # A network without a result has nothing to raise an alarm with, so here it comes last.
    rows = connection.execute(query.order_by(own.status.is_(None), *_by_trouble(is_expired)).limit(most_watched))
    watched = [Watched(row.id, row.updated_at, Outcome(*row[2:]) if row.status else None) for row in rows]
    return Overview(watched, *_count(connection, is_expired))


def page(connection: sa.Connection, wanted: NetworkQuery) -> dict[str, Any]:
    """Return a `NetworkPage`."""
    is_expired = _is_expired()
    matching = sa.select(networks.c.id).select_from(_WITH_OUTCOMES).where(*_filters(wanted, is_expired))
    if wanted.order == "trouble":
        order, skipped = _by_trouble(is_expired), int(wanted.cursor or 0)
        ids = matching.offset(skipped)
    else:
        order, skipped = [networks.c.id], None
        ids = matching.where(networks.c.id > wanted.cursor) if wanted.cursor else matching
    # Only the ids are sorted, since the other columns of `networks` share their pages with the blobs.
    chosen = networks.c.id.in_(ids.order_by(*order).limit(wanted.limit + 1).correlate(None))
    rows = connection.execute(_SUMMARY.select_from(_WITH_OUTCOMES).where(chosen).order_by(*order)).mappings().all()
    found: dict[str, Any] = {"networks": [_summary(row) for row in rows[: wanted.limit]], "next_cursor": None}
    if len(rows) > wanted.limit:
        found["next_cursor"] = rows[-2]["id"] if skipped is None else str(skipped + wanted.limit)
    if wanted.counts:
        by_status, expired = _count(connection, is_expired)
        counting = sa.select(sa.func.count()).select_from(_WITH_OUTCOMES)
        found["counts"] = {
            "total": sum(by_status.values()),
            "matching": connection.scalar(matching.with_only_columns(sa.func.count())),
            "in_trouble": connection.scalar(counting.where(_urgency(is_expired) < _NO_RESULT)),
            "without_result": by_status.pop(None, 0),
            "by_status": by_status,
            "expired": expired,
        }
    return found


def _summary(row: sa.RowMapping) -> dict[str, Any]:
    return {str(name): as_datetime(value) if name in _TIMES else value for name, value in row.items()}


def _filters(wanted: NetworkQuery, is_expired: sa.ColumnElement[bool]) -> list[sa.ColumnElement[bool]]:
    """Return the conditions that the query sets."""
    filters = []
    if wanted.status:
        filters.append(network_outcomes.c.status == wanted.status)
    if wanted.expired is not None:
        filters.append(is_expired if wanted.expired else ~is_expired)
    if wanted.name:
        # SQLite knows the letter case of ASCII only, and PostgreSQL that of its locale, so the pattern has both cases.
        spellings = (sorted({letter, letter.lower(), letter.upper()}) for letter in wanted.name)
        filters.append(networks.c.id.regexp_match("".join(f"(?:{'|'.join(map(re.escape, one))})" for one in spellings)))
    return filters


def _by_trouble(is_expired: sa.ColumnElement[bool]) -> list[sa.ColumnElement[Any]]:
    """Return the keys that sort the networks that most need attention to the front."""
    # Among networks with expired setpoints, one whose posts have just stopped matters more than one abandoned long ago.
    return [_urgency(is_expired), sa.case((is_expired, -network_outcomes.c.valid_until), else_=0), networks.c.id]


def _urgency(is_expired: sa.ColumnElement[bool]) -> sa.ColumnElement[int]:
    """Return a network's rank, which is 0 for the most urgent, and below `_NO_RESULT` for any that is in trouble."""
    own, state = network_outcomes.c, network_states.c
    return sa.case(
        (state.state_unserved_kw > 0, 0),
        (~state.state_within_limits, 1),
        (own.status.is_(None), _NO_RESULT),
        (is_expired, 2),
        (own.unserved_kw > 0, 0),
        ((own.status != "optimal") | ~own.within_limits, 1),
        (own.warnings > 0, 4),
        else_=5,
    )


def _count(connection: sa.Connection, is_expired: sa.ColumnElement[bool]) -> tuple[dict[str | None, int], int]:
    """Return the number of networks with each status, and the number whose setpoints have expired."""
    status = network_outcomes.c.status
    counting = sa.select(status, sa.func.count(), sa.func.count().filter(is_expired)).select_from(_WITH_OUTCOMES)
    counts = connection.execute(counting.group_by(status)).all()
    return {status: count for status, count, _ in counts}, sum(row[2] for row in counts)


def _is_expired() -> sa.ColumnElement[bool]:
    """Return the condition that a network's setpoints have expired. Without setpoints, it is neither true nor false."""
    return network_outcomes.c.valid_until < time.time()
