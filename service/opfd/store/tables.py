"""The tables as they are after the newest migration. Times are seconds since 1970; JSON is stored as it is sent."""

import os
import time
from datetime import UTC, datetime

import sqlalchemy as sa

SCHEMA_REVISION = "0006"

metadata = sa.MetaData()

jobs = sa.Table(
    "jobs",
    metadata,
    sa.Column("id", sa.String(32), primary_key=True),
    sa.Column("kind", sa.String(16), nullable=False),
    sa.Column("state", sa.String(16), nullable=False),
    sa.Column("status", sa.String(16)),
    sa.Column("network_id", sa.Text),
    sa.Column("options", sa.Text, nullable=False),
    sa.Column("error", sa.Text),
    sa.Column("submitted_at", sa.Double, nullable=False),
    sa.Column("started_at", sa.Double),
    sa.Column("finished_at", sa.Double),
    sa.Column("attempts", sa.Integer, nullable=False),
    sa.Column("claim", sa.String(32)),  # identifies the only attempt that may finish a running job
    sa.Column("lease_until", sa.Double),  # by the database's clock
    sa.Column("idempotency_key", sa.String(64)),  # the SHA-256 of the key
    sa.Column("fingerprint", sa.String(64)),  # the SHA-256 of the first request that had that key
    sa.Column("size", sa.BigInteger, nullable=False),  # bytes, for retention
    sa.Index("jobs_by_state", "state", "id"),
    sa.Index("jobs_by_age", "kind", "finished_at", "size"),
    sa.Index("jobs_by_key", "idempotency_key", unique=True),
)


def _job_blobs(name: str) -> sa.Table:
    """Define a table with one blob per job. Blobs are kept apart, so that changing a job's state never rewrites one."""
    job_id = sa.Column("job_id", sa.String(32), sa.ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True)
    return sa.Table(name, metadata, job_id, sa.Column("data", sa.LargeBinary, nullable=False))


job_inputs = _job_blobs("job_inputs")
job_results = _job_blobs("job_results")

networks = sa.Table(
    "networks",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("edition", sa.String(32), nullable=False),  # new with each PUT
    sa.Column("revision", sa.String(32)),  # the id of the last measurement post's solve
    sa.Column("timestamp", sa.Text),
    sa.Column("buses", sa.Integer, nullable=False),
    sa.Column("devices", sa.Integer, nullable=False),
    sa.Column("stored_at", sa.Double, nullable=False),
    sa.Column("updated_at", sa.Double, nullable=False),
    sa.Column("setpoints", sa.LargeBinary),
    sa.Column("readings", sa.LargeBinary),  # all that measurements have changed since the PUT
    sa.Column("schedule", sa.LargeBinary),  # kept separate from the setpoints, which are read far more often
)

network_snapshots = sa.Table(
    "network_snapshots",
    metadata,
    sa.Column("network_id", sa.Text, sa.ForeignKey("networks.id", ondelete="CASCADE"), primary_key=True),
    sa.Column("data", sa.LargeBinary, nullable=False),
)

# The summary of each network's last post, for the alarms and the list of networks. It is read for all networks at once,
# so it is kept separate from the blobs.
network_outcomes = sa.Table(
    "network_outcomes",
    metadata,
    sa.Column("network_id", sa.Text, sa.ForeignKey("networks.id", ondelete="CASCADE"), primary_key=True),
    sa.Column("status", sa.String(16), nullable=False),
    sa.Column("violations", sa.Integer, nullable=False),
    sa.Column("warnings", sa.Integer, nullable=False),
    sa.Column("valid_until", sa.Double, nullable=False),
    sa.Column("within_limits", sa.Boolean, nullable=False, server_default=sa.false()),
    sa.Column("unserved_kw", sa.Double),  # null if an earlier release answered the post
)

# What each network's last post with goal=state has found. A row counts only while its `revision` is the network's, so
# that the other posts need not touch this table.
network_states = sa.Table(
    "network_states",
    metadata,
    sa.Column("network_id", sa.Text, sa.ForeignKey("networks.id", ondelete="CASCADE"), primary_key=True),
    sa.Column("revision", sa.String(32), nullable=False),
    sa.Column("state_within_limits", sa.Boolean, nullable=False),
    sa.Column("state_unserved_kw", sa.Double, nullable=False),
)

# The latest posts of each network. `schemas/history.py` describes the columns, whose order here wastes no padding.
network_history = sa.Table(
    "network_history",
    metadata,
    sa.Column("network_id", sa.Text, sa.ForeignKey("networks.id", ondelete="CASCADE"), primary_key=True),
    sa.Column("number", sa.BigInteger, primary_key=True, autoincrement=False),  # counts the network's posts
    sa.Column("measured_at", sa.Double, nullable=False),
    sa.Column("unserved_kw", sa.Double, nullable=False),
    sa.Column("curtailed_kw", sa.Double, nullable=False),
    sa.Column("vm_min_pu", sa.Double),
    sa.Column("vm_max_pu", sa.Double),
    sa.Column("loading_percent", sa.Double),
    sa.Column("violations", sa.Integer, nullable=False),
    sa.Column("warnings", sa.Integer, nullable=False),
    sa.Column("within_limits", sa.Boolean, nullable=False),
    sa.Column("recorded", sa.Boolean, nullable=False),
    sa.Column("id", sa.String(32), nullable=False),
    sa.Column("goal", sa.String(16), nullable=False),
    sa.Column("status", sa.String(16), nullable=False),
)


def new_id() -> str:
    """Return a new id, made of the time in nanoseconds and 64 random bits, so that ids sort by age."""
    return f"{time.time_ns():016x}{os.urandom(8).hex()}"


def made_at(identifier: str) -> float:
    """Return the time at which `new_id` made an id, in seconds since 1970."""
    return int(identifier[:16], 16) / 1e9


def as_datetime(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)
