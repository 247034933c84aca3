"""All that differs between SQLite and PostgreSQL."""

import sqlite3
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import sqlite

from opfd.settings import Settings, SettingsError

CONNECTIONS = 6

_SQLITE_PRAGMAS = (
    "page_size = 16384",  # most of the file is blobs
    "journal_mode = WAL",
    "wal_autocheckpoint = 1024",
    "journal_size_limit = 67108864",
    "foreign_keys = ON",
    "secure_delete = FAST",
)
_POSTGRES_TIMEOUTS = {"connect_timeout": 3, "tcp_user_timeout": 10_000, "keepalives_idle": 10, "keepalives_interval": 2}


def make_engine(settings: Settings) -> sa.Engine:
    """Connects to nothing yet. Raises SettingsError."""
    if not settings.database_url:
        return _sqlite_engine(sa.URL.create("sqlite", database=str(settings.data_dir.expanduser() / "opfd.db")))
    try:
        url = sa.make_url(settings.database_url.get_secret_value())
    except (sa.exc.ArgumentError, ValueError):
        url = sa.URL.create("unknown")
    if url.get_backend_name() in ("postgres", "postgresql"):
        return _postgres_engine(url.set(drivername="postgresql+psycopg"))
    if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
        return _sqlite_engine(url.set(drivername="sqlite"))
    raise SettingsError("OPFD_DATABASE_URL must be postgresql://user:password@host/name or sqlite:///path/to/file.")


def _engine(url: sa.URL, **arguments: Any) -> sa.Engine:
    # With autocommit a read is one round trip; `begin_write` opens transactions.
    return sa.create_engine(
        url, pool_size=CONNECTIONS, max_overflow=0, isolation_level="AUTOCOMMIT", hide_parameters=True, **arguments
    )


def _sqlite_engine(url: sa.URL) -> sa.Engine:
    engine = _engine(url)

    @sa.event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _record: object) -> None:
        for pragma in _SQLITE_PRAGMAS:
            connection.execute(f"PRAGMA {pragma}")

    return engine


def _postgres_engine(url: sa.URL) -> sa.Engine:
    timeouts = {name: value for name, value in _POSTGRES_TIMEOUTS.items() if name not in url.query}
    try:
        return _engine(url, connect_args=timeouts, pool_pre_ping=True)
    except ImportError:
        raise SettingsError("PostgreSQL needs the package psycopg: install opfd with its extra `postgres`.") from None


def begin_write(connection: sa.Connection, durable: bool) -> None:
    """A `durable` commit waits for the disk. Any commit survives a killed process."""
    if connection.dialect.name == "sqlite":
        connection.exec_driver_sql(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
        connection.exec_driver_sql("BEGIN IMMEDIATE")
    else:
        # The timeouts free the rows of a replica that froze in the middle of a transaction.
        limits = "SET LOCAL statement_timeout = '30s'; SET LOCAL idle_in_transaction_session_timeout = '30s'"
        connection.exec_driver_sql(f"BEGIN; {limits}" + ("" if durable else "; SET LOCAL synchronous_commit = off"))


def upsert(connection: sa.Connection, table: sa.Table) -> Any:
    """An INSERT that has `on_conflict_do_nothing` and `on_conflict_do_update`."""
    if connection.dialect.name == "sqlite":
        return sqlite.insert(table)
    from sqlalchemy.dialects import postgresql

    return postgresql.insert(table)


def database_time(connection: sa.Connection) -> sa.ColumnElement[float]:
    """Seconds since 1970 by the one clock that all machines share."""
    if connection.dialect.name == "sqlite":
        return sa.literal_column("((julianday('now') - 2440587.5) * 86400)", sa.Double)
    return sa.literal_column("date_part('epoch', clock_timestamp())", sa.Double)
