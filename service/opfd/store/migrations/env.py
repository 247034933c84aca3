"""Alembic's entry point. `opfd.store.schema` passes the connection, inside its transaction."""

from alembic import context

from opfd.store.schema import version_table

given = context.config.attributes
connection = given["connection"]
context.configure(connection=connection, version_table=given.get("version_table") or version_table(connection))
context.run_migrations()
