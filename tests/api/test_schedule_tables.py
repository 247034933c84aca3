"""A schedule on the routes and in the client."""

import csv
import io

import pytest

from opfd.client import Client
from tests.support.service import problem
from tests.support.street import streets
from tests.support.street_day import street_day, with_a_heavy_evening

MIDNIGHT = "2025-06-21T00:00:00Z"
WHEN = ["period", "start", "start_s", "duration_s"]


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


def test_a_description_has_the_energy_of_stores_only(http):
    roof, *_, battery, _ = http.post("/v1/describe", json=street_day()).json()["devices"]
    assert (battery["capacity_kwh"], battery["energy_kwh"]) == (10, 2)
    assert "capacity_kwh" not in roof
