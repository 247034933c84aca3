"""Writes the records of synchronous solves to the database in batches, after their replies have been sent."""

import asyncio

from opfd.logs import log
from opfd.settings import MIB
from opfd.store import jobs
from opfd.store.database import Database, StoreUnavailableError
from opfd.store.jobs import Entry

WRITE_EVERY_S = 0.25
_BATCH_BYTES = 4 * MIB  # kept small, because a measurement post's commit may have to wait for one batch
_BUFFER_BYTES = 64 * MIB


class Recorder:
    """Buffers records until they are written. If the database falls too far behind, the oldest are dropped."""

    def __init__(self, database: Database, buffer_bytes: int = _BUFFER_BYTES) -> None:
        self.dropped = 0
        self._database = database
        self._buffer_bytes = buffer_bytes
        self._unwritten: dict[str, Entry] = {}
        self._size = 0
        self._reported = 0
        self._writing = asyncio.Lock()
        self._failures, self._cause = 0, ""

    def add(self, entry: Entry) -> None:
        self._unwritten[entry.id] = entry
        self._size += entry.size
        while self._size > self._buffer_bytes and len(self._unwritten) > 1:
            self._forget(next(iter(self._unwritten)))
            self.dropped += 1

    def unwritten(self, job_id: str) -> Entry | None:
        """Return the record with this id if it is still in the buffer."""
        return self._unwritten.get(job_id)

    async def flush(self) -> None:
        """Write the records that were added before this call. Raises StoreUnavailableError."""
        due, failures = list(self._unwritten), self._failures
        async with self._writing:
            # If a write failed while this call waited for the lock, fail at once. Otherwise each waiting caller would
            # have to sit through a failure of its own.
            if self._failures > failures:
                raise StoreUnavailableError(self._cause)
            try:
                await self._write(due)
            except StoreUnavailableError as error:
                self._failures, self._cause = failures + 1, str(error)
                raise
        if self.dropped > self._reported and due:
            log.warning(
                "Records of solves were dropped because the database could not keep up.",
                count=self.dropped - self._reported,
            )
            self._reported = self.dropped

    async def _write(self, due: list[str]) -> None:
        batch, size = [], 0
        for job_id in due:
            if entry := self._unwritten.get(job_id):
                batch.append(entry)
                size += entry.size
            if batch and (size >= _BATCH_BYTES or job_id == due[-1]):
                await self._database.jot(jobs.record, batch)
                for written in batch:
                    self._forget(written.id)
                batch, size = [], 0

    def _forget(self, job_id: str) -> None:
        if entry := self._unwritten.pop(job_id, None):
            self._size -= entry.size
