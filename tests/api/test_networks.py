import csv
import io
import json
import random
import zipfile
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import quote

import pytest

from opfd.client import Client
from opfd.schemas.networks import LatestSetpoints, MeasurementResult, NetworkPage, StoredNetwork
from tests.support.pandapower_nets import feeder, saved
from tests.support.phases import SCRIPT
from tests.support.service import problem, wait_until
from tests.support.street import streets
from tests.support.street_day import street_day

VILLAGE = Path(__file__).parents[2] / "examples" / "village.json"


def at(second):
    return f"2025-06-21T12:00:{second:02}Z"


def steps(result):
    return sum(row["newton_steps"] for row in result["history"])


def powers(result):
    return pytest.approx([setpoint["p_kw"] for setpoint in result["setpoints"]], abs=2e-3)


class Loop:
    def __init__(self, http, network_id, snapshot):
        self.http, self.id, self.route = http, network_id, f"/v1/networks/{network_id}"
        assert http.put(self.route, json=snapshot).status_code == 201

    def post(self, timestamp, http=None, params=None, **tables):
        body = {"timestamp": timestamp} | tables
        return (http or self.http).post(f"{self.route}/measurements", json=body, params=params)

    def stored(self):
        return self.http.get(self.route).json()


@pytest.fixture
def http(service_on_each_store):
    return service_on_each_store.http


@pytest.fixture
def loop(http, network_id):
    return Loop(http, network_id, streets())


def test_a_network_is_stored_replaced_and_deleted(http, network_id):
    name = f"{network_id} Süd?#%"
    route, snapshot = "/v1/networks/" + quote(name), streets(network_id="other", meta={"site": 12})
    created = http.put(route, json=snapshot)
    assert (created.status_code, created.headers["location"]) == (201, route)
    assert [notice.code for notice in StoredNetwork(**created.json()).warnings] == ["network_id_replaced"]
    assert http.get(route).json() == snapshot | {"network_id": name}
    assert "no setpoints yet" in problem(http.get(f"{route}/setpoints"), 404)
    assert http.post(f"{route}/measurements", json={"timestamp": at(9)}).json()["network_id"] == name

    problem(http.put(route, json=streets(sources=[])), 422)
    assert http.get(f"{route}/setpoints").status_code == 200
    assert http.put(route, json=streets(3)).status_code == 200
    problem(http.get(f"{route}/setpoints"), 404)
    assert len(http.post(f"{route}/measurements", json={"timestamp": at(1)}).json()["setpoints"]) == 3

    assert http.delete(route).status_code == 204
    for method, part in [("GET", ""), ("DELETE", ""), ("GET", "/setpoints"), ("POST", "/measurements")]:
        problem(http.request(method, route + part, json={"timestamp": at(2)}), 404)


def test_a_file_of_another_format_is_stored_as_a_snapshot(http, network_id):
    route, file = f"/v1/networks/{network_id}", saved(feeder())
    assert http.put(f"{route}?control=sgens", content=file).json()["format"] == "pandapower"
    result = http.post(f"{route}/measurements", json={"timestamp": at(0)}).json()
    assert [s["p_kw"] for s in result["setpoints"]] == powers(http.post("/v1/solve?control=sgens", content=file).json())
    assert len(http.get(route).json()["devices"]) == len(result["setpoints"]) > 0


@pytest.mark.parametrize("name", ["a%00b", "x" * 129])
def test_an_impossible_id(http, name):
    problem(http.put(f"/v1/networks/{name}", json=streets()), 422)
    problem(http.get(f"/v1/networks/{name}"), 404)


def test_ids_that_are_not_utf_8_stay_apart(http, network_id):
    routes = [f"/v1/networks/{network_id}M{letter}ller" for letter in ("%FC", "%F6", "%EF%BF%BD")]
    assert [http.put(route, json=streets(n + 1)).status_code for n, route in enumerate(routes)] == [201] * 3
    assert [len(http.get(f"{route}/description").json()["devices"]) for route in routes] == [1, 2, 3]
    assert http.get(f"/v1/networks/{network_id}Müller").json() == http.get(routes[0]).json()


