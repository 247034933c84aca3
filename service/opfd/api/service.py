"""The parts of a running service, and its periodic background tasks."""

import asyncio
import contextlib
import time
import traceback
from collections.abc import Awaitable, Callable, Iterator
from functools import partial

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from starlette.requests import Request

from opfd.api.batches import Batches
from opfd.api.intake import Intake
from opfd.api.metrics import MOST_WATCHED, Metrics, network_gauges
from opfd.api.posts import Post, Posts, Solved
from opfd.api.query import options_as_json
from opfd.logs import log
from opfd.schemas.jobs import JobKind
from opfd.schemas.options import Options
from opfd.settings import Settings
from opfd.store import fleet, jobs, leases
from opfd.store.database import Database, StoreUnavailableError
from opfd.store.recorder import WRITE_EVERY_S, Recorder
from opfd.store.retention import prune
from opfd.store.schema import touch
from opfd.workers.celery_queue import CeleryQueue
from opfd.workers.frames import Message
from opfd.workers.jobs import JobQueue, JobRunner
from opfd.workers.pool import Pool
from opfd.workers.queues import Lane

_SWEEP_EVERY_S = 1.0
_PRUNE_EVERY_S = 2.0
_WATCH_EVERY_S = 1.0
_LAST_FLUSH_S = 3.0
_RECENT_S = 300
_POSTS_PER_SOLVE = 32  # how many times as long the queue of posts is, by default, as that of solves
_WATCH_REST_FACTOR, _LONGEST_WATCH_REST_S = 20, 9.0


