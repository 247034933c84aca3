"""The service while its store is full, read-only, locked, gone or not there yet."""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import psycopg
import pytest

from opfd.store import networks
from tests.support.service import frozen, problem, wait_until
from tests.support.store import Store
from tests.support.street import streets

POST = {"timestamp": "2025-06-21T12:00:00Z"}


def solves_but_stores_nothing(service):
    """Returns the solve's id."""
    for method, route, body in [
        ("POST", "/v1/jobs", streets()),
        ("PUT", "/v1/networks/new", streets()),
        ("POST", "/v1/networks/lane/measurements", POST),
    ]:
        assert "database is unavailable" in problem(service.http.request(method, route, json=body), 503)
    result = service.http.post("/v1/solve", json=streets()).json()
    assert service.http.get(f"/v1/jobs/{result['id']}").json()["result"] == result
    assert service.http.get("/readyz").json()["store"] == "unavailable"
    assert service.metric("opfd_store_up") == 0
    return result["id"]


def recovers(service, solve_id):
    wait_until(lambda: service.metric("opfd_store_up"))
    assert solve_id in [job["id"] for job in service.http.get("/v1/jobs").json()["jobs"]]
    assert service.http.post("/v1/networks/lane/measurements", json=POST).json()["status"] == "optimal"


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on another process's file size")
def test_a_disk_that_takes_no_more(start):
    service = start()
    service.http.put("/v1/networks/lane", json=streets())
    limits = service.process.rlimit(psutil.RLIMIT_FSIZE)
    service.process.rlimit(psutil.RLIMIT_FSIZE, (1, limits[1]))  # the log cannot be written either
    solve_id = solves_but_stores_nothing(service)
    assert service.http.get("/v1/networks/lane").status_code == 200
    service.process.rlimit(psutil.RLIMIT_FSIZE, limits)
    recovers(service, solve_id)


def test_postgres_crashes_under_a_running_job_and_comes_back(start, postgres):
    url = postgres.new_database()
    service = start(database_url=url, job_lease_s=2)
    service.http.put("/v1/networks/lane", json=streets())
    service.wait_for_job(service.submit(streets()))  # the first job starts the worker
    with frozen(*wait_until(lambda: service.workers("job"))):
        job_id = service.submit(streets())
        wait_until(lambda: service.metric("opfd_workers_busy", lane="job"))
        postgres.execute("CHECKPOINT")
        postgres.crash()
    try:
        solve_id = solves_but_stores_nothing(service)
        wait_until(lambda: service.logs(message="A job is solved.", job_id=job_id))
        late = start(database_url=url)
        assert late.http.post("/v1/solve", json=streets()).status_code == 200
        late.kill()
    finally:
        postgres.start()
    recovers(service, solve_id)
    job = service.wait_for_job(job_id)
    assert (job["state"], job["attempts"]) == ("done", 1)
    assert "not-for-the-log" not in service.log_path.read_text()


def test_a_deleted_sqlite_file_is_made_anew(start, tmp_path):
    service = start()
    service.http.put("/v1/networks/before", json=streets())
    for file in tmp_path.glob("opfd.db*"):
        file.unlink()
    wait_until(lambda: service.http.put("/v1/networks/after", json=streets()).is_success)
    service.wait_for_log("deleted or replaced")
    assert service.stop() == 0
    assert [network["id"] for network in start().http.get("/v1/networks").json()["networks"]] == ["after"]


def test_a_read_only_sqlite_file_is_reported_and_written_once_it_may_be(start, tmp_path):
    with Store(f"sqlite:///{tmp_path / 'opfd.db'}") as store:
        store(networks.put, "lane", json.dumps(streets()).encode(), None, {})
    (tmp_path / "opfd.db").chmod(0o444)
    service = start()
    assert service.http.get("/readyz").json()["store"] == "unavailable"
    solve_id = solves_but_stores_nothing(service)
    assert service.http.get("/v1/networks/lane").status_code == 200
    (tmp_path / "opfd.db").chmod(0o644)
    recovers(service, solve_id)


def test_a_file_that_is_moved_over_a_running_store_does_not_get_the_old_ones_log(tmp_path):
    with Store(f"sqlite:///{tmp_path / 'other.db'}") as other:
        kept = [other.submit(100_000) for _ in range(3)]
    with Store(f"sqlite:///{tmp_path / 'store.db'}") as store:
        for _ in range(20):
            store.submit(30_000)
        (tmp_path / "other.db").replace(tmp_path / "store.db")
        kept.append(store.submit())
        assert store.ids() == kept
        assert store(lambda connection: connection.exec_driver_sql("PRAGMA integrity_check").scalar()) == "ok"


def test_a_locked_table_holds_up_only_what_needs_it(service_on_postgres, network_id):
    service, route = service_on_postgres, f"/v1/networks/{network_id}"
    service.http.put(route, json=streets())

    def post():
        return service.http.post(f"{route}/measurements", json=POST).raise_for_status().json()["id"]

    with ThreadPoolExecutor(12) as threads, psycopg.connect(service.settings["database_url"]) as locker:
        locker.execute("LOCK TABLE jobs")
        posted = [post()]
        blocked = [threads.submit(service.http.get, "/v1/jobs") for _ in range(8)]
        blocked += [threads.submit(service.http.post, "/v1/jobs", json=streets()) for _ in range(4)]
        while not all(reply.done() for reply in blocked):
            posted.append(post())
            time.sleep(0.05)
        assert len(posted) > 2
        assert all("lock timeout" in problem(reply.result(), 503) for reply in blocked)
        outlasting = threads.submit(service.http.get, "/v1/jobs")
        time.sleep(0.3)
    assert outlasting.result().status_code == 200
    wait_until(lambda: service.metric("opfd_store_up"))
    assert {job["id"] for job in service.http.get("/v1/jobs?limit=1000").json()["jobs"]} >= set(posted)
