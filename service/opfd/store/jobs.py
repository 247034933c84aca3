"""Submitting, reading and cancelling jobs."""

import json
import re
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import orjson
import sqlalchemy as sa

from opfd.schemas.jobs import JobKind, JobQuery, JobSummary
from opfd.store.engines import storable, upsert
from opfd.store.tables import as_datetime, job_inputs, job_results, jobs, made_at

OPEN_STATES = ("queued", "running")
ROW_BYTES = 1024  # the size that retention assumes for a job's row and index entries

_SUMMARY = [jobs.c[name] for name in JobSummary.model_fields]
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f]")

Summary = dict[str, Any]
"""A job's summary with the fields of `schemas.jobs.JobSummary`, ready for orjson."""


class Entry(NamedTuple):
    """A new row for the jobs table: a job to be run or, if it has a result, the record of a synchronous solve."""

    id: str
    kind: JobKind
    network_id: str | None
    options: str
    input: bytes
    result: bytes = b""
    status: str | None = None
    finished_at: float | None = None

    @property
    def size(self) -> int:
        return ROW_BYTES + len(self.input) + len(self.result)

    def row(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "kind": self.kind,
            "state": "done" if self.result else "queued",
            "status": self.status,
            "network_id": self.network_id and _CONTROL_CHARACTERS.sub("\ufffd", self.network_id[:256]),
            "options": self.options,
            "submitted_at": made_at(self.id),
            "finished_at": self.finished_at,
            "attempts": 1 if self.result else 0,
            "size": self.size,
        }

    def summary(self) -> Summary:
        return _summary(self.row())


class Idempotency(NamedTuple):
    """The SHA-256 digests of an Idempotency-Key and of the request that came with it."""

    key: str
    fingerprint: str


class Submitted(NamedTuple):
    summary: Summary
    fingerprint: str | None


class Backlog(NamedTuple):
    """The numbers of queued and running jobs, and their total size in bytes."""

    queued: int
    running: int
    size: int


def _summary(row: Any) -> Summary:
    summary = {name: row.get(name) for name in JobSummary.model_fields}
    for name in ("submitted_at", "started_at", "finished_at"):
        summary[name] = as_datetime(summary[name])
    for name in ("options", "error"):
        summary[name] = summary[name] and orjson.Fragment(summary[name])
    return summary


def _row(connection: sa.Connection, entry: Entry) -> dict[str, Any]:
    """Return the entry's row in characters that the database can hold, so that no name can make a batch fail."""
    row = entry.row()
    options = entry.options if entry.options.isascii() else json.dumps(json.loads(entry.options))
    return row | {"options": options, "network_id": row["network_id"] and storable(connection, row["network_id"])}


def backlog(connection: sa.Connection) -> Backlog:
    counts = [sa.func.count().filter(jobs.c.state == state) for state in OPEN_STATES]
    query = sa.select(*counts, sa.func.coalesce(sa.func.sum(jobs.c.size), 0)).where(jobs.c.state.in_(OPEN_STATES))
    return Backlog(*map(int, connection.execute(query).one()))


def outcomes(connection: sa.Connection, since: float) -> dict[str, int]:
    """Count the jobs that have ended since a time, by their result's status or as `failed` or `cancelled`."""
    outcome = sa.func.coalesce(jobs.c.status, jobs.c.state)
    query = sa.select(outcome, sa.func.count()).where(jobs.c.kind == "job", jobs.c.finished_at >= since)
    return {row[0]: row[1] for row in connection.execute(query.group_by(outcome))}


def find_by_key(connection: sa.Connection, key: str) -> Submitted | None:
    query = sa.select(*_SUMMARY, jobs.c.fingerprint).where(jobs.c.idempotency_key == key)
    row = connection.execute(query).mappings().first()
    return Submitted(_summary(row), row["fingerprint"]) if row else None


def submit(connection: sa.Connection, entry: Entry, once: Idempotency | None, most_queued: int) -> Submitted | None:
    """Queue a job and return it, or return the job that already has its idempotency key.

    Returns None if the queue is full.
    """
    if backlog(connection).queued < most_queued:
        row = _row(connection, entry) | ({"idempotency_key": once.key, "fingerprint": once.fingerprint} if once else {})
        if connection.scalar(upsert(connection, jobs).on_conflict_do_nothing().returning(jobs.c.id), row):
            connection.execute(job_inputs.insert(), {"job_id": entry.id, "data": entry.input})
            return Submitted(entry.summary(), row.get("fingerprint"))
    return find_by_key(connection, once.key) if once else None


def record(connection: sa.Connection, entries: Sequence[Entry]) -> None:
    """Insert the records of synchronous solves. Existing records are skipped, so this is safe to repeat."""
    for table, rows in (
        (jobs, [_row(connection, entry) for entry in entries]),
        (job_inputs, [{"job_id": entry.id, "data": entry.input} for entry in entries]),
        (job_results, [{"job_id": entry.id, "data": entry.result} for entry in entries]),
    ):
        connection.execute(upsert(connection, table).on_conflict_do_nothing(), rows)


def get_with_result(connection: sa.Connection, job_id: str) -> tuple[Summary, bytes | None] | None:
    return _get_with(connection, job_id, job_results)


def get_with_input(connection: sa.Connection, job_id: str) -> tuple[Summary, bytes | None] | None:
    return _get_with(connection, job_id, job_inputs)


def _get_with(connection: sa.Connection, job_id: str, blobs: sa.Table) -> tuple[Summary, bytes | None] | None:
    query = sa.select(*_SUMMARY, blobs.c.data).select_from(jobs.outerjoin(blobs)).where(jobs.c.id == job_id)
    row = connection.execute(query).mappings().first()
    return (_summary(row), row["data"]) if row else None


def page(connection: sa.Connection, wanted: JobQuery) -> list[Summary]:
    """Return a page of jobs, newest first, with one more than `wanted.limit` if another page follows."""
    query = sa.select(*_SUMMARY).order_by(jobs.c.id.desc()).limit(wanted.limit + 1)
    if wanted.cursor:
        query = query.where(jobs.c.id < wanted.cursor)
    filters = wanted.model_dump(exclude={"limit", "cursor"}, exclude_none=True)
    return [_summary(row) for row in connection.execute(query.filter_by(**filters)).mappings()]


def cancel(connection: sa.Connection, job_id: str) -> Summary | None:
    """Cancel a job if it is unfinished, and return its summary. Its runner notices when it next renews the lease."""
    still_open = jobs.update().where(jobs.c.id == job_id, jobs.c.state.in_(OPEN_STATES))
    connection.execute(still_open.values(state="cancelled", claim=None, lease_until=None, finished_at=time.time()))
    row = connection.execute(sa.select(*_SUMMARY).where(jobs.c.id == job_id)).mappings().first()
    return _summary(row) if row else None
