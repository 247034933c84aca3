"""Whose tables these are, and at which revision."""

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from opfd.store import schema, tables
from opfd.store.database import StoreUnavailableError
from tests.support.store import Store, execute


def test_the_migrations_make_the_tables_that_the_code_uses(database_url):
    def differences(connection):
        context = MigrationContext.configure(connection, opts={"version_table": "opfd_version"})
        return compare_metadata(context, tables.metadata)

    assert ScriptDirectory(schema.MIGRATIONS).get_current_head() == tables.SCHEMA_REVISION
    with Store(database_url) as store:
        assert store(differences) == []


@pytest.mark.parametrize("version_table", ["opfd_version", "alembic_version"])
def test_a_later_releases_database_is_left_alone(database_url, version_table):
    with Store(database_url) as store:
        store.ids()
    execute(database_url, "DROP TABLE opfd_version")
    execute(database_url, f"CREATE TABLE {version_table} AS SELECT CAST('9999' AS TEXT) AS version_num")
    with Store(database_url) as store, pytest.raises(StoreUnavailableError, match="revision 9999"):
        store.ids()


@pytest.mark.parametrize("theirs", [[], [("0001",)], [("0002",)], [("ae1027a6acf",), ("07b3",)]])
def test_another_applications_revisions_are_neither_used_nor_changed(database_url, theirs):
    inserts = "".join(f"; INSERT INTO alembic_version VALUES ('{revision}')" for (revision,) in theirs)
    execute(database_url, f"CREATE TABLE alembic_version (version_num VARCHAR(32) PRIMARY KEY){inserts}")
    for count in (1, 2):
        with Store(database_url) as store:
            store.submit()
            store(schema.touch)
            assert len(store.ids()) == count
    assert set(execute(database_url, "SELECT * FROM alembic_version")) == set(theirs)


def test_another_applications_table_of_the_same_name_is_not_touched(database_url):
    execute(database_url, "CREATE TABLE alembic_version AS SELECT CAST('0001' AS TEXT) AS version_num")
    execute(database_url, "CREATE TABLE jobs AS SELECT 7 AS id")
    with Store(database_url) as store, pytest.raises(StoreUnavailableError, match="another application's table jobs"):
        store(lambda connection: connection.execute(tables.jobs.delete()))
    assert execute(database_url, "SELECT * FROM jobs") == [(7,)]


def test_a_schema_of_its_own_keeps_the_store_apart(postgres):
    url = postgres.new_database()
    execute(url, "CREATE TABLE jobs AS SELECT 7 AS id; CREATE SCHEMA grid")
    with Store(f"{url}?options=-csearch_path=grid") as store:
        assert [store.submit()] == store.ids()
    assert execute(url, "SELECT * FROM jobs") == [(7,)]
