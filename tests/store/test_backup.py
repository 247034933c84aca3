"""`opfd backup` and `opfd restore`."""

import io
import itertools
import re
import shutil
import sqlite3
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest
import sqlalchemy as sa

from opfd.cli import main
from opfd.schemas.networks import NetworkQuery
from opfd.store import fleet, jobs, networks, tables
from tests.promises import releases
from tests.support.service import start_service, wait_until
from tests.support.store import Store, advance, execute, solved
from tests.support.street import streets


@pytest.fixture
def run(tmp_path, monkeypatch, capsysbinary):
    """Runs the command on a store, in `tmp_path`. Returns what it said, or with `-` what it wrote."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPFD_DATA_DIR", str(tmp_path))

    def run(url, *argv, code=0, stdin=b""):
        monkeypatch.setenv("OPFD_DATABASE_URL", url)
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        ended, (out, err) = main(argv), capsysbinary.readouterr()
        assert ended == code, err
        assert not list(tmp_path.glob(".opfd-*"))
        return out or err.decode()

    return run


def filled(url, name="Łódź"):
    with Store(url) as store:
        store(networks.put, name, bytes(range(256)), None, {})
        update, outcome = networks.Update("1", "", b"", b"{}"), networks.Outcome("optimal", 0, 1, 60.0, True, 4.5)
        store(advance, name, store(networks.version, name), update, outcome)
        store(jobs.record, [solved(3000) for _ in range(20)])
        store.submit()
    return url


def rows(url):
    with Store(url) as store:
        return [
            store(lambda connection, table=table: set(connection.execute(sa.select(table))))
            for table in tables.metadata.sorted_tables
        ]


def replaced(said):
    return re.search(r"is in (.*)\. Delete", said)[1]


def test_a_backup_restores_to_either_kind_of_store_and_what_it_replaces_is_kept(run, database_url, postgres):
    held = rows(filled(database_url))
    assert "networks: 1; jobs and records: 21" in run(database_url, "backup", "a ?#%.db")
    assert Path("a ?#%.db").stat().st_mode & 0o777 == 0o600
    piped = run(database_url, "backup", "-")
    for other in (postgres.new_database(), "sqlite:///new/folder/other.db"):
        before = rows(filled(other, "another"))
        said = run(other, "restore", "a ?#%.db")
        assert rows(other) == held != before
        run(other, "restore", replaced(said))
        assert rows(other) == before
        assert "not-for-the-log" not in said
    said = run("sqlite:///fresh/opfd.db", "restore", "-", stdin=piped)
    assert ("fresh/opfd.db" in said, "held before" in said) == (True, False)
    assert rows("sqlite:///fresh/opfd.db") == held


@pytest.mark.parametrize("release", releases.RELEASES)
def test_a_releases_store_is_backed_up_as_it_is_and_restored_migrated(run, database_url, release):
    Path("old.db").write_bytes(releases.read(release, "sqlite"))
    run("sqlite:///old.db", "backup", "backup.db")
    assert Path("old.db").read_bytes() == releases.read(release, "sqlite")
    with closing(sqlite3.connect("old.db")) as old, closing(sqlite3.connect("backup.db")) as backup:
        inserts = [{line for line in one.iterdump() if line.startswith("INSERT")} for one in (old, backup)]
    assert inserts[0] == inserts[1]
    filled(database_url)
    for name in ("backup.db", "old.db"):
        run(database_url, "restore", name)
        shutil.copy("old.db", "opened.db")
        assert rows(database_url) == rows("sqlite:///opened.db")


@pytest.mark.parametrize("release", releases.RELEASES)
def test_a_releases_store_is_migrated_by_a_restore_over_it_and_can_be_brought_back(run, database_url, release):
    listed = releases.load_store(release, database_url)["answers"]["/v1/networks"]["networks"]
    run(filled("sqlite:///new.db"), "backup", "backup.db")
    said = run(database_url, "restore", "backup.db")
    assert rows(database_url) == rows("sqlite:///new.db")
    run(database_url, "restore", replaced(said))
    with Store(database_url) as store:
        listed = store(fleet.page, NetworkQuery())["networks"]
        found = {row["id"]: (row["within_limits"], row["unserved_kw"]) for row in listed}
    assert found == {row["id"]: (True if row["result_id"] else None, None) for row in listed}


def test_a_stores_own_file_is_restored_with_the_commits_in_its_log(run):
    with Store("sqlite:///open.db") as store:
        job_id = store.submit()
        run("sqlite:///other.db", "restore", "open.db")
        assert "in use" in run("sqlite:///other.db", "backup", "open.db", code=2)
    assert execute("sqlite:///other.db", "SELECT id FROM jobs") == [(job_id,)]


def test_what_is_no_whole_backup_changes_nothing(run, database_url):
    held = rows(filled(database_url))
    whole = run(database_url, "backup", "-")
    Path("later.db").write_bytes(whole)
    execute("sqlite:///later.db", "UPDATE opfd_version SET version_num = '9999'")
    for content, cause in [
        (b"", "no tables of opfd"),
        (b"id,p_kw\n" * 100, "not a database"),
        (whole[: len(whole) // 2], "damaged"),
        (whole[:-100], "damaged"),
        (whole[:32768] + bytes(16384) + whole[49152:], "damaged"),
        (Path("later.db").read_bytes(), "revision 9999"),
    ]:
        assert cause in run(database_url, "restore", "-", stdin=content, code=2)
    assert "No such file" in run(database_url, "restore", "missing.db", code=2)
    assert rows(database_url) == held


def test_a_restore_that_fails_half_way_changes_nothing(run, postgres):
    run(filled("sqlite:///store.db"), "backup", "backup.db")
    held = rows(narrow := filled(postgres.new_database("LATIN1"), "Zürich"))
    said = run(narrow, "restore", "backup.db", code=2)
    assert ("cannot hold 'Ł'" in said, "not-for-the-log" in said, rows(narrow)) == (True, False, held)
    assert not list(Path().glob("opfd-replaced-*"))


def test_another_applications_tables_are_neither_copied_nor_replaced(run, database_url):
    run(filled("sqlite:///ours.db"), "backup", "backup.db")
    execute(database_url, "CREATE TABLE jobs AS SELECT 7 AS id")
    for command in ("backup", "restore"):
        assert "another application's table jobs" in run(database_url, command, "backup.db", code=2)
    execute(database_url, "ALTER TABLE jobs RENAME TO theirs")
    run(database_url, "restore", "backup.db")
    assert execute(database_url, "SELECT * FROM theirs") == [(7,)]
    assert b"theirs" not in run(database_url, "backup", "-")


def test_a_backup_needs_a_store_and_a_place(run):
    assert "no such database" in run("sqlite:///store.db", "backup", "backup.db", code=2)
    assert not list(Path().iterdir())
    url = filled("sqlite:///store.db")
    for name, cause in [("store.db", "own file"), ("store.db-wal", "own file"), (".", "folder"), ("a/b", "No such")]:
        assert cause in run(url, "backup", name, code=2)


def test_a_damaged_store_is_moved_aside_but_not_under_a_service(run, tmp_path):
    held = rows(url := filled(f"sqlite:///{tmp_path / 'store.db'}"))
    run(url, "backup", "backup.db")
    with start_service(tmp_path, database_url=url) as service:
        service.http.put("/v1/networks/late", json=streets()).raise_for_status()
        ((page,),) = execute(url, "SELECT rootpage FROM sqlite_master WHERE name = 'job_results'")
        with open("store.db", "r+b") as file:
            file.seek((page - 1) * 16384)
            file.write(bytes(16384))
        assert "stop the service" in run(url, "restore", "backup.db", code=2)
    said = run(url, "restore", "backup.db")  # the service was killed, and has left its log
    assert rows(url) == held
    assert ("late",) in execute(f"sqlite:///{replaced(said)}", "SELECT id FROM networks")


def test_a_damaged_store_on_windows_is_left_with_advice(run, monkeypatch):
    run(filled("sqlite:///store.db"), "backup", "backup.db")
    Path("damaged.db").write_bytes(b"no database" * 100)
    monkeypatch.setattr("opfd.store.backup.sys", SimpleNamespace(platform="win32"))
    assert "not supported on Windows; move that file" in run("sqlite:///damaged.db", "restore", "backup.db", code=2)
    assert Path("damaged.db").read_bytes() == b"no database" * 100


def test_backup_and_restore_while_measurements_and_jobs_arrive(run, start, database_url):
    http = start(database_url=database_url).http
    http.put("/v1/networks/lane", json=streets())
    stop, acknowledged = threading.Event(), {"/v1/networks/lane/measurements": [], "/v1/jobs": []}
    posts, submitted = acknowledged.values()

    def keep_posting(route, body):
        for _ in itertools.takewhile(lambda _: not stop.is_set(), range(10_000)):
            if (reply := http.post(route, json=body)).status_code != 503:
                acknowledged[route].append(reply.raise_for_status().json()["id"])

    def goes_on():
        """Returns the last post and the jobs so far."""
        counts = len(posts), len(submitted)
        wait_until(lambda: len(posts) > counts[0] + 3 and len(submitted) > counts[1] + 3)
        return posts[-1], set(submitted)

    def stored(url):
        whole = execute(url, "SELECT id FROM jobs JOIN job_inputs ON job_id = id")
        return execute(url, "SELECT revision FROM networks")[0][0], {job_id for (job_id,) in whole}

    with ThreadPoolExecutor() as threads:
        bodies = {"timestamp": "2025-06-21T12:00:00Z"}, streets()
        clients = [threads.submit(keep_posting, *both) for both in zip(acknowledged, bodies, strict=True)]
        try:
            post, early_jobs = goes_on()
            run(database_url, "backup", "backup.db")
            backed_up_post, backed_up_jobs = stored("sqlite:///backup.db")
            assert (backed_up_post >= post, backed_up_jobs >= early_jobs) == (True, True)  # ids sort by age
            assert execute("sqlite:///backup.db", "PRAGMA foreign_key_check") == []
            late_jobs = goes_on()[1] - backed_up_jobs
            said = run(database_url, "restore", "backup.db")
            goes_on()
        finally:
            stop.set()
    assert [client.result() for client in clients] == [None, None]
    (post, now), (_, kept_aside) = stored(database_url), stored(f"sqlite:///{replaced(said)}")
    assert (post, now >= backed_up_jobs, now & late_jobs) == (posts[-1], True, set())
    assert now | kept_aside >= set(submitted)
