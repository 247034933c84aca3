"""Builds the OpenAPI document, which /openapi.json and /docs serve."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic.json_schema import models_json_schema

from opfd.schemas.problem import ProblemDetails

_API_VERSION = "1"
_DESCRIPTION = """Optimal power flow for distribution grids: post a snapshot, get fair (P, Q) setpoints.

Every error is an RFC 9457 problem document. Every answer has an `X-Request-Id` header, which repeats yours if you
sent one. A field's unit is in its `x-unit`."""
_KEY = {"type": "http", "scheme": "bearer", "description": "An API key. It is required if the service has any keys."}


def build_document(app: FastAPI) -> dict[str, Any]:
    # These models only document the API. They are imported late, so that start-up does not wait for them to be built.
    from opfd.schemas.measurements import Measurements
    from opfd.schemas.snapshot import Snapshot

    document = get_openapi(title=app.title, version=_API_VERSION, description=_DESCRIPTION, routes=app.routes)
    _, more = models_json_schema(
        [(model, "validation") for model in (Snapshot, Measurements, ProblemDetails)],
        ref_template="#/components/schemas/{model}",
    )
    schemas = document["components"]["schemas"] | more["$defs"]
    document["components"] = {"schemas": dict(sorted(schemas.items())), "securitySchemes": {"key": _KEY}}
    return document
