"""Serialises the measurement posts to each network. Between replicas, a compare-and-swap in the database does so."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from opfd.api.problems import overloaded


class NetworkLocks:
    """One lock for each network that has a post in progress."""

    def __init__(self, most_waiting: int, timeout_s: float) -> None:
        """Allow `most_waiting` posts to wait per network, so that one flooded network cannot crowd out the others."""
        self._most_waiting = most_waiting
        self._timeout_s = timeout_s
        self._locks: dict[str, asyncio.Lock] = {}
        self._posts: Counter[str] = Counter()

    @property
    def waiting(self) -> int:
        return self._posts.total() - len(self._posts)

    @asynccontextmanager
    async def take(self, network_id: str) -> AsyncIterator[None]:
        """Hold the network's lock. Raises a 503 error if too many posts are waiting or the wait takes too long."""
        if self._posts[network_id] > self._most_waiting:
            raise overloaded("The queue of this network is full.")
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
            raise overloaded(f"Earlier posts to this network took more than {self._timeout_s:g} s.") from None
