"""Real workers and services, really killed."""

import contextlib
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection

import httpx
import psutil
import pytest
from filelock import FileLock

from opfd import pipeline
from opfd.jit import compiled
from tests.support.service import Running, frozen, is_gone, problem, start_service, wait_until
from tests.support.street import SLOW, streets

LARGE = streets(4000)


@pytest.fixture(scope="module")
def victim(tmp_path_factory):
    with start_service(tmp_path_factory.mktemp("victim"), workers=2, overrun_s=4, job_attempts=2) as service:
        yield service


@pytest.fixture
def api(victim):
    wait_until(lambda: len(victim.workers()) == 2)
    return victim


def solve(service, snapshot, **options):
    return service.http.post("/v1/solve", json=snapshot, params=options)


def test_a_worker_killed_mid_solve_fails_only_its_own_request(api):
    before = api.metric("opfd_worker_restarts_total", reason="crash")
    with ThreadPoolExecutor() as threads:
        doomed = threads.submit(solve, api, LARGE, **SLOW)
        worker = api.busy_worker("solve")
        others = [threads.submit(solve, api, streets(500)) for _ in range(4)]
        worker.kill()
    assert "signal 9" in problem(doomed.result(), 503)
    assert [reply.result().json()["status"] for reply in others] == ["optimal"] * 4
    assert api.metric("opfd_worker_restarts_total", reason="crash") == before + 1


def kill_in_turn(workers):
    for worker in workers:
        worker.kill()
        wait_until(lambda: is_gone(worker) and not has_threads(worker))  # noqa: B023


def has_threads(zombie):
    """Its socket stays open until the last of them has ended."""
    with contextlib.suppress(psutil.NoSuchProcess):
        return zombie.num_threads() > 1


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("noticed", ["one by one", "at once"])
def test_workers_killed_while_idle_fail_no_request(api, order, noticed):
    """They are frozen first, so that the request is sent to one before the service can know."""
    workers = api.workers()[::order]
    with ThreadPoolExecutor() as threads, frozen(*workers):
        reply = threads.submit(solve, api, streets())
        wait_until(lambda: api.metric("opfd_workers_busy", lane="solve"))
        with frozen(api.process) if noticed == "at once" else contextlib.nullcontext():
            kill_in_turn(workers)
    assert reply.result().json()["status"] == "optimal"


def test_a_request_that_is_noticed_together_with_the_workers_death_does_not_fail(api):
    url = httpx.URL(api.url)
    with contextlib.closing(HTTPConnection(url.host, url.port, timeout=60)) as connection:
        connection.request("GET", "/healthz")
        connection.getresponse().read()
        with frozen(api.process):
            connection.request("POST", "/v1/solve", json.dumps(streets()).encode())
            kill_in_turn(api.workers())
        assert json.load(connection.getresponse())["status"] == "optimal"


def test_a_worker_that_overruns_is_replaced(api):
    workers = api.workers()
    with frozen(*workers):
        assert "did not stop in time" in problem(solve(api, streets(), time_limit_s=0.01), 503)
    assert sum(map(is_gone, workers)) == api.metric("opfd_worker_restarts_total", reason="overrun") == 1
    assert solve(api, streets()).status_code == 200


def test_the_wait_for_the_unbalanced_kernels_counts_against_no_limit(tmp_path):
    """The test holds their lock, as another worker would that compiles them."""
    pipeline.warm_up_unbalanced()
    cache = tmp_path / "cache" / compiled.CACHE_FOLDER.name
    shutil.copytree(compiled.CACHE_FOLDER, cache, ignore=shutil.ignore_patterns(compiled.UNBALANCED))
    script = b"New Circuit.a basekv=0.4\nNew Line.a bus1=sourcebus bus2=b\nNew PVSystem.a bus1=b kv=0.4 kva=9 pmpp=9"
    with start_service(tmp_path, cache_dir=cache.parent, overrun_s=2) as service, ThreadPoolExecutor() as threads:
        with FileLock(cache / f"{compiled.UNBALANCED}.lock"):
            reply = threads.submit(service.http.post, "/v1/solve?time_limit_s=0.5", content=script)
            with pytest.raises(TimeoutError):
                reply.result(4)
        assert reply.result().json()["status"] == "optimal"


def test_a_worker_that_gets_sigterm_answers_first(api):
    with ThreadPoolExecutor() as threads:
        reply = threads.submit(solve, api, LARGE, **SLOW, time_limit_s=2)
        worker = api.busy_worker("solve")
        worker.terminate()
    assert reply.result().json()["status"] == "time_limit"
    wait_until(lambda: is_gone(worker))


def test_a_job_outlives_its_worker_but_not_every_one(api):
    survivor = api.submit(LARGE, **SLOW, time_limit_s=3)
    api.busy_worker("job").kill()
    job = api.wait_for_job(survivor)
    assert (job["state"], job["attempts"], job["result"]["id"]) == ("done", 2, survivor)

    doomed = api.submit(LARGE, **SLOW)
    for _ in range(2):
        worker = api.busy_worker("job")
        worker.kill()
        wait_until(lambda worker=worker: is_gone(worker))
    job = api.wait_for_job(doomed)
    assert (job["state"], job["attempts"], job["result"]) == ("failed", 2, None)
    assert "signal 9" in job["error"]["detail"]


def test_jobs_and_networks_outlive_a_killed_service(start, database_url):
    service = start(database_url=database_url, job_lease_s=1)
    service.http.put("/v1/networks/lane", json=streets())
    change = {"timestamp": "2025-06-21T12:00:05Z", "loads": [{"id": "house9", "p_kw": 8}]}
    before = service.http.post("/v1/networks/lane/measurements", json=change).json()
    jobs = [service.submit(LARGE, **SLOW, time_limit_s=4)]
    with frozen(service.busy_worker("job")):  # not even a worker that cannot run may stay behind
        jobs += [service.submit(streets(n)) for n in range(1, 5)]
        workers = service.process.children()
        service.kill()
        wait_until(lambda: all(map(is_gone, workers)), timeout_s=5, what="the workers to die with their parent")

    service = start(database_url=database_url, job_lease_s=1)
    finished = [service.wait_for_job(job_id) for job_id in jobs]
    assert [(len(job["result"]["setpoints"]), job["attempts"]) for job in finished] == [
        (4000, 2),
        *((n, 1) for n in range(1, 5)),
    ]
    assert service.http.get("/v1/networks/lane/setpoints").json()["id"] == before["id"]
    problem(service.http.post("/v1/networks/lane/measurements", json={"timestamp": "2025-06-21T12:00:04Z"}), 409)
    after = service.http.post("/v1/networks/lane/measurements", json={"timestamp": "2025-06-21T12:00:06Z"}).json()
    assert after["welfare"] == pytest.approx(before["welfare"], rel=1e-6)


def test_a_worker_that_cannot_start_says_why_and_is_tried_again(tmp_path):
    broken = tmp_path / "numba.py"
    broken.write_text("raise EOFError('Ran out of input')")
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); from opfd.api.server import serve; serve()"
    with Running(code, tmp_path, {"port": 0, "workers": 1}) as service:
        assert str(broken) in service.wait_for_log("A worker cannot start: EOFError: Ran out of input")["traceback"]
        service.wait_for_log("exited with code 1")
        broken.unlink()
        service.wait_until_ready()
