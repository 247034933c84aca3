"""Tells our tables from another application's, and brings them up to this release's."""

import re
from pathlib import Path

import sqlalchemy as sa

from opfd.store.engines import wait_for_locks
from opfd.store.tables import SCHEMA_REVISION, metadata

MIGRATIONS = Path(__file__).parent / "migrations"
_MIGRATION_LOCK = 0x6F706664  # "opfd"
_OWN_VERSION_TABLE = "opfd_version"
_FIRST_TABLES = {"jobs", "job_inputs", "job_results", "networks", "network_snapshots"}


class SchemaError(Exception):
    """The database is not this release's to use. The message, a clause, says why."""


def version_table(connection: sa.Connection) -> str:
    """Alembic's default name, which other applications use too, counts only in a store that was made with it."""
    present = _tables(connection)
    return "alembic_version" if present >= _FIRST_TABLES and _OWN_VERSION_TABLE not in present else _OWN_VERSION_TABLE


def revision(connection: sa.Connection) -> str | None:
    """None if the database holds no store yet. Raises SchemaError."""
    table, present = version_table(connection), _tables(connection)
    if table == _OWN_VERSION_TABLE and table not in present:
        if taken := _ours(present):
            raise SchemaError(f"it has another application's table {taken[0]}; give opfd a database of its own")
        return None
    found: list[str] = []
    if table in present:
        found += connection.scalars(sa.text(f"SELECT version_num FROM {table}"))
    if len(found) != 1 or not re.fullmatch(r"\d{4}", found[0]):
        raise SchemaError(f"its table {table} does not hold the revision of opfd's tables, but {found}")
    if found[0] > SCHEMA_REVISION:
        raise SchemaError(f"its schema is at revision {found[0]}, and this opfd knows {SCHEMA_REVISION}")
    return found[0]


def migrate(connection: sa.Connection) -> None:
    """Runs in a write transaction. Raises SchemaError."""
    take_turns(connection)
    if revision(connection) != SCHEMA_REVISION:
        wait_for_locks(connection)
        upgrade(connection, SCHEMA_REVISION)


def take_turns(connection: sa.Connection) -> None:
    """Until the transaction ends, no other replica migrates. On SQLite, any write transaction sees to that."""
    if connection.dialect.name == "postgresql":
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))


def shut_out_writers(connection: sa.Connection) -> None:
    """Until the transaction ends. Readers go on, and see the tables as they were."""
    if connection.dialect.name == "postgresql":
        connection.exec_driver_sql(f"LOCK {', '.join(_ours(_tables(connection)))} IN EXCLUSIVE MODE")


def upgrade(connection: sa.Connection, wanted: str, noted_in: str | None = None) -> None:
    # Alembic is slow to import, and most starts have nothing to migrate.
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection, "version_table": noted_in})
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    command.upgrade(config, wanted)


def touch(connection: sa.Connection) -> None:
    """A write that changes nothing, to learn whether the store takes writes."""
    connection.exec_driver_sql(f"UPDATE {version_table(connection)} SET version_num = version_num")


def _tables(connection: sa.Connection) -> set[str]:
    return set(sa.inspect(connection).get_table_names())


def _ours(present: set[str]) -> list[str]:
    return sorted(present.intersection(metadata.tables))
