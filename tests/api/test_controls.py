"""Taps and envelopes on the routes and in the client."""

import csv
import io

import pytest

from opfd.client import Client
from tests.support.service import problem
from tests.support.switched_grids import after, ring
from tests.support.tap_day import tapped_village

NOON = {"timestamp": "2025-06-21T12:00:00Z"}


@pytest.fixture
def client(service):
    with Client(service.url) as client:
        yield client


def rows_of(http, route):
    reply = http.get(route, params={"format": "csv"})
    assert reply.headers["content-type"].startswith("text/csv")
    return list(csv.DictReader(io.StringIO(reply.text)))


def test_a_stored_network_gives_its_latest_taps(client, http, network_id):
    route = f"/v1/networks/{network_id}"
    client.put_network(network_id, tapped_village(tap_controllable=False), taps="optimised")
    assert client.get_network(network_id)["transformers"][0]["tap_controllable"]
    result = client.post_measurements(network_id, NOON)
    latest = client.get_taps(network_id)
    assert latest.taps == result.taps == client.get_setpoints(network_id).taps
    assert latest.valid_until == result.valid_until
    (row,) = rows_of(http, f"{route}/taps")
    assert (row["id"], row["tap_pos"]) == ("station", str(result.taps[0].tap_pos))
    assert row["valid_until"] == "2025-06-21T12:01:00Z"
    assert rows_of(http, f"/v1/jobs/{result.id}/taps")[0].items() < row.items()

    held = client.post_measurements(network_id, NOON, taps="held")
    assert held.welfare < result.welfare
    assert not {"taps", "envelopes"} & http.get(f"{route}/setpoints").json().keys()
    assert client.get_taps(network_id).taps == http.get(f"/v1/jobs/{held.id}/taps").json() == []
    for missing in (f"{route}/envelopes", f"/v1/jobs/{held.id}/envelopes"):
        assert "goal=envelopes" in problem(http.get(missing), 404)


def test_a_post_says_that_it_needs_no_option_to_follow_controls(client, network_id):
    stored = client.put_network(network_id, tapped_village(), controls="followed")
    posted = client.post_measurements(network_id, NOON, controls="followed")
    for answer in (stored, posted):
        [warning] = [one for one in answer.warnings if one.code == "ignored_option"]
        assert warning.message.startswith("controls=followed has no effect")


def test_a_stored_network_gives_its_latest_envelopes(client, http, network_id):
    route = f"/v1/networks/{network_id}"
    client.put_network(network_id, tapped_village(), taps="held")
    problem(http.get(f"{route}/envelopes"), 404)
    result = client.post_measurements(network_id, NOON, goal="envelopes", load_margin_percent=50, valid_for_s=300)
    latest = client.get_envelopes(network_id)
    assert latest.envelopes == result.envelopes == client.get_setpoints(network_id).envelopes
    rows = rows_of(http, f"{route}/envelopes")
    assert [float(row["export_kw"]) for row in rows] == [one.export_kw for one in result.envelopes]
    assert {row["valid_until"] for row in rows} == {"2025-06-21T12:05:00Z"}

    job = client.submit_job(tapped_village(), goal="envelopes", load_margin_percent=50, taps="held")
    client.wait_for_job(job.id)
    of_job = [float(row["export_kw"]) for row in rows_of(http, f"/v1/jobs/{job.id}/envelopes")]
    assert of_job == pytest.approx([one.export_kw for one in result.envelopes], abs=1e-3)


def test_a_network_stored_with_switches_optimised_has_its_operations_on_the_routes(client, http, network_id):
    client.put_network(network_id, after(ring(), []), switches="optimised")
    result = client.post_measurements(network_id, NOON)
    assert client.get_switching(network_id).switching == result.switching == client.get_setpoints(network_id).switching
    for route in (f"/v1/networks/{network_id}/switching", f"/v1/jobs/{result.id}/switching"):
        rows = [(row["table"], row["id"], row["closed"]) for row in rows_of(http, route)]
        assert rows == [("switches", "tie", "true"), ("lines", "a2-a3", "false")]
    client.post_measurements(network_id, NOON, switches="held")
    assert client.get_switching(network_id).switching == []


def test_the_banks_and_the_uncontrollable_devices_are_on_the_routes(client, http, network_id):
    route, village = f"/v1/networks/{network_id}", tapped_village(tap_controllable=False)
    village["devices"][0] |= {"controllable": False, "p_max_kw": 0}
    village["shunts"] = [{"id": "bank", "bus": "busbar", "q_kvar": 20, "steps": 2, "step_controllable": True}]
    client.put_network(network_id, village)
    result = client.post_measurements(network_id, NOON | {"shunts": [{"id": "bank", "step": 1}]})
    assert client.get_network(network_id)["shunts"][0]["step"] == 1
    for table in (f"{route}/setpoints", f"/v1/jobs/{result.id}/setpoints"):
        assert [row["controllable"] for row in rows_of(http, table)[:2]] == ["false", "true"]
    latest, (row,) = client.get_shunts(network_id), rows_of(http, f"{route}/shunts")
    assert latest.shunts == result.shunts == client.get_setpoints(network_id).shunts
    assert (row["id"], row["step"], row["steps"]) == ("bank", str(result.shunts[0].step), "2")
    assert rows_of(http, f"/v1/jobs/{result.id}/shunts")[0].items() < row.items()
