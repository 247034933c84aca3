"""Starts the real service, or a Celery worker, as a process of its own on loopback.

    with start_service(tmp_path, workers=2, api_keys="secret") as service:
        service.http.post("/v1/solve", json=snapshot)

Keyword arguments are settings. Most tests want the shared `service` or `http` fixture instead.
"""

import contextlib
import ctypes
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx
import psutil
from prometheus_client.parser import text_string_to_metric_families

import opfd
from opfd.settings import PREFIX, Settings

FIRST_START_S = 300  # it may have to compile the kernels

_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None


def wait_until(condition, timeout_s=30, what="the condition"):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {timeout_s} s for {what}"
        time.sleep(0.02)
    return value


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def die_with_the_tests():
    """A `preexec_fn`, so that a test run that is killed leaves no server behind."""
    if _LIBC:
        _LIBC.prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG


def obey_file_modes():
    """A `preexec_fn`, since root would write to a read-only file."""
    die_with_the_tests()
    if _LIBC and os.geteuid() == 0:
        _LIBC.prctl(24, 1, 0, 0, 0)  # PR_CAPBSET_DROP, CAP_DAC_OVERRIDE


def environment(**settings):
    """Ours, with exactly these settings."""
    known = {PREFIX + name.upper() for name in Settings.model_fields}
    variables = {name: value for name, value in os.environ.items() if name not in known}
    variables["PYTHONPATH"] = str(Path(opfd.__file__).parents[1])
    return variables | {PREFIX + name.upper(): str(value) for name, value in settings.items() if value is not None}


class Running:
    """A process of opfd, with its log."""

    def __init__(self, code, folder, settings):
        Path(folder).mkdir(parents=True, exist_ok=True)
        descriptor, name = tempfile.mkstemp(".log", dir=folder)
        self.settings, self.log_path = settings, Path(name)
        with open(descriptor, "wb") as log:
            variables = environment(**{"data_dir": folder} | settings)
            self._popen = subprocess.Popen(
                [sys.executable, "-c", code], env=variables, stdout=log, stderr=log, preexec_fn=obey_file_modes
            )
        self.process = psutil.Process(self._popen.pid)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def logs(self, **wanted):
        """The JSON lines of the log that have these values."""
        lines = self.log_path.read_text().split("\n")[:-1]
        entries = [json.loads(line) for line in lines if line.startswith("{")]
        return [entry for entry in entries if wanted.items() <= entry.items()]

    def wait_for_log(self, text, timeout_s=30):
        def found():
            running = self._popen.poll() is None
            entry = next((entry for entry in self.logs() if text in entry["message"]), None)
            assert entry or running, f"the process ended:\n{self.log_path.read_text()}"
            return entry

        return wait_until(found, timeout_s, f"{text!r} in {self.log_path}")

    def wait_until_ready(self):
        try:
            self.wait_for_log("Ready.", FIRST_START_S)
        except BaseException:
            self.kill()
            raise
        return self

    def workers(self, lane="solve"):
        """The lane's warm worker processes, by the log. That lags: a worker may answer before it is listed."""
        warm = {entry["pid"] for entry in self.logs(message="A worker is warm.", lane=lane)}
        return [child for child in self.process.children() if child.pid in warm and not is_gone(child)]

    def busy_worker(self, lane, cpu_s=0.1):
        """Waits for a worker of the lane to be well into a task, which has to last for seconds: on a busy machine
        a job's worker gets little of a core. To hold a short task, send it to a worker that is `frozen`."""
        before = {}

        def found():
            for worker in self.workers(lane):
                spent = worker.cpu_times().user
                if spent > before.setdefault(worker.pid, spent) + cpu_s:
                    return worker
            return None

        return wait_until(found, 90, f"a busy {lane} worker")  # it may have to start first

    def stop(self, timeout_s=40):
        """SIGTERM; returns the exit code."""
        self._popen.send_signal(signal.SIGTERM)
        return self.exit_code(timeout_s)

    def exit_code(self, timeout_s=40):
        return self._popen.wait(timeout_s)

    def kill(self):
        self._popen.kill()
        self._popen.wait()


class Service(Running):
    """Listens once this returns, but may not be ready yet. `http` is a client for it, without a key."""

    def __init__(self, folder, **settings):
        self.http = None
        super().__init__("from opfd.api.server import serve; serve()", folder, {"port": 0, "workers": 1} | settings)
        self.url = self.wait_for_log("Listening on", 60)["url"]
        self.http = httpx.Client(base_url=self.url, timeout=60, trust_env=False)

    def kill(self):
        super().kill()
        if self.http:
            self.http.close()

    def metric(self, name, **labels):
        """The sum of the samples that have these labels."""
        families = text_string_to_metric_families(self.http.get("/metrics").raise_for_status().text)
        samples = [sample for family in families for sample in family.samples if sample.name == name]
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())

    def listed(self, **filters):
        """All jobs and records that the filters let through, page by page."""
        query = filters | {"limit": 1000}
        while True:
            page = self.http.get("/v1/jobs", params=query).raise_for_status().json()
            yield from page["jobs"]
            if not page["next_cursor"]:
                return
            query["cursor"] = page["next_cursor"]

    def wait_for_all_jobs(self, timeout_s):
        def none_is_open():
            return not any(any(self.listed(state=state)) for state in ("queued", "running", "queued"))

        wait_until(none_is_open, timeout_s, "the jobs to finish")

    def submit(self, snapshot, **options):
        """The id of a new job."""
        reply = self.http.post("/v1/jobs", json=snapshot, params=options)
        assert reply.status_code == 202, reply.text
        return reply.json()["id"]

    def wait_for_job(self, job_id, *states, timeout_s=60):
        """The job, once it is in one of `states`: by default, a final one."""

        def found():
            job = self.http.get(f"/v1/jobs/{job_id}").json()
            return job if job.get("state") in (states or ("done", "failed", "cancelled")) else None

        return wait_until(found, timeout_s, f"job {job_id} to be {states or 'finished'}")


class CeleryWorker(Running):
    def __init__(self, folder, **settings):
        code = "from opfd.workers.celery_worker import run_worker; run_worker()"
        super().__init__(code, folder, {"workers": 1} | settings)


def start_service(folder, **settings):
    """A service that is ready. `folder` takes its log and its SQLite store."""
    return Service(folder, **settings).wait_until_ready()


def start_celery_worker(folder, **settings):
    return CeleryWorker(folder, **settings).wait_until_ready()


def problem(reply, status):
    """Asserts that the reply is a problem document with this status, and returns its text."""
    assert reply.status_code == status, reply.text
    assert reply.headers["content-type"] == "application/problem+json"
    assert reply.json()["status"] == status
    assert reply.json()["errors"]
    if status == 503:
        assert int(reply.headers["retry-after"]) >= 1
    return reply.text


@contextlib.contextmanager
def frozen(*processes):
    """Holds workers still, so that what is sent to them stays in progress."""
    assert processes, "nothing to freeze"
    for process in processes:
        process.suspend()
    try:
        # Until the signal has taken effect, a worker may still read what is sent to it.
        wait_until(lambda: all(process.status() == psutil.STATUS_STOPPED for process in processes))
        yield
    finally:
        for process in processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.resume()