def test_networks_are_listed_in_pages(http, network_id):
    loops = [Loop(http, f"{network_id}x{n}", streets(n + 1)) for n in range(3)]
    result = loops[0].post(at(1)).json()
    first = NetworkPage(**http.get("/v1/networks", params={"cursor": f"{network_id}x", "limit": 2}).json())
    assert [(entry.id, entry.devices, entry.timestamp, entry.result_id) for entry in first.networks] == [
        (loops[0].id, 1, at(1), result["id"]),
        (loops[1].id, 2, None, None),
    ]
    assert http.get("/v1/networks", params={"cursor": first.next_cursor}).json()["networks"][0]["id"] == loops[2].id


def test_the_list_shows_trouble_and_its_filters_hold_on_every_page(start, database_url):
    service, now = start(database_url=database_url), datetime.now(UTC).isoformat()
    too_high = {"buses": [{"id": "b0", "v_min_pu": 0.5, "v_max_pu": 0.6}]}
    posts = {
        "a": {"timestamp": now} | too_high,
        "b": {"timestamp": now},
        "c": {"timestamp": at(0)} | too_high,
        "d": None,
        "e": {"timestamp": now, "lines": [{"id": "cable9", "in_service": False}]},
        "f": {"timestamp": "0001-01-01T00:00:00Z"},
        "g": {"timestamp": now} | too_high,
    }

    def listed(**filters):
        found, query = "", filters | {"limit": 1}
        while True:
            page = service.http.get("/v1/networks", params=query).raise_for_status().json()
            (row,) = page["networks"]
            found, query["cursor"] = found + row["id"], page["next_cursor"]
            if not page["next_cursor"]:
                assert found == "".join(one.id for one in client.list_networks(**filters))
                return found

    with Client(service.url) as client:
        for name in posts:
            client.put_network(name, streets())
        results = {name: client.post_measurements(name, post, valid_for_s=3600) for name, post in posts.items() if post}
        rows = {row.id: row for row in client.list_networks()}
        for name, result in results.items():
            same = {"status", "within_limits", "valid_until", "unserved_kw"}
            assert rows[name].model_dump(include=same) == result.model_dump(include=same)
            assert (rows[name].violations, rows[name].warnings) == (len(result.violations), len(result.warnings))
        assert set(rows["d"].model_dump(include={*same, "violations", "warnings"}).values()) == {None}
        assert (listed(), listed(status="infeasible"), listed(status="optimal")) == ("abcdefg", "acg", "bef")
        assert (listed(expired=True), listed(expired=False)) == ("cf", "abeg")
        assert listed(status="infeasible", expired=False) == "ag"
        client.put_network("a", streets())
        assert listed(status="infeasible") == "cg"
    assert "'infeasible'" in problem(service.http.get("/v1/networks?status=bad"), 422)
    assert "expired" in problem(service.http.get("/v1/networks?expired=soon"), 422)


def test_disconnected_load_is_a_metric_until_supply_is_back(service_on_each_store, loop):
    service = service_on_each_store
    for second, (in_service, kw) in enumerate([(False, 0.7 + 0.9), (True, 0)]):
        loop.post(at(second), lines=[{"id": "cable8", "in_service": in_service}]).raise_for_status()
        wait_until(lambda kw=kw: service.metric("opfd_network_unserved_kw", network=loop.id) == pytest.approx(kw))
    assert f'opfd_network_unserved_kw{{network="{loop.id}"}} 0.0' in service.http.get("/metrics").text


def test_posts_add_up_and_solve_as_the_whole_snapshot_does(loop):
    expected = streets(network_id=loop.id)
    changes = [
        ("loads", 9, {"p_kw": 6.0}),
        ("sources", 0, {"vm_pu": 1.03}),
        ("devices", 0, {"p_max_kw": 2.0}),
        ("lines", 7, {"in_service": False}),
        ("lines", 7, {"in_service": True}),
    ]
    for second, (table, row, change) in enumerate(changes):
        expected[table][row] |= change
        result = loop.post(at(second), **{table: [{"id": expected[table][row]["id"]} | change]}).json()
        assert [s["p_kw"] for s in result["setpoints"]] == powers(loop.http.post("/v1/solve", json=expected).json())
    assert [s["p_kw"] for s in result["setpoints"]] == powers(loop.http.post("/v1/solve", json=loop.stored()).json())
    assert MeasurementResult(**result).timestamp == loop.stored()["timestamp"] == at(4)
    fields = LatestSetpoints.model_fields.keys() - {"taps", "shunts", "envelopes", "site_envelopes", "switching"}
    assert loop.http.get(f"{loop.route}/setpoints").json() == {key: result[key] for key in fields}
    record = loop.http.get(f"/v1/jobs/{result['id']}").json()
    assert (record["kind"], record["network_id"], record["result"]) == ("measurements", loop.id, result)


