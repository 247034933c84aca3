"""Slow posts, bursts, dying workers and the operator's settings, on one service that has every lane running."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.load import Client as PlainClient
from opfd.api import batches
from opfd.api.posts import _deserves_record
from opfd.api.problems import SPREAD_S, RefusalError
from opfd.api.service import Service
from opfd.client import Client
from opfd.schemas.networks import MeasurementOptions
from opfd.settings import Settings
from opfd.store import networks
from opfd.workers.pool import Pool
from opfd.workers.queues import Lane
from tests.support.batches import at, batch, reading, stored
from tests.support.service import frozen, problem, start_service, wait_until
from tests.support.street import SLOW, four_wire_streets, streets

SETTINGS = {"quick_post_s": 0.15, "queue_size": 4, "post_records": "Trouble", "history_posts": 3, "schedule_mb": 4}


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    with start_service(tmp_path_factory.mktemp("own"), **SETTINGS) as service:
        [name] = stored(service.http, "first", streets())
        post(service, name, 0).raise_for_status()
        wait_until(lambda: service.workers("loop"))
        yield service


def post(service, name, second, body=None, **options):
    route = f"/v1/networks/{name}/measurements"
    return service.http.post(route, json={"timestamp": at(second)} | (body or {}), params=options)


def post_workers(service):
    return service.workers() + service.workers("loop")


def test_loading_the_unbalanced_kernels_makes_no_post_slow(own, network_id):
    [name] = stored(own.http, network_id, four_wire_streets())
    before = own.process.children()
    assert post(own, name, 0).json()["status"] == "optimal"
    assert own.process.children() == before


def test_only_posts_with_trouble_keep_their_record(own, network_id):
    [name] = stored(own.http, network_id, streets())
    stale = {"loads": [{"id": "house0", "p_kw": 1, "quality": "stale"}]}
    too_low = {"buses": [{"id": "b0", "v_min_pu": 0.5, "v_max_pu": 0.6}]}
    before = own.metric("opfd_solves_total", kind="measurements")
    ids = [post(own, name, second, body).json()["id"] for second, body in enumerate(({}, stale, {}, too_low))]
    assert {job["id"] for job in own.listed(network_id=name)} == {ids[1], ids[3]}
    assert "OPFD_POST_RECORDS" in problem(own.http.get(f"/v1/jobs/{ids[2]}"), 404)
    history = own.http.get(f"/v1/networks/{name}/history").json()["history"]
    assert [(entry["id"], entry["recorded"]) for entry in history] == [(ids[3], True), (ids[2], False), (ids[1], True)]
    assert own.metric("opfd_solves_total", kind="measurements") == before + 4


@pytest.mark.parametrize(
    ("change", "kept_by"),
    [
        ({}, 1),
        ({"warnings": 1}, 2),
        ({"status": "time_limit"}, 3),
        ({"within_limits": False}, 3),
        ({"unserved_kw": 0.1}, 3),
    ],
)
def test_what_counts_as_trouble(change, kept_by):
    outcome = networks.Outcome("optimal", 0, 0, 0.0, True, 0.0)._replace(**change)
    choices = ("all", "trouble", "severe")
    assert tuple(wanted for wanted in choices if _deserves_record(outcome, wanted)) == choices[:kept_by]


def test_a_schedule_beyond_the_memory_is_refused_wherever_it_comes_in(own, network_id):
    def horizon(periods):
        return {"horizon": {"step_s": 900, "loads": [{"id": "house0", "p_kw": [1.0] * periods}]}}

    day = four_wire_streets() | horizon(20)
    for route in ("/v1/solve", "/v1/validate", "/v1/jobs"):
        assert "enough for 19 periods" in problem(own.http.post(route, json=day), 413)
    assert own.http.post("/v1/validate", json=streets() | horizon(20)).status_code == 200
    assert own.http.post("/v1/validate?goal=envelopes", json=day).status_code == 200
    [name] = stored(own.http, network_id, day)
    assert "OPFD_SCHEDULE_MB" in problem(post(own, name, 0), 413)
    assert len(post(own, name, 0, horizon(2)).json()["periods"]) == 2


def test_a_burst_waits_and_what_is_shed_is_told_to_return_at_different_times(own, network_id):
    names = stored(own.http, network_id, *[streets(2)] * 60)
    body, places = json.dumps({"timestamp": at(0)}).encode(), 1 + 32 * SETTINGS["queue_size"]

    async def burst():
        client = PlainClient(own.url)
        with frozen(*post_workers(own)):
            asked = [client.ask("POST", f"/v1/networks/{name}/measurements", body) for name in names * 3]
            replies = [asyncio.ensure_future(one) for one in asked]
            async with asyncio.timeout(20):
                while sum(reply.done() for reply in replies) < len(replies) - places:
                    await asyncio.sleep(0.01)
        replies = await asyncio.gather(*replies)
        client.close()
        return replies

    replies = asyncio.run(burst())
    assert sorted(status for status, *_ in replies) == [200] * places + [503] * (180 - places)
    waits = {int(head.partition(b"retry-after: ")[2].split()[0]) for status, head, _ in replies if status == 503}
    assert {*range(1, SPREAD_S + 1)} >= waits
    assert len(waits) >= 3


def test_a_quick_post_is_answered_while_slow_ones_run(own, network_id):
    quick, *slow = stored(own.http, network_id, streets(), *[streets(1000)] * 3)
    post(own, quick, 0).raise_for_status()
    with ThreadPoolExecutor() as threads:
        posts = [reading(name, 1) for name in slow]
        running = threads.submit(batch, own.http, posts, **SLOW, time_limit_s=1, detail="setpoints")
        [worker] = wait_until(lambda: own.workers("slow"))
        with frozen(worker):
            wait_until(lambda: own.metric("opfd_workers_busy", lane="slow"))
            assert post(own, quick, 1).json()["status"] == "optimal"
            assert own.http.post("/v1/solve", json=streets()).status_code == 200
            assert not running.done()
        assert [row["result"]["status"] for row in running.result()] == ["time_limit"] * 3
        assert [len(own.http.get(f"/v1/networks/{name}/history").json()["history"]) for name in slow] == [1] * 3
        assert worker.nice() > own.workers()[0].nice() or worker.nice() == 19

        # They are now known to be slow, so they have a short queue of their own and take no other worker.
        with frozen(worker):
            waiting = [threads.submit(post, own, name, 2) for name in (slow * 2)[:5]]
            wait_until(lambda: own.metric("opfd_queue_depth") == 4)
            assert "slow posts" in problem(post(own, slow[2], 2), 503)
            assert own.metric("opfd_workers_busy") == 1
            assert post(own, quick, 2).status_code == 200
        assert [reply.result().status_code for reply in waiting] == [200] * 5


def test_a_worker_that_dies_fails_only_its_own_network_and_the_client_repeats_that(own, network_id):
    doomed, other = stored(own.http, network_id, streets(1000), streets())
    posts, sent = [reading(doomed, 1), reading(doomed, 2, house=1), reading(other, 1)], []
    hooks = {"response": [lambda reply: sent.append([row["code"] for row in json.loads(reply.read())["results"]])]}
    with Client(own.url, event_hooks=hooks) as client, ThreadPoolExecutor() as threads:
        post(own, doomed, 0, **SLOW, time_limit_s=0.3).raise_for_status()  # this moves it to the slow lane
        answers = threads.submit(client.post_batch, posts, **SLOW, time_limit_s=0.6, detail="setpoints")
        own.busy_worker("slow").kill()
        assert [answer.code for answer in answers.result()] == [200] * 3
    assert sent == [[503, 503, 200], [200, 200]]
    assert [load["p_kw"] for load in own.http.get(f"/v1/networks/{doomed}").json()["loads"][:2]] == [2, 2]


def test_the_posts_of_a_bundle_outlive_their_worker(own, network_id):
    names = stored(own.http, network_id, *[streets(300)] * 24)
    options, before = SLOW | {"time_limit_s": 0.03, "detail": "setpoints"}, own.metric("opfd_worker_restarts_total")
    assert {row["code"] for row in batch(own.http, [reading(name, 0) for name in names], **options)} == {200}
    with ThreadPoolExecutor() as threads:
        running = threads.submit(batch, own.http, [reading(name, 1) for name in names], **options)
        own.busy_worker("solve", cpu_s=0.015).kill()
    codes = [row["code"] for row in running.result()]
    assert sorted(codes)[:-1] == [200] * 23  # the last one may have been alone on the worker
    assert own.metric("opfd_worker_restarts_total") == before + 1
    histories = [own.http.get(f"/v1/networks/{name}/history").json()["history"] for name in names]
    assert list(map(len, histories)) == [2 if code == 200 else 1 for code in codes]


def test_a_batch_stops_at_the_limit_of_its_answer_and_batches_share_one_of_posts(tmp_path, monkeypatch):
    """This runs the service's parts in the test's process, where the limits can be lowered."""
    monkeypatch.setattr(batches, "MOST_ANSWER_BYTES", 1000)
    monkeypatch.setattr(batches, "MOST_OPEN_POSTS", 10)
    settings = Settings(data_dir=tmp_path, workers=1)
    service = Service(settings, Pool(settings, {Lane.SOLVE: 1, Lane.LOOP: 1}, Lane.SOLVE))

    async def send(count):
        body = json.dumps({"posts": [reading("a", second) for second in range(count)]}).encode()
        return json.loads(await service.batches.answer(body, MeasurementOptions()))["results"]

    async def run():
        await service.start()
        try:
            await service.database.write(networks.put, "a", json.dumps(streets()).encode(), None, {})
            with pytest.raises(RefusalError, match="10 posts together"):
                await send(11)
            return await send(3), await service.database.read(networks.version, "a")
        finally:
            await service.stop()

    rows, version = asyncio.run(run())
    assert ([row["code"] for row in rows], version.timestamp) == ([200, 503, 503], at(0))
    assert "smaller batches" in rows[1]["problem"]["detail"]
    assert rows[1]["retry_after_s"] >= 1
