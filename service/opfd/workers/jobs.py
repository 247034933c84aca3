"""Takes jobs from the database and runs them on a pool, both in the API process and in a Celery worker."""

import asyncio
import contextlib
import contextvars
from collections.abc import Callable
from functools import partial
from typing import Protocol

import orjson
from sqlalchemy import Connection

from opfd.logs import log
from opfd.schemas.problem import InputError
from opfd.settings import Settings
from opfd.store import leases
from opfd.store.database import Database, StoreUnavailableError
from opfd.store.leases import Claim
from opfd.workers.frames import Message
from opfd.workers.pool import Pool, TaskError, WorkerLostError
from opfd.workers.queues import Lane

_RENEW_EVERY_S = 0.25  # also how soon a cancellation is noticed
_STORE_RETRY_S = 0.5
_HAND_BACK_S = 3.0

Outcome = Callable[[Connection], None]


class JobQueue(Protocol):
    """Tells runners that there is work. Only the database knows which jobs, so a call may be lost or repeated."""

    def announce(self, waiting: int) -> None:
        """Tell the runners that `waiting` jobs are queued, without blocking."""

    async def drain(self) -> None:
        """Stop taking jobs, and return when none is running in this process any more."""


class JobRunner:
    """Runs up to `width` jobs at a time. It is the JobQueue of a service without a broker."""

    def __init__(self, settings: Settings, database: Database, pool: Pool, width: int) -> None:
        self.on_done: Callable[[Message], None] = lambda answer: None
        self._settings = settings
        self._database = database
        self._pool = pool
        self._width = width
        self._runners: set[asyncio.Task[None]] = set()
        self._announced = False
        self._draining = False

    def announce(self, waiting: int) -> None:
        self._announced = True
        for _ in range(min(waiting, self._width - len(self._runners))):
            self.start_runner()

    def start_runner(self) -> asyncio.Task[None]:
        """Start a task that runs queued jobs one after another, and ends when the queue is empty."""
        runner = asyncio.create_task(self._run_queued(), context=contextvars.Context())
        self._runners.add(runner)
        runner.add_done_callback(self._runners.discard)
        return runner

    async def drain(self) -> None:
        self._draining = True
        if self._runners:
            await asyncio.wait(self._runners, timeout=self._settings.drain_s)
        for runner in self._runners:
            runner.cancel()
        if self._runners:
            await asyncio.wait(self._runners, timeout=_HAND_BACK_S)

    async def _run_queued(self) -> None:
        with contextlib.suppress(StoreUnavailableError):  # the next announcement tries again
            while not self._draining:
                self._announced = False
                if claim := await self._database.jot(leases.claim_oldest, self._settings.job_lease_s):
                    await self._run(claim)
                elif not self._announced:
                    return

    async def _run(self, claim: Claim) -> None:
        """Solve a claimed job while renewing its lease, then write its outcome to the database."""
        solving = asyncio.create_task(self._solve(claim))
        try:
            while not (await asyncio.wait([solving], timeout=_RENEW_EVERY_S))[0]:
                if not await self._still_ours(claim):
                    log.info("A running job was cancelled or taken over.", job_id=claim.job_id)
                    return
        except asyncio.CancelledError:
            await self._database.write(leases.hand_back, claim)
            raise
        finally:
            solving.cancel()
        await self._store(claim, solving.result())

    async def _solve(self, claim: Claim) -> Outcome:
        """Solve the job on the pool, and return the query that records how it ended."""
        task = Message("solve", {"id": claim.job_id, "options": claim.options}, [claim.input])
        try:
            answer = await self._pool.run(task, Lane.JOB, orjson.loads(claim.options)["time_limit_s"])
        except WorkerLostError as error:
            log.warning(f"A job lost its worker. {error}", job_id=claim.job_id, attempt=claim.attempt)
            return partial(leases.retry, claim=claim, reason=str(error), most_attempts=self._settings.job_attempts)
        except (InputError, TaskError) as error:
            log.warning("A job failed.", job_id=claim.job_id)
            refusal = error if isinstance(error, InputError) else InputError(500, str(error))
            return partial(leases.fail, claim=claim, error=refusal)
        self.on_done(answer)
        log.info("A job is solved.", job_id=claim.job_id, solve_status=answer.fields["status"])
        return partial(leases.finish, claim=claim, status=answer.fields["status"], result=answer.blobs[0])

    async def _still_ours(self, claim: Claim) -> bool:
        """Renew the lease, and tell whether this runner still has the job."""
        try:
            return await self._database.jot(leases.renew, claim, self._settings.job_lease_s)
        except StoreUnavailableError:
            return True  # carry on, since the claim is checked again when the result is written

    async def _store(self, claim: Claim, outcome: Outcome) -> None:
        """Write the outcome to the database. While that fails, keep retrying and renewing the lease."""
        while True:
            with contextlib.suppress(StoreUnavailableError):
                return await self._database.write(outcome)
            await self._still_ours(claim)
            await asyncio.sleep(_STORE_RETRY_S)
