"""Routes that return the parts of a stored network's latest answer."""

import asyncio
from datetime import UTC, datetime
from typing import Any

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
    fields_of,
    format_of,
    parsed_fields,
    wants_csv,
)
from opfd.api.operations import operation
from opfd.api.problems import RefusalError, try_later
from opfd.api.replies import json_reply
from opfd.api.routes.networks import NetworkId, not_found, possible_id
from opfd.api.schedule_tables import schedule_csv
from opfd.api.service import service_of
from opfd.schemas.csip import EnvelopeQuery, SiteControl
from opfd.schemas.jobs import TableQuery
from opfd.schemas.networks import (
    LatestEnvelopes,
    LatestPeriods,
    LatestSchedule,
    LatestSetpoints,
    LatestShunts,
    LatestSiteEnvelopes,
    LatestSwitching,
    LatestTaps,
)
from opfd.schemas.options import VALID_FOR_S
from opfd.schemas.result import Envelope, Setpoint, ShuntResult, SwitchingResult, TapResult
from opfd.store import networks

router = APIRouter(prefix="/v1/networks", tags=["networks"])

_IN_EVERY_ROW = ("valid_until", "status", "within_limits")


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


@router.get("/{network_id}/switching", **operation(LatestSwitching, query=TableQuery, refuses=(404,), responses=AS_CSV))
async def get_network_switching(request: Request, network_id: NetworkId) -> Response:
    """Return the operations of lines and switches that go with the latest setpoints, in order, even if expired.

    The table is empty if nothing is to be operated.
    """
    as_csv, document = wants_csv(request), {"switching": []} | orjson.loads(await _latest(request, network_id))
    return await _as_csv(document, "switching", SwitchingResult) if as_csv else _as_json(document, LatestSwitching)


@router.get(
    "/{network_id}/envelopes", **operation(LatestEnvelopes, query=EnvelopeQuery, refuses=(404, 409), responses=AS_CSV)
)
async def get_network_envelopes(request: Request, network_id: NetworkId) -> Response:
    """Return the envelopes for the latest measurements, even if expired.

    As CSV they are those of the devices, and with `format=csip` a `SiteControl` for each site and period. The answer is
    404 unless those measurements were posted with `goal=envelopes`.
    """
    if (wanted := format_of(request, EnvelopeQuery)) == "csip":
        return await get_network_site_envelopes(request, network_id)
    document = await _with_envelopes(request, network_id)
    return await _as_csv(document, "envelopes", Envelope) if wanted == "csv" else _as_json(document, LatestEnvelopes)


@router.get(
    "/{network_id}/site_envelopes",
    **operation(LatestSiteEnvelopes | list[SiteControl], query=EnvelopeQuery, refuses=(404, 409), responses=AS_CSV),
)
async def get_network_site_envelopes(request: Request, network_id: NetworkId) -> Response:
    """Return the sites' envelopes for the latest measurements and for every period after them, even if expired.

    The answer is 404 unless the network has sites, and those measurements were posted with `goal=envelopes`.
    """
    wanted, document = format_of(request, EnvelopeQuery), await _with_envelopes(request, network_id)
    if "site_envelopes" not in document:
        raise RefusalError(404, site_controls.NO_SITES)
    if schedule := await service_of(request).database.read(networks.schedule, network_id):
        later = await asyncio.to_thread(parsed_fields, schedule, ("id", "site_schedule", "periods"))
        if later["id"] != document["id"]:
            raise try_later("A new post arrived while the envelopes were being read. Ask again.")
        document |= later
    if wanted == "json":
        return _as_json(document, LatestSiteEnvelopes)
    if wanted == "csv":
        content = await asyncio.to_thread(site_controls.site_envelopes_csv, document, _IN_EVERY_ROW)
        return csv_file(f"site_envelopes-{document['id']}", content)
    controls = await asyncio.to_thread(site_controls.site_controls, document, datetime.now(UTC), VALID_FOR_S)
    return json_reply(controls, headers=VARIES)


async def _with_envelopes(request: Request, network_id: str) -> dict[str, Any]:
    """Return the stored document of a network's latest answer. Raises a 404 error unless that has envelopes."""
    document: dict[str, Any] = orjson.loads(await _latest(request, network_id, "envelopes"))
    if "envelopes" not in document:
        message = f"The latest measurements of {network_id!r} were solved for setpoints. Post them with goal=envelopes."
        raise RefusalError(404, message)
    return document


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
        await service_of(request).database.read(networks.schedule, possible_id(network_id)),
    )
    if latest is None:
        raise not_found(network_id)
    if not latest:
        raise RefusalError(404, f"The network {network_id!r} has no schedule. Post measurements with a horizon to it.")
    fields = {name: bytes(text) for name, text in fields_of(latest).items() if name in model.model_fields}
    if not as_csv:
        return _as_json({name: orjson.Fragment(text) for name, text in fields.items()}, model)
    document = {name: orjson.loads(text) for name, text in fields.items()}
    return csv_file(f"{table}-{document['id']}", await asyncio.to_thread(schedule_csv, document, table, _IN_EVERY_ROW))


async def _latest(request: Request, network_id: str, wanted: str = "setpoints") -> bytes:
    """Return the stored document of a network's latest setpoints. `wanted` is what the 404 error says is missing."""
    latest = await service_of(request).database.read(networks.setpoints, possible_id(network_id))
    if latest is None:
        raise not_found(network_id)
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
