"""The service while its store is full, gone or not there yet."""

import sys

import psutil
import pytest

from tests.support.service import frozen, problem, wait_until
from tests.support.street import SLOW, streets

POST = {"timestamp": "2025-06-21T12:00:00Z"}


def solves_but_stores_nothing(service):
    """Returns the solve's id."""
    for method, route, body in [
        ("POST", "/v1/jobs", streets()),
        ("PUT", "/v1/networks/new", streets()),
        ("POST", "/v1/networks/lane/measurements", POST),
    ]:
        assert "store is unavailable" in problem(service.http.request(method, route, json=body), 503)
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
    job_id = service.submit(streets(4000), **SLOW, time_limit_s=0.5)
    worker = service.busy_worker("job")
    postgres.execute("CHECKPOINT")
    with frozen(worker):
        postgres.crash()
    try:
        solve_id = solves_but_stores_nothing(service)
        service.wait_for_log("A job is solved.")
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
