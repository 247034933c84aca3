"""What the store says of all networks at once, and what its migration makes of a release's setpoints."""

import orjson
import pytest
import sqlalchemy as sa

from opfd.schemas.networks import NetworkQuery
from opfd.settings import Settings
from opfd.store import fleet, jobs, networks, tables
from opfd.store.engines import make_engine
from opfd.store.schema import migrate, upgrade
from tests.support.store import advance

FINE = networks.Outcome("optimal", 0, 0, 1e12, True, 0.0)


@pytest.fixture
def connection(database_url):
    engine = make_engine(Settings(database_url=database_url))
    with engine.connect() as opened:
        opened.exec_driver_sql("BEGIN")
        yield opened
    engine.dispose()


def test_the_networks_in_trouble_are_watched_first_and_all_are_counted(connection):
    migrate(connection)
    outcomes = {
        "a new": None,
        "b fine": FINE,
        "c warned": FINE._replace(warnings=1),
        "d given up": FINE._replace(valid_until=1.0),
        "e silent": FINE._replace(valid_until=2.0),
        "f infeasible": FINE._replace(status="infeasible", violations=2, within_limits=False),
        "g cut off": FINE._replace(unserved_kw=613.0),
    }
    for name, outcome in outcomes.items():
        networks.put(connection, name, b"", None, {})
        for revision in ("1", "2") if outcome else ():
            update, now = networks.Update(revision, "", b"", b""), outcome if revision == "2" else FINE
            advance(connection, name, networks.version(connection, name), update, now)
    assert [(one.id, one.outcome) for one in fleet.overview(connection, 9).watched] == [*outcomes.items()][::-1]
    watched, by_status, expired = fleet.overview(connection, 2)
    assert (len(watched), by_status, expired) == (2, {None: 1, "optimal": 5, "infeasible": 1}, 2)

    over_a_limit, update = FINE._replace(within_limits=False), networks.Update("3", "", b"", b"")
    advance(connection, "b fine", networks.version(connection, "b fine"), update, over_a_limit)
    assert [one.id for one in fleet.overview(connection, 3).watched] == ["g cut off", "b fine", "f infeasible"]

    networks.put(connection, "f infeasible", b"", None, {})
    networks.delete(connection, "e silent")
    assert fleet.overview(connection, 0)[1:] == ({None: 2, "optimal": 4}, 1)


def test_setpoints_of_revision_0001_gain_the_violations_and_warnings_of_their_record(connection):
    upgrade(connection, "0001")
    latest = {"status": "infeasible", "within_limits": False, "valid_until": "1970-01-01T00:01:00Z", "setpoints": []}
    found = {"violations": [{"id": "Süd"}, {"id": "b2"}], "warnings": [{"code": "infeasible", "message": "No."}]}
    record = jobs.Entry(
        tables.new_id(), "measurements", "kept", "{}", b"", orjson.dumps(latest | found), "infeasible", 1
    )
    jobs.record(connection, [record])
    for name, revision in (("kept", record.id), ("pruned", tables.new_id()), ("unmeasured", None)):
        row = {"id": name, "edition": "e", "revision": revision, "setpoints": revision and orjson.dumps(latest)}
        connection.execute(
            sa.insert(tables.networks), row | {"buses": 1, "devices": 0, "stored_at": 0, "updated_at": 0}
        )

    migrate(connection)
    kept, pruned = (orjson.loads(networks.setpoints(connection, name)) for name in ("kept", "pruned"))
    assert kept == latest | found
    assert (pruned["violations"], pruned["warnings"][0]["code"]) == ([], "details_not_kept")
    assert {one.id: one.outcome for one in fleet.overview(connection, 9).watched} == {
        "kept": ("infeasible", 2, 1, 60, False, None),
        "pruned": ("infeasible", 1, 1, 60, False, None),
        "unmeasured": None,
    }


def test_an_outcome_of_revision_0003_is_listed_no_calmer_than_it_was(connection):
    upgrade(connection, "0003")
    before = {"blackout": ("optimal", 0, 1), "broken": ("stalled", 3, 1), "safe": ("time_limit", 0, 1)}
    for name, outcome in before.items():
        networks.put(connection, name, b"", None, {})
        connection.exec_driver_sql(f"INSERT INTO network_outcomes VALUES {(name, *outcome, 60)}")

    migrate(connection)
    rows = fleet.page(connection, NetworkQuery(expired=True))["networks"]
    assert {row["id"]: (row["status"], row["violations"], row["warnings"]) for row in rows} == before
    assert [(row["within_limits"], row["unserved_kw"]) for row in rows] == [(True, None), (False, None), (True, None)]
