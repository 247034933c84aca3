"""Runs the API on uvicorn, from start-up until the last requests have finished at shutdown."""

import asyncio
import gc
import signal
import socket
import sys
import threading
from functools import partial

import uvicorn

from opfd.allocator import keep_freed_blocks
from opfd.api.access import Access
from opfd.api.app import make_app
from opfd.api.connection import Connection
from opfd.api.gateway import Gateway
from opfd.api.keys import Keys
from opfd.api.service import Service
from opfd.logs import log
from opfd.settings import Settings, SettingsError
from opfd.workers.pool import Pool

_KEEP_ALIVE_S = 75  # longer than any usual polling interval and than a proxy's own 60 s
_SWITCH_INTERVAL_S = 0.0005  # how long a database thread may hold the GIL while the event loop waits for it


class _Server(uvicorn.Server):
    """A uvicorn server that also starts and stops the `Service`."""

    def __init__(self, config: uvicorn.Config, service: Service, url: str) -> None:
        super().__init__(config)
        self._service = service
        self._url = url

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await self._service.start()
        await super().startup(sockets)
        log.info(f"Listening on {self._url}", url=self._url, store=self._service.database.location)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        log.info("Draining.")
        await asyncio.gather(super().shutdown(sockets), self._service.job_queue.drain())
        await self._service.stop()


def run(settings: Settings, keys: Keys, pool: Pool, listener: socket.socket) -> None:
    """Serve the API on `listener` until a signal stops it."""
    service = Service(settings, pool)
    gateway = Gateway(make_app(), service, Access(keys, any_host=settings.allow_unauthenticated))
    server = _Server(_configure(gateway, settings), service, _url(settings, listener))
    if threading.current_thread() is threading.main_thread():
        # uvicorn raises the signal again after the drain. With its handler still in place, that is a clean exit.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, server.handle_exit)
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    gc.freeze()
    keep_freed_blocks(each_mib=16, in_all_mib=32)
    server.run([listener])


def _configure(gateway: Gateway, settings: Settings) -> uvicorn.Config:
    config = uvicorn.Config(
        gateway,
        http=partial(Connection, upload_timeout_s=settings.upload_timeout_s),  # type: ignore[arg-type]
        interface="asgi3",
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_S,
        timeout_graceful_shutdown=settings.drain_s,
        ssl_certfile=settings.tls_cert_file,
        ssl_keyfile=settings.tls_key_file,
    )
    try:
        config.load()
    except OSError as error:
        files = f"OPFD_TLS_CERT_FILE ({settings.tls_cert_file}) and OPFD_TLS_KEY_FILE ({settings.tls_key_file})"
        raise SettingsError(f"{files} cannot be loaded: {error}.") from None
    return config


def _url(settings: Settings, listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"{'https' if settings.tls_cert_file else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"