def test_a_small_change_takes_half_the_steps(http, network_id):
    snapshot, rng = json.loads(VILLAGE.read_bytes()) | {"timestamp": None}, random.Random(1)
    loop, shares = Loop(http, network_id, snapshot), []
    for second in range(6):
        tables = {}
        for table, key in (("loads", "p_kw"), ("devices", "p_max_kw")):
            measured = [element for element in snapshot[table] if key in element]
            for element in measured:
                element[key] *= rng.uniform(0.98, 1.02)
            tables[table] = [{"id": element["id"], key: element[key]} for element in measured]
        warm, cold = loop.post(at(second), **tables).json(), http.post("/v1/solve", json=snapshot).json()
        assert warm["welfare"] == pytest.approx(cold["welfare"], rel=1e-5)
        shares.append(steps(warm) / steps(cold))
    assert sorted(shares[1:])[2] <= 0.5


def test_a_post_with_one_fault_changes_nothing(loop):
    first = loop.post(at(1)).json()
    before = loop.stored()
    reply = loop.post(at(5), loads=[{"id": "house0", "p_kw": 9}, {"id": "huose1", "p_kw": 9}])
    assert "house1" in problem(reply, 422)
    assert loop.stored() == before
    assert [s["p_kw"] for s in loop.post(at(2)).json()["setpoints"]] == powers(first)


def test_a_bad_reading_keeps_the_last_good_value_and_warns(loop):
    loop.post(at(1), loads=[{"id": "house0", "p_kw": 3}])
    result = loop.post(at(2), loads=[{"id": "house0", "p_kw": 9999, "quality": "stale"}]).json()
    assert [warning["code"] for warning in result["warnings"]] == ["stale_reading"]
    assert loop.stored()["loads"][0]["p_kw"] == 3


def test_older_posts_are_refused_and_a_repeat_is_harmless(http, network_id):
    loop = Loop(http, network_id, streets(timestamp=at(5)))
    problem(loop.post(at(4)), 409)
    change = {"loads": [{"id": "house9", "p_kw": 4}]}
    first, again = loop.post(at(10), **change).json(), loop.post(at(10), **change).json()
    assert [s["p_kw"] for s in again["setpoints"]] == powers(first)
    assert again["valid_until"] == first["valid_until"]
    assert at(10) in problem(loop.post("2025-06-21T14:00:09+02:00", loads=[{"id": "house9", "p_kw": 0}]), 409)
    assert loop.stored()["loads"][9]["p_kw"] == 4


def test_setpoints_expire_with_the_age_of_their_readings(loop):
    assert loop.post(at(0)).json()["valid_until"] == "2025-06-21T12:01:00Z"
    assert loop.post(at(1), params={"valid_for_s": 5}).json()["valid_until"] == at(6)
    ahead = loop.post("9999-12-31T23:59:59Z").json()
    assert [warning["code"] for warning in ahead["warnings"]] == ["timestamp_in_future"]
    assert timedelta(0) < datetime.fromisoformat(ahead["valid_until"]) - datetime.now(UTC) <= timedelta(seconds=60)
    assert loop.post(at(2)).status_code == 200


def test_the_latest_setpoints_come_with_their_violations_and_warnings_and_as_csv(http, network_id):
    snapshot = streets(2)
    snapshot["devices"][0]["id"] = "=Süd"
    loop = Loop(http, network_id, snapshot)
    result = loop.post(at(0), buses=[{"id": "b1", "v_min_pu": 1.3, "v_max_pu": 1.4}]).json()
    latest = http.get(f"{loop.route}/setpoints").json()
    assert (latest["violations"], latest["warnings"]) == (result["violations"], result["warnings"]) != ([], [])
    asked = http.get(f"{loop.route}/setpoints?format=csv")
    assert asked.content == http.get(f"{loop.route}/setpoints", headers={"accept": "text/csv"}).content
    first, _ = csv.DictReader(asked.content.decode("utf-8-sig").splitlines())
    assert (first["id"], float(first["p_kw"])) == ("'=Süd", result["setpoints"][0]["p_kw"])
    assert [first[name] for name in ("valid_until", "status", "within_limits")] == [
        "2025-06-21T12:01:00Z",
        "infeasible",
        "false",
    ]


