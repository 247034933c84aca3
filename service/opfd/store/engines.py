"""Creates SQLAlchemy engines, and hides the differences between SQLite and PostgreSQL."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import sqlite

from opfd.settings import Settings, SettingsError
from opfd.store.sqlite_file import SqliteFile

CONNECTIONS = 6

_OLDEST_SQLITE = (3, 35)  # for RETURNING
_SQLITE_PRAGMAS = (
    "page_size = 16384",  # most of the file is blobs
    "wal_autocheckpoint = 1024",
    "journal_size_limit = 67108864",
    "foreign_keys = ON",
    "secure_delete = FAST",
)
_POSTGRES_TIMEOUTS = {"connect_timeout": 3, "tcp_user_timeout": 10_000, "keepalives_idle": 10, "keepalives_interval": 2}
_POSTGRES_SESSION = {
    # A query that meets a lock fails almost at once, which frees its thread, and `Database` tries it again.
    "lock_timeout": "25ms",
    "statement_timeout": "15s",
    # Each statement has to see what other replicas have committed. At a stricter level, losing a race is an error.
    "default_transaction_isolation": "read committed",
}


def make_engine(settings: Settings) -> sa.Engine:
    """Create the engine that the settings ask for, without connecting yet. Raises SettingsError."""
    if not settings.database_url:
        return file_engine(settings.data_dir.expanduser() / "opfd.db")
    try:
        url = sa.make_url(settings.database_url.get_secret_value())
    except (sa.exc.ArgumentError, ValueError):
        url = sa.URL.create("unknown")
    if url.get_backend_name() in ("postgres", "postgresql"):
        return _postgres_engine(url.set(drivername="postgresql+psycopg"))
    if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
        return _sqlite_engine(url.set(drivername="sqlite"))
    raise SettingsError("OPFD_DATABASE_URL must be postgresql://user:password@host/name or sqlite:///path/to/file.")


def file_engine(path: Path, shared: bool = True) -> sa.Engine:
    """Create an engine for a SQLite file.

    A file that is not `shared` with other connections gets no write-ahead log, so it is complete by itself.
    """
    return _sqlite_engine(sa.URL.create("sqlite", database=str(path)), "WAL" if shared else "DELETE")


def location_of(engine: sa.Engine) -> str:
    """Return the database's URL without its password or other secrets."""
    return engine.url.set(query={}).render_as_string(hide_password=True)


def file_of(engine: sa.Engine) -> SqliteFile | None:
    """Return the engine's SQLite file, or None for PostgreSQL."""
    return SqliteFile(Path(engine.url.database or "")) if engine.dialect.name == "sqlite" else None


def _engine(url: sa.URL, **arguments: Any) -> sa.Engine:
    # With autocommit a read is one round trip; `writing` opens transactions.
    return sa.create_engine(
        url, pool_size=CONNECTIONS, max_overflow=0, isolation_level="AUTOCOMMIT", hide_parameters=True, **arguments
    )


def _sqlite_engine(url: sa.URL, journal: str = "WAL") -> sa.Engine:
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        needed, found = (".".join(map(str, version)) for version in (_OLDEST_SQLITE, sqlite3.sqlite_version_info))
        raise SettingsError(
            f"opfd needs SQLite {needed} or later, and this Python has {found}. Use another build of Python, "
            "or PostgreSQL (OPFD_DATABASE_URL)."
        )
    engine = _engine(url)

    @sa.event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _record: object) -> None:
        for pragma in (*_SQLITE_PRAGMAS, f"journal_mode = {journal}"):
            connection.execute(f"PRAGMA {pragma}")

    return engine


def _postgres_engine(url: sa.URL) -> sa.Engine:
    timeouts = {name: value for name, value in _POSTGRES_TIMEOUTS.items() if name not in url.query}
    try:
        engine = _engine(url, connect_args=timeouts, pool_pre_ping=True)
    except ImportError:
        raise SettingsError("PostgreSQL needs the package psycopg: install opfd with its extra `postgres`.") from None

    @sa.event.listens_for(engine, "connect", insert=True)  # before SQLAlchemy's first query
    def configure(connection: Any, _record: object) -> None:
        # Use the server's own encoding, so that the driver notices text that the database cannot hold. A database in
        # SQL_ASCII can hold any text.
        encoding = connection.pgconn.parameter_status(b"server_encoding").replace(b"SQL_ASCII", b"UTF8")
        session = "; ".join(f"SET {name} = '{value}'" for name, value in _POSTGRES_SESSION.items())
        connection.execute(b"SET client_encoding = '%s'; %s" % (encoding, session.encode()))
        connection.commit()

    return engine


