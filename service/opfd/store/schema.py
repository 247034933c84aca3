"""Distinguishes opfd's tables from another application's, and migrates them to this release's schema."""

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
    """This release cannot use the database. The message says why, as a clause that fits into a longer sentence."""


def version_table(connection: sa.Connection) -> str:
    """Return the name of the table that holds the schema revision.

    Other applications use Alembic's default name too, so that name counts only in a database that opfd created with it.
    """
    present = _tables(connection)
    return "alembic_version" if present >= _FIRST_TABLES and _OWN_VERSION_TABLE not in present else _OWN_VERSION_TABLE


def revision(connection: sa.Connection) -> str | None:
    """Return the database's schema revision, or None if it has no opfd tables yet. Raises SchemaError."""
    table, present = version_table(connection), _tables(connection)
    if table == _OWN_VERSION_TABLE and table not in present:
        if taken := _ours(present):
            raise SchemaError(f"it has another application's table {taken[0]}; give opfd a database of its own")
        return None
    found: list[str] = []
    if table in present:
        found += connection.scalars(sa.text(f"SELECT version_num FROM {table}"))
    if len(found) != 1 or not re.fullmatch(r"\d{4}", found[0]):
        raise SchemaError(f"its table {table} should hold the revision of opfd's tables, but holds {found}")
    if found[0] > SCHEMA_REVISION:
        raise SchemaError(f"its schema is at revision {found[0]}, but this opfd supports only up to {SCHEMA_REVISION}")
    return found[0]


def migrate(connection: sa.Connection) -> None:
    """Migrate the tables to this release's schema. Call it inside a write transaction. Raises SchemaError."""
    take_turns(connection)
    if revision(connection) != SCHEMA_REVISION:
        wait_for_locks(connection)
        upgrade(connection, SCHEMA_REVISION)


def take_turns(connection: sa.Connection) -> None:
    """Keep other replicas from migrating until this transaction ends. On SQLite, any write transaction does so."""
    if connection.dialect.name == "postgresql":
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))


def shut_out_writers(connection: sa.Connection) -> None:
    """Block other writers until this transaction ends. Readers continue, and see the tables as they were."""
    if connection.dialect.name == "postgresql":
        connection.exec_driver_sql(f"LOCK {', '.join(_ours(_tables(connection)))} IN EXCLUSIVE MODE")


def upgrade(connection: sa.Connection, wanted: str, noted_in: str | None = None) -> None:
    """Run the migrations up to revision `wanted`. `noted_in` names the version table, if it is not the usual one."""
    # Alembic is slow to import, and most starts have nothing to migrate.
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection, "version_table": noted_in})
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    command.upgrade(config, wanted)


def touch(connection: sa.Connection) -> None:
    """Make a write that changes nothing, to find out whether the database accepts writes."""
    connection.exec_driver_sql(f"UPDATE {version_table(connection)} SET version_num = version_num")


def _tables(connection: sa.Connection) -> set[str]:
    return set(sa.inspect(connection).get_table_names())


def _ours(present: set[str]) -> list[str]:
    return sorted(present.intersection(metadata.tables))
