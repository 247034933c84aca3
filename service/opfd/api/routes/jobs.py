"""Routes for jobs, and for the records of synchronous solves."""

import asyncio
import contextlib
import hashlib
import re
import time
from typing import Annotated, Literal

import orjson
from fastapi import APIRouter, Header, Path
from starlette.requests import Request
from starlette.responses import Response

from opfd.api.operations import GRID, operation
from opfd.api.problems import RefusalError, overloaded
from opfd.api.query import options_as_json, query_of
from opfd.api.replies import BINARY, json_reply, page_reply
from opfd.api.service import Service, service_of
from opfd.schemas.jobs import EXAMPLE_ID, JOB_ID, Job, JobPage, JobQuery, JobSummary
from opfd.schemas.options import Options
from opfd.settings import MIB
from opfd.store import jobs
from opfd.store.database import StoreUnavailableError
from opfd.store.recorder import WRITE_EVERY_S
from opfd.store.tables import made_at, new_id
from opfd.workers.frames import Message

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])

JobId = Annotated[str, Path(description="The `id` of a job or of any result.", examples=[EXAMPLE_ID])]
_KEY = Header(description="Repeating this request with the same key returns the first job and creates no new one.")

_GZIP = b"\x1f\x8b"
_RECENT_S = 60


@router.post("", status_code=202, **operation(JobSummary, query=Options, body=GRID, refuses=(409,)))
async def submit_job(request: Request, idempotency_key: Annotated[str, _KEY] = "") -> Response:
    """Check the input and queue it as a job. Poll the URL in the `Location` header for the result."""
    service, options = service_of(request), query_of(request, Options)
    async with service.solves.admit(request) as body:
        once = await asyncio.to_thread(_idempotency, idempotency_key, options, body) if idempotency_key else None
        earlier = await service.database.read(jobs.find_by_key, once.key) if once else None
        job = earlier or await _submit(service, service.settled(options), body, once)
    if once and job.fingerprint != once.fingerprint:
        detail = f"This Idempotency-Key was used for job {job.summary['id']}, with another input or other options."
        raise RefusalError(409, f"{detail} Use a new key for a new job.")
    request.scope["job_id"] = job.summary["id"]
    return json_reply(job.summary, 202, {"location": f"{router.prefix}/{job.summary['id']}"})


async def _submit(service: Service, options: str, body: bytes, once: jobs.Idempotency | None) -> jobs.Submitted:
    """Validate the input, write the job to the database and announce it. Raises a 503 error if the queue is full."""
    settings, backlog = service.settings, await service.database.read(jobs.backlog)
    if backlog.queued < settings.job_queue_size and backlog.size < settings.job_retention_mb * MIB:
        checked = await service.pool.run(Message("validate", {"options": options}, [body]))
        entry = jobs.Entry(new_id(), "job", checked.fields["network_id"], options, body)
        if job := await service.database.write(jobs.submit, entry, once, settings.job_queue_size):
            service.job_queue.announce(backlog.queued + 1)
            return job
    raise overloaded("The queue of jobs is full.", 5)


def _idempotency(key: str, options: Options, body: bytes) -> jobs.Idempotency:
    """Hash the key and the request. The service's defaults are left out, so they cannot change the fingerprint."""
    fingerprint = hashlib.sha256(options_as_json(options).encode())
    fingerprint.update(memoryview(body)[10 if body.startswith(_GZIP) else 0 :])  # skip gzip's header with its timestamp
    return jobs.Idempotency(hashlib.sha256(key.encode()).hexdigest(), fingerprint.hexdigest())


@router.get("", **operation(JobPage, query=JobQuery))
async def list_jobs(request: Request) -> Response:
    """List jobs and synchronous solves, newest first and without their results."""
    service, wanted = service_of(request), query_of(request, JobQuery)
    if wanted.kind != "job" and service.database.available:
        with contextlib.suppress(StoreUnavailableError):  # jobs can still be listed when the disk is full
            await service.recorder.flush()
    return page_reply("jobs", await service.database.read(jobs.page, wanted), wanted.limit)


@router.get("/{job_id}", **operation(Job, refuses=(404,)))
async def get_job(request: Request, job_id: JobId) -> Response:
    """Return the job's state, and its result once it is done."""
    summary, result = await find_job(service_of(request), job_id, "result")
    return json_reply(summary | {"result": result and orjson.Fragment(result)})


@router.delete("/{job_id}", **operation(JobSummary, refuses=(404, 409)))
async def cancel_job(request: Request, job_id: JobId) -> Response:
    """Cancel a job that is queued or running. A job that is done or has failed stays so, and the answer is 409."""
    service = service_of(request)
    summary, _ = await find_job(service, job_id, "result")
    if summary["state"] in jobs.OPEN_STATES:
        after = await service.database.write(jobs.cancel, job_id)
        summary = after or summary
    if summary["state"] != "cancelled":
        raise RefusalError(409, f"The job's state is {summary['state']}, so it cannot be cancelled.")
    return json_reply(summary)


@router.get(
    "/{job_id}/input",
    response_class=Response,
    **operation(None, refuses=(404,), responses={200: {"content": {BINARY: {}}}}),
)
async def get_job_input(request: Request, job_id: JobId) -> Response:
    """Return the bytes that were posted. A gzipped input is returned gzipped."""
    _, body = await find_job(service_of(request), job_id, "input")
    return Response(body, media_type=BINARY)


async def find_job(
    service: Service, job_id: str, blob: Literal["input", "result"]
) -> tuple[jobs.Summary, bytes | None]:
    """Return a job's summary with its input or its result. Raises a 404 error if there is no such job."""
    if entry := service.recorder.unwritten(job_id):
        return entry.summary(), getattr(entry, blob)
    if re.fullmatch(JOB_ID, job_id):
        query = jobs.get_with_input if blob == "input" else jobs.get_with_result
        # The record of a solve that another replica has just answered may still be on its way to the database.
        looks = 4 if abs(time.time() - made_at(job_id)) < _RECENT_S else 1
        for look in range(looks):
            await asyncio.sleep(WRITE_EVERY_S if look else 0)
            if found := await service.database.read(query, job_id):
                return found
    detail = f"There is no job {job_id[:64]!r}. Finished jobs are kept for a limited time."
    if service.settings.post_records != "all":
        detail += " This service keeps the record of a measurement post only if it had trouble (OPFD_POST_RECORDS)."
    raise RefusalError(404, detail)
