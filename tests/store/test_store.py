"""The queries, on SQLite and on PostgreSQL."""

import asyncio
import json

import orjson
import pytest

from opfd.schemas.jobs import JobQuery
from opfd.schemas.problem import InputError
from opfd.settings import MIB, Settings
from opfd.store import jobs, leases, networks, tables
from opfd.store.database import Database
from opfd.store.recorder import Recorder
from opfd.store.retention import prune
from tests.support.store import Store, advance, execute, solved


@pytest.fixture
def store(database_url):
    with Store(database_url) as opened:
        yield opened


def test_a_transaction_that_fails_leaves_nothing(store):
    def half(connection):
        jobs.record(connection, [solved()])
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        store(half)
    assert store.ids() == []


def test_a_name_that_postgres_cannot_hold_does_not_block_a_batch(store):
    store(jobs.record, [solved()._replace(network_id="a\0b"), solved()])
    assert [job["network_id"] for job in store(jobs.page, JobQuery())] == [None, "a\ufffdb"]


@pytest.mark.parametrize(("encoding", "name"), [("SQL_ASCII", "Łódź"), ("LATIN1", "?ód?"), ("WIN1250", "Łódź")])
def test_a_database_that_is_not_utf8_takes_every_job(postgres, encoding, name):
    with Store(postgres.new_database(encoding)) as store:
        entry = jobs.Entry(tables.new_id(), "job", "Łódź", '{"master":"Łódź ☀"}', "☀".encode())
        store(jobs.submit, entry, None, 9)
        claim = store(leases.claim_oldest, 60)
        assert (json.loads(claim.options), claim.input) == (json.loads(entry.options), entry.input)
        store(leases.fail, claim, InputError(422, "No bus ☀."))
        store(jobs.record, [solved()._replace(network_id="Łódź")])
        record, job = orjson.loads(orjson.dumps(store(jobs.page, JobQuery())))
        assert (record["network_id"], job["network_id"], job["error"]["detail"]) == (name, name, "No bus ☀.")


def test_an_id_that_the_databases_encoding_lacks_is_refused_by_name(postgres):
    with Store(postgres.new_database("LATIN1") + "?client_encoding=utf8") as store:
        assert store(networks.put, "Zürich", b"snapshot", None, {})
        with pytest.raises(InputError, match="not UTF-8 and cannot hold 'Ł'"):
            store(networks.put, "Łódź", b"snapshot", None, {})
        assert store.database.available


def test_racing_runners_never_share_a_job(store, database_url):
    submitted, other = [store.submit() for _ in range(12)], Database(Settings(database_url=database_url))

    async def race():
        return await asyncio.gather(*(db.jot(leases.claim_oldest, 60) for db in [store.database, other] * 8))

    assert sorted(claim.job_id for claim in asyncio.run(race()) if claim) == submitted
    other.close()


def test_only_the_latest_claim_can_finish_a_job(store):
    job_id = store.submit()
    lapsed = store(leases.claim_oldest, -1)
    assert store(leases.recover_expired, 3) == [job_id]
    current = store(leases.claim_oldest, 60)
    assert store(leases.recover_expired, 3) == []
    assert (store(leases.renew, lapsed, 60), store(leases.renew, current, 60)) == (False, True)
    for claim, result in [(lapsed, b"early"), (current, b"right"), (current, b"again"), (lapsed, b"late")]:
        store(leases.finish, claim, "optimal", result)
    assert store(jobs.get_with_result, job_id)[1] == b"right"


def test_a_job_whose_runners_keep_vanishing_fails(store):
    job_id = store.submit()
    for state in ("queued", "failed"):
        store(leases.claim_oldest, -1)
        store(leases.recover_expired, 2)
        assert store(jobs.get_with_result, job_id)[0]["state"] == state


def test_a_network_advances_only_from_the_version_that_was_seen(store):
    store(networks.put, "a", b"snapshot", None, {})
    seen = store(networks.version, "a")
    updates = [networks.Update(name, "2025-06-21", name.encode(), b"{}") for name in ("first", "second")]
    outcome = networks.Outcome("optimal", 0, 0, 0.0, True, 0.0)
    assert [store(advance, "a", seen, update, outcome) for update in updates] == [True, False]
    assert store(networks.state, "a")[1:] == (b"first", b"snapshot")
    store(networks.put, "a", b"other", None, {})
    assert not store(advance, "a", seen, updates[1], outcome)
    assert store(networks.delete, "a")
    assert store.count(tables.network_snapshots) == 0


def test_a_write_sees_what_another_replica_commits_whatever_the_servers_default_isolation(postgres):
    url = postgres.new_database()
    assert execute(url, "SHOW transaction_isolation") == [("serializable",)]
    with Store(url) as store, Store(url) as other:
        store(networks.put, "a", b"snapshot", None, {})
        other.ids()

        def lose_a_race(connection):
            seen = networks.version(connection, "a")
            other(networks.put, "a", b"other", None, {})
            update = networks.Update("late", "2025-06-21", b"", b"{}")
            return advance(connection, "a", seen, update, networks.Outcome("optimal", 0, 0, 0.0, True, 0.0))

        assert store(lose_a_race) is False
        reading = store.database.read(
            lambda connection: connection.exec_driver_sql("SHOW transaction_isolation").scalar()
        )
        assert asyncio.run(reading) == "read committed"


def test_retention_by_age_spares_what_is_not_finished(store):
    waiting = store.submit()
    old, recent = [solved(age_s=3 * 86_400) for _ in range(450)], solved(age_s=86_400)
    store(jobs.record, [*old, solved(kind="job", age_s=3 * 86_400), recent])
    asyncio.run(prune(store.database, Settings(retention_days=2)))
    assert store.ids() == [waiting, recent.id]
    assert (store.count(tables.job_inputs), store.count(tables.job_results)) == (2, 1)


def test_retention_by_size_drops_the_oldest_of_each_budget(store):
    waiting, larger_than_its_budget = store.submit(2 * MIB), solved(2 * MIB, "job", age_s=99)
    records = [solved(MIB, kind, age_s=20 - n) for n, kind in enumerate(["solve", "measurements"] * 7)]
    store(jobs.record, [larger_than_its_budget, *records])
    asyncio.run(prune(store.database, Settings(job_retention_mb=1, solve_retention_mb=3.5)))
    assert store.ids() == [waiting, larger_than_its_budget.id, *(record.id for record in records[-3:])]


def test_the_recorder_is_bounded_and_writes_the_rest(store):
    recorder, entries = Recorder(store.database, buffer_bytes=10 * MIB), [solved(MIB) for _ in range(12)]
    for entry in entries:
        recorder.add(entry)
    assert (recorder.dropped, recorder.unwritten(entries[2].id)) == (3, None)
    asyncio.run(recorder.flush())
    assert store.ids() == [entry.id for entry in entries[3:]]
    assert recorder.unwritten(entries[-1].id) is None
