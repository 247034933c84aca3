"""Posts to one network take turns. Between replicas, the store's compare-and-swap does the same job."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from opfd.api.problems import try_later


class NetworkLocks:
    def __init__(self, most_waiting: int, timeout_s: float) -> None:
        """`most_waiting` is per network, so that one flooded network leaves room for the others."""
        self._most_waiting = most_waiting
        self._timeout_s = timeout_s
        self._locks: dict[str, asyncio.Lock] = {}
        self._posts: Counter[str] = Counter()

    @property
    def waiting(self) -> int:
        return self._posts.total() - len(self._posts)

    @asynccontextmanager
    async def take(self, network_id: str) -> AsyncIterator[None]:
        if self._posts[network_id] > self._most_waiting:
            raise try_later("The queue of this network is full.")
        lock = self._locks.setdefault(network_id, asyncio.Lock())
        self._posts[network_id] += 1
        try:
            await self._acquire(lock)
            try:
                yield
            finally:
                lock.release()
        finally:
            self._posts[network_id] -= 1
            if not self._posts[network_id]:
                del self._posts[network_id], self._locks[network_id]

    async def _acquire(self, lock: asyncio.Lock) -> None:
        try:
            async with asyncio.timeout(self._timeout_s):
                await lock.acquire()
        except TimeoutError:
            raise try_later(f"Earlier posts to this network took more than {self._timeout_s:g} s.") from None
