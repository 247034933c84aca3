"""Routes for stored networks and the measurement loop."""

import asyncio
import random
import re
from typing import Annotated
from urllib.parse import quote, unquote_to_bytes

from fastapi import APIRouter, Depends, Path
from starlette.requests import Request
from starlette.responses import Response

from opfd.api.operations import GRID, MEASUREMENTS, SNAPSHOT, operation
from opfd.api.problems import RefusalError, try_later
from opfd.api.query import query_of
from opfd.api.replies import json_reply, page_reply
from opfd.api.service import Service, service_of
from opfd.formats.text.encodings import decode
from opfd.schemas.networks import (
    NETWORK_ID,
    MeasurementOptions,
    MeasurementResult,
    NetworkPage,
    NetworkQuery,
    StoredNetwork,
)
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import InputError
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
    if not await service_of(request).database.write(networks.delete, possible_id(network_id)):
        raise not_found(network_id)
    return Response(status_code=204)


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
    async with service.measurements.admit(request) as post, service.locks.take(possible_id(network_id)):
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
    raise not_found(network_id)


async def run_on_network(request: Request, network_id: str, kind: str) -> Message:
    """Run a worker task on a network's stored snapshot and readings, which `network_tasks.restore` takes.

    Raises a 404 error if there is no such network.
    """
    service = service_of(request)
    async with service.solves.admit(request):
        if not (state := await service.database.read(networks.state, possible_id(network_id))):
            raise not_found(network_id)
        fields = {"network": network_id, "revision": state.version.revision}
        return await service.pool.run(Message(kind, fields, [state.snapshot, state.readings]))


def possible_id(network_id: str) -> str:
    """Return the id if a network could have it, and raise a 404 error otherwise."""
    if not re.fullmatch(NETWORK_ID, network_id):
        raise not_found(network_id)
    return network_id


def not_found(network_id: str) -> RefusalError:
    return RefusalError(404, f"There is no network {network_id[:128]!r}. Store it with PUT first.")
