"""Kills the API, a worker or both at random moments, and checks that nothing which was acknowledged is lost.

    python -m benchmarks.kills [--kills 200] [--store sqlite|postgres]

It starts all that it needs on loopback. With PostgreSQL, jobs go through Redis to `opfd worker`. It exits with 1 if
anything is lost.
"""

import argparse
import contextlib
import itertools
import random
import sys
import tempfile
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import httpx
import psutil

from tests.support.servers import Postgres, Redis, free_port
from tests.support.service import CeleryWorker, Service, is_gone, wait_until
from tests.support.street import SLOW, streets

HOUSES = 100
MOST_REQUESTS = 200_000  # of each client
PATIENCE_S = 300
UNRECOVERED_SHARE = 0.2  # of the kills come without waiting for the service to work again
# With retention and the limit of attempts lifted, whatever is missing afterwards was lost.
SETTINGS = {"solve_retention_mb": 1e6, "job_retention_mb": 1e6, "job_attempts": 1000}
SETTINGS |= {"job_lease_s": 2, "job_queue_size": 20}


class Deployment:
    def __init__(self, folder, settings):
        self._folder, self._settings = folder, settings | {"port": free_port()}
        self.api = Service(folder, **self._settings).wait_until_ready()
        self.celery = CeleryWorker(folder, **settings).wait_until_ready() if "broker_url" in settings else None

    def kill(self, target, chance):
        """With SIGKILL. What no parent replaces is started again, as an init system would."""
        if target != "the API":
            self._kill_a_worker(chance)
        if target != "a worker":
            self.api.kill()
            self.api = Service(self._folder, **self._settings)

    def close(self):
        for running in filter(None, (self.api, self.celery)):
            running.kill()

    def _kill_a_worker(self, chance):
        """Any solver process, warm or not, or `opfd worker` with its own."""
        parents = [running.process for running in (self.api, self.celery) if running]
        solvers = wait_until(lambda: [child for one in parents for child in one.children() if not is_gone(child)])
        victim = chance.choice(solvers + parents[1:])
        if victim in parents:
            self.celery.kill()
            self.celery = CeleryWorker(self._folder, **self._settings)
        else:
            with contextlib.suppress(psutil.NoSuchProcess):
                victim.kill()


