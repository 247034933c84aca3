"""Alembic's entry point. `opfd.store.schema` passes the connection, inside its transaction."""

from alembic import context

context.configure(connection=context.config.attributes["connection"])
context.run_migrations()
