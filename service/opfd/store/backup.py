"""Backup and restore. A backup of SQLite or PostgreSQL is one SQLite file, which is itself a usable database.

Both operations copy the rows in one transaction on the database, so services may keep using it meanwhile.
"""

import contextlib
import os
import shutil
import sqlite3
import sys
import tempfile
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import sqlalchemy as sa

from opfd.settings import Settings
from opfd.store import engines, schema
from opfd.store.schema import SchemaError
from opfd.store.sqlite_file import SqliteFile
from opfd.store.tables import jobs, metadata, network_history, networks

_ROWS_AT_ONCE = 8  # a single row may be as large as a request
_SHORT_ROWS_AT_ONCE = 2000
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class BackupError(Exception):
    """The backup or the restore has failed. The message says why."""


class Contents(NamedTuple):
    """The numbers of networks and jobs in a database."""

    networks: int
    jobs: int


class Restored(NamedTuple):
    contents: Contents
    replaced: Path | None  # the file with the database's previous contents, if it had any
    location: str  # of the database


def back_up(settings: Settings, target: Path) -> Contents:
    """Write a consistent copy of the database to `target`. An existing file is replaced atomically."""
    with _opened(engines.make_engine(settings)) as engine:
        location, file = engines.location_of(engine), engines.file_of(engine)
        with _failing_as(f"Cannot back up {location} to {target}"):
            if file and not file.path.exists():
                raise BackupError(
                    "there is no such database; set OPFD_DATA_DIR or OPFD_DATABASE_URL as for the service"
                )
            _check_target(target.resolve(), file)
            with engines.reading_one_instant(engine) as store:
                return _export(store, target.resolve())


def restore(settings: Settings, source: Path) -> Restored:
    """Replace the database's contents with a backup, atomically. The previous contents are saved to a file."""
    with (
        _opened(engines.make_engine(settings)) as engine,
        _failing_as(f"Cannot restore {source} to {engines.location_of(engine)}"),
        draft_in(working_folder(settings)) as draft,
    ):
        aside = working_folder(settings) / f"opfd-replaced-{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}.db"
        _copy_file(source, draft)
        contents = _check_and_migrate(draft)
        if (file := engines.file_of(engine)) and _damage(engine):
            if sys.platform == "win32":  # Windows lacks the locks that tell whether the file is in use.
                raise BackupError(
                    "the database is damaged, and replacing its file is not supported on Windows; move that file away, "
                    "together with its -wal and -shm files, and restore again"
                )
            engine.dispose()
            _sync(draft)
            if not file.exchange(draft, aside):
                raise BackupError("the database is damaged, so its file has to be replaced; stop the service first")
            _sync(aside.parent)
        else:
            with _private(draft) as copy, copy.connect() as rows, engines.writing(engine) as store:
                _replace_rows(store, rows, aside)
        return Restored(contents, aside if aside.exists() else None, engines.location_of(engine))


def working_folder(settings: Settings) -> Path:
    """Return the folder for temporary files: that of the SQLite file, or else the data folder.

    A container may have no other writable folder.
    """
    file = engines.file_of(engines.make_engine(settings))
    folder = file.path.resolve().parent if file else settings.data_dir.expanduser()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


@contextlib.contextmanager
def draft_in(folder: Path) -> Iterator[Path]:
    """Yield an empty temporary file that only its owner may read. It is deleted afterwards unless it was moved."""
    with tempfile.TemporaryDirectory(prefix=".opfd-", dir=folder) as private:
        draft = Path(private, "backup")
        draft.touch(0o600)
        yield draft


def _check_target(target: Path, store: SqliteFile | None) -> None:
    if store and target in (store.path.resolve(), *store.companions):
        raise BackupError("the target is the database's own file")
    if target.exists() and not target.is_file():
        raise BackupError("the target is a folder or a device; name a file")
    if SqliteFile(target).has_a_log():
        raise BackupError("the target is a database in use, or has a database's write-ahead log beside it")


def _check_and_migrate(draft: Path) -> Contents:
    """Check a copy of the backup for damage, migrate it to the current schema, and count its contents."""
    size = draft.stat().st_size
    with _private(draft) as engine:
        if damage := _damage(engine):
            raise BackupError(f"the backup is damaged, or the file is not a backup ({damage})")
        with engines.writing(engine) as connection:
            if (
                size % connection.exec_driver_sql("PRAGMA page_size").scalar_one()
            ):  # SQLite would pad the last page with zeros
                raise BackupError("the backup is damaged (its end is missing)")
            try:
                _revision(connection)
            except SchemaError as error:
                raise BackupError(f"the backup cannot be used, since {error}") from None
            schema.migrate(connection)
            return _contents(connection)


