"""Who runs which job.

A runner claims a job for a lease and keeps renewing it. Only the claim that the row still names can finish the job,
so a job may be solved twice but gets one result.
"""

import json
import time
from typing import Any, NamedTuple

import sqlalchemy as sa

from opfd.schemas.problem import InputError
from opfd.store.engines import database_time
from opfd.store.tables import job_inputs, job_results, jobs, new_id


class Claim(NamedTuple):
    job_id: str
    token: str
    attempt: int
    options: str
    input: bytes


def claim_oldest(connection: sa.Connection, lease_s: float) -> Claim | None:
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
    """False once the job is cancelled or given to another runner."""
    return _change(connection, claim.job_id, claim.token, lease_until=database_time(connection) + lease_s)


def finish(connection: sa.Connection, claim: Claim, status: str, result: bytes) -> None:
    done = {"state": "done", "status": status, "finished_at": time.time(), "size": jobs.c.size + len(result)}
    if _release(connection, claim.job_id, claim.token, **done):
        connection.execute(job_results.insert(), {"job_id": claim.job_id, "data": result})


def fail(connection: sa.Connection, claim: Claim, error: InputError) -> None:
    _release(connection, claim.job_id, claim.token, **_failure(error))


def hand_back(connection: sa.Connection, claim: Claim) -> None:
    """For a runner that is shutting down: the attempt does not count."""
    _release(connection, claim.job_id, claim.token, state="queued", attempts=jobs.c.attempts - 1)


def retry(connection: sa.Connection, claim: Claim, reason: str, most_attempts: int) -> None:
    _release(connection, claim.job_id, claim.token, **_after_loss(claim.attempt, reason, most_attempts))


def recover_expired(connection: sa.Connection, most_attempts: int) -> list[str]:
    """Takes jobs back from runners that have gone silent, and says which."""
    expired = (jobs.c.state == "running") & (jobs.c.lease_until < database_time(connection))
    query = sa.select(jobs.c.id, jobs.c.claim, jobs.c.attempts).where(expired).with_for_update(skip_locked=True)
    lost = connection.execute(query).all()
    for job_id, token, attempt in lost:
        reason = "The process that ran it stopped answering."
        _release(connection, job_id, token, **_after_loss(attempt, reason, most_attempts))
    return [job.id for job in lost]


def _after_loss(attempt: int, reason: str, most_attempts: int) -> dict[str, Any]:
    if attempt < most_attempts:
        return {"state": "queued"}
    return _failure(InputError(503, f"The job lost its worker in each of {attempt} attempts. The last: {reason}"))


def _failure(error: InputError) -> dict[str, Any]:
    in_ascii = json.dumps(error.problem(), separators=(",", ":"))  # which a database of any encoding holds
    return {"state": "failed", "error": in_ascii, "finished_at": time.time()}


def _release(connection: sa.Connection, job_id: str, token: str, **values: Any) -> bool:
    return _change(connection, job_id, token, claim=None, lease_until=None, **values)


def _change(connection: sa.Connection, job_id: str, token: str, **values: Any) -> bool:
    return (
        connection.execute(jobs.update().where(jobs.c.id == job_id, jobs.c.claim == token).values(values)).rowcount > 0
    )
