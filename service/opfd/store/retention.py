"""Deletes finished jobs by age and total size.

Jobs and the records of synchronous solves have separate size budgets, so that a busy measurement loop cannot push out a
job's result that nobody has fetched yet.
"""

import time

import sqlalchemy as sa

from opfd.schemas.jobs import JobKind
from opfd.settings import MIB, Settings
from opfd.store.database import Database
from opfd.store.tables import jobs

# One transaction deletes this much at most, because the commits of measurement posts have to wait for it.
_BATCH_ROWS = 200
_BATCH_BYTES = 8 * MIB


async def prune(database: Database, settings: Settings) -> None:
    """Delete the finished jobs and records that are too old, and the oldest of those that exceed their budget."""
    expired_before = time.time() - settings.retention_days * 86_400
    budgets: dict[tuple[JobKind, ...], float] = {
        ("job",): settings.job_retention_mb,
        ("solve", "measurements"): settings.solve_retention_mb,
    }
    for kinds, budget_mb in budgets.items():
        excess = await database.read(_size, kinds) - int(budget_mb * MIB)
        while surplus := await database.read(_surplus, kinds, excess, expired_before):
            await database.jot(_delete, list(surplus))
            excess -= sum(surplus.values())


def _finished(kinds: tuple[JobKind, ...]) -> sa.ColumnElement[bool]:
    return jobs.c.kind.in_(kinds) & jobs.c.finished_at.is_not(None)


def _size(connection: sa.Connection, kinds: tuple[JobKind, ...]) -> int:
    return int(connection.scalar(sa.select(sa.func.sum(jobs.c.size)).where(_finished(kinds))) or 0)


def _surplus(connection: sa.Connection, kinds: tuple[JobKind, ...], excess: int, before: float) -> dict[str, int]:
    """Return the next batch of jobs to delete, with their sizes. The newest job is deleted only for its age."""
    columns = sa.select(jobs.c.finished_at, jobs.c.id, jobs.c.size).order_by(jobs.c.finished_at).limit(_BATCH_ROWS)
    oldest = sorted(tuple(row) for kind in kinds for row in connection.execute(columns.where(_finished((kind,)))))
    surplus, freed = {}, 0
    for finished_at, job_id, size in oldest[:_BATCH_ROWS]:
        too_much = freed < excess and job_id != oldest[-1][1]
        if freed >= _BATCH_BYTES or not (too_much or finished_at < before):
            break
        surplus[job_id] = size
        freed += size
    return surplus


def _delete(connection: sa.Connection, job_ids: list[str]) -> None:
    connection.execute(jobs.delete().where(jobs.c.id.in_(job_ids)))
