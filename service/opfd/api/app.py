"""The FastAPI application: its routes, its error handlers and /docs."""

from functools import cache, partial

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from opfd.api import page
from opfd.api.problems import RefusalError, problem_reply
from opfd.api.reference import build_document
from opfd.api.routes import batches, health, job_tables, jobs, latest, networks, solve

ROUTERS = (
    solve.router,
    jobs.router,
    job_tables.router,
    networks.router,
    batches.router,
    latest.router,
    page.router,
    health.router,
)


def make_app() -> FastAPI:
    """Create the FastAPI application. It works only behind a `Gateway`."""
    app = FastAPIOffline(
        redoc_url=None,
        static_url="/docs/assets",
        title="opfd",
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"validatorUrl": None, "defaultModelsExpandDepth": 0},
        exception_handlers={HTTPException: _no_route, Exception: _raise_again},
    )
    for router in ROUTERS:
        app.include_router(router)
    app.openapi = cache(partial(build_document, app))  # type: ignore[method-assign]
    return app


async def _raise_again(_request: Request, error: Exception) -> Response:
    """Re-raise the error, so that the `Gateway` answers it."""
    raise error


async def _no_route(request: Request, error: HTTPException) -> Response:
    """Answer one of Starlette's own errors, such as an unknown route or method, with a problem document."""
    path = request.scope["path"]
    if error.status_code == 404:
        return problem_reply(RefusalError(404, f"There is no route {path[:100]!r}. /docs lists the routes."))
    if error.status_code == 405:
        routes = [route for router in ROUTERS for route in router.routes if isinstance(route, Route)]
        methods = {method for route in routes if route.path_regex.match(path) for method in route.methods or ()}
        allowed = ", ".join(sorted(methods) or ["GET"])
        return problem_reply(RefusalError(405, f"This route accepts only {allowed}.", {"allow": allowed}))
    return problem_reply(RefusalError(error.status_code, error.detail, error.headers))
