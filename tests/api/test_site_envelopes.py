"""The envelopes of sites on the routes, as tables and as controls for a CSIP-AUS server."""

import csv
import io
import math
from datetime import UTC, datetime, timedelta

import pytest
from envoy_schema.admin.schema.site_control import SiteControlRequest

from opfd.client import Client
from tests.support.service import problem
from tests.support.sites import street_of_sites
from tests.support.solving import changed, street

NOON = datetime(2025, 6, 21, 12, tzinfo=UTC)
HORIZON = {"step_s": 300, "sources": [{"id": "grid", "vm_pu": [1.02, 1.03, 1.01]}]}
SITES = changed(street_of_sites(), "sites", "n3", csip_group_id=17, import_max_kw=14)


@pytest.fixture
def client(service):
    with Client(service.url) as client:
        yield client


def job_of(client, grid):
    job = client.submit_job(grid, goal="envelopes")
    client.wait_for_job(job.id)
    return f"/v1/jobs/{job.id}"


def controls_of(http, route):
    """Return the controls of one site, as the server's own schema reads them."""
    rows = http.get(route, params={"format": "csip"}).json()
    controls = [SiteControlRequest.model_validate(row) for row in rows]
    return [one for one, row in zip(controls, rows, strict=True) if row["site"] == "n3"]


def test_a_day_becomes_one_control_for_each_site_and_period(client, http):
    route = job_of(client, SITES | {"timestamp": NOON.isoformat(), "horizon": HORIZON})
    site = http.get(route).json()["result"]["site_schedule"][2]
    controls = controls_of(http, f"{route}/site_envelopes")
    assert controls == controls_of(http, f"{route}/envelopes")
    assert [(one.site_group_id, one.start_time, one.duration_seconds) for one in controls] == [
        (17, NOON + timedelta(minutes=5 * period), 300) for period in range(3)
    ]
    assert [one.export_limit_watts for one in controls] == [math.floor(1e3 * kw) for kw in site["export_kw"]]
    assert [one.import_limit_watts for one in controls] == [math.floor(1e3 * kw + 1e-6) for kw in site["import_kw"]]
    rows = list(csv.DictReader(io.StringIO(http.get(f"{route}/site_envelopes?format=csv").text)))
    assert [float(row["export_kw"]) for row in rows if row["id"] == "n3"] == site["export_kw"]


def test_a_stored_networks_control_ends_when_its_envelopes_expire(client, http, network_id):
    route = f"/v1/networks/{network_id}/site_envelopes"
    client.put_network(network_id, SITES)
    result = client.post_measurements(network_id, {"timestamp": NOON.isoformat()}, goal="envelopes", valid_for_s=420)
    [control] = controls_of(http, route)
    assert (control.start_time, control.duration_seconds) == (NOON, 420)
    assert client.get_site_envelopes(network_id).site_envelopes == result.site_envelopes
    assert [one.export_limit_watts for one in client.get_site_controls(network_id)][2] == control.export_limit_watts

    later = {"timestamp": (NOON + timedelta(minutes=1)).isoformat()}
    client.post_measurements(network_id, later | {"horizon": HORIZON}, goal="envelopes")
    assert len(controls_of(http, route)) == len(client.get_site_envelopes(network_id).site_schedule[0].export_kw) == 3
    client.post_measurements(network_id, later)
    assert "goal=envelopes" in problem(http.get(route), 404)


def test_controls_need_sites_and_a_time(client, http):
    assert "sites" in problem(http.get(f"{job_of(client, street())}/envelopes?format=csip"), 404)
    route = job_of(client, SITES | {"horizon": HORIZON})
    assert "timestamp" in problem(http.get(f"{route}/site_envelopes?format=csip"), 409)
