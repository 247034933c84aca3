"""The layer that every request passes through. It is plain ASGI, for speed."""

import asyncio
import itertools
import os
import re
import time

from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from opfd.api.access import Access, Headers
from opfd.api.problems import problem_reply, try_later
from opfd.api.routes.networks import POST_PATH, post_measurements
from opfd.api.routes.solve import SOLVE_PATH, solve
from opfd.api.service import Service
from opfd.logs import log, request_id

_CLIENT_REQUEST_ID = re.compile(rb"[\w.:-]{1,128}")
_POST = re.compile(POST_PATH.format(network_id="([^/\ufffd]+)"))  # an id that is not UTF-8 goes through FastAPI
_CLIENT_HUNG_UP = 499  # the status that proxies log for this case; it is never sent
_METHODS = frozenset(("GET", "HEAD", "POST", "PUT", "DELETE"))
_POLLED = frozenset(("/healthz", "/readyz", "/metrics"))


class Gateway:
    """Gives each request an id, checks its access, answers its errors, and records it in the log and the metrics."""

    def __init__(self, app: ASGIApp, service: Service, access: Access) -> None:
        self._app = app
        self._service = service
        self._access = access
        prefix = os.urandom(6).hex()
        self._ids = (f"{prefix}-{number:x}".encode() for number in itertools.count(1))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        began, status = time.perf_counter(), 0
        headers = dict(scope["headers"])
        given = headers.get(b"x-request-id", b"")
        identifier = given if _CLIENT_REQUEST_ID.fullmatch(given) else next(self._ids)
        request_id.set(identifier.decode())
        # HEAD is routed as GET. The scope is copied, because uvicorn reads the original to leave out the answer's body.
        inner = {**scope, "opfd": self._service, "method": "GET" if scope["method"] == "HEAD" else scope["method"]}

        async def send_with_id(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                extra = ((b"x-request-id", identifier), (b"x-content-type-options", b"nosniff"))
                message["headers"] = [*message.get("headers", ()), *extra]
            await send(message)

        try:
            await self._route(inner, headers, receive, send_with_id)
        except ClientDisconnect:
            status = _CLIENT_HUNG_UP
        except (Exception, asyncio.CancelledError) as error:
            # A request is cancelled if it is still running when the drain period of a shutdown ends.
            reply = problem_reply(error if isinstance(error, Exception) else try_later("The service is stopping."))
            if not status:
                await reply(inner, receive, send_with_id)
        self._account(scope["method"], inner, status, time.perf_counter() - began)

    async def _route(self, scope: Scope, headers: Headers, receive: Receive, send: Send) -> None:
        self._access.check(scope["method"], scope["path"], headers)
        # The two routes that must be fast call their handlers directly, which skips FastAPI's middleware.
        if scope["method"] == "POST" and scope["path"] == SOLVE_PATH:
            scope["quick_route"] = SOLVE_PATH
            await (await solve(Request(scope, receive)))(scope, receive, send)
        elif scope["method"] == "POST" and (found := _POST.fullmatch(scope["path"])):
            scope["quick_route"] = POST_PATH
            await (await post_measurements(Request(scope, receive), found[1]))(scope, receive, send)
        else:
            await self._app(scope, receive, send)

    def _account(self, method: str, scope: Scope, status: int, seconds: float) -> None:
        """Record a finished request in the metrics and the log."""
        path, route = scope["path"], scope.get("quick_route") or getattr(scope.get("route"), "path", "other")
        self._service.metrics.count_request(method if method in _METHODS else "other", route, status, seconds)
        write = log.debug if path in _POLLED else log.info
        client = scope["client"][0] if scope.get("client") else None
        fields = {"method": method, "path": path[:300], "status": status, "ms": round(seconds * 1e3, 2)}
        write("Request.", **fields, client=client, job_id=scope.get("job_id"))
