"""Health probes and metrics. None of these routes waits for a worker or for the database."""

from fastapi import APIRouter
from prometheus_client import generate_latest
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response

from opfd.api.intake import not_ready
from opfd.api.operations import refusals
from opfd.api.replies import json_reply
from opfd.api.service import service_of
from opfd.schemas.health import Health, Readiness
from opfd.workers.queues import Lane

router = APIRouter(tags=["health"])


@router.get("/healthz", response_model=Health)
async def healthz() -> Response:
    """Answer 200 as long as the API process runs, however busy the workers are."""
    return json_reply({"status": "ok"})


@router.get("/readyz", response_model=Readiness, responses=refusals(503))
async def readyz(request: Request) -> Response:
    """Answer 200 while at least one worker has loaded the solver, whether or not it is busy."""
    service = service_of(request)
    if not service.pool.ready:
        raise not_ready(service.pool)
    store = "ok" if service.database.available else "unavailable"
    return json_reply({"status": "ready", "workers": service.pool.warm(Lane.SOLVE), "store": store})


@router.get(
    "/metrics",
    response_class=PlainTextResponse,
    responses=refusals(401, 403),
    openapi_extra={"security": [{"key": []}, {}]},
)
async def metrics(request: Request) -> Response:
    """Return this replica's metrics in Prometheus' text format."""
    return Response(generate_latest(service_of(request).metrics.registry), media_type="text/plain; version=0.0.4")
