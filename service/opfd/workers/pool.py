"""A pool of worker processes with three queues.

A worker that dies or overruns its deadline is replaced, and only its own task fails. A worker is called warm once it
has loaded the solver and can take tasks.
"""

import asyncio
import contextvars
import time
from collections import Counter, OrderedDict, deque
from dataclasses import dataclass, field
from enum import StrEnum
from functools import partial

from opfd.logs import log
from opfd.schemas.problem import Fault, InputError
from opfd.settings import Settings
from opfd.workers.frames import Message
from opfd.workers.worker import Worker

_JOB_NICENESS = 5  # on a core that it shares with a solve, a job gets about a quarter of the time
_PATIENCE_S = 0.02  # how long a task waits for the worker that holds its network while another is idle
_LONGEST_PAUSE_S = 900
_CANCEL_GRACE_S = 3.0
_WATCH_EVERY_S = 0.1
_MAX_RESTART_DELAY_S = 10.0
_MAX_RESENDS = 3
_MAX_REMEMBERED_NETWORKS = 10_000


class Lane(StrEnum):
    """The queues, most urgent first. Each has workers of its own; those of SOLVE also serve LOOP."""

    LOOP = "loop"
    SOLVE = "solve"
    JOB = "job"


class NoWorkerError(Exception):
    """The task never reached a worker."""


class WorkerLostError(Exception):
    """The worker died or was stopped while it had the task."""


class TaskError(Exception):
    """The task raised something other than an InputError, which means a bug in opfd."""


@dataclass(eq=False, slots=True)
class _Ticket:
    """A task that is queued or running, with the future for its answer."""

    task: Message
    lane: Lane
    time_limit_s: float
    network: str | None
    answer: asyncio.Future[Message]
    queued_at: float = field(default_factory=time.monotonic)
    resends: int = 0

    def fail(self, error: Exception) -> None:
        if not self.answer.done():
            self.answer.set_exception(error)


