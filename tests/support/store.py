"""The store without a service."""

import asyncio
import sqlite3
import time
from contextlib import closing

import psycopg
import sqlalchemy as sa

from opfd.schemas.jobs import JobQuery
from opfd.settings import Settings
from opfd.store import jobs, networks, tables
from opfd.store.database import Database


class Store:
    """A Database for tests that are not async."""

    def __init__(self, url):
        self.database = Database(Settings(database_url=url))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.database.close()

    def __call__(self, query, *arguments):
        return asyncio.run(self.database.write(query, *arguments))

    def submit(self, size=1):
        return self(jobs.submit, jobs.Entry(tables.new_id(), "job", None, "{}", b"x" * size), None, 99).summary["id"]

    def ids(self):
        return [job["id"] for job in self(jobs.page, JobQuery(limit=1000))][::-1]

    def count(self, table):
        return self(lambda connection: connection.scalar(sa.select(sa.func.count()).select_from(table)))


def solved(size=1, kind="solve", age_s=0):
    return jobs.Entry(tables.new_id(), kind, None, "{}", b"i", b"r" * size, "optimal", time.time() - age_s)


def post(name, seen, update, outcome):
    """Return what a measurement post writes."""
    entry = {"id": update.revision, "measured_at": 0.0, "goal": "setpoints", "curtailed_kw": 0.0, "recorded": True}
    entry |= {"status": "optimal", "within_limits": True, "violations": 0, "warnings": 0, "unserved_kw": 0.0}
    return networks.Advance(name, seen, update, outcome, entry)


def advance(connection, *arguments):
    """Write one post, and tell whether it was written."""
    return networks.advance(connection, [post(*arguments)], history_length=10)[0]


def execute(url, script):
    """As another application would. Returns the rows of the last statement, if it is a SELECT."""
    in_a_file = url.startswith("sqlite")
    with closing(sqlite3.connect(url.removeprefix("sqlite:///")) if in_a_file else psycopg.connect(url)) as connection:
        cursors = [connection.execute(statement) for statement in script.split(";")]
        rows = cursors[-1].fetchall() if cursors[-1].description else None
        connection.commit()
    return rows
