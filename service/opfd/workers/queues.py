"""Decides which waiting task goes to which idle worker.

Each network has a home, which is the worker that keeps its model. Its posts wait for that worker, and go to another one
only while the home is held up by a long task.
"""

import asyncio
import bisect
import itertools
import math
import time
from collections import OrderedDict, defaultdict
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from operator import attrgetter

from opfd.cores import usable_cores
from opfd.workers.frames import Message
from opfd.workers.worker import Worker

MOST_REMEMBERED_NETWORKS = 200_000

# Other workers may take a post once its home's present task has run for this long. The short time applies to a single
# post whose home is busy with a solve.
PATIENCE_S, SHORT_PATIENCE_S = 0.2, 0.02
# A network moves to the worker with the fewest networks if its home has more than this many times as many, plus a few.
_UNEVEN_FACTOR, _UNEVEN_COUNT = 1.05, 16
# Workers that share a core evict each other's data from its caches, which nearly doubles the CPU time of a post. Unless
# the worker of the lane LOOP has a core to itself, it is therefore home to only this many networks.
_NETWORKS_WITHOUT_A_CORE = 32
# For the same reason, a worker gets this many posts of a batch at once, and the API process does not run between them.
_BUNDLE = 12

_numbers = itertools.count()


class Lane(StrEnum):
    """The queues, most urgent first. Each has workers of its own; those of SOLVE also serve LOOP."""

    LOOP = "loop"
    SOLVE = "solve"
    SLOW = "slow"
    JOB = "job"

    @property
    def served_by(self) -> "tuple[Lane, ...]":
        return (Lane.LOOP, Lane.SOLVE) if self is Lane.LOOP else (self,)


_URGENCY = {lane: place for place, lane in enumerate(Lane)}


@dataclass(slots=True)
class Cohort:
    """What the tasks of one request share. Those of a smaller request go first.

    A task that has no worker at the monotonic time `deadline` fails, with `reason` as its message.
    """

    size: int
    deadline: float
    reason: str

    @classmethod
    def waiting_for(cls, timeout_s: float) -> "Cohort":
        return cls(1, time.monotonic() + timeout_s, f"No worker became free within {timeout_s:g} s.")

    @property
    def is_over(self) -> bool:
        return time.monotonic() > self.deadline

    def end(self, reason: str) -> None:
        """Fail the tasks that have no worker yet, and any that follow."""
        self.deadline, self.reason = 0.0, reason


@dataclass(eq=False, slots=True)
class Ticket:
    """A task that is queued or running, with the future for its answer."""

    task: Message
    lane: Lane
    cohort: Cohort
    time_limit_s: float = 0.0
    network: str | None = None
    unproven: bool = False  # whether this is a task of the lane LOOP that may turn out to be slow
    # If the worker answers `missing`, this makes a new `task` that has what it lacks. The worker waits for it.
    supply: Callable[[Message], Awaitable[Message]] | None = None

    answer: asyncio.Future[Message] = field(default_factory=asyncio.Future)
    queued_at: float = field(default_factory=time.monotonic)
    rank: tuple[int, ...] = ()
    home: "Seat | None" = None
    resends: int = 0
    apart: bool = False  # whether it must not be bundled with other tasks
    cpu_s: float = 0.0  # how long a worker spent on the task, once it has answered

    @property
    def is_alone(self) -> bool:
        return self.cohort.size == 1

    def settle(self, answer: Message) -> None:
        self.cpu_s = answer.fields.pop("cpu_s")
        if not self.answer.done():
            self.answer.set_result(answer)

    def fail(self, error: Exception) -> None:
        if not self.answer.done():
            self.answer.set_exception(error)


@dataclass(eq=False, slots=True)
class Seat:
    """A slot for one worker. When the worker's process dies, its replacement takes the same slot."""

    lane: Lane
    wanted: bool = False
    worker: Worker | None = None
    warm: bool = False
    networks: int = 0  # how many have their home here
    most_networks: float = math.inf
    ticket: Ticket | None = None
    bundled: list[Ticket] = field(default_factory=list)  # the tickets that the worker has besides `ticket`
    began: float = 0.0
    deadline: float = 0.0
    paused_at: float | None = None  # set while the worker compiles during a task; that time extends the deadline
    asked_to_yield: bool = False
    overran: bool = False
    failed_starts: int = 0
    restart_at: float = 0.0

    @property
    def has_room(self) -> bool:
        return self.networks < self.most_networks

    def is_held_up_for(self, ticket: Ticket) -> bool:
        """Tell whether the task should go to another worker instead of waiting for this one."""
        if not self.warm or not self.ticket:
            return not self.warm
        patience_s = SHORT_PATIENCE_S if ticket.is_alone and self.ticket.lane is Lane.SOLVE else PATIENCE_S
        return time.monotonic() - self.began > patience_s


