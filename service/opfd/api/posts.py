"""Applies one measurement post to its network. A post takes this path whether it comes alone or in a batch.

A worker solves the post on top of the network's stored version. The outcome is then committed only if that version is
still the stored one, and otherwise the post is solved again.
"""

import asyncio
import math
import random
import re
import time
from collections.abc import Callable
from typing import NamedTuple

from opfd.api.network_locks import NetworkLocks
from opfd.api.paces import Paces
from opfd.api.problems import RefusalError, overloaded
from opfd.api.query import options_as_json
from opfd.schemas.networks import NETWORK_ID, MeasurementOptions
from opfd.schemas.problem import InputError
from opfd.settings import Settings
from opfd.store import networks
from opfd.store.database import Database, StoreUnavailableError
from opfd.store.grouping import Grouped
from opfd.store.tables import new_id
from opfd.workers.frames import Message
from opfd.workers.pool import Pool, TaskError, WorkerLostError
from opfd.workers.queues import MOST_REMEMBERED_NETWORKS, Cohort, Lane, Ticket

_ROUNDS = 20  # most attempts at one post while other replicas keep changing the network
_BACK_OFF_S = 0.002
_HEADER_BYTES = 4096
# A commit waits this long for each post that is still queued, so that more posts share it.
_GATHER_S, _LONGEST_GATHER_S = 0.0002, 0.04


class Post(NamedTuple):
    network_id: str
    body: bytes
    options: MeasurementOptions
    batch: Cohort | None = None


class Solved(NamedTuple):
    """A worker's answer to a post, and the version of the network that it started from."""

    id: str
    version: networks.Version
    answer: Message


