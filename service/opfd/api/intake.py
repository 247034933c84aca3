"""Admits requests while the queue has space, and reads their bodies within the limits on size and time."""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from types import TracebackType

from starlette.requests import ClientDisconnect, Request

from opfd.api.problems import RefusalError, overloaded, try_later
from opfd.formats.text.charsets import codec_for, recoded
from opfd.schemas.sizes import MAX_BYTES, TOO_MANY_BYTES
from opfd.settings import MIB, Settings
from opfd.workers.pool import Pool

_ENCODINGS = ("", "identity", "gzip", "x-gzip")
_CHARSET = re.compile(rb';\s*charset="?([\w.:-]+)', re.IGNORECASE)
_WATCH_CLIENT_AFTER_S = 0.25


class Intake:
    """Limits the number and total size of the requests in progress.

    Solves, measurement posts and batches have one each, so that none can use up another's capacity.
    """

    def __init__(self, settings: Settings, pool: Pool, queue_size: int) -> None:
        self.requests = 0
        self.capacity = settings.workers + queue_size
        self._bytes = 0
        self._most_bytes = settings.queue_mb * MIB
        self._upload_timeout_s = settings.upload_timeout_s
        self._pool = pool

    @asynccontextmanager
    async def admit(self, request: Request) -> AsyncIterator[bytes]:
        """Read the request's body and yield it, holding a place in the queue until the block ends.

        The body is unchanged, unless it has to be recoded from the charset that the request declares.
        """
        _check_headers(request)
        codec = _codec_of(request)
        self._check_room()  # before the upload, so that refusing a request under overload is cheap
        chunks: list[bytes] = []
        size = 0
        try:
            more = True
            while more:
                chunk, more = await _next_chunk(request, self._upload_timeout_s)
                chunks.append(chunk)
                size += len(chunk)
                self._bytes += len(chunk)
                self._check_size(size)
            self._check_room()  # again, because a request holds no place in the queue during its upload
            chunks = [b"".join(chunks)]
            self.requests += 1
            try:
                yield await asyncio.to_thread(recoded, chunks[0], codec) if codec else chunks[0]
            finally:
                self.requests -= 1
        finally:
            self._bytes -= size

    def _check_room(self) -> None:
        if not self._pool.warmed_up:
            raise not_ready(self._pool)
        if self.requests >= self.capacity:
            raise overloaded("The queue is full.")

    def _check_size(self, size: int) -> None:
        if size > MAX_BYTES:
            raise _too_large()
        if self._bytes > self._most_bytes:
            raise overloaded("The queue is full: its requests hold as many bytes as OPFD_QUEUE_MB allows.")


def not_ready(pool: Pool) -> RefusalError:
    """Return the 503 error for a request that arrives before the workers are ready."""
    if pool.compiling:
        return try_later("The solver's kernels are being compiled, which happens once and takes up to a minute.", 5)
    return try_later("The workers are starting.")


def stalled(seconds: float) -> RefusalError:
    """Return the 408 error for an upload that has stalled."""
    return RefusalError(408, f"The upload stalled for {seconds:g} s.", {"connection": "close"})


def _too_large() -> RefusalError:
    return RefusalError(413, f"{TOO_MANY_BYTES}.")


def _check_headers(request: Request) -> None:
    """Refuse a body that is declared as too large, in an unsupported encoding, or as a multipart form."""
    for name, value in request.scope["headers"]:
        if name == b"content-length" and int(value) > MAX_BYTES:
            raise _too_large()
        if name == b"content-encoding" and (encoding := value.decode("latin-1").strip().lower()) not in _ENCODINGS:
            detail = f"The content encoding {encoding[:40]!r} is not supported. Send the input plain or with gzip."
            raise RefusalError(415, detail, {"accept-encoding": "gzip"})
        if name == b"content-type" and value.lower().startswith(b"multipart/"):
            raise RefusalError(415, "The input is a form. Send the file itself, as `curl --data-binary @FILE` does.")


def _codec_of(request: Request) -> str | None:
    content_type = next((value for name, value in request.scope["headers"] if name == b"content-type"), b"")
    charset = _CHARSET.search(content_type)
    return codec_for(charset[1].decode()) if charset else None


async def _next_chunk(request: Request, timeout_s: float) -> tuple[bytes, bool]:
    """Return the next chunk of the body, and whether more follow."""
    try:
        async with asyncio.timeout(timeout_s):
            message = await request.receive()
    except TimeoutError:
        raise stalled(timeout_s) from None
    if message["type"] == "http.disconnect":
        raise ClientDisconnect
    return message.get("body", b""), message.get("more_body", False)


class WhileClientWaits:
    """A context manager that cancels the work inside it when the client disconnects.

    It starts watching only after a delay, so a short solve does not pay for it.
    """

    def __init__(self, request: Request) -> None:
        self._request = request
        self._left = False
        self._watcher: asyncio.Task[None] | None = None

    def __enter__(self) -> None:
        self._work = asyncio.current_task()
        self._timer = asyncio.get_running_loop().call_later(_WATCH_CLIENT_AFTER_S, self._begin)

    def __exit__(self, kind: type[BaseException] | None, _error: object, _trace: TracebackType | None) -> None:
        self._timer.cancel()
        if self._watcher:
            self._watcher.cancel()
        if self._left and kind is asyncio.CancelledError and self._work:
            self._work.uncancel()
            raise ClientDisconnect

    def _begin(self) -> None:
        self._watcher = asyncio.create_task(self._watch())

    async def _watch(self) -> None:
        if (await self._request.receive())["type"] == "http.disconnect" and self._work:
            self._left = True
            self._work.cancel()
