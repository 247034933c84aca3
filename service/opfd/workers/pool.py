"""A pool of worker processes. `queues.py` decides which of them gets which task.

A worker that dies or overruns its deadline is replaced, and only its own task fails. A worker is called warm once it
has loaded the solver and can take tasks.
"""

import asyncio
import contextvars
import math
import time
from collections import Counter
from collections.abc import Awaitable, Coroutine
from functools import partial
from itertools import zip_longest
from typing import Any

from opfd.logs import log
from opfd.schemas.problem import Fault, InputError
from opfd.settings import Settings
from opfd.workers.frames import Message, bundle, unbundle
from opfd.workers.queues import SHORT_PATIENCE_S, Cohort, Lane, Queues, Seat, Ticket
from opfd.workers.worker import Worker

_LONG_TASK_NICENESS = 5  # on a core that it shares with a solve, a job or a slow post gets about a quarter of the time
_LONGEST_PAUSE_S = 900
_CANCEL_GRACE_S = 3.0
_WATCH_EVERY_S = 0.1
_MAX_RESTART_DELAY_S = 10.0
_MAX_RESENDS = 3


class NoWorkerError(Exception):
    """The task never reached a worker."""


class WorkerLostError(Exception):
    """The worker died or was stopped while it had the task."""


class TaskError(Exception):
    """The task raised something other than an InputError, which means a bug in opfd."""


