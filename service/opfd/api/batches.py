"""Applies the posts of a batch. Different networks go at the same time, and the posts of one network in their order."""

import asyncio
from collections import defaultdict

import orjson

from opfd.api.posts import Post, Posts
from opfd.api.problems import RETRY_AFTER, RefusalError, as_refusal, overloaded
from opfd.schemas.networks import MeasurementOptions
from opfd.schemas.problem import Fault, InputError
from opfd.schemas.sizes import MAX_POSTS
from opfd.settings import MIB
from opfd.workers.frames import Message
from opfd.workers.pool import Pool
from opfd.workers.queues import Cohort, Lane, Ticket

MOST_OPEN_POSTS = 4 * MAX_POSTS  # in all batches that are in progress
MOST_ANSWER_BYTES = 256 * MIB

_QUICK_TO_SPLIT = 16 * MIB
_STARTED_AT_ONCE = 50  # after starting this many networks, the event loop gets a turn
_UNNAMED = "A post of a batch must be an object with one network_id, which is the id of a stored network."
_ANSWER_IS_FULL = (
    f"The results of this batch have reached {MOST_ANSWER_BYTES // MIB} MiB, so this post was not applied. Send "
    "smaller batches, or use detail=setpoints."
)
_EARLIER_FAILED = "This post was not applied, because an earlier post to its network got 503. Send both again."


class Batches:
    """Admits batches while there is space for their posts, and answers them."""

    def __init__(self, posts: Posts, pool: Pool, timeout_s: float) -> None:
        self._posts, self._pool, self._timeout_s = posts, pool, timeout_s
        self._open_posts = 0

    async def answer(self, body: bytes, options: MeasurementOptions) -> bytes:
        """Apply a batch, and return the JSON of its `BatchResult` once every accepted post is on disk."""
        cohort = Cohort.waiting_for(self._timeout_s)
        task = Message("split", {}, [body])
        split = await self._pool.serve(Ticket(task, Lane.LOOP, cohort, unproven=len(body) > _QUICK_TO_SPLIT))
        cohort.size = len(split.fields["networks"])
        if self._open_posts + cohort.size > MOST_OPEN_POSTS:
            raise overloaded(f"The queue is full: its batches may hold {MOST_OPEN_POSTS:,} posts together.")
        self._open_posts += cohort.size
        try:
            return await _Batch(self._posts, split, options, cohort).answer()
        finally:
            self._open_posts -= cohort.size


class _Batch:
    """One batch in progress."""

    def __init__(self, posts: Posts, split: Message, options: MeasurementOptions, cohort: Cohort) -> None:
        self._posts, self._options, self._cohort = posts, options, cohort
        self._networks: list[str | None] = split.fields["networks"]
        self._texts, self._starts = split.blobs[0], [0, *split.fields["ends"]]
        self._rows = [b""] * cohort.size
        self._bytes = 0

    async def answer(self) -> bytes:
        places = defaultdict[str | None, list[int]](list)
        for place, network_id in enumerate(self._networks):
            places[network_id].append(place)
        unnamed = InputError(422, _UNNAMED, [Fault(pointer="/network_id", message=_UNNAMED)])
        for place in places.pop(None, []):
            self._refuse(place, unnamed)
        async with asyncio.TaskGroup() as group:
            for count, (network_id, own) in enumerate(places.items(), 1):
                group.create_task(self._apply_in_order(network_id or "", own))
                if count % _STARTED_AT_ONCE == 0:
                    await asyncio.sleep(0)
        parts = [part for row in self._rows for part in (b",", row)][1:]
        return await asyncio.to_thread(b"".join, [b'{"results":[', *parts, b"]}"])

    async def _apply_in_order(self, network_id: str, places: list[int]) -> None:
        """Apply one network's posts.

        After a 503, the later posts get 503 too. If they were applied, the earlier one could never be sent again.
        """
        postponed: InputError | None = None
        for place in places:
            if postponed:
                self._refuse(place, postponed)
                continue
            body = self._texts[self._starts[place] : self._starts[place + 1]]
            try:
                solved = await self._posts.apply(Post(network_id, body, self._options, self._cohort))
            except Exception as error:
                self._refuse(place, refusal := as_refusal(error))
                postponed = overloaded(_EARLIER_FAILED) if refusal.status == 503 else None
                await asyncio.sleep(0)  # a refusal may not have given the event loop a turn
            else:
                self._answer(place, {"code": 200, "result": orjson.Fragment(solved.answer.blobs[0])})

    def _refuse(self, place: int, refusal: InputError) -> None:
        row = {"code": refusal.status, "problem": refusal.problem()}
        if isinstance(refusal, RefusalError) and refusal.headers and RETRY_AFTER in refusal.headers:
            row["retry_after_s"] = int(refusal.headers[RETRY_AFTER])
        self._answer(place, row)

    def _answer(self, place: int, row: dict[str, object]) -> None:
        self._rows[place] = orjson.dumps({"network_id": self._networks[place]} | row)
        self._bytes += len(self._rows[place])
        if self._bytes > MOST_ANSWER_BYTES:
            self._cohort.end(_ANSWER_IS_FULL)
