"""Routes that return the parts of a job's result."""

import asyncio

import orjson
from fastapi import APIRouter
from pydantic import BaseModel
from starlette.requests import Request
from starlette.responses import Response

from opfd.api import site_controls
from opfd.api.exports import (
    AS_CSV,
    VARIES,
    columns_of,
    csv_file,
    csv_reply,
    field_of,
    fields_of,
    format_of,
    parsed_fields,
    wants_csv,
)
from opfd.api.operations import operation
from opfd.api.problems import RefusalError
from opfd.api.replies import json_reply
from opfd.api.routes.jobs import JobId, find_job
from opfd.api.schedule_tables import schedule_csv
from opfd.api.service import service_of
from opfd.schemas.csip import EnvelopeQuery, SiteControl
from opfd.schemas.jobs import TableQuery
from opfd.schemas.options import VALID_FOR_S
from opfd.schemas.result import (
    DeviceSchedule,
    Envelope,
    Iteration,
    LoadResult,
    Period,
    Residuals,
    Setpoint,
    ShuntResult,
    SiteEnvelope,
    SwitchingResult,
    TapResult,
)
from opfd.store.jobs import Summary

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])

_NEEDS = {"envelopes": "goal=envelopes", "loads": "detail=full, and with goal=state or uncertain loads"}


@router.get("/{job_id}/setpoints", **operation(list[Setpoint], query=TableQuery, refuses=(404, 409), responses=AS_CSV))
async def get_job_setpoints(request: Request, job_id: JobId) -> Response:
    """Return the result's `setpoints`. The answer is 409 unless the job is done."""
    return await _table(request, job_id, "setpoints", Setpoint)


@router.get("/{job_id}/taps", **operation(list[TapResult], query=TableQuery, refuses=(404, 409), responses=AS_CSV))
async def get_job_taps(request: Request, job_id: JobId) -> Response:
    """Return the result's `taps`, which is empty if opfd set no taps. The answer is 409 unless the job is done."""
    return await _table(request, job_id, "taps", TapResult)


@router.get("/{job_id}/shunts", **operation(list[ShuntResult], query=TableQuery, refuses=(404, 409), responses=AS_CSV))
async def get_job_shunts(request: Request, job_id: JobId) -> Response:
    """Return the result's `shunts`, which is empty if opfd set no banks. The answer is 409 unless the job is done."""
    return await _table(request, job_id, "shunts", ShuntResult)


@router.get(
    "/{job_id}/switching", **operation(list[SwitchingResult], query=TableQuery, refuses=(404, 409), responses=AS_CSV)
)
async def get_job_switching(request: Request, job_id: JobId) -> Response:
    """Return the result's `switching`, which may be empty. The answer is 409 unless the job is done."""
    return await _table(request, job_id, "switching", SwitchingResult)


@router.get(
    "/{job_id}/envelopes", **operation(list[Envelope], query=EnvelopeQuery, refuses=(404, 409), responses=AS_CSV)
)
async def get_job_envelopes(request: Request, job_id: JobId) -> Response:
    """Return the result's `envelopes`, or with `format=csip` a `SiteControl` for each site and period.

    The answer is 409 unless the job is done, and 404 unless it had `goal=envelopes`.
    """
    if (wanted := format_of(request, EnvelopeQuery)) == "csip":
        return await get_job_site_envelopes(request, job_id)
    return await _table(request, job_id, "envelopes", Envelope, wanted)


@router.get(
    "/{job_id}/site_envelopes",
    **operation(list[SiteEnvelope] | list[SiteControl], query=EnvelopeQuery, refuses=(404, 409), responses=AS_CSV),
)
async def get_job_site_envelopes(request: Request, job_id: JobId) -> Response:
    """Return the result's `site_envelopes`. As CSV or with `format=csip`, the answer covers every period.

    The answer is 409 unless the job is done, and 404 unless it had `goal=envelopes` and sites.
    """
    wanted, (summary, result) = format_of(request, EnvelopeQuery), await _done(request, job_id)
    document = await asyncio.to_thread(parsed_fields, result, site_controls.FIELDS)
    if "site_envelopes" not in document:
        raise RefusalError(
            404, "The job has no site_envelopes. To get them, submit a grid with sites and goal=envelopes."
        )
    if wanted == "csv":
        return csv_file(f"site_envelopes-{job_id}", await asyncio.to_thread(site_controls.site_envelopes_csv, document))
    if wanted == "json":
        return json_reply(document["site_envelopes"], headers=VARIES)
    valid_for_s = orjson.loads(orjson.dumps(summary["options"])).get("valid_for_s") or VALID_FOR_S
    controls = await asyncio.to_thread(site_controls.site_controls, document, summary["submitted_at"], valid_for_s)
    return json_reply(controls, headers=VARIES)


