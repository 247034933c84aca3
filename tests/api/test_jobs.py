import csv
import gzip
import io
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from opfd.schemas.jobs import Job, JobPage
from tests.support.service import problem, wait_until
from tests.support.street import SLOW, streets


@pytest.fixture
def api(service_on_each_store):
    return service_on_each_store


def test_a_job_gives_the_result_of_a_solve(api):
    body = json.dumps(streets(network_id="lane")).encode()
    accepted = api.http.post("/v1/jobs?tolerance=1e-7", content=body)
    job_id, location = accepted.json()["id"], accepted.headers["location"]
    assert (accepted.status_code, accepted.json()["state"], location) == (202, "queued", f"/v1/jobs/{job_id}")
    job = api.wait_for_job(job_id)
    parsed = Job.model_validate(job)
    assert (parsed.state, parsed.status, parsed.attempts, parsed.network_id) == ("done", "optimal", 1, "lane")
    assert parsed.submitted_at <= parsed.started_at <= parsed.finished_at
    assert (parsed.result.id, parsed.options["tolerance"]) == (job_id, 1e-7)
    assert job["result"]["setpoints"] == api.http.post("/v1/solve?tolerance=1e-7", content=body).json()["setpoints"]
    for part in ("setpoints", "history", "residuals"):
        assert api.http.get(f"{location}/{part}").json() == job["result"][part]
    assert api.http.get(f"{location}/input").content == body
    assert "done" in problem(api.http.delete(location), 409)


def test_a_solve_is_on_record_straight_after_its_reply_and_later(api, network_id):
    body = gzip.compress(json.dumps(streets(network_id=network_id)).encode())
    result = api.http.post("/v1/solve", content=body).json()
    at_once = api.http.get(f"/v1/jobs/{result['id']}").json()
    assert (at_once["kind"], at_once["state"], at_once["result"]) == ("solve", "done", result)
    listed = api.http.get("/v1/jobs", params={"network_id": network_id}).json()["jobs"]  # this writes the record
    assert [job["id"] for job in listed] == [result["id"]]
    assert api.http.get(f"/v1/jobs/{result['id']}").json() == at_once
    assert api.http.get(f"/v1/jobs/{result['id']}/input").content == body


def test_pages_hold_each_job_once_while_more_arrive(api, network_id):
    snapshot = streets(2, network_id=network_id)
    submitted = [api.submit(snapshot) for _ in range(5)]
    api.http.post("/v1/solve", json=snapshot)
    seen, query = [], {"network_id": network_id, "kind": "job", "limit": 2}
    for size in (2, 2, 1):
        page = JobPage.model_validate(api.http.get("/v1/jobs", params=query).json())
        assert len(page.jobs) == size
        seen += [job.id for job in page.jobs]
        query["cursor"] = page.next_cursor
        last = api.submit(snapshot)
    assert (seen, page.next_cursor) == (submitted[::-1], None)
    api.wait_for_job(last)
    assert api.http.get("/v1/jobs", params={"network_id": network_id, "state": "queued"}).json()["jobs"] == []


def test_an_invalid_snapshot_leaves_no_job(api, network_id):
    problem(api.http.post("/v1/jobs", json=streets(network_id=network_id, sources=[])), 422)
    assert api.http.get("/v1/jobs", params={"network_id": network_id}).json()["jobs"] == []


def test_one_idempotency_key_is_one_job(api, network_id):
    text = json.dumps(streets(network_id=network_id)).encode()

    def submit(packed_at, route="/v1/jobs", content=text):
        body = gzip.compress(content, mtime=packed_at)
        return api.http.post(route, content=body, headers={"idempotency-key": network_id})

    with ThreadPoolExecutor(6) as threads:
        replies = list(threads.map(submit, range(6)))
    assert {reply.status_code for reply in replies} == {202}
    (job_id,) = {reply.json()["id"] for reply in replies}
    api.wait_for_job(job_id)
    assert submit(0).json()["state"] == "done"
    assert job_id in problem(submit(0, content=text + b" "), 409)
    assert job_id in problem(submit(0, "/v1/jobs?detail=setpoints"), 409)
    assert len(api.http.get("/v1/jobs", params={"network_id": network_id}).json()["jobs"]) == 1


def test_queued_and_running_jobs_are_cancelled_and_the_worker_lives_on(api):
    running, queued = api.submit(streets(4000), **SLOW), api.submit(streets())
    worker = api.busy_worker("job")
    assert "running" in problem(api.http.get(f"/v1/jobs/{running}/setpoints"), 409)
    for job_id in (queued, running, running):
        assert api.http.delete(f"/v1/jobs/{job_id}").json()["state"] == "cancelled"
    assert api.wait_for_job(api.submit(streets()), timeout_s=10)["state"] == "done"
    assert api.workers("job") == [worker]
    jobs = [api.http.get(f"/v1/jobs/{job_id}").json() for job_id in (running, queued)]
    assert [(job["state"], job["attempts"], job["result"]) for job in jobs] == [
        ("cancelled", 1, None),
        ("cancelled", 0, None),
    ]
    wait_until(lambda: api.metric("opfd_workers_busy", lane="job") == 0)


@pytest.mark.parametrize("job_id", ["0" * 32, "f" * 32, "none", "%00"])
def test_an_unknown_job_is_404(api, job_id):
    for method, part in [("GET", ""), ("DELETE", ""), ("GET", "/setpoints"), ("GET", "/input")]:
        problem(api.http.request(method, f"/v1/jobs/{job_id}{part}"), 404)


def test_csv_keeps_ids_as_text_and_numbers_as_numbers(http):
    names = ["=1+1", "+49", "-x", "@SUM(A1)", "\t=1", " =1", "a;=1", 'q,"history":[1]', "two\nlines", "Müller"]
    snapshot = streets()
    for device, name in zip(snapshot["devices"], names, strict=True):
        device["id"] = name
    result = http.post("/v1/solve", json=snapshot).json()
    reply = http.get(f"/v1/jobs/{result['id']}/setpoints?format=csv")
    assert reply.headers["content-type"] == "text/csv; charset=utf-8"
    rows = list(csv.DictReader(io.StringIO(reply.content.decode("utf-8-sig"), newline="")))
    assert [row["id"] for row in rows] == ["'" + name for name in names[:6]] + names[6:]
    assert '"a;=1"' in reply.text
    assert [float(row["q_kvar"]) for row in rows] == [setpoint["q_kvar"] for setpoint in result["setpoints"]]
    assert min(float(row["q_kvar"]) for row in rows) < 0

    history = http.get(f"/v1/jobs/{result['id']}/history", headers={"accept": "text/csv"})
    assert history.content.startswith(b"iteration,")
    assert [float(row["rho"]) for row in csv.DictReader(io.StringIO(history.text))] == [
        row["rho"] for row in result["history"]
    ]
    assert http.get(f"/v1/jobs/{result['id']}/history").json() == result["history"]