def _replace_rows(store: sa.Connection, rows: sa.Connection, aside: Path) -> None:
    """Save the contents of the database `store` to the file `aside`, then replace them with those of `rows`."""
    engines.wait_for_locks(store)
    schema.take_turns(store)
    if schema.revision(store):
        schema.shut_out_writers(store)
        if any(_contents(store)):
            _export(store, aside)
    try:
        schema.migrate(store)
        _copy(rows, store, metadata)
    except BaseException:
        aside.unlink(missing_ok=True)  # the database stays as it was, and the disk may be full
        raise


def _export(store: sa.Connection, target: Path) -> Contents:
    """Copy the database to a SQLite file, keeping its schema revision so that the same release can use the backup."""
    revision, version_table = _revision(store), schema.version_table(store)
    with draft_in(target.parent) as draft:
        with _private(draft) as engine, engines.writing(engine) as copy:
            schema.upgrade(copy, revision, version_table)
            tables = sa.MetaData()
            tables.reflect(copy, only=lambda name, _: name != version_table)
            _copy(store, copy, tables)
            contents = _contents(copy)
        draft.replace(target)
    _sync(target.parent)
    return contents


def _revision(connection: sa.Connection) -> str:
    if revision := schema.revision(connection):
        return revision
    raise SchemaError("it holds no tables of opfd")


def _copy_file(source: Path, target: Path) -> None:
    """Copy a SQLite file, including any commits that are still in its write-ahead log."""
    if not SqliteFile(source).has_a_log():
        with source.open("rb") as given, target.open("wb") as copy:
            shutil.copyfileobj(given, copy)
        return
    # The source is a service's own database file, whose last commits are in the write-ahead log beside it.
    with (
        contextlib.closing(sqlite3.connect(f"{source.resolve().as_uri()}?mode=ro", uri=True)) as database,
        contextlib.closing(sqlite3.connect(target)) as duplicate,
    ):
        database.backup(duplicate)


def _copy(source: sa.Connection, target: sa.Connection, tables: sa.MetaData) -> None:
    """Replace the rows of the tables in `target` with those in `source`."""
    for table in reversed(tables.sorted_tables):
        target.execute(table.delete())
    for table in tables.sorted_tables:
        at_once = _SHORT_ROWS_AT_ONCE if table.name == network_history.name else _ROWS_AT_ONCE
        with source.execute(table.select().execution_options(yield_per=at_once)) as result:
            for rows in result.partitions():
                target.execute(table.insert(), [row._asdict() for row in rows])


def _contents(connection: sa.Connection) -> Contents:
    counts = (sa.select(sa.func.count()).select_from(table) for table in (networks, jobs))
    return Contents(*(connection.execute(count).scalar_one() for count in counts))


def _damage(engine: sa.Engine) -> str | None:
    """Return what is wrong with a SQLite file, or None if it passes the integrity check."""
    try:
        with engine.connect() as connection:
            verdict: str = connection.exec_driver_sql("PRAGMA integrity_check(1)").scalar_one()
    except sa.exc.DBAPIError as error:
        if engines.sqlite_code(error) not in _DAMAGED:
            raise
        return engines.cause_of(error)
    return None if verdict == "ok" else verdict.rpartition("\n")[2]


def _sync(path: Path) -> None:
    """Flush a file or folder to disk."""
    with contextlib.suppress(OSError):  # not every file system supports this
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _private(draft: Path) -> contextlib.AbstractContextManager[sa.Engine]:
    """Open a temporary SQLite file that no other connection uses."""
    return _opened(engines.file_engine(draft, shared=False))


@contextlib.contextmanager
def _opened(engine: sa.Engine) -> Iterator[sa.Engine]:
    try:
        yield engine
    finally:
        engine.dispose()


@contextlib.contextmanager
def _failing_as(what: str) -> Iterator[None]:
    """Turn file and database errors into a BackupError whose message begins with `what`."""
    try:
        yield
    except OSError as error:
        raise BackupError(f"{what}: {error.strerror}.") from None
    except (BackupError, SchemaError, UnicodeEncodeError, sa.exc.DBAPIError, sqlite3.Error) as error:
        raise BackupError(f"{what}: {engines.cause_of(error).rstrip('.')}.") from None
