"""Runs queries off the event loop, and turns every way in which storage can fail into one error."""

import asyncio
import contextlib
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar

import sqlalchemy as sa

from opfd.logs import log
from opfd.settings import Settings
from opfd.store.engines import CONNECTIONS, begin_write, make_engine
from opfd.store.schema import NewerSchemaError, migrate

P = ParamSpec("P")
T = TypeVar("T")

_TIMEOUT_S = 15.0
_MAX_WAITING = 512
_RECOVERED_AFTER_S = 3.0


class StoreUnavailableError(Exception):
    """The store cannot be used now. A write that ends so may still have been committed."""


class Database:
    """Connects and migrates at first use, and again after any failure, so it may come up later than the service."""

    def __init__(self, settings: Settings) -> None:
        self.available = True
        self._failed_at = self._back_at = -math.inf
        self._engine = make_engine(settings)
        url = self._engine.url
        self.location = url.set(query={}).render_as_string(hide_password=True)
        self._file = Path(url.database or "") if self._engine.dialect.name == "sqlite" else None
        self._inode: int | None = None
        self._migrated = False
        self._migrating = threading.Lock()
        self._waiting = 0
        # SQLite has one writer at a time, and a queue hands over faster than its busy handler does.
        writers = 1 if self._file else CONNECTIONS // 2
        self._writers = ThreadPoolExecutor(writers, "store-write")
        self._readers = ThreadPoolExecutor(CONNECTIONS - writers, "store-read")

    async def read(self, query: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Each statement of `query` sees the store as it is at that moment."""
        return await self._call(lambda connection: query(connection, *args, **kwargs), None)

    async def write(self, query: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """One transaction, on disk when this returns."""
        return await self._call(lambda connection: query(connection, *args, **kwargs), True)

    async def jot(self, query: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """One transaction that does not wait for the disk, so that a power cut may undo it."""
        return await self._call(lambda connection: query(connection, *args, **kwargs), False)

    def available_for(self, seconds: float) -> bool:
        """Whether no outage is known from the last `seconds`."""
        return self.available and time.monotonic() > self._back_at + seconds

    def close(self) -> None:
        for threads in (self._writers, self._readers):
            threads.shutdown(wait=False, cancel_futures=True)
        self._engine.dispose()

    async def _call(self, query: Callable[[sa.Connection], T], durable: bool | None) -> T:
        if self._waiting >= _MAX_WAITING:
            raise StoreUnavailableError("The store cannot keep up.")
        threads = self._readers if durable is None else self._writers
        self._waiting += 1
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                answer = await asyncio.get_running_loop().run_in_executor(threads, self._run, query, durable)
        except (sa.exc.DBAPIError, OSError, NewerSchemaError) as error:
            raise self._failed(error) from error
        finally:
            self._waiting -= 1
        # A full disk can still be read, and takes a small write between two large ones that fail.
        if not self.available and durable is not None and time.monotonic() > self._failed_at + _RECOVERED_AFTER_S:
            self.available, self._back_at = True, time.monotonic()
            log.info("The store is available again.", store=self.location)
        return answer

    def _failed(self, error: Exception) -> StoreUnavailableError:
        cause = str(getattr(error, "orig", error)).partition("\n")[0] or f"no answer within {_TIMEOUT_S:g} s"
        if self.available:
            log.error(f"The store is unavailable: {cause}", store=self.location)
        self.available, self._failed_at = False, time.monotonic()
        # A new, empty database may be what answers next. A full disk keeps its tables, and stays readable.
        if not self._file:
            self._migrated = False
        return StoreUnavailableError(f"The store is unavailable: {cause}")

    def _run(self, query: Callable[[sa.Connection], T], durable: bool | None) -> T:
        if not self._migrated or self._file_is_replaced():
            self._prepare()
        if durable is not None:
            return self._transact(query, durable)
        with self._engine.connect() as connection:
            return query(connection)

    def _transact(self, query: Callable[[sa.Connection], T], durable: bool) -> T:
        with self._engine.connect() as connection:
            try:
                begin_write(connection, durable)
                answer = query(connection)
                connection.exec_driver_sql("COMMIT")
            except BaseException:
                with contextlib.suppress(sa.exc.SQLAlchemyError):
                    connection.exec_driver_sql("ROLLBACK")
                raise
            return answer

    def _prepare(self) -> None:
        with self._migrating:
            if self._file_is_replaced():
                log.error("The store's file was deleted or replaced; opening it anew.", store=self.location)
                self._engine.dispose()
                self._migrated, self._inode = False, None
            if self._migrated:
                return
            if self._file:
                self._file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._transact(migrate, durable=True)
            self._migrated, self._inode = True, self._current_inode()

    def _file_is_replaced(self) -> bool:
        """SQLite would go on writing to a deleted file, and all of it would be lost at the next start."""
        return self._inode is not None and self._inode != self._current_inode()

    def _current_inode(self) -> int | None:
        try:
            return self._file.stat().st_ino if self._file else None
        except FileNotFoundError:
            return None
