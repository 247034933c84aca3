"""Leases, which decide which runner has which job.

A runner claims a job for a limited time and keeps renewing that lease. Only the claim that the job's row still names
can finish the job, so a job may be solved twice but gets only one result.
"""

import json
import time
from typing import Any, NamedTuple

import sqlalchemy as sa

from opfd.schemas.problem import InputError
from opfd.store.engines import database_time
from opfd.store.tables import job_inputs, job_results, jobs, new_id


class Claim(NamedTuple):
    """One attempt at a job. `token` identifies the attempt in the job's row."""

    job_id: str
    token: str
    attempt: int
    options: str
    input: bytes


def claim_oldest(connection: sa.Connection, lease_s: float) -> Claim | None:
    """Claim the oldest queued job for `lease_s` seconds, or return None if there is none to claim."""
    queued = jobs.c.state == "queued"
    oldest = sa.select(jobs.c.id).where(queued).order_by(jobs.c.id).limit(1).with_for_update(skip_locked=True)
    if not (job_id := connection.scalar(oldest)):
        return None
    token, lease_until = new_id(), database_time(connection) + lease_s
    take = jobs.update().where(jobs.c.id == job_id).returning(jobs.c.attempts, jobs.c.options)
    attempt, options = connection.execute(
        take.values(
            state="running", claim=token, lease_until=lease_until, attempts=jobs.c.attempts + 1, started_at=time.time()
        )
    ).one()
    body = connection.execute(sa.select(job_inputs.c.data).where(job_inputs.c.job_id == job_id)).scalar_one()
    return Claim(job_id, token, attempt, options, body)


def renew(connection: sa.Connection, claim: Claim, lease_s: float) -> bool:
    """Extend the lease. Returns False if the job has been cancelled or given to another runner."""
    return _change(connection, claim.job_id, claim.token, lease_until=database_time(connection) + lease_s)


def finish(connection: sa.Connection, claim: Claim, status: str, result: bytes) -> None:
    """Mark the job as done and save its result, unless the claim has been lost."""
    done = {"state": "done", "status": status, "finished_at": time.time(), "size": jobs.c.size + len(result)}
    if _release(connection, claim.job_id, claim.token, **done):
        connection.execute(job_results.insert(), {"job_id": claim.job_id, "data": result})


def fail(connection: sa.Connection, claim: Claim, error: InputError) -> None:
    _release(connection, claim.job_id, claim.token, **_failure(error))


def hand_back(connection: sa.Connection, claim: Claim) -> None:
    """Put the job back in the queue without counting the attempt. A runner does this when it shuts down."""
    _release(connection, claim.job_id, claim.token, state="queued", attempts=jobs.c.attempts - 1)


def retry(connection: sa.Connection, claim: Claim, reason: str, most_attempts: int) -> None:
    """Queue a job again after its worker was lost, or fail it if it has used all its attempts."""
    _release(connection, claim.job_id, claim.token, **_after_loss(claim.attempt, reason, most_attempts))


def recover_expired(connection: sa.Connection, most_attempts: int) -> list[str]:
    """Requeue or fail the jobs whose leases have expired, and return their ids."""
    expired = (jobs.c.state == "running") & (jobs.c.lease_until < database_time(connection))
    query = sa.select(jobs.c.id, jobs.c.claim, jobs.c.attempts).where(expired).with_for_update(skip_locked=True)
    lost = connection.execute(query).all()
    for job_id, token, attempt in lost:
        reason = "The process that ran it stopped answering."
        _release(connection, job_id, token, **_after_loss(attempt, reason, most_attempts))
    return [job.id for job in lost]


def _after_loss(attempt: int, reason: str, most_attempts: int) -> dict[str, Any]:
    """Return the column values for a job that has lost its worker: queued again, or failed after the last attempt."""
    if attempt < most_attempts:
        return {"state": "queued"}
    return _failure(InputError(503, f"The job lost its worker in each of {attempt} attempts. The last cause: {reason}"))


def _failure(error: InputError) -> dict[str, Any]:
    in_ascii = json.dumps(error.problem(), separators=(",", ":"))  # ASCII fits a database of any encoding
    return {"state": "failed", "error": in_ascii, "finished_at": time.time()}


def _release(connection: sa.Connection, job_id: str, token: str, **values: Any) -> bool:
    """End the claim and set `values`. Returns False if the claim had already been lost."""
    return _change(connection, job_id, token, claim=None, lease_until=None, **values)


def _change(connection: sa.Connection, job_id: str, token: str, **values: Any) -> bool:
    """Update the job's row if the claim still holds, and tell whether it did."""
    return (
        connection.execute(jobs.update().where(jobs.c.id == job_id, jobs.c.claim == token).values(values)).rowcount > 0
    )