def test_corrections_ages_and_alarms_are_the_same_on_another_replica(start, database_url):
    one, name = start(database_url=database_url), 'a "b"\\'
    with Client(one.url) as client:
        client.put_network(name, streets())
        client.put_network("idle", streets())
        modelled = client.post_measurements(name, {"timestamp": at(0), "loads": [{"id": "house0", "p_kw": 1}]})
        meter = {"id": "b9", "measured_vm_pu": modelled.buses[-1].vm_pu + 0.01}
        corrected = client.post_measurements(name, {"timestamp": at(10), "buses": [meter]})
    other = start(database_url=database_url)
    with Client(other.url) as client:
        result = client.post_measurements(name, {"timestamp": at(20)}, max_age_s=15, detail="setpoints")
        assert [s.p_kw for s in result.setpoints] == powers(corrected.model_dump())
        assert result.welfare < modelled.welfare - 1
        (error,), (warning,) = result.model_errors, client.get_setpoints(name).warnings
        assert (error.id, error.correction, error.age_s) == ("b9", pytest.approx(0.01, abs=1e-5), 10)
        assert (warning.code, "'house0'" in warning.message) == ("old_reading", True)
        assert client.get_job(result.id).result.model_errors == result.model_errors
        client.post_measurements(name, {"timestamp": at(22), "buses": [{"id": "b0", "v_min_pu": 0.5, "v_max_pu": 0.6}]})
        violations = len(client.get_setpoints(name).violations)
    for replica in (one, other):
        wait_until(lambda: replica.metric("opfd_network_status", network=name, status="infeasible"))  # noqa: B023
        assert replica.metric("opfd_network_violations", network=name) == violations > 0
        assert replica.metric("opfd_network_valid_seconds", network=name) < 0
        assert replica.metric("opfd_network_post_age_seconds", network=name) > 0
        assert replica.metric("opfd_network_status", network="idle", status="none") == 1
        assert (replica.metric("opfd_networks"), replica.metric("opfd_networks_expired")) == (2, 1)


def race(loop, clients):
    """Each post sets a load of its own and one that all share. Checks the state against the answers."""
    seconds = list(range(1, 40))
    seconds = [second for start in range(0, 39, 3) for second in random.Random(start).sample(seconds[start:][:3], 3)]

    def post(second):
        loads = [{"id": f"house{n}", "p_kw": 2 + second / 100} for n in (0, second)]
        return loop.post(at(second), clients[second % len(clients)], loads=loads)

    with ThreadPoolExecutor(4) as threads:
        replies = dict(zip(seconds, threads.map(post, seconds), strict=True))
    assert {reply.status_code for reply in replies.values()} == {200, 409}
    applied = sorted(second for second, reply in replies.items() if reply.status_code == 200)
    assert applied[-1] == 39
    expected = streets(40, network_id=loop.id)
    for second in applied:
        for n in (0, second):
            expected["loads"][n]["p_kw"] = 2 + second / 100
        cold = loop.http.post("/v1/solve", json=expected).json()
        assert replies[second].json()["sources"][0]["p_kw"] == pytest.approx(cold["sources"][0]["p_kw"], abs=0.02)
    assert loop.stored() == expected | {"timestamp": at(39)}
    assert loop.http.get(f"{loop.route}/setpoints").json()["id"] == replies[39].json()["id"]
    return replies


def test_racing_posts_apply_whole_and_in_order(http, network_id):
    race(Loop(http, network_id, streets(40)), [http])


def test_two_replicas_race_on_one_network(start, database_url):
    one, other = start(database_url=database_url), start(database_url=database_url)
    loop = Loop(one.http, "shared", streets(40))
    race(loop, [one.http, other.http])
    result = loop.post(at(50), other.http).json()
    assert one.http.get(f"/v1/jobs/{result['id']}").json()["result"] == result

    assert other.http.put(loop.route, json=streets(2)).status_code == 200
    assert len(loop.post(at(0), one.http).json()["setpoints"]) == 2


