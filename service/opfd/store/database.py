"""Runs queries in threads, off the event loop, and reports every database failure as StoreUnavailableError."""

import asyncio
import contextlib
import math
import sqlite3
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Concatenate, ParamSpec, TypeVar

import sqlalchemy as sa

from opfd.logs import log
from opfd.schemas.problem import InputError
from opfd.settings import Settings
from opfd.store import engines
from opfd.store.engines import CONNECTIONS
from opfd.store.schema import SchemaError, migrate, touch

P = ParamSpec("P")
T = TypeVar("T")

_TIMEOUT_S = 15.0
_WAITS_FOR_A_LOCK_S = (0.01, 0.03, 0.1, 0.2, 0.4, 0.5, 0.5, 0.5, 0.5)
_MAX_WAITING = 512
_RECOVERED_AFTER_S = 3.0


class StoreUnavailableError(Exception):
    """The database cannot be used now. A write that raises this may still have been committed."""


class Database:
    """The service's access to its database.

    It connects and migrates at first use, and again after a failure, so the database may start later than the service.
    """

    def __init__(self, settings: Settings) -> None:
        self.available = True
        self._failed_at = self._back_at = -math.inf
        self._engine = engines.make_engine(settings)
        self.location = engines.location_of(self._engine)
        self._file = engines.file_of(self._engine)
        self.is_a_file = self._file is not None
        self._migrated = self._reopen = False
        self._migrating = threading.Lock()
        self._waiting = 0
        # SQLite allows one writer at a time, and writes wait less in one thread's queue than in SQLite's busy handler.
        writers = 1 if self._file else CONNECTIONS // 2
        self._writers = ThreadPoolExecutor(writers, "store-write")
        self._readers = ThreadPoolExecutor(CONNECTIONS - writers, "store-read")

    async def read(self, query: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run a query without a transaction, so that each statement sees the database as it is at that moment."""
        return await self._call(lambda connection: query(connection, *args, **kwargs), None)

    async def write(self, query: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run a query in one transaction, which is on disk when this returns."""
        return await self._call(lambda connection: query(connection, *args, **kwargs), True)

    async def jot(self, query: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run a query in one transaction without waiting for the disk. A power cut may undo it."""
        return await self._call(lambda connection: query(connection, *args, **kwargs), False)

    def available_for(self, seconds: float) -> bool:
        """Tell whether the database has had no known outage in the last `seconds`."""
        return self.available and time.monotonic() > self._back_at + seconds

    def close(self) -> None:
        for threads in (self._writers, self._readers):
            threads.shutdown(wait=False, cancel_futures=True)
        with contextlib.suppress(OSError):
            self._let_go_of_a_replaced_file()
        self._engine.dispose()

    async def _call(self, query: Callable[[sa.Connection], T], durable: bool | None) -> T:
        """Run a query with a timeout, and track whether the database is available. `durable` is None for a read."""
        if self._waiting >= _MAX_WAITING:
            raise StoreUnavailableError("The database is overloaded: too many queries are waiting.")
        self._waiting += 1
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                answer = await self._outlast_locks(query, durable)
        except (sa.exc.DBAPIError, OSError, SchemaError) as error:
            raise self._failed(error) from error
        except UnicodeEncodeError as error:
            raise InputError(422, f"The request cannot be stored: {engines.cause_of(error)}.") from error
        finally:
            self._waiting -= 1
        # Only a write some time after the last failure shows recovery. A full disk can still be read, and may accept a
        # small write between two large ones that fail.
        if not self.available and durable is not None and time.monotonic() > self._failed_at + _RECOVERED_AFTER_S:
            self.available, self._back_at = True, time.monotonic()
            log.info("The database is available again.", store=self.location)
        return answer

    async def _outlast_locks(self, query: Callable[[sa.Connection], T], durable: bool | None) -> T:
        """Run a query in a thread, and retry it while it meets a lock.

        The waiting happens on the event loop, which leaves the threads free for tables that are not locked.
        """
        threads = self._readers if durable is None else self._writers
        waits_s = iter(_WAITS_FOR_A_LOCK_S)
        while True:
            try:
                return await asyncio.get_running_loop().run_in_executor(threads, self._run, query, durable)
            except sa.exc.DBAPIError as error:
                if not (engines.met_a_lock(error) and (wait_s := next(waits_s, None))):
                    raise
            await asyncio.sleep(wait_s)

    def _failed(self, error: Exception) -> StoreUnavailableError:
        """Mark the database as unavailable, log the start of an outage, and return the error to raise."""
        cause = engines.cause_of(error) or f"no answer within {_TIMEOUT_S:g} s"
        if self.available:
            log.error(f"The database is unavailable: {cause}", store=self.location)
        self.available, self._failed_at = False, time.monotonic()
        # PostgreSQL may come back as a new, empty database, so it is migrated again. A SQLite file on a full disk keeps
        # its tables and stays readable.
        if not self._file:
            self._migrated = False
        elif engines.sqlite_code(error) in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN):
            self._reopen = True
        return StoreUnavailableError(f"The database is unavailable: {cause}")

    def _run(self, query: Callable[[sa.Connection], T], durable: bool | None) -> T:
        if (self._file and self._file.is_replaced()) or self._reopen or not self._migrated:
            self._prepare()
        with self._engine.connect() if durable is None else engines.writing(self._engine, durable) as connection:
            return query(connection)

    def _prepare(self) -> None:
        """Reopen the database if its file was replaced or was read-only, and migrate it if need be."""
        with self._migrating:
            self._let_go_of_a_replaced_file()
            if self._file and self._reopen:  # a connection that was opened read-only never becomes writable
                self._migrated = self._reopen = False
                self._engine.pool.dispose()
                self._file.note_as_closed()
                self._file.share_mode()
            if not self._migrated:
                self._migrate()

    def _migrate(self) -> None:
        if self._file:
            self._file.make_way()
        with engines.writing(self._engine) as connection:
            migrate(connection)
        self._migrated = True
        if self._file:
            self._file.note_as_open()
        if self.available:
            self._try_a_write()

    def _try_a_write(self) -> None:
        """Make a test write, so that a read-only database is reported at once. It can still be read."""
        try:
            with engines.writing(self._engine, durable=False) as connection:
                touch(connection)
        except sa.exc.DBAPIError as error:
            if not engines.met_a_lock(error):
                self._failed(error)

    def _let_go_of_a_replaced_file(self) -> None:
        if self._file and self._file.is_replaced():
            log.error("The database file was deleted or replaced; opening it again.", store=self.location)
            self._migrated = False
            self._file.forget()
            self._engine.dispose()
