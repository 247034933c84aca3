"""The gateway's connection to the service."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import httpx

from opfd.client import Client
from opfd.gateway.faults import SiteError
from opfd.gateway.site import ServiceSettings

_Answer = TypeVar("_Answer")


def open_client(settings: ServiceSettings) -> Client:
    """Return a client that never retries, because the next cycle has newer readings. Raises SiteError."""
    try:
        return Client(
            settings.url,
            api_key=settings.api_key.get_secret_value() if settings.api_key else None,
            retry_for_s=0,
            timeout_s=settings.timeout_s,
            verify=settings.tls_context() if settings.has_certificates else True,
        )
    except (ValueError, httpx.InvalidURL) as error:
        raise SiteError([f"The site file's [service] is wrong. {error}"]) from None


class Service:
    """Runs the blocking client in threads. A network holds `turn` while it asks, which bounds the requests."""

    def __init__(self, client: Client, concurrency: int) -> None:
        self.turn = asyncio.Semaphore(concurrency)
        self._client, self._threads = client, ThreadPoolExecutor(concurrency, "post")

    async def ask(self, request: Callable[[Client], _Answer]) -> _Answer:
        return await asyncio.get_running_loop().run_in_executor(self._threads, request, self._client)

    def close(self) -> None:
        self._threads.shutdown(wait=False)
