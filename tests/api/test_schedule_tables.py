"""A schedule on the routes and in the client."""

import csv
import io

import pytest

from opfd.client import Client
from tests.promises import combinations, releases
from tests.support.service import problem
from tests.support.street import streets
from tests.support.street_day import street_day, with_a_heavy_evening

MIDNIGHT = "2025-06-21T00:00:00Z"
WHEN = ["period", "start", "start_s", "duration_s"]
RELEASED = [*WHEN, "within_limits", "welfare", "price", "source_kw", "available_kw", "delivered_kw"]
RELEASED += ["vm_min_pu", "vm_max_pu", "loading_percent"]


def rows_of(http, route):
    reply = http.get(route, params={"format": "csv"})
    assert reply.headers["content-type"].startswith("text/csv")
    return list(csv.DictReader(io.StringIO(reply.text)))


def test_a_jobs_schedule_has_a_row_for_each_device_and_period(http):
    grid = street_day(timestamp="2025-06-21T00:00:00+02:00")
    grid["devices"][-1]["id"] = "=car"
    result = http.post("/v1/solve", json=grid).json()
    route = f"/v1/jobs/{result['id']}"
    for table in ("schedule", "periods"):
        assert http.get(f"{route}/{table}").json() == result[table]

    rows = rows_of(http, f"{route}/schedule")
    assert list(rows[0]) == ["id", *WHEN, "p_kw", "q_kvar", "curtailed_kw", "energy_kwh"]
    assert [float(row["p_kw"]) for row in rows] == [kw for one in result["schedule"] for kw in one["p_kw"]]
    assert [float(row["energy_kwh"]) for row in rows if row["id"] == "'=car"] == result["schedule"][-1]["energy_kwh"]
    assert [rows[1][name] for name in ("id", "period", "start", "energy_kwh")] == [
        "roof0",
        "1",
        "2025-06-21T04:00:00+02:00",
        "",
    ]

    periods = rows_of(http, f"{route}/periods")
    assert [row["start"] for row in periods] == [row["start"] for row in rows[:6]]
    assert [float(row["delivered_kw"]) for row in periods] == [one["delivered_kw"] for one in result["periods"]]


def test_envelopes_take_the_place_of_the_energy_and_without_a_timestamp_there_is_no_clock(http):
    result = http.post("/v1/solve", json=street_day(), params={"goal": "envelopes"}).json()
    rows = rows_of(http, f"/v1/jobs/{result['id']}/schedule")
    assert list(rows[0])[-3:] == ["curtailed_kw", "export_kw", "import_kw"]
    assert [float(row["export_kw"]) for row in rows[:6]] == result["schedule"][0]["export_kw"]
    assert (rows[1]["start"], float(rows[1]["start_s"])) == ("", 14_400)


@pytest.mark.parametrize("table", ["schedule", "periods"])
def test_an_instant_has_no_schedule(http, network_id, table):
    result = http.post("/v1/solve", json=streets()).json()
    assert "horizon" in problem(http.get(f"/v1/jobs/{result['id']}/{table}"), 404)
    route = f"/v1/networks/{network_id}"
    assert "no network" in problem(http.get(f"{route}/{table}"), 404)
    http.put(route, json=streets())
    http.post(f"{route}/measurements", json={"timestamp": MIDNIGHT}).raise_for_status()
    assert "horizon" in problem(http.get(f"{route}/{table}"), 404)


def test_a_stored_network_gives_its_latest_schedule_until_it_is_replaced(service_on_each_store, network_id):
    http, route = service_on_each_store.http, f"/v1/networks/{network_id}"
    with Client(service_on_each_store.url) as client:
        client.put_network(network_id, street_day(timestamp=MIDNIGHT))
        result = client.post_measurements(network_id, {"timestamp": "2025-06-21T05:00:00Z"}, detail="setpoints")
        latest = client.get_schedule(network_id)
    assert (latest.schedule, latest.periods, latest.valid_until) == (
        result.schedule,
        result.periods,
        result.valid_until,
    )
    assert not {"schedule", "periods"} & http.get(f"{route}/setpoints").json().keys()
    assert "schedule" not in http.get(f"{route}/periods").json()
    for table in ("schedule", "periods"):
        rows = rows_of(http, f"{route}/{table}")
        assert [row["start"] for row in rows[:2]] == ["2025-06-21T05:00:00Z", "2025-06-21T08:00:00Z"]
        assert {(row["valid_until"], row["status"]) for row in rows} == {("2025-06-21T05:01:00Z", "optimal")}
    http.put(route, json=streets())
    problem(http.get(f"{route}/schedule"), 404)


def test_the_latest_setpoints_name_a_later_violation_once_and_each_period_keeps_its_own_verdict(http, network_id):
    route = f"/v1/networks/{network_id}"
    http.put(route, json=with_a_heavy_evening(street_day(timestamp=MIDNIGHT)))
    result = http.post(f"{route}/measurements", json={"timestamp": MIDNIGHT}).json()
    for document, periods in ((result, [5, 4]), (http.get(f"{route}/setpoints").json(), [5])):
        assert [one["period"] for one in document["violations"] if one["id"] == "b3"] == periods
    assert [row["within_limits"] for row in rows_of(http, f"{route}/periods")] == ["true"] * 4 + ["false"] * 2


def unserved_column(http, network_id):
    """The last column of a network's periods and of its record's, after those that have been released."""
    route = f"/v1/networks/{network_id}/periods"
    of_network, of_job = rows_of(http, route), rows_of(http, f"/v1/jobs/{http.get(route).json()['id']}/periods")
    assert list(of_network[0]) == [*RELEASED, "valid_until", "status", "unserved_kw"]
    assert list(of_job[0]) == [*RELEASED, "unserved_kw"]
    assert [row["unserved_kw"] for row in of_network] == [row["unserved_kw"] for row in of_job]
    return [row["unserved_kw"] for row in of_job]


def test_each_periods_disconnected_load_is_the_last_column(http, network_id):
    grid, route = combinations.network(["horizon"]), f"/v1/networks/{network_id}"
    grid["horizon"] |= {"start": MIDNIGHT, "lines": [{"id": "to-spur", "in_service": [True, False, True]}]}
    http.put(route, json=grid)
    http.post(f"{route}/measurements", json={"timestamp": MIDNIGHT}).raise_for_status()
    assert unserved_column(http, network_id) == ["0.0", "6.0", "0.0"]


def test_what_a_release_stored_without_disconnected_load_opens_in_every_table(start, database_url):
    releases.load_store("3b73509", database_url)
    service = start(database_url=database_url, **releases.KEEP_FOR_EVER)
    with Client(service.url) as client:
        for name in ("balanced", "feeder"):
            assert unserved_column(service.http, name) == [""] * 3
            latest = client.get_schedule(name)
            result = client.get_job(latest.id).result
            answers = [latest, client.get_setpoints(name), client.get_taps(name), result, *result.periods]
            assert {one.unserved_kw for one in [*answers, *latest.periods, *client.list_networks()]} == {None}
            for table in ("setpoints", "taps", "schedule"):
                for route in (f"/v1/networks/{name}", f"/v1/jobs/{latest.id}"):
                    assert rows_of(service.http, f"{route}/{table}")


def test_a_description_has_the_energy_of_stores_only(http):
    roof, *_, battery, _ = http.post("/v1/describe", json=street_day()).json()["devices"]
    assert (battery["capacity_kwh"], battery["energy_kwh"]) == (10, 2)
    assert "capacity_kwh" not in roof
