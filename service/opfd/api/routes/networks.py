"""Routes for stored networks and the measurement loop."""

import asyncio
import random
import re
from typing import Annotated, Any
from urllib.parse import quote, unquote_to_bytes

import orjson
from fastapi import APIRouter, Depends, Path
from pydantic import BaseModel
from starlette.requests import Request
from starlette.responses import Response

from opfd.api.exports import AS_CSV, VARIES, columns_of, csv_file, csv_reply, fields_of, wants_csv
from opfd.api.operations import GRID, MEASUREMENTS, SNAPSHOT, operation
from opfd.api.problems import RefusalError, try_later
from opfd.api.query import query_of
from opfd.api.replies import json_reply, page_reply
from opfd.api.schedule_tables import schedule_csv
from opfd.api.service import Service, service_of
from opfd.formats.text.encodings import decode
from opfd.schemas.jobs import TableQuery
from opfd.schemas.networks import (
    NETWORK_ID,
    LatestEnvelopes,
    LatestPeriods,
    LatestSchedule,
    LatestSetpoints,
    LatestShunts,
    LatestTaps,
    MeasurementOptions,
    MeasurementResult,
    NetworkPage,
    NetworkQuery,
    StoredNetwork,
)
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import InputError
from opfd.schemas.result import Envelope, Setpoint, ShuntResult, TapResult
from opfd.store import networks
from opfd.store.tables import new_id
from opfd.workers.frames import Message
from opfd.workers.pool import Lane

router = APIRouter(prefix="/v1/networks", tags=["networks"])

POST_PATH = router.prefix + "/{network_id}/measurements"
_ID_RULE = "1 to 128 characters, without a slash or a control character"
_ID = Path(description=f"A name of your choice: {_ID_RULE}.", examples=["village"])

_ROUNDS = 20  # most attempts at one post while other replicas keep changing the network
_BACK_OFF_S = 0.002
_IN_EVERY_ROW = ("valid_until", "status", "within_limits")


async def _decoded(request: Request, network_id: Annotated[str, _ID]) -> str:
    """Return the id in the URL, read as UTF-8 or else as Latin-1."""
    # uvicorn replaces each byte that is not UTF-8 with U+FFFD, which would make different ids equal.
    if "\ufffd" not in network_id:
        return network_id
    path = decode(unquote_to_bytes(request.scope["raw_path"]), "latin-1")
    return path.removeprefix(f"{router.prefix}/").partition("/")[0]


NetworkId = Annotated[str, Depends(_decoded)]


@router.get("", **operation(NetworkPage, query=NetworkQuery))
async def list_networks(request: Request) -> Response:
    """List the stored networks without their tables, each with the outcome of its latest measurements."""
    wanted = query_of(request, NetworkQuery)
    return page_reply("networks", await service_of(request).database.read(networks.page, wanted), wanted.limit)


@router.put(
    "/{network_id}",
    **operation(
        StoredNetwork,
        query=ReadOptions,
        body=GRID,
        refuses=(404,),
        responses={
            200: {"description": "An existing network was replaced."},
            201: {"description": "The network was created.", "model": StoredNetwork},
        },
    ),
)
async def put_network(request: Request, network_id: NetworkId) -> Response:
    """Check and store a network. This replaces any network with that id, and discards its readings and setpoints."""
    service, options = service_of(request), query_of(request, ReadOptions)
    if not re.fullmatch(NETWORK_ID, network_id):
        raise RefusalError(422, f"A network's id must have {_ID_RULE}.")
    async with service.solves.admit(request) as body:
        fields = {"network": network_id, "options": options.model_dump_json()}
        checked = await service.pool.run(Message("check_network", fields, [body]))
        validation, converted = checked.blobs
        created = await service.database.write(networks.put, network_id, converted or body, **checked.fields)
    service.versions.pop(network_id, None)
    if created:
        return json_reply(validation, 201, {"location": f"{router.prefix}/{quote(network_id, safe='')}"})
    return json_reply(validation)


@router.get("/{network_id}", **operation(None, refuses=(404,), responses={200: {"content": SNAPSHOT}}))
async def get_network(request: Request, network_id: NetworkId) -> Response:
    """Return the network as a snapshot, with its latest measurements applied."""
    return json_reply((await run_on_network(request, network_id, "export_network")).blobs[0])


@router.delete("/{network_id}", status_code=204, **operation(None, refuses=(404,)))
async def delete_network(request: Request, network_id: NetworkId) -> Response:
    """Delete the network. The records of its solves are kept."""
    if not await service_of(request).database.write(networks.delete, _possible(network_id)):
        raise _not_found(network_id)
    return Response(status_code=204)