class Posts:
    """Applies measurement posts. `on_applied` is told of each one, and of whether it is to have a full record."""

    def __init__(
        self, settings: Settings, pool: Pool, database: Database, on_applied: Callable[[Post, Solved, bool], None]
    ) -> None:
        self._most_slow = settings.workers + settings.queue_size
        self.locks = NetworkLocks(max(1, self._most_slow // 2), settings.queue_timeout_s)
        self._settings, self._pool, self._database, self._on_applied = settings, pool, database, on_applied
        self._paces = Paces(settings.quick_post_s)
        self._slow = 0
        self._written: dict[str, networks.Version] = {}
        self._read_version = Grouped[str, networks.Version | None](lambda ids: database.read(networks.versions, ids))
        self._commit = Grouped[networks.Advance, bool](
            lambda posts: database.write(networks.advance, posts, settings.history_posts),
            lambda: min(pool.waiting(Lane.LOOP) * _GATHER_S, _LONGEST_GATHER_S),
        )
        self._read_failed_at, self._read_failure = -math.inf, ""

    def forget(self, network_id: str) -> None:
        """Forget a network that has been replaced or deleted."""
        self._written.pop(network_id, None)
        self._paces.forget(network_id)
        self._pool.forget(network_id)

    async def apply(self, post: Post) -> Solved:
        """Apply and solve a post, and return once it is on disk. Raises any error that `problems.py` answers."""
        # Slow posts may take only a small part of the queue, so that they cannot crowd out the quick ones.
        is_counted = not post.batch and self._paces.is_slow(post.network_id, post.options.goal)
        if is_counted and self._slow >= self._most_slow:
            raise overloaded("The queue of slow posts is full.")
        self._slow += is_counted
        try:
            async with self.locks.take(possible_id(post.network_id)):
                return await self._apply_in_turn(post)
        finally:
            self._slow -= is_counted

    async def _apply_in_turn(self, post: Post) -> Solved:
        """Solve and commit a post, while no other post to its network is in progress in this process.

        The version that this process wrote last saves reading the stored one. If it is out of date, the commit fails.
        A refused post commits nothing, so its error is raised only if that version was indeed the stored one.
        """
        network_id, assumed = post.network_id, self._written.pop(post.network_id, None)
        for lost in range(_ROUNDS):
            if not (version := assumed or await self._read_version(network_id)):
                raise not_found(network_id)
            try:
                solved = await self._solve(post, version)
            except InputError:
                if not assumed or assumed == await self._read_version(network_id):
                    raise
            else:
                if await self._store(post, solved):
                    return solved
            assumed = None
            await asyncio.sleep(random.uniform(0, _BACK_OFF_S * lost))
        raise overloaded("Other posts kept changing this network. This post was not applied, so send it again.")

    async def _solve(self, post: Post, version: networks.Version) -> Solved:
        """Solve the post in the lane that suits it. A worker is sent the network only if it says that it lacks it."""
        network_id, body, options, batch = post
        job_id, began, with_snapshot = new_id(), time.monotonic(), False
        fields = {"id": job_id, "network": network_id, "max_age_s": options.max_age_s}
        fields["options"] = options_as_json(options, self._settings.setpoints_valid_s)

        async def supply(missing: Message) -> Message:
            nonlocal with_snapshot
            with_snapshot |= missing.fields["snapshot"]
            stored, readings, snapshot = await self._read_state(network_id, with_snapshot, began)
            return Message("measure", fields | stored._asdict(), [body, readings, snapshot])

        # Other options, another snapshot or a new horizon can make a network slow that has always been quick.
        kind = hash((fields["options"], version.edition, _may_have_horizon(body)))
        while True:
            lane = Lane.SLOW if self._paces.is_slow(network_id, options.goal) else Lane.LOOP
            fields["quick_s"] = self._settings.quick_post_s if lane is Lane.LOOP else 0.0
            unproven = lane is Lane.LOOP and not self._paces.is_quick(network_id, options.goal, kind)
            task = Message("measure", fields | version._asdict(), [body, b"", b""])
            cohort = batch or Cohort.waiting_for(self._settings.queue_timeout_s)
            ticket = Ticket(task, lane, cohort, options.time_limit_s, network_id, unproven, supply)
            answer = await self._serve(ticket, post, kind)
            if answer.kind != "cancelled":
                used = networks.Version._make(ticket.task.fields[name] for name in networks.Version._fields)
                return Solved(job_id, used, answer)

    async def _serve(self, ticket: Ticket, post: Post, kind: int) -> Message:
        """Run a post's task, and note its pace.

        A post that takes its worker with it counts as slow, so that repeating it harms no quick post. A quick refusal
        says nothing about how long a solve takes.
        """
        try:
            answer = await self._pool.serve(ticket)
        except WorkerLostError:
            self._paces.note(post.network_id, post.options.goal, kind, math.inf)
            raise
        except (InputError, TaskError):
            if ticket.cpu_s > self._settings.quick_post_s:
                self._paces.note(post.network_id, post.options.goal, kind, ticket.cpu_s)
            raise
        self._paces.note(post.network_id, post.options.goal, kind, ticket.cpu_s)
        if ticket.cpu_s > self._settings.quick_post_s and not self._pool.warm(Lane.SLOW):
            self._pool.want(Lane.SLOW)  # it is then ready for the next post
        return answer

    async def _read_state(self, network_id: str, with_snapshot: bool, since: float) -> networks.State:
        """Read what a worker is waiting for. If such a read has failed `since` the post was queued, fail at once.

        Otherwise each queued post would hold a worker for a failure of its own, and no solve would get one.
        """
        if self._read_failed_at > since:
            raise StoreUnavailableError(self._read_failure)
        try:
            state = await self._database.read(networks.state, network_id, with_snapshot)
        except StoreUnavailableError as error:
            self._read_failed_at, self._read_failure = time.monotonic(), str(error)
            raise
        if not state:
            raise not_found(network_id)
        return state

    async def _store(self, post: Post, solved: Solved) -> bool:
        """Commit a solved post, and tell whether the network was still at the version that it started from."""
        fields, goal = solved.answer.fields, post.options.goal
        update = networks.Update(solved.id, fields["timestamp"], *solved.answer.blobs[1:])
        outcome = networks.Outcome(**fields["outcome"])
        recorded = _deserves_record(outcome, self._settings.post_records)
        entry = fields["outcome"] | fields["figures"] | {"id": solved.id, "goal": goal, "recorded": recorded}
        del entry["valid_until"]
        advance = networks.Advance(post.network_id, solved.version, update, None if goal == "state" else outcome, entry)
        if not await self._commit(advance):
            return False
        # With PostgreSQL, another replica is too likely to write the next version.
        if self._database.is_a_file and len(self._written) < MOST_REMEMBERED_NETWORKS:
            self._written[post.network_id] = networks.Version(solved.version.edition, solved.id, update.timestamp)
        self._on_applied(post, solved, recorded)
        return True


def _may_have_horizon(body: bytes) -> bool:
    """Tell, without parsing it, whether a post in JSON or CSV may bring a horizon."""
    return b'"horizon"' in body or (not body.startswith(b"{") and b"start" in body[:_HEADER_BYTES].lower())


def _deserves_record(outcome: networks.Outcome, wanted: str) -> bool:
    """Tell whether a post with this outcome leaves a full record, given the setting OPFD_POST_RECORDS."""
    is_severe = outcome.status != "optimal" or not outcome.within_limits or bool(outcome.unserved_kw)
    return wanted == "all" or is_severe or (wanted == "trouble" and outcome.warnings > 0)


def possible_id(network_id: str) -> str:
    """Return the id if a network could have it, and raise a 404 error otherwise."""
    if not re.fullmatch(NETWORK_ID, network_id):
        raise not_found(network_id)
    return network_id


def not_found(network_id: str) -> RefusalError:
    return RefusalError(404, f"There is no network {network_id[:128]!r}. Store it with PUT first.")