@router.get("/{job_id}/loads", **operation(list[LoadResult], query=TableQuery, refuses=(404, 409), responses=AS_CSV))
async def get_job_loads(request: Request, job_id: JobId) -> Response:
    """Return the result's `loads`.

    The answer is 409 unless the job is done, and 404 unless its result has an estimate of the loads.
    """
    return await _table(request, job_id, "loads", LoadResult)


@router.get(
    "/{job_id}/schedule", **operation(list[DeviceSchedule], query=TableQuery, refuses=(404, 409), responses=AS_CSV)
)
async def get_job_schedule(request: Request, job_id: JobId) -> Response:
    """Return the result's `schedule`. As CSV, it has one row per device and period.

    The answer is 409 unless the job is done, and 404 unless it had a horizon.
    """
    return await _over_the_horizon(request, job_id, "schedule")


@router.get("/{job_id}/periods", **operation(list[Period], query=TableQuery, refuses=(404, 409), responses=AS_CSV))
async def get_job_periods(request: Request, job_id: JobId) -> Response:
    """Return the result's `periods`. The answer is 409 unless the job is done, and 404 unless it had a horizon."""
    return await _over_the_horizon(request, job_id, "periods")


@router.get("/{job_id}/history", **operation(list[Iteration], query=TableQuery, refuses=(404, 409), responses=AS_CSV))
async def get_job_history(request: Request, job_id: JobId) -> Response:
    """Return the result's `history`. The answer is 409 unless the job is done."""
    return await _table(request, job_id, "history", Iteration)


@router.get("/{job_id}/residuals", **operation(Residuals, refuses=(404, 409)))
async def get_job_residuals(request: Request, job_id: JobId) -> Response:
    """Return the result's `residuals`. The answer is 409 unless the job is done."""
    return json_reply(field_of(await _result(request, job_id), "residuals"))


async def _result(request: Request, job_id: str) -> bytes:
    return (await _done(request, job_id))[1]


async def _done(request: Request, job_id: str) -> tuple[Summary, bytes]:
    """Return a job's summary and its result. Raises a 409 error if it has none."""
    summary, result = await find_job(service_of(request), job_id, "result")
    if not result:
        raise RefusalError(409, f"The job has no result: its state is {summary['state']}.")
    return summary, result


async def _table(request: Request, job_id: str, name: str, row: type[BaseModel], wanted: str | None = None) -> Response:
    """Return one table of a job's result as JSON or CSV."""
    is_csv, table = (wanted or format_of(request)) == "csv", field_of(await _result(request, job_id), name)
    if not table and name in _NEEDS:
        raise RefusalError(404, f"The job has no {name}. To get them, submit it with {_NEEDS[name]}.")
    table = table or b"[]"
    if is_csv:
        rows = orjson.loads(table)
        return await csv_reply(f"{name}-{job_id}", rows, columns_of(rows, row))
    return json_reply(table, headers=VARIES)


async def _over_the_horizon(request: Request, job_id: str, name: str) -> Response:
    """Return a job's `schedule` or `periods` as JSON or CSV."""
    is_csv, fields = wants_csv(request), fields_of(await _result(request, job_id))
    if name not in fields:
        raise RefusalError(404, "The job was solved for one instant. For a schedule, give its snapshot a horizon.")
    if not is_csv:
        return json_reply(bytes(fields[name]), headers=VARIES)
    document = {field: orjson.loads(bytes(fields[field])) for field in ("timestamp", "periods", name)}
    return csv_file(f"{name}-{job_id}", await asyncio.to_thread(schedule_csv, document, name))