class Queues:
    """The waiting tasks, and the homes of the networks."""

    def __init__(self, seats: list[Seat]) -> None:
        self._serving = {lane: [seat for seat in seats if seat.lane in lane.served_by] for lane in Lane}
        if len(self._serving[Lane.LOOP]) > usable_cores():
            for seat in seats:
                seat.most_networks = _NETWORKS_WITHOUT_A_CORE if seat.lane is Lane.LOOP else math.inf
        # The tasks of one queue may all go to the same workers, so only the first of each has to be looked at.
        self._queues: defaultdict[tuple[Lane, Seat | None, bool], list[Ticket]] = defaultdict(list)
        self._homes: OrderedDict[tuple[Lane, str], Seat] = OrderedDict()

    def __iter__(self) -> Iterator[Ticket]:
        return itertools.chain.from_iterable(self._queues.values())

    def waiting(self, lane: Lane) -> int:
        return sum(len(queue) for (own, *_), queue in self._queues.items() if own is lane)

    def add(self, ticket: Ticket) -> None:
        """Queue a task. One that has been queued before gets its old place."""
        ticket.rank = ticket.rank or (_URGENCY[ticket.lane], ticket.cohort.size, ticket.unproven, next(_numbers))
        ticket.home = self._home_of(ticket)
        bisect.insort(self._queue_of(ticket), ticket, key=attrgetter("rank"))

    def discard(self, ticket: Ticket) -> None:
        queue = self._queue_of(ticket)
        at = bisect.bisect_left(queue, ticket.rank, key=attrgetter("rank"))
        if queue[at : at + 1] == [ticket]:
            del queue[at]

    def take(self) -> tuple[Ticket, Seat] | None:
        """Remove the most urgent task that an idle worker may take, and return it with that worker's seat."""
        for queue in sorted(filter(None, self._queues.values()), key=lambda queue: queue[0].rank):
            if seat := self._seat_for(ticket := queue[0]):
                del queue[0]
                if ticket.network and not ticket.home and seat.has_room:
                    self._set_home((ticket.lane, ticket.network), seat)
                return ticket, seat
        return None

    def take_bundle(self, first: Ticket, seat: Seat) -> list[Ticket]:
        """Remove and return the posts that go to the worker together with one that `take` has just returned.

        They are of the same batch, are known to be quick, and have this worker as their home.
        """
        if first.lane is not Lane.LOOP or first.unproven or first.apart or first.home is not seat:
            return []
        queue = self._queue_of(first)
        alike = list(
            itertools.takewhile(lambda one: one.cohort is first.cohort and not one.apart, queue[: _BUNDLE - 1])
        )
        del queue[: len(alike)]
        return alike

    def forget(self, network: str) -> None:
        for lane in Lane:
            if home := self._homes.pop((lane, network), None):
                home.networks -= 1

    def _queue_of(self, ticket: Ticket) -> list[Ticket]:
        return self._queues[ticket.lane, ticket.home, ticket.unproven]

    def _seat_for(self, ticket: Ticket) -> Seat | None:
        """Return the idle worker that should take the task, or None if the task has to wait."""
        seats, home = self._serving[ticket.lane], ticket.home
        if ticket.unproven and sum(not (seat.ticket and seat.ticket.unproven) for seat in seats) <= 1:
            return None  # one worker is left for the networks that are known to be quick
        suitable = [home] if home else [seat for seat in seats if seat.has_room or not ticket.network]
        if all(seat.is_held_up_for(ticket) for seat in suitable):
            suitable = seats
        idle = (seat for seat in suitable if seat.warm and not seat.ticket)
        return min(idle, key=attrgetter("networks"), default=None)

    def _home_of(self, ticket: Ticket) -> Seat | None:
        """Return the home of the task's network, if it has one, after moving it away from an overfull worker."""
        key = ticket.lane, ticket.network or ""
        if not (home := self._homes.get(key)):
            return None
        warm = (seat for seat in self._serving[ticket.lane] if seat.warm and seat.has_room)
        emptiest = min(warm, key=attrgetter("networks"), default=home)
        if home.networks > _UNEVEN_FACTOR * emptiest.networks + _UNEVEN_COUNT:
            home = emptiest
        self._set_home(key, home)
        return home

    def _set_home(self, key: tuple[Lane, str], home: Seat) -> None:
        if before := self._homes.pop(key, None):
            before.networks -= 1
        self._homes[key] = home
        home.networks += 1
        if len(self._homes) > MOST_REMEMBERED_NETWORKS:
            self._homes.popitem(last=False)[1].networks -= 1