class Service:
    """What the routes share: the settings, the worker pool, the database, the queues and the metrics."""

    def __init__(self, settings: Settings, pool: Pool) -> None:
        """Create the parts without starting them. Raises SettingsError."""
        self.settings = settings
        self.pool = pool
        self.database = Database(settings)
        self.recorder = Recorder(self.database)
        self.metrics = Metrics(self._gauges)
        self.solves = Intake(settings, pool, settings.queue_size)
        most_posts = settings.post_queue_size
        most_posts = _POSTS_PER_SOLVE * settings.queue_size if most_posts is None else most_posts
        self.post_intake = Intake(settings, pool, most_posts)
        self.batch_intake = Intake(settings, pool, settings.queue_size)
        self.posts = Posts(settings, pool, self.database, self._on_post)
        self.batches = Batches(self.posts, pool, settings.queue_timeout_s)
        self.job_queue = self._make_job_queue()
        self._backlog = jobs.Backlog(0, 0, 0)
        self._outcomes: dict[str, int] = {}
        self._networks: fleet.Overview | None = None
        self._upkeep: list[asyncio.Task[None]] = []

    def settled(self, options: Options) -> str:
        """Return the options of a solve as JSON, with this service's defaults filled in."""
        return options_as_json(options, self.settings.setpoints_valid_s)

    def _make_job_queue(self) -> JobQueue:
        if self.settings.broker_url:
            return CeleryQueue(self.settings)
        runner = JobRunner(self.settings, self.database, self.pool, self.settings.job_workers)
        runner.on_done = partial(self.metrics.count_solve, "job")
        return runner

    async def start(self) -> None:
        await self.pool.start()
        chores: list[tuple[Callable[[], Awaitable[None]], float]] = [
            (self.recorder.flush, WRITE_EVERY_S),
            (self._sweep, _SWEEP_EVERY_S),
            (self._watch, _WATCH_EVERY_S),
            (partial(prune, self.database, self.settings), _PRUNE_EVERY_S),
        ]
        self._upkeep = [asyncio.create_task(_repeat(*chore)) for chore in chores]

    async def stop(self) -> None:
        for chore in self._upkeep:
            chore.cancel()
        with contextlib.suppress(StoreUnavailableError, TimeoutError):
            await asyncio.wait_for(self.recorder.flush(), _LAST_FLUSH_S)
        self.pool.close()
        self.database.close()

    def record(self, job_id: str, kind: JobKind, options: str, body: bytes, answer: Message) -> None:
        """Count a synchronous solve, and queue it for the database as the record of what was sent to the grid."""
        network_id, status = answer.fields["network_id"], answer.fields["status"]
        self.recorder.add(jobs.Entry(job_id, kind, network_id, options, body, answer.blobs[0], status, time.time()))
        self.metrics.count_solve(kind, answer)

    def _on_post(self, post: Post, solved: Solved, recorded: bool) -> None:
        if recorded:
            self.record(solved.id, "measurements", self.settled(post.options), post.body, solved.answer)
        else:
            self.metrics.count_solve("measurements", solved.answer)

    async def _sweep(self) -> None:
        """Refresh the job counts, recover expired leases, and announce the queued jobs again.

        This picks up jobs that would otherwise wait forever: those left from the service's last run, and those whose
        runner or Redis message was lost.
        """
        self._backlog = await self.database.read(jobs.backlog)
        self._outcomes = await self.database.read(jobs.outcomes, time.time() - _RECENT_S)
        # No runner can renew its lease during a database outage, so wait for one lease period after an outage.
        if self._backlog.running and self.database.available_for(self.settings.job_lease_s):
            for job_id in await self.database.jot(leases.recover_expired, self.settings.job_attempts):
                log.warning("The lease of a job ran out.", job_id=job_id)
        if self._backlog.queued:
            self.job_queue.announce(self._backlog.queued)
        if not self.database.available:
            await self.database.jot(touch)

    async def _watch(self) -> None:
        """Refresh the overview of the stored networks that the metrics report.

        This reads every network, so the more there are, the longer it rests afterwards.
        """
        began = time.monotonic()
        self._networks = await self.database.read(fleet.overview, MOST_WATCHED)
        if sum(self._networks.by_status.values()) > MOST_WATCHED:
            await asyncio.sleep(min(_WATCH_REST_FACTOR * (time.monotonic() - began), _LONGEST_WATCH_REST_S))

    def _gauges(self) -> Iterator[Metric]:
        pool = self.pool
        depth = {lane: pool.waiting(lane) for lane in Lane} | {Lane.JOB: self._backlog.queued}
        depth[Lane.LOOP] += self.posts.locks.waiting
        restarts = {reason: pool.restarts[reason] for reason in ("crash", "overrun", "start_failure")}
        for family, name, text, label, values in (
            (GaugeMetricFamily, "queue_depth", "Requests and jobs that wait for a worker.", "lane", depth),
            (
                GaugeMetricFamily,
                "workers",
                "Workers that have started.",
                "lane",
                {lane: pool.warm(lane) for lane in Lane},
            ),
            (GaugeMetricFamily, "workers_busy", "Workers with a task.", "lane", {x: pool.busy(x) for x in Lane}),
            (
                GaugeMetricFamily,
                "jobs_ended",
                "Jobs that ended in the last 5 minutes, on any machine.",
                "outcome",
                self._outcomes,
            ),
            (CounterMetricFamily, "worker_restarts", "Workers that were replaced.", "reason", restarts),
        ):
            metric = family(f"opfd_{name}", text, labels=[label])
            for key, value in values.items():
                metric.add_metric([str(key)], value)
            yield metric
        yield GaugeMetricFamily("opfd_jobs_running", "Jobs that run on any machine.", self._backlog.running)
        yield GaugeMetricFamily("opfd_store_up", "1 unless the database is failing.", int(self.database.available))
        yield CounterMetricFamily(
            "opfd_records_dropped", "Records of solves that never reached the database.", self.recorder.dropped
        )
        if self._networks:
            yield from network_gauges(self._networks)


def service_of(request: Request) -> Service:
    service: Service = request.scope["opfd"]
    return service


async def _repeat(chore: Callable[[], Awaitable[None]], every_s: float) -> None:
    """Run a background task forever, with a pause of `every_s` between runs."""
    while True:
        try:
            await chore()
        except StoreUnavailableError:
            await asyncio.sleep(1)
        except Exception:  # one error must not end a task that has to run for months
            log.error("A background task met an internal error.", traceback=traceback.format_exc())
        await asyncio.sleep(every_s)
