"""API replicas and Celery workers on real PostgreSQL and Redis."""

import contextlib

import pytest
import sqlalchemy as sa

from opfd.settings import Settings
from opfd.store.engines import make_engine
from opfd.workers.celery_queue import make_app
from tests.support.servers import Redis
from tests.support.service import frozen, is_gone, start_celery_worker, wait_until
from tests.support.street import SLOW, streets

LARGE = streets(4000)


@pytest.fixture
def shared(postgres, redis):
    return {"database_url": postgres.new_database(), "broker_url": redis.url, "job_lease_s": 2, "drain_s": 1}


@pytest.fixture
def start_worker(tmp_path, shared):
    with contextlib.ExitStack() as running:
        yield lambda: running.enter_context(start_celery_worker(tmp_path, **shared))


def stored_results(shared):
    engine = make_engine(Settings(**shared))
    with engine.connect() as connection:
        found = connection.scalars(sa.text("SELECT job_id FROM job_results JOIN jobs ON id = job_id AND kind = 'job'"))
        job_ids = sorted(found)
    engine.dispose()
    return job_ids


def test_every_job_gets_one_result_though_redis_loses_its_messages(start, start_worker, shared, redis):
    one, other = start(**shared), start(**shared)
    jobs = [one.submit(streets(1)), other.submit(streets(2))]
    wait_until(redis.messages)
    redis.crash()
    jobs.append(one.submit(streets(3)))
    assert other.http.post("/v1/solve", json=streets()).json()["status"] == "optimal"
    redis.start()
    worker = start_worker()
    assert [len(other.wait_for_job(job_id)["result"]["setpoints"]) for job_id in jobs] == [1, 2, 3]

    with frozen(*worker.workers("job")):
        jobs.append(one.submit(streets()))
        one.wait_for_job(jobs[-1], "running")
        redis.crash()
        redis.start()
    one.wait_for_job(jobs[-1])
    jobs += [replica.submit(streets()) for replica in (one, other) * 5]
    assert {(job["state"], job["attempts"]) for job in map(one.wait_for_job, jobs)} == {("done", 1)}
    assert stored_results(shared) == sorted(jobs)
    wait_until(lambda: other.metric("opfd_jobs_ended", outcome="optimal") == len(jobs))
    assert one.workers("job") == other.workers("job") == []


def test_a_job_moves_on_from_a_lost_machine_and_is_cancelled_from_afar(start, start_worker, shared):
    api, first = start(**shared), start_worker()
    with frozen(*first.workers("job")):
        job_id = api.submit(streets())
        api.wait_for_job(job_id, "running")
        with frozen(first.process):
            second = start_worker()
            job = api.wait_for_job(job_id)
    assert (job["state"], job["attempts"]) == ("done", 2)
    assert first.stop() == 0  # it has woken, and found that the job is no longer its own
    assert api.http.get(f"/v1/jobs/{job_id}").json() == job

    cancelled = api.submit(LARGE, **SLOW)
    second.busy_worker("job").kill()
    wait_until(lambda: api.http.get(f"/v1/jobs/{cancelled}").json()["attempts"] == 2)
    process = second.busy_worker("job")
    assert api.http.delete(f"/v1/jobs/{cancelled}").json()["state"] == "cancelled"
    second.wait_for_log("was cancelled", timeout_s=5)

    handed_back = api.submit(LARGE, **SLOW)
    api.wait_for_job(handed_back, "running", timeout_s=10)
    assert second.stop() == 0
    assert is_gone(process)
    assert api.wait_for_job(handed_back, "queued", timeout_s=0)["attempts"] == 0
    assert stored_results(shared) == [job_id]


def test_a_worker_outlasts_a_failover_of_redis(start, start_worker, shared, redis):
    api, worker = start(**shared), start_worker()
    api.wait_for_job(api.submit(streets()))
    with Redis() as promoted:
        redis.execute("REPLICAOF", "127.0.0.1", promoted.port)
        job_id = api.submit(streets())
        api.wait_for_log("The broker is unavailable")
        worker.wait_for_log("read only replica")
        redis.execute("REPLICAOF", "NO", "ONE")  # the broker's address leads to a master again
    assert api.wait_for_job(job_id)["state"] == "done"
    assert worker.stop() == 0


def test_a_worker_that_ends_unasked_does_not_end_with_code_0(start_worker, redis):
    worker = start_worker()
    redis.execute("LPUSH", "opfd", "not a message")
    assert worker.exit_code() == 1


@pytest.mark.parametrize("name", ["CELERY_BROKER_URL", "CELERY_BROKER_READ_URL", "CELERY_BROKER_WRITE_URL"])
def test_another_applications_broker_is_not_used(monkeypatch, name):
    monkeypatch.setenv(name, "memory://")
    app = make_app(Settings(broker_url="redis://127.0.0.1/3"))
    for unopened in (app.connection_for_read(), app.connection_for_write()):
        assert (unopened.transport_cls, unopened.virtual_host) == ("redis", "3")
