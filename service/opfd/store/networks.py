"""Queries on stored networks. Each has a snapshot, the readings since then, and its latest setpoints and schedule."""

import time
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import sqlalchemy as sa

from opfd.store import history
from opfd.store.engines import upsert
from opfd.store.tables import network_outcomes, network_snapshots, network_states, networks, new_id

_ID = sa.bindparam("network", type_=sa.Text)
_VERSION = sa.select(networks.c.edition, networks.c.revision, networks.c.timestamp).where(networks.c.id == _ID)
_VERSIONS = sa.select(*networks.c["id", "edition", "revision", "timestamp"]).where(
    networks.c.id.in_(sa.bindparam("networks", expanding=True))
)
# A row that another transaction is changing counts as changed. Waiting for it would hold up the other posts of the same
# commit, and two replicas could wait for each other. SQLite has one writer at a time, and ignores the clause.
_SAME = networks.alias()
_UNLESS_LOCKED = sa.select(_SAME.c.id).where(_SAME.c.id == _ID).with_for_update(key_share=True, skip_locked=True)
_ADVANCE = (
    networks.update()
    .where(
        networks.c.id == _UNLESS_LOCKED.scalar_subquery(),
        networks.c.edition == sa.bindparam("old_edition"),
        networks.c.revision.is_not_distinct_from(sa.bindparam("old_revision")),
    )
    .values(
        setpoints=sa.func.coalesce(sa.bindparam("new_setpoints", type_=sa.LargeBinary), networks.c.setpoints),
        schedule=sa.func.coalesce(sa.bindparam("new_schedule", type_=sa.LargeBinary), networks.c.schedule),
    )
)
_SET = {table: table.update().where(table.c.network_id == _ID) for table in (network_outcomes, network_states)}


class Version(NamedTuple):
    """Identifies one state of a network.

    Each PUT makes a new `edition`, and each measurement post a new `revision`. Both are random, so no other state has
    the same pair, whether or not that state was ever committed.
    """

    edition: str
    revision: str | None  # None until the first measurements
    timestamp: str | None


class State(NamedTuple):
    version: Version
    readings: bytes  # empty until the first measurements
    snapshot: bytes  # empty unless asked for


class Update(NamedTuple):
    """What a measurement post writes to its network's row."""

    revision: str
    timestamp: str
    readings: bytes
    setpoints: bytes | None = None  # None leaves the stored setpoints and schedule as they are
    schedule: bytes = b""  # empty without a horizon


class Outcome(NamedTuple):
    """The summary of a measurement post that the alarms and the list of networks show."""

    status: str
    violations: int
    warnings: int
    valid_until: float
    within_limits: bool
    unserved_kw: float | None  # None if an earlier release answered the post


class Advance(NamedTuple):
    """Everything that one measurement post writes, and the version of its network that it started from."""

    network_id: str
    seen: Version
    update: Update
    outcome: Outcome | None  # None for a post that gives no setpoints, which leaves the stored outcome as it is
    entry: history.Entry


def put(connection: sa.Connection, network_id: str, snapshot: bytes, timestamp: str | None, counts: Any) -> bool:
    """Store a network, replacing everything under its id. Returns True if the id is new."""
    now = time.time()
    row = {"edition": new_id(), "timestamp": timestamp, "stored_at": now, "updated_at": now}
    row |= {table: counts.get(table, 0) for table in ("buses", "devices")}
    row |= dict.fromkeys(("revision", "readings", "setpoints", "schedule"))
    created = version(connection, network_id) is None
    for table, key, values in ((networks, "id", row), (network_snapshots, "network_id", {"data": snapshot})):
        insert = upsert(connection, table).values({key: network_id, **values})
        replace = {name: insert.excluded[name] for name in values}
        connection.execute(insert.on_conflict_do_update(index_elements=[key], set_=replace))
    connection.execute(network_outcomes.delete().where(network_outcomes.c.network_id == network_id))
    return created


def delete(connection: sa.Connection, network_id: str) -> bool:
    return connection.execute(networks.delete().where(networks.c.id == network_id)).rowcount > 0


def version(connection: sa.Connection, network_id: str) -> Version | None:
    row = connection.execute(_VERSION, {"network": network_id}).first()
    return Version(*row) if row else None


def versions(connection: sa.Connection, network_ids: Sequence[str]) -> list[Version | None]:
    """Return the version of each network, or None for an unknown one."""
    found = {row.id: Version(*row[1:]) for row in connection.execute(_VERSIONS, {"networks": network_ids})}
    return [found.get(network_id) for network_id in network_ids]


def state(connection: sa.Connection, network_id: str, with_snapshot: bool = True) -> State | None:
    """Return a network's version, readings and optionally its snapshot, or None if there is no such network."""
    query = _VERSION.add_columns(networks.c.readings)
    if with_snapshot:
        query = query.add_columns(network_snapshots.c.data).join(network_snapshots)
    row = connection.execute(query, {"network": network_id}).first()
    return State(Version(*row[:3]), row.readings or b"", row.data if with_snapshot else b"") if row else None


def advance(connection: sa.Connection, posts: Sequence[Advance], history_length: int) -> list[bool]:
    """Write each post whose network is still at the version that it has seen, and tell for each whether it was.

    This is a compare-and-swap. The posts must be to different networks.
    """
    written = [True] * len(posts)
    if connection.execute(_ADVANCE, [_parameters(post) for post in posts]).rowcount != len(posts):
        now = zip(posts, versions(connection, [post.network_id for post in posts]), strict=True)
        written = [found is not None and found.revision == post.update.revision for post, found in now]
    if posts := list(compress(posts, written)):
        _set(connection, network_outcomes, {post.network_id: post.outcome._asdict() for post in posts if post.outcome})
        _set(connection, network_states, {post.network_id: _state_of(post) for post in posts if not post.outcome})
        history.append(connection, [(post.network_id, post.entry) for post in posts], history_length)
    return written


def _parameters(post: Advance) -> dict[str, Any]:
    revision, timestamp, readings, setpoints, schedule = post.update
    return {
        "network": post.network_id,
        "old_edition": post.seen.edition,
        "old_revision": post.seen.revision,
        "revision": revision,
        "timestamp": timestamp,
        "updated_at": time.time(),
        "readings": readings,
        "new_setpoints": setpoints,
        "new_schedule": None if setpoints is None else schedule,
    }


def _state_of(post: Advance) -> dict[str, Any]:
    found = {f"state_{name}": post.entry[name] for name in ("within_limits", "unserved_kw")}
    return found | {"revision": post.update.revision}


def _set(connection: sa.Connection, table: sa.Table, by_network: dict[str, dict[str, Any]]) -> None:
    """Store a row for each network. An update is tried first, because SQLAlchemy compiles an upsert at every use."""
    rows = [{"network": network_id} | row for network_id, row in by_network.items()]
    if rows and connection.execute(_SET[table], rows).rowcount != len(rows):
        insert = upsert(connection, table).values(network_id=_ID)
        connection.execute(insert.on_conflict_do_nothing(), rows)


def setpoints(connection: sa.Connection, network_id: str) -> bytes | None:
    """Return a network's latest setpoints: empty before its first measurements, and None for an unknown network."""
    row = connection.execute(sa.select(networks.c.setpoints).where(networks.c.id == network_id)).first()
    return (row.setpoints or b"") if row else None


def schedule(connection: sa.Connection, network_id: str) -> bytes | None:
    """Return a network's latest schedule: empty unless its last solve had a horizon, None for an unknown network."""
    row = connection.execute(sa.select(networks.c.schedule).where(networks.c.id == network_id)).first()
    return (row.schedule or b"") if row else None