@router.get("/{network_id}/setpoints", **operation(LatestSetpoints, query=TableQuery, refuses=(404,), responses=AS_CSV))
async def get_network_setpoints(request: Request, network_id: NetworkId) -> Response:
    """Return the setpoints for the latest measurements, even if expired. Compare `valid_until` with your clock."""
    as_csv, latest = wants_csv(request), await _latest(request, network_id)
    if as_csv:
        return await _as_csv(orjson.loads(latest), "setpoints", Setpoint)
    return json_reply(latest, headers=VARIES)


@router.get("/{network_id}/taps", **operation(LatestTaps, query=TableQuery, refuses=(404,), responses=AS_CSV))
async def get_network_taps(request: Request, network_id: NetworkId) -> Response:
    """Return the tap positions that go with the latest setpoints, even if expired.

    The table is empty if opfd set no taps.
    """
    as_csv, document = wants_csv(request), {"taps": []} | orjson.loads(await _latest(request, network_id))
    return await _as_csv(document, "taps", TapResult) if as_csv else _as_json(document, LatestTaps)


@router.get("/{network_id}/shunts", **operation(LatestShunts, query=TableQuery, refuses=(404,), responses=AS_CSV))
async def get_network_shunts(request: Request, network_id: NetworkId) -> Response:
    """Return the steps of the banks that go with the latest setpoints, even if expired.

    The table is empty if opfd set no banks.
    """
    as_csv, document = wants_csv(request), {"shunts": []} | orjson.loads(await _latest(request, network_id))
    return await _as_csv(document, "shunts", ShuntResult) if as_csv else _as_json(document, LatestShunts)


@router.get("/{network_id}/envelopes", **operation(LatestEnvelopes, query=TableQuery, refuses=(404,), responses=AS_CSV))
async def get_network_envelopes(request: Request, network_id: NetworkId) -> Response:
    """Return the envelopes for the latest measurements, even if expired.

    The answer is 404 unless those measurements were posted with `goal=envelopes`.
    """
    as_csv, document = wants_csv(request), orjson.loads(await _latest(request, network_id, "envelopes"))
    if "envelopes" not in document:
        message = f"The latest measurements of {network_id!r} were solved for setpoints. Post them with goal=envelopes."
        raise RefusalError(404, message)
    return await _as_csv(document, "envelopes", Envelope) if as_csv else _as_json(document, LatestEnvelopes)


@router.get("/{network_id}/schedule", **operation(LatestSchedule, query=TableQuery, refuses=(404,), responses=AS_CSV))
async def get_network_schedule(request: Request, network_id: NetworkId) -> Response:
    """Return the schedule for the latest measurements, even if expired.

    As CSV, it has one row per device and period. The answer is 404 unless those measurements were solved with a
    horizon.
    """
    return await _over_the_horizon(request, network_id, "schedule", LatestSchedule)


@router.get("/{network_id}/periods", **operation(LatestPeriods, query=TableQuery, refuses=(404,), responses=AS_CSV))
async def get_network_periods(request: Request, network_id: NetworkId) -> Response:
    """Return the grid's state in each period of the latest schedule, even if expired.

    The answer is 404 if the network has no schedule.
    """
    return await _over_the_horizon(request, network_id, "periods", LatestPeriods)


async def _over_the_horizon(request: Request, network_id: str, table: str, model: type[BaseModel]) -> Response:
    """Return a network's latest `schedule` or `periods` as JSON or CSV."""
    as_csv, latest = (
        wants_csv(request),
        await service_of(request).database.read(networks.schedule, _possible(network_id)),
    )
    if latest is None:
        raise _not_found(network_id)
    if not latest:
        raise RefusalError(404, f"The network {network_id!r} has no schedule. Post measurements with a horizon to it.")
    fields = {name: bytes(text) for name, text in fields_of(latest).items() if name in model.model_fields}
    if not as_csv:
        return _as_json({name: orjson.Fragment(text) for name, text in fields.items()}, model)
    document = {name: orjson.loads(text) for name, text in fields.items()}
    return csv_file(f"{table}-{document['id']}", await asyncio.to_thread(schedule_csv, document, table, _IN_EVERY_ROW))


