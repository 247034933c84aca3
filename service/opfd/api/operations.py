"""Describes a route for the OpenAPI document.

Routes take their bodies as bytes and their queries through `query_of`, so FastAPI cannot see those models by itself.
"""

from typing import Any

from fastapi import Depends
from pydantic import BaseModel
from starlette.requests import Request

from opfd.api.problems import PROBLEM_JSON
from opfd.api.query import NoQuery, query_of
from opfd.api.replies import BINARY, JSON
from opfd.schemas.sizes import MAX_POSTS

_REFUSALS = {
    400: "The input cannot be parsed, or is nested deeper than 64.",
    401: "The API key is missing or not known.",
    403: "The API key is read-only. Or the service has no keys, and the request comes from another site's page or "
    "uses a host name other than localhost or a loopback address.",
    404: "The job, the network or the requested part of it does not exist.",
    409: "The request conflicts with what is stored.",
    413: "The input is over 64 MiB, packed or unpacked, has too many buses, devices, meshes or posts, or needs too "
    "much work or memory.",
    415: "The content encoding is not gzip, or the input is a multipart form.",
    422: "The input or the query can be parsed but is invalid. `errors` lists the faults.",
    503: "A queue is full, or the workers or the database are not ready. Try again after `Retry-After` seconds.",
}


def reference(name: str) -> dict[str, str]:
    return {"$ref": f"#/components/schemas/{name}"}


def refusals(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """Return the OpenAPI responses for these error statuses."""
    content = {PROBLEM_JSON: {"schema": reference("ProblemDetails")}}
    return {status: {"description": _REFUSALS[status], "content": content} for status in sorted(statuses)}


SNAPSHOT = {JSON: {"schema": reference("Snapshot")}}
GRID = {
    "description": "A snapshot, or a file of MATPOWER, pandapower, OpenDSS, PSS/E, UCTE-DEF, DGS or XIIDM, plain or "
    "gzipped; or a ZIP of an OpenDSS feeder's folder or of CGMES profiles. The content type is ignored.",
    "content": SNAPSHOT | {BINARY: {"schema": {"type": "string", "format": "binary"}}},
}
MEASUREMENTS = {
    "description": "The readings and other values that have changed, or a table of readings or a horizon in CSV. The "
    "format is detected from the content.",
    "content": {JSON: {"schema": reference("Measurements")}, "text/csv": {"schema": {"type": "string"}}},
}
_POSTS = {"type": "array", "items": reference("Measurements"), "maxItems": MAX_POSTS}
BATCH = {
    "description": f"Up to {MAX_POSTS:,} measurement posts, each with the `network_id` of a stored network.",
    "content": {
        JSON: {
            "schema": {
                "type": "object",
                "properties": {"posts": _POSTS},
                "required": ["posts"],
                "additionalProperties": False,
            }
        }
    },
}


def operation(
    answer: Any,
    *,
    query: type[BaseModel] | None = None,
    body: dict[str, Any] | None = None,
    refuses: tuple[int, ...] = (),
    responses: dict[int | str, dict[str, Any]] | None = None,
) -> dict[str, Any]:
    """Return the arguments for the decorator of a route under /v1.

    A route that has a `query` must call `query_of` itself. Any other route refuses all query parameters.
    """
    extra: dict[str, Any] = {"security": [{"key": []}, {}]}
    if query:
        extra["parameters"] = _parameters(query)
    if body:
        extra["requestBody"] = body | {"required": True}
    return {
        "response_model": answer,
        "responses": refusals(401, 403, 422, 503, *refuses, *((400, 413, 415) if body else ())) | (responses or {}),
        "dependencies": [] if query else [Depends(_takes_no_query)],
        "openapi_extra": extra,
    }


async def _takes_no_query(request: Request) -> None:
    query_of(request, NoQuery)


def _parameters(model: type[BaseModel]) -> list[dict[str, Any]]:
    """Return a model's fields as OpenAPI query parameters."""
    parameters = []
    for name, schema in model.model_json_schema()["properties"].items():
        if "anyOf" in schema:  # an optional parameter is left out, never sent as null
            schema |= schema.pop("anyOf")[0]
        schema = {key: value for key, value in schema.items() if value not in (None, [None])}
        parameters.append({"name": name, "in": "query", "description": schema.pop("description"), "schema": schema})
    return parameters