class Clients:
    """They note what was acknowledged. No reading overwrites another, so each can be looked up at the end."""

    def __init__(self, url):
        self.stop = threading.Event()
        self.answers = Counter()
        self.jobs = {}  # id: its number of houses
        self.readings = defaultdict(dict)  # network: load: p_kw
        self.posts = defaultdict(list)  # network: ids
        self._url = url

    def progress(self):
        return len(self.jobs), sum(map(len, list(self.posts.values())))

    def submit_jobs(self, seed):
        """Each is repeated with its key until it is acknowledged. One in four runs long enough to be hit."""
        chance = random.Random(seed)
        with self._client() as http:
            for number in range(MOST_REQUESTS):
                if self.stop.wait(chance.uniform(0, 0.2)):
                    return
                houses, options = (1000, SLOW | {"time_limit_s": 0.3}) if number % 4 == 0 else (1 + number % 50, {})
                request = {"json": streets(houses), "params": options, "headers": {"idempotency-key": f"job-{number}"}}
                self.jobs[self._insist(http, "POST", "/v1/jobs", **request)["id"]] = houses

    def post_measurements(self, seed):
        """Stores a network, posts once for each of its loads, and goes on to a new one."""
        chance, snapshot = random.Random(seed), streets(HOUSES)
        with self._client() as http:
            for number in range(MOST_REQUESTS // HOUSES):
                route = f"/v1/networks/{seed}-{number}"
                self._insist(http, "PUT", route, json=snapshot)
                readings = self.readings[route]
                for load in snapshot["loads"]:
                    if self.stop.wait(chance.uniform(0, 0.05)):
                        return
                    reading = {"id": load["id"], "p_kw": load["p_kw"] + chance.uniform(0.01, 0.1)}
                    post = {"timestamp": datetime.now(UTC).isoformat(), "loads": [reading]}
                    if result := self._ask(http, "POST", f"{route}/measurements?detail=setpoints", json=post):
                        readings[load["id"]] = reading["p_kw"]
                        self.posts[route].append(result["id"])

    def _client(self):
        return httpx.Client(base_url=self._url, timeout=PATIENCE_S, trust_env=False)

    def _insist(self, http, *request, **options):
        return wait_until(lambda: self._ask(http, *request, **options), PATIENCE_S, "an acknowledgement")

    def _ask(self, http, *request, **options):
        try:
            reply = http.request(*request, **options)
        except httpx.TransportError as error:
            self.answers["no service" if isinstance(error, httpx.ConnectError) else "cut off"] += 1
        else:
            self.answers[reply.status_code] += 1
            if reply.is_success:
                return reply.json()
        time.sleep(0.2)
        return None


def kill_at_random(deployment, clients, count, chance):
    kills = Counter()
    for target in chance.choices(["the API", "a worker", "both"], k=count):
        before = clients.progress()
        if chance.random() > UNRECOVERED_SHARE:
            wait_until(lambda then=before: all(map(int.__gt__, clients.progress(), then)), PATIENCE_S, "the recovery")
        time.sleep(chance.uniform(0, 1))
        deployment.kill(target, chance)
        kills[target] += 1
        print(f"\r{kills.total()} of {count} kills", end="", file=sys.stderr, flush=True)
    print(file=sys.stderr)
    return kills


def audit(service, clients):
    """Prints what was acknowledged and what became of it. Returns the number of faults."""
    with contextlib.suppress(AssertionError):  # a job that never ends is counted below
        service.wait_for_all_jobs(PATIENCE_S)
    http = service.http
    jobs = {job["id"]: job for job in service.listed(kind="job")}
    results = {job_id: http.get(f"/v1/jobs/{job_id}").json().get("result") for job_id in clients.jobs}
    lost_jobs = sum(not got or len(got["setpoints"]) != clients.jobs[job_id] for job_id, got in results.items())
    lost_networks = lost_readings = older_setpoints = 0
    for route, readings in clients.readings.items():
        loads = {load["id"]: load["p_kw"] for load in http.get(route).json().get("loads", ())}
        lost_networks += not loads
        lost_readings += sum(loads.get(load) != p_kw for load, p_kw in readings.items())
        older_setpoints += http.get(f"{route}/setpoints").json().get("id", "") < max(clients.posts[route], default="")
    posts, doubled = set(itertools.chain(*clients.posts.values())), len(jobs.keys() - clients.jobs)
    unrecorded = posts - {record["id"] for record in service.listed(kind="measurements")}
    repeated = sum(job["attempts"] > 1 for job in jobs.values())
    print(f"Jobs: {len(clients.jobs)} acknowledged, {lost_jobs} lost, {doubled} stored twice, {repeated} run again")
    print(f"Networks: {len(clients.readings)} acknowledged, {lost_networks} lost, {older_setpoints} with old setpoints")
    print(f"Measurement posts: {len(posts)} acknowledged, {lost_readings} lost, {len(unrecorded)} without their record")
    return lost_jobs + doubled + lost_networks + older_setpoints + lost_readings


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--store", choices=["sqlite", "postgres"], default="sqlite")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with contextlib.ExitStack() as held:
        folder, settings = held.enter_context(tempfile.TemporaryDirectory()), dict(SETTINGS)
        if arguments.store == "postgres":
            postgres, redis = held.enter_context(Postgres()), held.enter_context(Redis())
            settings |= {"database_url": postgres.new_database(), "broker_url": redis.url}
        deployment = held.enter_context(contextlib.closing(Deployment(folder, settings)))
        clients, chance = Clients(deployment.api.url), random.Random(arguments.seed)
        with ThreadPoolExecutor(3) as threads:
            roles = (clients.submit_jobs, clients.post_measurements, clients.post_measurements)
            running = [threads.submit(role, arguments.seed + number) for number, role in enumerate(roles)]
            try:
                kills = kill_at_random(deployment, clients, arguments.kills, chance)
            finally:
                clients.stop.set()
        for client in running:
            client.result()
        for title, counts in (("Kills", kills), ("Answers", clients.answers)):
            print(f"{title}: " + ", ".join(f"{count} x {name}" for name, count in counts.most_common()))
        faults = audit(deployment.api.wait_until_ready(), clients)
    faults += len(clients.answers.keys() - {200, 201, 202, 503, "no service", "cut off"})
    print("Failed." if faults else "No acknowledged job, network or reading is lost.")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