async def _latest(request: Request, network_id: str, wanted: str = "setpoints") -> bytes:
    """Return the stored document of a network's latest setpoints. `wanted` is what the 404 error says is missing."""
    latest = await service_of(request).database.read(networks.setpoints, _possible(network_id))
    if latest is None:
        raise _not_found(network_id)
    if not latest:
        advice = f"Post measurements to it first, with goal={wanted}."
        raise RefusalError(404, f"The network {network_id!r} has no {wanted} yet. {advice}")
    return latest


def _as_json(document: dict[str, Any], model: type[BaseModel]) -> Response:
    """Answer with the document's fields that `model` has. A document that an earlier release stored may lack some."""
    return json_reply({name: document[name] for name in model.model_fields if name in document}, headers=VARIES)


async def _as_csv(document: dict[str, Any], table: str, row: type[BaseModel]) -> Response:
    common = {name: document[name] for name in _IN_EVERY_ROW}
    rows = [one | common for one in document[table]]
    return await csv_reply(f"{table}-{document['id']}", rows, columns_of(rows, row, *common))


@router.post(
    "/{network_id}/measurements",
    **operation(MeasurementResult, query=MeasurementOptions, body=MEASUREMENTS, refuses=(404, 409)),
)
async def post_measurements(request: Request, network_id: NetworkId) -> Response:
    """Apply the measurements, all or none, and solve from the last solution.

    The answer is 409 if they are older than the last measurements. An equal timestamp is accepted, so a post is safe to
    repeat. A post with `goal=state` leaves the network's setpoints and its status as they are.
    """
    service, options = service_of(request), query_of(request, MeasurementOptions)
    async with service.measurements.admit(request) as post, service.locks.take(_possible(network_id)):
        assumed = service.versions.pop(network_id, None)
        for lost in range(_ROUNDS):
            job_id = request.scope["job_id"] = new_id()
            version, answer = await _measure(service, network_id, job_id, options, post, None if lost else assumed)
            result, *kept = answer.blobs
            update = networks.Update(job_id, answer.fields["timestamp"], *kept)
            outcome = networks.Outcome(**answer.fields["outcome"]) if "outcome" in answer.fields else None
            if await service.database.write(networks.advance, network_id, version, update, outcome):
                service.remember(network_id, networks.Version(version.edition, job_id, update.timestamp))
                service.record(job_id, "measurements", service.settled(options), post, answer)
                return json_reply(result)
            await asyncio.sleep(random.uniform(0, _BACK_OFF_S * lost))
    raise try_later("Other posts kept changing this network. This post was not applied, so send it again.")


async def _measure(
    service: Service,
    network_id: str,
    job_id: str,
    options: MeasurementOptions,
    post: bytes,
    assumed: networks.Version | None,
) -> tuple[networks.Version, Message]:
    """Solve the post on top of the stored version, and return that version with the worker's answer.

    A worker is sent the network only if it reports that it lacks it.

    An `assumed` version saves reading the stored one. If it is out of date, the commit fails and the post is solved
    again. A refused post commits nothing, so its error is raised only if the version was indeed the stored one.
    """
    fields = {"id": job_id, "network": network_id, "options": service.settled(options), "max_age_s": options.max_age_s}
    version = assumed or await service.database.read(networks.version, network_id)
    state, with_snapshot = version and networks.State(version, b"", b""), False
    while state:
        task = Message("measure", fields | state.version._asdict(), [post, state.readings, state.snapshot])
        try:
            answer = await service.pool.run(task, Lane.LOOP, options.time_limit_s, network_id)
        except InputError:
            if state.version is not assumed or assumed == await service.database.read(networks.version, network_id):
                raise
        else:
            if answer.kind != "missing":
                return state.version, answer
            with_snapshot |= answer.fields["snapshot"]
        state = await service.database.read(networks.state, network_id, with_snapshot)
    raise _not_found(network_id)


async def run_on_network(request: Request, network_id: str, kind: str) -> Message:
    """Run a worker task on a network's stored snapshot and readings, which `network_tasks.restore` takes.

    Raises a 404 error if there is no such network.
    """
    service = service_of(request)
    async with service.solves.admit(request):
        if not (state := await service.database.read(networks.state, _possible(network_id))):
            raise _not_found(network_id)
        fields = {"network": network_id, "revision": state.version.revision}
        return await service.pool.run(Message(kind, fields, [state.snapshot, state.readings]))


def _possible(network_id: str) -> str:
    """Return the id if a network could have it, and raise a 404 error otherwise."""
    if not re.fullmatch(NETWORK_ID, network_id):
        raise _not_found(network_id)
    return network_id


def _not_found(network_id: str) -> RefusalError:
    return RefusalError(404, f"There is no network {network_id[:128]!r}. Store it with PUT first.")
