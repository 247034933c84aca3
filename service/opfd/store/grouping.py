"""Joins concurrent calls of one query into a single call, so that many posts share one round trip and one commit."""

import asyncio
import contextvars
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

from opfd.schemas.problem import InputError

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_MOST_AT_ONCE = 250


class Grouped(Generic[Item, Answer]):
    """Runs one query at a time. The items that arrive while it runs form the next group."""

    def __init__(
        self, query: Callable[[list[Item]], Awaitable[Sequence[Answer]]], gather_s: Callable[[], float] = lambda: 0.0
    ) -> None:
        """`query` takes a list of items, and returns the answer for each.

        `gather_s` says how long it is worth waiting for more items before a query. By default that is no time.
        """
        self._gather_s = gather_s
        self._query = query
        self._waiting: list[tuple[Item, asyncio.Future[Answer]]] = []
        self._running: asyncio.Task[None] | None = None

    async def __call__(self, item: Item) -> Answer:
        """Return the item's answer, or raise what the query has raised."""
        answer = asyncio.Future[Answer]()
        self._waiting.append((item, answer))
        if not self._running or self._running.done():
            self._running = asyncio.create_task(self._run_all(), context=contextvars.Context())
        return await answer

    async def _run_all(self) -> None:
        while self._waiting:
            if len(self._waiting) < _MOST_AT_ONCE and (wait_s := self._gather_s()):
                await asyncio.sleep(wait_s)
            group, self._waiting = self._waiting[:_MOST_AT_ONCE], self._waiting[_MOST_AT_ONCE:]
            await self._run(group)

    async def _run(self, group: list[tuple[Item, asyncio.Future[Answer]]]) -> None:
        try:
            answers = await self._query([item for item, _ in group])
        except Exception as error:
            if not isinstance(error, InputError):
                # The database has failed. The waiting items fail too, or each group would sit through a timeout.
                group, self._waiting = group + self._waiting, []
            elif len(group) > 1:  # the database cannot hold one of the items, which must not spoil the others
                for one in group:
                    await self._run([one])
            for _, future in group:
                if not future.done():
                    future.set_exception(error)
        else:
            for (_, future), answer in zip(group, answers, strict=True):
                if not future.done():
                    future.set_result(answer)
