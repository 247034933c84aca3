"""Serves the web page at /, its files, and the descriptions of grids that it draws."""

import hashlib
from functools import cache
from pathlib import Path

import orjson
from fastapi import APIRouter
from starlette.requests import Request
from starlette.responses import Response

from opfd.api.operations import GRID, operation
from opfd.api.problems import RefusalError
from opfd.api.query import query_of
from opfd.api.replies import JSON, json_reply
from opfd.api.routes.jobs import JobId, find_job
from opfd.api.routes.networks import NetworkId, run_on_network
from opfd.api.service import Service, service_of
from opfd.schemas.description import Description, NetworkDescription
from opfd.schemas.options import ReadOptions
from opfd.workers.frames import Message

router = APIRouter(tags=["page"])

_PACKAGE = Path(__file__).parents[1]
# pyproject.toml lists the same examples for the wheel.
_EXAMPLES = ("village.json", "village-evening.json", "village-day.json", "four-wire.json", "four-wire.dss")
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".json": JSON,
    ".dss": "text/plain",
    ".svg": "image/svg+xml",
    ".LICENSE": "text/plain",
}
_HEADERS = {
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "referrer-policy": "no-referrer",
    "cache-control": "no-cache",  # a browser asks each time, so that it never mixes the modules of two versions
}


@cache
def _files() -> dict[str, Path]:
    """Return every file that may be served, by name. A name from a request is only looked up here, never opened."""
    web = _PACKAGE / "web"
    examples = web / "examples" if (web / "examples").is_dir() else _PACKAGE.parents[1] / "examples"
    own = {path.relative_to(web).as_posix(): path for path in web.rglob("*") if path.suffix in _TYPES}
    return own | {f"examples/{name}": examples / name for name in _EXAMPLES}


@router.get("/", include_in_schema=False)
def page(request: Request) -> Response:
    return page_file(request, "index.html")


@router.get("/static/{name:path}", include_in_schema=False)
def page_file(request: Request, name: str) -> Response:
    if not (path := _files().get(name)):
        raise RefusalError(404, f"The page has no file {name[:100]!r}.")
    content = path.read_bytes()
    headers = _HEADERS | {"etag": f'"{hashlib.sha256(content).hexdigest()[:32]}"'}
    if headers["etag"] in request.headers.get("if-none-match", ""):
        return Response(status_code=304, headers=headers)
    return Response(content, headers=headers, media_type=_TYPES[path.suffix])


@router.post("/v1/describe", **operation(Description, query=ReadOptions, body=GRID))
async def describe(request: Request) -> Response:
    """Return what is needed to draw the input: its buses, what connects them, and its devices' capabilities."""
    service, options = service_of(request), query_of(request, ReadOptions)
    async with service.solves.admit(request) as body:
        return await _described(service, body, options.model_dump_json())


@router.get("/v1/jobs/{job_id}/description", **operation(Description, refuses=(404, 409)))
async def describe_job(request: Request, job_id: JobId) -> Response:
    """Return the description of the job's input. The answer is 409 for a measurement post, which is not a grid."""
    service = service_of(request)
    async with service.solves.admit(request):
        summary, body = await find_job(service, job_id, "input")
        if summary["kind"] == "measurements":
            raise RefusalError(409, "This job's input is a measurement post. Ask for its network's description.")
        return await _described(service, body or b"", orjson.dumps(summary["options"]).decode())


@router.get("/v1/networks/{network_id}/description", **operation(NetworkDescription, refuses=(404,)))
async def describe_network(request: Request, network_id: NetworkId) -> Response:
    """Return the description of the network as it is now, with the id of the result for that state."""
    return json_reply((await run_on_network(request, network_id, "describe_network")).blobs[0])


async def _described(service: Service, body: bytes, options: str) -> Response:
    return json_reply((await service.pool.run(Message("describe", {"options": options}, [body]))).blobs[0])
