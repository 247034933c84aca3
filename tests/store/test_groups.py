"""Many posts in one commit, and their history."""

import asyncio

import psycopg
import pytest

from opfd.schemas.history import HistoryQuery
from opfd.schemas.problem import InputError
from opfd.store import history, networks, tables
from opfd.store.database import StoreUnavailableError
from opfd.store.grouping import Grouped
from tests.support.store import Store, post

FINE = networks.Outcome("optimal", 0, 0, 1e12, True, 0.0)


def posts_to(store, names, revision):
    update = networks.Update(revision, "2026", revision.encode(), b"{}")
    return [post(name, seen, update, FINE) for name, seen in zip(names, store(networks.versions, names), strict=True)]


def history_of(store, name):
    return [entry["id"] for entry in store(history.page, name, HistoryQuery())["history"]]


def test_a_post_that_has_lost_its_race_writes_nothing_and_spoils_no_other(database_url):
    with Store(database_url) as store:
        for name in "abcd":
            store(networks.put, name, b"", None, {})
        late = posts_to(store, [*"abcd"], "late")
        store(networks.advance, posts_to(store, ["b"], "early"), 5)
        store(networks.delete, "d")
        assert store(networks.advance, late, 5) == [True, False, True, False]
        assert [store(networks.state, name).readings for name in "abc"] == [b"late", b"early", b"late"]
        assert [history_of(store, name) for name in "abc"] == [["late"], ["early"], ["late"]]
        assert store.count(tables.network_outcomes) == 3


def test_a_row_that_another_replica_holds_delays_no_other_post(postgres):
    url = postgres.new_database()
    with Store(url) as store, psycopg.connect(url) as other:
        for name in "ab":
            store(networks.put, name, b"", None, {})
        other.execute("UPDATE networks SET updated_at = 0 WHERE id = 'a'")
        assert store(networks.advance, posts_to(store, [*"ab"], "1"), 5) == [False, True]


def test_the_history_keeps_its_length_outlives_a_put_and_ends_with_its_network(database_url):
    with Store(database_url) as store:
        for number in range(5):
            store(networks.put, "a", b"", None, {})
            store(networks.advance, posts_to(store, ["a"], str(number)), 3)
        assert history_of(store, "a") == ["4", "3", "2"]
        store(networks.advance, posts_to(store, ["a"], "5"), 0)
        assert history_of(store, "a") == []
        store(networks.advance, posts_to(store, ["a"], "6"), 3)
        store(networks.delete, "a")
        assert (store(history.page, "a", HistoryQuery()), store.count(tables.network_history)) == (None, 0)


def called_together(query, items):
    async def call_all():
        grouped = Grouped(query)
        return await asyncio.gather(*map(grouped, items), return_exceptions=True)

    return asyncio.run(call_all())


def test_an_id_that_the_database_cannot_hold_fails_alone(postgres):
    with Store(postgres.new_database("LATIN1")) as store:
        store(networks.put, "a", b"", None, {})
        found = called_together(lambda ids: store.database.read(networks.versions, ids), ["a", "Łódź", "b"])
    assert [type(one) for one in found] == [networks.Version, InputError, type(None)]


@pytest.mark.parametrize(("fails", "sizes"), [(False, [250, 250, 100]), (True, [250])])
def test_calls_share_queries_and_an_outage_is_met_only_once(fails, sizes):
    seen, outage = [], StoreUnavailableError()

    async def query(items):
        seen.append(len(items))
        if fails:
            raise outage
        return [-item for item in items]

    assert called_together(query, range(600)) == [outage if fails else -item for item in range(600)]
    assert seen == sizes