@contextlib.contextmanager
def writing(engine: sa.Engine, durable: bool = True) -> Iterator[sa.Connection]:
    """Yield a connection in a write transaction, which is committed at the end or rolled back on an error."""
    with engine.connect() as connection:
        try:
            _begin_write(connection, durable)
            yield connection
            connection.exec_driver_sql("COMMIT")
        except BaseException:
            with contextlib.suppress(sa.exc.SQLAlchemyError):
                connection.exec_driver_sql("ROLLBACK")
            raise


@contextlib.contextmanager
def reading_one_instant(engine: sa.Engine) -> Iterator[sa.Connection]:
    """Yield a connection whose statements all see the same state of the database. It blocks no writer."""
    with engine.connect() as connection:  # the pool ends the transaction
        on_postgres = connection.dialect.name == "postgresql"
        connection.exec_driver_sql("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY" if on_postgres else "BEGIN")
        wait_for_locks(connection)
        yield connection


def _begin_write(connection: sa.Connection, durable: bool) -> None:
    """Begin a write transaction. A `durable` commit waits for the disk, but any commit survives a killed process."""
    if connection.dialect.name == "sqlite":
        if connection.info.get("durable") != durable:
            connection.exec_driver_sql(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            connection.info["durable"] = durable
        connection.exec_driver_sql("BEGIN IMMEDIATE")
    else:
        # The timeouts release the row locks of a replica that froze in the middle of a transaction.
        limits = "SET LOCAL statement_timeout = '30s'; SET LOCAL idle_in_transaction_session_timeout = '30s'"
        begin = "BEGIN ISOLATION LEVEL READ COMMITTED"  # A connection pooler may not keep the session's default.
        connection.exec_driver_sql(f"{begin}; {limits}" + ("" if durable else "; SET LOCAL synchronous_commit = off"))


def wait_for_locks(connection: sa.Connection) -> None:
    """Relax PostgreSQL's timeouts for the rest of a long transaction, such as a migration or a backup."""
    if connection.dialect.name == "postgresql":
        limits = {"lock_timeout": "1min", "statement_timeout": "0", "idle_in_transaction_session_timeout": "10min"}
        connection.exec_driver_sql("; ".join(f"SET LOCAL {name} = '{value}'" for name, value in limits.items()))


def met_a_lock(error: sa.exc.DBAPIError) -> bool:
    """Tell whether the error is PostgreSQL's lock timeout."""
    return getattr(error.orig, "sqlstate", None) == "55P03"


def sqlite_code(error: Exception) -> int:
    """Return SQLite's primary result code, or 0 for an error of another kind."""
    return getattr(getattr(error, "orig", error), "sqlite_errorcode", 0) & 0xFF


def cause_of(error: Exception) -> str:
    """Return the cause of a database error as one line, without the SQL statement."""
    if isinstance(error, UnicodeEncodeError):
        return f"the database's encoding is not UTF-8 and cannot hold {error.object[error.start]!r}"
    return str(getattr(error, "orig", error)).partition("\n")[0]


def storable(connection: sa.Connection, text: str) -> str:
    """Return the text with a question mark in place of each character that the database's encoding lacks."""
    if text.isascii() or connection.dialect.name == "sqlite":
        return text
    driver: Any = connection.connection.driver_connection
    return text.encode(driver.info.encoding, "replace").decode(driver.info.encoding)


def upsert(connection: sa.Connection, table: sa.Table) -> Any:
    """Return an INSERT statement that has `on_conflict_do_nothing` and `on_conflict_do_update`."""
    if connection.dialect.name == "sqlite":
        return sqlite.insert(table)
    from sqlalchemy.dialects import postgresql

    return postgresql.insert(table)


def database_time(connection: sa.Connection) -> sa.ColumnElement[float]:
    """Return SQL for the seconds since 1970 on the database's clock, which is the only one that all machines share."""
    if connection.dialect.name == "sqlite":
        return sa.literal_column("((julianday('now') - 2440587.5) * 86400)", sa.Double)
    return sa.literal_column("date_part('epoch', clock_timestamp())", sa.Double)
