"""Routes for stored networks and the measurement loop."""

import re
from typing import Annotated
from urllib.parse import quote, unquote_to_bytes

from fastapi import APIRouter, Depends, Path
from starlette.requests import Request
from starlette.responses import Response

from opfd.api.operations import GRID, MEASUREMENTS, SNAPSHOT, operation
from opfd.api.posts import Post, not_found, possible_id
from opfd.api.problems import RefusalError
from opfd.api.query import query_of
from opfd.api.replies import json_reply
from opfd.api.service import service_of
from opfd.formats.text.encodings import decode
from opfd.schemas.history import HistoryPage, HistoryQuery
from opfd.schemas.networks import (
    NETWORK_ID,
    MeasurementOptions,
    MeasurementResult,
    NetworkPage,
    NetworkQuery,
    StoredNetwork,
)
from opfd.schemas.options import ReadOptions
from opfd.store import fleet, history, networks
from opfd.workers.frames import Message

__all__ = ["POST_PATH", "NetworkId", "not_found", "possible_id", "post_measurements", "router", "run_on_network"]

router = APIRouter(prefix="/v1/networks", tags=["networks"])

POST_PATH = router.prefix + "/{network_id}/measurements"
_ID_RULE = "1 to 128 characters, without a slash or a control character"
_ID = Path(description=f"A name of your choice: {_ID_RULE}.", examples=["village"])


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
    return json_reply(await service_of(request).database.read(fleet.page, query_of(request, NetworkQuery)))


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
    service.posts.forget(network_id)
    if created:
        return json_reply(validation, 201, {"location": f"{router.prefix}/{quote(network_id, safe='')}"})
    return json_reply(validation)


@router.get("/{network_id}", **operation(None, refuses=(404,), responses={200: {"content": SNAPSHOT}}))
async def get_network(request: Request, network_id: NetworkId) -> Response:
    """Return the network as a snapshot, with its latest measurements applied."""
    return json_reply((await run_on_network(request, network_id, "export_network")).blobs[0])


@router.delete("/{network_id}", status_code=204, **operation(None, refuses=(404,)))
async def delete_network(request: Request, network_id: NetworkId) -> Response:
    """Delete the network with its history. The records of its solves are kept."""
    service = service_of(request)
    if not await service.database.write(networks.delete, possible_id(network_id)):
        raise not_found(network_id)
    service.posts.forget(network_id)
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
    async with service.post_intake.admit(request) as body:
        solved = await service.posts.apply(Post(network_id, body, options))
    request.scope["job_id"] = solved.id
    return json_reply(solved.answer.blobs[0])


@router.get("/{network_id}/history", **operation(HistoryPage, query=HistoryQuery, refuses=(404,)))
async def get_network_history(request: Request, network_id: NetworkId) -> Response:
    """List the network's latest posts, newest first, each with its status, voltages, loading and curtailment."""
    wanted = query_of(request, HistoryQuery)
    if page := await service_of(request).database.read(history.page, possible_id(network_id), wanted):
        return json_reply(page)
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
