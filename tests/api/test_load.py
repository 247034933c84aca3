"""Busy workers, full queues and the drain."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlencode

import httpx
import pytest

from tests.support.service import frozen, is_gone, problem, start_service, wait_until
from tests.support.street import SLOW, streets

LARGE = streets(4000)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    with start_service(tmp_path_factory.mktemp("small"), queue_size=2, job_queue_size=2, queue_mb=64) as service:
        yield service


@pytest.fixture
def threads():
    with ThreadPoolExecutor(8) as executor:
        yield executor


def begin_solve(service, length, sent, options=()):
    """The open connection of a request whose answer nobody reads."""
    url = httpx.URL(service.url)
    connection = socket.create_connection((url.host, url.port))
    head = f"POST /v1/solve?{urlencode(options)} HTTP/1.1\r\nhost: localhost\r\ncontent-length: {length}\r\n\r\n"
    connection.sendall(head.encode() + sent)
    return connection


def test_it_is_ready_only_while_a_worker_is_warm(small, threads):
    before = small.process.children()
    small.workers()[0].kill()
    with frozen(*wait_until(lambda: [child for child in small.process.children() if child not in before])):
        problem(small.http.get("/readyz"), 503)
        assert small.http.get("/healthz").status_code == 200
        waiting = threads.submit(small.http.post, "/v1/solve", json=streets())
        wait_until(lambda: small.metric("opfd_queue_depth", lane="solve"))
    assert waiting.result().status_code == small.http.get("/readyz").status_code == 200
    wait_until(small.workers)


def test_a_full_queue_sheds_load_while_the_probes_and_the_loop_answer(small, threads):
    small.http.put("/v1/networks/loop", json=streets())
    with frozen(*small.workers()):
        waiting = [threads.submit(small.http.post, "/v1/solve", json=streets()) for _ in range(3)]
        wait_until(lambda: small.metric("opfd_queue_depth", lane="solve") == 2)
        assert "queue is full" in problem(small.http.post("/v1/solve", json=streets()), 503)
        assert small.http.get("/healthz").status_code == small.http.get("/readyz").status_code == 200
        posted = small.http.post("/v1/networks/loop/measurements", json={"timestamp": "2025-06-21T12:00:00Z"})
        assert posted.json()["status"] == "optimal"
    assert [reply.result().status_code for reply in waiting] == [200] * 3


def test_the_queue_is_bounded_in_bytes_too(small):
    part = b" " * (40 << 20)
    with begin_solve(small, 60 << 20, part):
        assert "as many bytes" in problem(small.http.post("/v1/solve", content=part), 503)
    wait_until(lambda: small.http.post("/v1/solve", content=part).status_code == 400)


def test_long_jobs_fill_their_own_queue_and_leave_the_only_worker_free(small):
    jobs = [small.submit(LARGE, **SLOW)]
    job_worker = small.busy_worker("job")
    jobs += [small.submit(streets()) for _ in range(2)]
    assert "queue of jobs" in problem(small.http.post("/v1/jobs", json=streets()), 503)
    assert small.http.post("/v1/solve", json=streets()).json()["status"] == "optimal"
    assert job_worker.nice() > small.workers()[0].nice() or job_worker.nice() == 19
    assert small.http.delete(f"/v1/jobs/{jobs[0]}").status_code == 200
    assert [small.wait_for_job(job_id)["state"] for job_id in jobs] == ["cancelled", "done", "done"]


def test_a_solve_stops_when_its_client_hangs_up(small):
    body, hung_up = json.dumps(LARGE).encode(), small.metric("opfd_requests_total", route="/v1/solve", code="499")
    with begin_solve(small, len(body), body, SLOW):
        worker = small.busy_worker("solve")
    wait_until(lambda: small.metric("opfd_workers_busy", lane="solve") == 0, timeout_s=10)
    assert small.metric("opfd_requests_total", route="/v1/solve", code="499") == hung_up + 1
    assert small.workers() == [worker]


def test_a_request_does_not_wait_for_a_worker_for_ever(start, threads):
    service = start(queue_timeout_s=0.3)
    with frozen(*service.workers()):
        first = threads.submit(service.http.post, "/v1/solve", json=streets())
        wait_until(lambda: service.metric("opfd_workers_busy", lane="solve"))
        assert "within 0.3 s" in problem(service.http.post("/v1/solve", json=streets()), 503)
    assert first.result().status_code == 200


def test_sigterm_answers_what_is_in_progress_and_hands_back_a_long_job(start, threads):
    service = start(drain_s=3)
    job_id = service.submit(LARGE, **SLOW)
    processes = [service.busy_worker("job"), *service.workers()]
    with frozen(*service.workers()):
        short = threads.submit(service.http.post, "/v1/solve", json=LARGE, params=SLOW | {"time_limit_s": 0.6})
        wait_until(lambda: service.metric("opfd_workers_busy", lane="solve"))
        long = threads.submit(service.http.post, "/v1/solve", json=LARGE, params=SLOW)
        wait_until(lambda: service.metric("opfd_queue_depth", lane="solve"))
    assert service.stop() == 0
    assert short.result().json()["status"] == "time_limit"
    assert "stopping" in problem(long.result(), 503)
    assert all(map(is_gone, processes))

    restarted = start()
    assert restarted.http.get(f"/v1/jobs/{short.result().json()['id']}").json()["result"] == short.result().json()
    assert restarted.wait_for_job(job_id, "running", timeout_s=5)["attempts"] == 1
