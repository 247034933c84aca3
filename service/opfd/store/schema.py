"""Brings a database up to this release's tables."""

from pathlib import Path

import sqlalchemy as sa

from opfd.store.tables import SCHEMA_REVISION

MIGRATIONS = Path(__file__).parent / "migrations"
_MIGRATION_LOCK = 0x6F706664  # "opfd"


class NewerSchemaError(Exception):
    """A later release has migrated the database."""


def migrate(connection: sa.Connection) -> None:
    """Runs in a write transaction, one replica at a time."""
    if connection.dialect.name == "postgresql":
        connection.exec_driver_sql("SET LOCAL statement_timeout = 0")
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
    found = None
    if sa.inspect(connection).has_table("alembic_version"):
        found = connection.scalar(sa.text("SELECT version_num FROM alembic_version"))
    if found == SCHEMA_REVISION:
        return
    if found and found > SCHEMA_REVISION:
        raise NewerSchemaError(f"its schema is at revision {found}, and this opfd knows {SCHEMA_REVISION}")
    # Alembic is slow to import, and most starts have nothing to migrate.
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    command.upgrade(config, "head")


def touch(connection: sa.Connection) -> None:
    """A write that changes nothing, to learn whether the store takes writes again."""
    connection.exec_driver_sql("UPDATE alembic_version SET version_num = version_num")