class Pool:
    """Runs tasks on worker processes.

    The workers of the `eager` lane start at once, before any event loop runs. The others start when first needed.
    """

    def __init__(self, settings: Settings, sizes: dict[Lane, int], eager: Lane) -> None:
        self.restarts: Counter[str] = Counter()
        self.compiling = False
        self.warmed_up = False
        self._settings = settings
        self._eager = eager
        self._seats = [Seat(lane, wanted=lane is eager) for lane in Lane for _ in range(sizes.get(lane, 0))]
        self._queues = Queues(self._seats)
        self._background: set[asyncio.Task[None]] = set()
        self._closed = False
        self._began = time.monotonic()
        for seat in self._seats:
            if seat.wanted:
                self._fill(seat)

    async def start(self) -> None:
        for seat in self._seats:
            if seat.worker:
                await seat.worker.connect()
        self._background.add(asyncio.create_task(self._watch()))

    def close(self) -> None:
        self._closed = True
        for task in self._background:
            task.cancel()
        for seat in self._seats:
            if seat.worker:
                seat.worker.reap()

    @property
    def ready(self) -> bool:
        return self.warmed_up and self.warm(self._eager) > 0

    def warm(self, lane: Lane) -> int:
        return sum(seat.warm for seat in self._seats if seat.lane is lane)

    def busy(self, lane: Lane) -> int:
        return sum(seat.ticket is not None for seat in self._seats if seat.lane is lane)

    def waiting(self, lane: Lane) -> int:
        return self._queues.waiting(lane)

    def want(self, lane: Lane) -> None:
        """Start another of the lane's own workers, unless enough are idle or already starting."""
        seats = [seat for seat in self._seats if seat.lane is lane]
        free = sum(seat.wanted and seat.ticket is None for seat in seats)
        if (seat := next((s for s in seats if not s.wanted), None)) and free < max(1, self.waiting(lane)):
            seat.wanted = True
            self._restart(seat)

    def forget(self, network: str) -> None:
        """Forget which workers keep a network, because it has been replaced or deleted."""
        self._queues.forget(network)

    async def run(self, task: Message, lane: Lane = Lane.SOLVE, time_limit_s: float = 0) -> Message:
        """Run a task that needs no particular worker, as `serve` does."""
        timeout_s = math.inf if lane is Lane.JOB else self._settings.queue_timeout_s
        return await self.serve(Ticket(task, lane, Cohort.waiting_for(timeout_s), time_limit_s))

    async def serve(self, ticket: Ticket) -> Message:
        """Run a ticket's task on a worker and return its answer. Cancelling this call stops the task.

        The answer's kind is `cancelled` if the task is a slow post that had to give way to other tasks. Raises
        InputError, NoWorkerError, WorkerLostError or TaskError.
        """
        self._queues.add(ticket)
        if ticket.lane is not self._eager:
            self.want(ticket.lane)
        self._dispatch()
        if ticket.is_alone and ticket.network and all(seat.ticket is not ticket for seat in self._seats):
            asyncio.get_running_loop().call_later(SHORT_PATIENCE_S + 0.002, self._dispatch)
        try:
            answer = await ticket.answer
        except asyncio.CancelledError:
            self._withdraw(ticket)
            raise
        return _checked(answer)

    def _dispatch(self) -> None:
        """Assign queued tasks to idle workers."""
        while any(seat.warm and not seat.ticket for seat in self._seats) and (taken := self._queues.take()):
            ticket, seat = taken
            if ticket.cohort.is_over:
                ticket.fail(NoWorkerError(ticket.cohort.reason))
            else:
                seat.bundled = self._queues.take_bundle(ticket, seat)
                self._assign(ticket, seat)

    def _assign(self, ticket: Ticket, seat: Seat) -> None:
        assert seat.worker
        seat.worker.send(bundle(one.task for one in (ticket, *seat.bundled)) if seat.bundled else ticket.task)
        seat.ticket, seat.began, seat.asked_to_yield = ticket, time.monotonic(), False
        seat.deadline = seat.began + ticket.time_limit_s + self._settings.overrun_s

    async def _resume(self, ticket: Ticket, seat: Seat, supplying: Awaitable[Message]) -> None:
        """Give a waiting worker its task again, with what it lacked.

        The worker is held meanwhile, so that no more snapshots are in this process's memory than there are workers.
        """
        worker, task = seat.worker, None
        try:
            task = await supplying
        except Exception as error:
            ticket.fail(error)
            self._queues.discard(ticket)  # it may have been queued again after its worker's death
        if seat.ticket is not ticket or seat.worker is not worker:
            return  # the worker has died
        if task and not ticket.answer.done():
            ticket.task = task
            self._assign(ticket, seat)
        else:
            seat.ticket = None
            self._dispatch()

    def _withdraw(self, ticket: Ticket) -> None:
        """Remove a cancelled task from its queue, or tell its worker to stop."""
        self._queues.discard(ticket)
        for seat in self._seats:
            if seat.ticket is ticket and seat.worker:
                seat.worker.send(Message("cancel", {}))
                seat.deadline = min(seat.deadline, time.monotonic() + _CANCEL_GRACE_S)

    def _in_background(self, work: Coroutine[Any, Any, None]) -> None:
        # Use a new context, because the work may outlive the request that happened to start it.
        task = asyncio.create_task(work, context=contextvars.Context())
        self._background.add(task)
        task.add_done_callback(self._background.discard)

    def _on_message(self, seat: Seat, message: Message) -> None:
        if message.kind == "compiling":
            if not self.compiling:
                log.info("Compiling the solver's kernels. This happens once and takes up to a minute.")
            self.compiling = True
        elif message.kind == "pausing":
            log.info("Compiling the kernels for unbalanced grids. This happens once and takes up to a minute.")
            seat.paused_at = time.monotonic()
        elif message.kind == "resuming":
            seat.deadline, seat.paused_at = seat.deadline + time.monotonic() - (seat.paused_at or 0.0), None
        elif message.kind == "ready":
            self._on_warm(seat)
        elif message.kind == "dying":
            cause = message.fields["traceback"].strip().rpartition("\n")[2]
            log.error(
                f"A worker cannot {'continue' if seat.warm else 'start'}: {cause}", lane=seat.lane, **message.fields
            )
        elif message.kind == "missing" and seat.ticket and seat.ticket.supply:
            self._in_background(self._resume(seat.ticket, seat, seat.ticket.supply(message)))
        elif message.kind == "several":
            self._on_bundle(seat, unbundle(message))
        elif ticket := seat.ticket:
            seat.ticket = None
            ticket.settle(message)
        self._dispatch()

    def _on_bundle(self, seat: Seat, answers: list[Message]) -> None:
        """Pass on the answers to a bundle, and queue the tasks again that have none."""
        assert seat.ticket
        tickets, seat.ticket, seat.bundled = [seat.ticket, *seat.bundled], None, []
        for ticket, answer in zip_longest(tickets, answers):
            if answer and answer.kind != "missing":
                ticket.settle(answer)
            elif not ticket.answer.done():
                ticket.apart = ticket.apart or answer is not None
                self._queues.add(ticket)

    def _on_warm(self, seat: Seat) -> None:
        assert seat.worker
        seat.warm, seat.failed_starts, self.compiling = True, 0, False
        log.info("A worker is warm.", lane=seat.lane, pid=seat.worker.pid)
        if not self.warmed_up and all(other.warm for other in self._seats if other.lane is self._eager):
            self.warmed_up = True
            log.info("Ready.", after_s=round(time.monotonic() - self._began, 2))

    def _on_exit(self, seat: Seat, how: str, left_unread: bool) -> None:
        """Replace a worker that has exited. Its task fails, or is queued again if the worker never read it.

        The tasks of a bundle are tried again one by one, because at most one of them is to blame.
        """
        if self._closed:
            return
        if seat.ticket and seat.bundled:
            for one in (seat.ticket, *seat.bundled):
                one.apart = True
            self._on_bundle(seat, [])
        ticket, overran = seat.ticket, seat.overran
        reason = "overrun" if overran else "crash" if seat.warm else "start_failure"
        if overran:
            how = "did not stop in time and was killed"
        log.warning(f"A worker {how}; it is being replaced.", lane=seat.lane, reason=reason)
        self.restarts[reason] += 1
        if not seat.warm and not overran:
            self._back_off(seat)
        seat.worker, seat.ticket, seat.warm, seat.overran, seat.paused_at = None, None, False, False, None
        if ticket and left_unread and not overran and ticket.resends < _MAX_RESENDS and not ticket.answer.done():
            ticket.resends += 1  # the worker was dead before the task came
            self._queues.add(ticket)
        elif ticket:
            ticket.fail(WorkerLostError(f"The worker {how}."))
        self._restart(seat)
        self._dispatch()

    def _back_off(self, seat: Seat) -> None:
        seat.restart_at = time.monotonic() + min(0.5 * seat.failed_starts, _MAX_RESTART_DELAY_S)
        seat.failed_starts += 1

    def _fill(self, seat: Seat) -> Worker:
        """Start a worker process for the slot."""
        niceness = _LONG_TASK_NICENESS if seat.lane in (Lane.SLOW, Lane.JOB) and seat.lane is not self._eager else 0
        arguments = niceness, self._settings.kept_models_mb, self._settings.schedule_mb
        seat.worker = Worker(arguments, partial(self._on_message, seat), partial(self._on_exit, seat))
        return seat.worker

    def _restart(self, seat: Seat) -> None:
        if self._closed or time.monotonic() < seat.restart_at:
            return
        try:
            worker = self._fill(seat)
        except OSError as error:
            log.error(f"A worker cannot be started: {error}", lane=seat.lane)
            self._back_off(seat)
            return
        self._in_background(worker.connect())

    async def _watch(self) -> None:
        """Periodically restart missing workers, kill those past their deadline, and fail tasks that waited too long."""
        while True:
            await asyncio.sleep(_WATCH_EVERY_S)
            now = time.monotonic()
            for seat in self._seats:
                if seat.wanted and not seat.worker:
                    self._restart(seat)
                elif seat.worker and seat.ticket and now > seat.deadline + (_LONGEST_PAUSE_S if seat.paused_at else 0):
                    seat.overran, seat.warm = True, False
                    seat.worker.kill()
            for ticket in [ticket for ticket in self._queues if now > ticket.cohort.deadline]:
                self._queues.discard(ticket)
                ticket.fail(NoWorkerError(ticket.cohort.reason))
            self._dispatch()
            self._make_way(now - self._settings.quick_post_s)

    def _make_way(self, long_ago: float) -> None:
        """Ask the posts that have been running since `long_ago` to stop, if another task has been waiting as long.

        A worker complies only once the post has taken that much CPU time, so a busy machine makes no post slow.
        """
        is_awaited = any(ticket.lane in Lane.LOOP.served_by and ticket.queued_at < long_ago for ticket in self._queues)
        for seat in self._seats:
            is_post = seat.ticket and seat.ticket.lane is Lane.LOOP and seat.ticket.network
            is_in_the_way = is_post and seat.began < long_ago and (is_awaited or seat.bundled)
            if is_in_the_way and seat.worker and not seat.asked_to_yield:
                seat.asked_to_yield = True
                seat.worker.send(Message("cancel", {}))


def _checked(answer: Message) -> Message:
    """Return a worker's answer, or raise the error that it reports."""
    fields = answer.fields
    if answer.kind == "refused":
        raise InputError(fields["status"], fields["detail"], [Fault(**fault) for fault in fields["errors"]])
    if answer.kind == "failed":
        log.error("A task failed inside its worker.", traceback=fields["traceback"])
        raise TaskError(f"The worker met an internal error ({fields['error']}); the log has the details.")
    return answer
