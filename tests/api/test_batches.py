"""Many networks in one request, and their history."""

import json
import math
from concurrent.futures import ThreadPoolExecutor

import pytest

from opfd.client import Client
from opfd.schemas.sizes import MAX_POSTS
from tests.support.batches import at, batch, reading, stored
from tests.support.service import problem
from tests.support.street import four_wire_streets, streets


@pytest.fixture
def http(service_on_each_store):
    return service_on_each_store.http


def test_each_post_gets_what_it_would_get_alone(http, network_id):
    grids = [streets(), four_wire_streets(), streets(), streets(), streets(timestamp=at(9))]
    together, alone = (stored(http, f"{network_id}-{way}", *grids) for way in ("together", "alone"))

    def posts(names):
        values = (2.0, 3.0, "3 kW", math.nan, 2.0, 2.0)
        return [reading(name, 1, p_kw) for name, p_kw in zip([*names, "nowhere"], values, strict=True)]

    rows = batch(http, [*posts(together), {"timestamp": at(1)}, 7, reading("a/b", 1)], valid_for_s=5)
    assert [row["network_id"] for row in rows] == [*together, "nowhere", None, None, "a/b"]
    assert [row["code"] for row in rows] == [200, 200, 422, 422, 409, 404, 422, 422, 404]
    for row, post in zip(rows, posts(alone), strict=False):
        route = f"/v1/networks/{post['network_id']}/measurements?valid_for_s=5"
        answer = http.post(route, content=json.dumps(post)).json()
        if row["code"] == 200:
            assert row["result"].keys() == answer.keys()
            assert row["result"]["welfare"] == pytest.approx(answer["welfare"])
            assert (row["result"]["valid_until"], row["result"]["warnings"]) == (at(6), [])
            assert http.get(f"/v1/networks/{row['network_id']}/setpoints").json()["id"] == row["result"]["id"]
            assert http.get(f"/v1/jobs/{row['result']['id']}").json()["result"] == row["result"]
        else:
            assert (row["problem"], "result" in row) == (answer, False)
            assert not http.get(f"/v1/networks/{row['network_id']}/history").json().get("history")


def test_the_posts_of_one_network_apply_in_order_and_a_batch_is_safe_to_repeat(http, network_id):
    [name] = stored(http, network_id, streets())
    posts = [reading(name, second, 2 + house, house) for house, second in enumerate((1, 3, 2, 4))]
    for codes in ([200, 200, 409, 200], [409, 409, 409, 200]):
        assert [row["code"] for row in batch(http, posts)] == codes
        loads = http.get(f"/v1/networks/{name}").json()["loads"]
        assert [load["p_kw"] for load in loads[:4]] == [2, 3, streets()["loads"][2]["p_kw"], 5]


def test_batches_race_with_single_posts_and_another_replica(service_on_postgres, start, network_id):
    """Every post has the same timestamp and a load of its own, so a lost update would show."""
    one, other = service_on_postgres.http, start(database_url=service_on_postgres.settings["database_url"]).http
    names = stored(one, network_id, *[streets(12)] * 8)

    def send(house):
        posts = [reading(name, 1, 3.0, house) for name in names[:: 1 if house % 2 else -1]]
        if house % 3:
            return [row["code"] for row in batch((one, other)[house % 2], posts, detail="setpoints")]
        return [one.post(f"/v1/networks/{post['network_id']}/measurements", json=post).status_code for post in posts]

    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(send, range(12))) == [[200] * 8] * 12
    for name in names:
        assert {load["p_kw"] for load in one.get(f"/v1/networks/{name}").json()["loads"]} == {3.0}
        assert len(other.get(f"/v1/networks/{name}/history").json()["history"]) == 12


def test_a_batch_beyond_the_limit_is_refused_whole(service, network_id):
    [name] = stored(service.http, network_id, streets())
    posts = [{"network_id": name, "timestamp": at(1)}] * (MAX_POSTS + 1)
    assert "5,000 posts" in problem(service.http.post("/v1/measurements", json={"posts": posts}), 413)
    assert "detail" in problem(service.http.post("/v1/measurements?detail=all", json={"posts": posts[:1]}), 422)
    problem(service.http.get(f"/v1/networks/{name}/setpoints"), 404)
    assert batch(service.http, []) == []


@pytest.mark.parametrize("grid", [streets, four_wire_streets])
def test_the_history_summarises_each_result(service_on_each_store, network_id, grid):
    snapshot = grid()
    snapshot["lines"][0]["i_max_a"] = 400
    cut = {"lines": [{"id": "cable9", "in_service": False}]}
    with Client(service_on_each_store.url) as client:
        client.put_network(network_id, snapshot)
        assert list(client.list_history(network_id)) == []
        goals = ["setpoints", "state", "envelopes"]
        results = [
            client.post_batch([reading(network_id, second) | (cut if second == 2 else {})], goal=goal)[0].result
            for second, goal in enumerate(goals)
        ]
        entries = list(client.list_history(network_id))[::-1]
    for second, (entry, result) in enumerate(zip(entries, results, strict=True)):
        same = {"id", "status", "within_limits", "unserved_kw"}
        assert entry.model_dump(include=same) == result.model_dump(include=same)
        assert (entry.goal, entry.measured_at.second, entry.recorded) == (goals[second], second, True)
        assert (entry.violations, entry.warnings) == (len(result.violations), len(result.warnings))
        voltages = [
            row.vm_pu for row in result.nodes or result.buses if row.vm_pu and "busbar" not in dict(row).values()
        ]
        assert (entry.vm_min_pu, entry.vm_max_pu) == pytest.approx((min(voltages), max(voltages)))
        assert entry.loading_percent == pytest.approx(result.lines[0].loading_percent)
        assert entry.curtailed_kw == pytest.approx(sum(one.curtailed_kw for one in result.setpoints))
    assert entries[0].curtailed_kw > 1
    assert entries[2].unserved_kw > 0

    http, route = service_on_each_store.http, f"/v1/networks/{network_id}/history"
    first = http.get(route, params={"limit": 2}).json()
    last = http.get(route, params={"limit": 2, "cursor": first["next_cursor"]}).json()
    assert [one["id"] for one in first["history"] + last["history"]] == [one.id for one in results[::-1]]
    assert last["next_cursor"] is None
    problem(http.get(route, params={"cursor": "x"}), 422)
    problem(http.get("/v1/networks/nowhere/history"), 404)
