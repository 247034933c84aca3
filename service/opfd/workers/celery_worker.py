"""`opfd worker`: runs jobs that API replicas announce over Redis.

Celery's threads only wait. The solves run in the same pool of warm processes as inside the API, so crashes, overruns
and cancellations are handled by the same code.
"""

import asyncio
import sys
import threading

from opfd.logs import log, start_logging
from opfd.settings import load_settings
from opfd.store.database import Database
from opfd.workers.celery_queue import TASK, make_app
from opfd.workers.jobs import JobRunner
from opfd.workers.pool import Pool
from opfd.workers.queues import Lane


def run_worker(workers: int | None = None) -> None:
    """Run jobs until SIGTERM or Ctrl-C, then finish or requeue those that are running. Raises SettingsError."""
    settings = load_settings(workers=workers)
    app = make_app(settings)
    database = Database(settings)
    start_logging(settings)
    log.info("Starting a worker for jobs.", workers=settings.workers, store=database.location)
    if database.location.startswith("sqlite"):
        log.warning(
            "With SQLite, this worker sees only the jobs of a service that uses the same file. Set OPFD_DATABASE_URL."
        )
    pool = Pool(settings, {Lane.JOB: settings.workers}, eager=Lane.JOB)
    runner = JobRunner(settings, database, pool, settings.workers)
    loop, asked_to_stop = asyncio.new_event_loop(), threading.Event()
    threading.Thread(target=loop.run_forever, name="pool", daemon=True).start()

    async def run_until_none_is_left() -> None:
        await asyncio.wait([runner.start_runner()])

    def run_queued_jobs() -> None:
        asyncio.run_coroutine_threadsafe(run_until_none_is_left(), loop).result()

    def drain(**_: object) -> None:
        asked_to_stop.set()
        asyncio.run_coroutine_threadsafe(runner.drain(), loop)

    async def close() -> None:
        await runner.drain()
        pool.close()
        database.close()

    from celery import signals

    signals.setup_logging.connect(lambda **_: None, weak=False)  # Celery then leaves the logging as it is
    signals.worker_shutting_down.connect(drain, weak=False)
    app.task(name=TASK)(run_queued_jobs)
    asyncio.run_coroutine_threadsafe(pool.start(), loop).result()
    try:
        alone = {"without_gossip": True, "without_mingle": True, "without_heartbeat": True}
        app.Worker(pool="threads", concurrency=settings.workers, quiet=True, redirect_stdouts=False, **alone).start()
    finally:
        asyncio.run_coroutine_threadsafe(close(), loop).result()
        log.info("Stopped.")
    if not asked_to_stop.is_set():
        sys.exit(1)  # Celery has logged the cause, and a failure code makes a supervisor restart the worker