def test_an_opendss_feeder_is_stored_and_driven_phase_by_phase(service, network_id):
    http, route, packed = service.http, f"/v1/networks/{network_id}", io.BytesIO()
    with zipfile.ZipFile(packed, "w") as files:
        files.writestr("town/Master.dss", SCRIPT)
    body, band = packed.getvalue(), {"v_max_pu": 1.04}
    cold = http.post("/v1/solve", content=body, params=band).json()
    stored = StoredNetwork(**http.put(route, content=body, params=band).json())
    assert (stored.format, "regulators_fixed" in {one.code for one in stored.warnings}) == ("opendss", True)

    first = http.post(f"{route}/measurements", json={"timestamp": at(0)}).json()
    assert first["welfare"] == pytest.approx(cold["welfare"], rel=1e-6)
    shown = [row["vm_pu"] + 0.002 for row in first["nodes"] if row["bus"] == "house"]
    readings = {"buses": [{"id": "house", "measured_vm_pu": shown}], "loads": [{"id": "load.mill", "p_kw": 500}]}
    warm = http.post(f"{route}/measurements", json={"timestamp": at(1)} | readings).json()
    assert [run["purpose"] for run in warm["runs"]] == ["warm"]
    assert warm["welfare"] < first["welfare"]
    assert [error.phase for error in MeasurementResult(**warm).model_errors] in (["a", "b"], ["b", "a"])
    assert http.post("/v1/solve", json=http.get(route).json()).json()["welfare"] == pytest.approx(first["welfare"])


def test_a_band_from_the_options_is_stored_with_a_put_and_passes_with_a_post(service, network_id):
    snapshot = streets()
    snapshot["buses"] = [{"id": bus["id"], "vn_kv": bus["vn_kv"]} for bus in snapshot["buses"]]
    loop = Loop(service.http, network_id, snapshot)

    def highest(second, **params):
        return max(bus["vm_pu"] for bus in loop.post(at(second), params=params).json()["buses"])

    assert highest(0, v_max_pu=1.04) == pytest.approx(1.04, abs=1e-5)
    assert highest(1) > 1.045
    assert loop.http.put(loop.route, json=snapshot, params={"v_max_pu": 1.04}).status_code == 200
    assert {bus["v_max_pu"] for bus in loop.stored()["buses"]} == {1.04}
    assert highest(2, v_max_pu=1.08) == pytest.approx(1.04, abs=1e-5)
    assert loop.post(at(3), params={"v_min_pu": 1.05}).status_code == 422


def test_a_post_for_the_state_leaves_the_stored_setpoints_alone(http, network_id):
    loop, state = Loop(http, network_id, street_day(timestamp=at(0))), {"goal": "state", "confidence_percent": 99}

    def kept():
        rows = http.get("/v1/networks", params={"limit": 1000}).json()["networks"]
        row = next(row for row in rows if row["id"] == network_id)
        tables = [http.get(f"{loop.route}/{table}") for table in ("setpoints", "schedule", "taps")]
        return row["status"], row["valid_until"], [reply.is_success and reply.json() for reply in tables]

    assert loop.post(at(1), params=state).json()["goal"] == "state"
    assert kept() == (None, None, [False] * 3)
    assert loop.post(at(1)).is_success
    before, load = kept(), loop.stored()["loads"][0]["id"]
    assert all(before[2])
    result = loop.post(at(2), params=state, loads=[{"id": load, "q_kvar": 15_000}]).json()
    assert (result["status"], result["valid_until"]) == ("infeasible", at(2))
    assert kept() == before
    assert loop.post(at(1)).status_code == 409
    problem(http.get(f"/v1/jobs/{before[2][0]['id']}/loads"), 404)


def test_the_estimated_loads_of_a_post_are_a_table_of_their_own(http, network_id):
    loop = Loop(http, network_id, json.loads(VILLAGE.with_name("street-estimate.json").read_bytes()))
    result = loop.post(at(1), loads=[{"id": "inn", "measured_p_kw": 7.5, "measured_std_kw": 0.01}]).json()
    route = f"/v1/jobs/{result['id']}/loads"
    assert http.get(route).json() == result["loads"]
    inn = next(csv.DictReader(io.StringIO(http.get(route, headers={"Accept": "text/csv"}).text)))
    assert (inn["id"], float(inn["p_kw"])) == ("inn", pytest.approx(7.5, abs=0.01))