@dataclass(eq=False, slots=True)
class _Seat:
    """A slot for one worker. When the worker's process dies, its replacement takes the same slot."""

    lane: Lane
    wanted: bool = False
    worker: Worker | None = None
    warm: bool = False
    ticket: _Ticket | None = None
    deadline: float = 0.0
    paused_at: float | None = None  # set while the worker compiles during a task; that time extends the deadline
    overran: bool = False
    failed_starts: int = 0
    restart_at: float = 0.0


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
        self._seats = [_Seat(lane, wanted=lane is eager) for lane in Lane for _ in range(sizes.get(lane, 0))]
        self._queues: dict[Lane, deque[_Ticket]] = {lane: deque() for lane in Lane}
        self._holders: OrderedDict[str, _Seat] = OrderedDict()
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
        return len(self._queues[lane])

    def want(self, lane: Lane) -> None:
        """Start another of the lane's own workers, unless enough are idle or already starting."""
        seats = [seat for seat in self._seats if seat.lane is lane]
        free = sum(seat.wanted and seat.ticket is None for seat in seats)
        if free < max(1, len(self._queues[lane])) and (seat := next((s for s in seats if not s.wanted), None)):
            seat.wanted = True
            self._restart(seat)

    async def run(
        self, task: Message, lane: Lane = Lane.SOLVE, time_limit_s: float = 0, network: str | None = None
    ) -> Message:
        """Run a task on a worker and return its answer. Cancelling this call stops the task.

        Tasks for the same `network` go to the same worker where possible. Raises InputError, NoWorkerError,
        WorkerLostError or TaskError.
        """
        ticket = _Ticket(task, lane, time_limit_s, network, asyncio.get_running_loop().create_future())
        self._queues[lane].append(ticket)
        if lane is not self._eager:
            self.want(lane)
        self._dispatch()
        if network and ticket in self._queues[lane]:
            asyncio.get_running_loop().call_later(_PATIENCE_S + 0.002, self._dispatch)
        try:
            answer = await ticket.answer
        except asyncio.CancelledError:
            self._withdraw(ticket)
            raise
        return _checked(answer)

    def _dispatch(self) -> None:
        """Assign queued tasks to idle workers, the most urgent lane first."""
        idle = [seat for seat in self._seats if seat.warm and seat.ticket is None]
        for queue in self._queues.values():
            for ticket in list(queue):
                if not idle:
                    return
                if seat := self._choose(ticket, idle):
                    queue.remove(ticket)
                    idle.remove(seat)
                    self._assign(ticket, seat)

    def _choose(self, ticket: _Ticket, idle: list[_Seat]) -> _Seat | None:
        """Return an idle worker for the task, preferably the one that has its network cached, or None to wait."""
        if ticket.network and (holder := self._holders.get(ticket.network)) and holder.warm:
            if holder in idle:
                return holder
            if time.monotonic() - ticket.queued_at < _PATIENCE_S:
                return None
        lanes = (Lane.LOOP, Lane.SOLVE) if ticket.lane is Lane.LOOP else (ticket.lane,)
        return next((seat for seat in idle if seat.lane in lanes), None)

    def _assign(self, ticket: _Ticket, seat: _Seat) -> None:
        assert seat.worker
        seat.worker.send(ticket.task)
        seat.ticket = ticket
        seat.deadline = time.monotonic() + ticket.time_limit_s + self._settings.overrun_s
        if ticket.network:
            self._holders[ticket.network] = seat
            self._holders.move_to_end(ticket.network)
            if len(self._holders) > _MAX_REMEMBERED_NETWORKS:
                self._holders.popitem(last=False)

    def _withdraw(self, ticket: _Ticket) -> None:
        """Remove a cancelled task from its queue, or tell its worker to stop."""
        if ticket in self._queues[ticket.lane]:
            self._queues[ticket.lane].remove(ticket)
        for seat in self._seats:
            if seat.ticket is ticket and seat.worker:
                seat.worker.send(Message("cancel", {}))
                seat.deadline = min(seat.deadline, time.monotonic() + _CANCEL_GRACE_S)

    def _on_message(self, seat: _Seat, message: Message) -> None:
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
        elif ticket := seat.ticket:
            seat.ticket = None
            if not ticket.answer.done():
                ticket.answer.set_result(message)
        self._dispatch()

    def _on_warm(self, seat: _Seat) -> None:
        assert seat.worker
        seat.warm, seat.failed_starts, self.compiling = True, 0, False
        log.info("A worker is warm.", lane=seat.lane, pid=seat.worker.pid)
        if not self.warmed_up and all(other.warm for other in self._seats if other.lane is self._eager):
            self.warmed_up = True
            log.info("Ready.", after_s=round(time.monotonic() - self._began, 2))

    def _on_exit(self, seat: _Seat, how: str, left_unread: bool) -> None:
        """Replace a worker that has exited. Its task fails, or is queued again if the worker never read it."""
        if self._closed:
            return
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
            self._queues[ticket.lane].appendleft(ticket)
        elif ticket:
            ticket.fail(WorkerLostError(f"The worker {how}."))
        self._restart(seat)
        self._dispatch()

    def _back_off(self, seat: _Seat) -> None:
        seat.restart_at = time.monotonic() + min(0.5 * seat.failed_starts, _MAX_RESTART_DELAY_S)
        seat.failed_starts += 1

    def _fill(self, seat: _Seat) -> Worker:
        """Start a worker process for the slot."""
        niceness = _JOB_NICENESS if seat.lane is Lane.JOB and self._eager is not Lane.JOB else 0
        seat.worker = Worker(niceness, partial(self._on_message, seat), partial(self._on_exit, seat))
        return seat.worker

    def _restart(self, seat: _Seat) -> None:
        if self._closed or time.monotonic() < seat.restart_at:
            return
        try:
            worker = self._fill(seat)
        except OSError as error:
            log.error(f"A worker cannot be started: {error}", lane=seat.lane)
            self._back_off(seat)
            return
        # Use a new context, because the worker outlives the request that happened to start it.
        connecting = asyncio.create_task(worker.connect(), context=contextvars.Context())
        self._background.add(connecting)
        connecting.add_done_callback(self._background.discard)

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
            timeout = self._settings.queue_timeout_s
            for queue in (self._queues[Lane.LOOP], self._queues[Lane.SOLVE]):
                while queue and now - queue[0].queued_at > timeout:
                    queue.popleft().fail(NoWorkerError(f"No worker became free within {timeout:g} s."))
            self._dispatch()


def _checked(answer: Message) -> Message:
    """Return a worker's answer, or raise the error that it reports."""
    fields = answer.fields
    if answer.kind == "refused":
        raise InputError(fields["status"], fields["detail"], [Fault(**fault) for fault in fields["errors"]])
    if answer.kind == "failed":
        log.error("A task failed inside its worker.", traceback=fields["traceback"])
        raise TaskError(f"The worker met an internal error ({fields['error']}); the log has the details.")
    return answer
