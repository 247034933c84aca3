"""Announces jobs to Celery workers over Redis.

A message says only "there is work". Jobs, their order and their results stay in the database, so it does no harm if
Redis loses a message or delivers it twice.
"""

import asyncio
import os
import socket
from typing import Any

from opfd.logs import log
from opfd.settings import Settings, SettingsError

QUEUE = "opfd"
TASK = "opfd.run_queued_jobs"

_MOST_MESSAGES = 64  # in the queue at once; each keeps a worker busy until no job is left
_TIMEOUT_S = 3
# A machine that goes down does not close its connections. With the system's defaults, noticing takes up to two hours.
_KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 2, "TCP_USER_TIMEOUT": 20_000}


def make_app(settings: Settings) -> Any:
    """Create the Celery application for the broker in the settings. Raises SettingsError."""
    if not settings.broker_url:
        raise SettingsError("A worker needs OPFD_BROKER_URL, such as redis://host:6379/0.")
    for name in [name for name in os.environ if name.startswith("CELERY_")]:
        del os.environ[name]  # these belong to another application, and would override opfd's settings
    try:
        import redis  # noqa: F401
        from celery import Celery
    except ImportError:
        raise SettingsError("OPFD_BROKER_URL needs Celery and redis: install opfd with its extra `celery`.") from None
    app = Celery("opfd", broker=settings.broker_url.get_secret_value(), set_as_current=False)
    app.conf.update(
        task_default_queue=QUEUE,
        task_ignore_result=True,
        task_acks_late=True,
        task_reject_on_worker_lost=True,
        task_publish_retry=False,
        worker_prefetch_multiplier=2,
        worker_enable_remote_control=False,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,  # for example when a failover has turned the Redis master into a replica
        broker_transport_options={
            "visibility_timeout": 60,
            "socket_connect_timeout": _TIMEOUT_S,
            "socket_keepalive": True,
            "socket_keepalive_options": {getattr(socket, k): v for k, v in _KEEPALIVE.items() if hasattr(socket, k)},
        },
    )
    return app


class CeleryQueue:
    """The JobQueue of a service with a broker."""

    def __init__(self, settings: Settings) -> None:
        self._app = make_app(settings)
        self._connection: Any = None
        self._available = True
        self._wanted = 0
        self._publishing: asyncio.Task[None] | None = None

    def announce(self, waiting: int) -> None:
        self._wanted = max(self._wanted, min(waiting, _MOST_MESSAGES))
        if not self._publishing or self._publishing.done():
            self._publishing = asyncio.create_task(self._publish())

    async def drain(self) -> None:
        if self._publishing:
            await asyncio.wait([self._publishing], timeout=_TIMEOUT_S)

    async def _publish(self) -> None:
        while self._wanted:
            wanted, self._wanted = self._wanted, 0
            try:
                await asyncio.to_thread(self._top_up, wanted)
            except Exception as error:  # Celery, kombu and redis each have their own exception classes
                if self._available:
                    log.error(f"The broker is unavailable; jobs wait in the database. {error}")
                self._available = False
                return
            if not self._available:
                log.info("The broker is available again.")
            self._available = True

    def _top_up(self, wanted: int) -> None:
        """Send messages until the broker's queue holds `wanted` of them."""
        options = {"socket_timeout": _TIMEOUT_S, "max_retries": 0}
        connection = self._connection or self._app.connection_for_write(transport_options=options)
        self._connection = None
        try:
            present = connection.default_channel.queue_declare(QUEUE).message_count
            for _ in range(wanted - present):
                self._app.send_task(TASK, connection=connection, ignore_result=True)
        except Exception:
            connection.collect()
            raise
        self._connection = connection
