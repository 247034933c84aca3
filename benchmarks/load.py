"""Holds a service at twice its capacity with mixed requests, and checks that nothing is lost and memory stays flat.

    python -m benchmarks.load [--requests 20000] [--workers 2] [--database-url URL]

It starts a service of its own on loopback, and exits with 1 if a check fails.
"""

import argparse
import asyncio
import json
import random
import statistics
import sys
import tempfile
import time
from collections import Counter, defaultdict, deque
from datetime import UTC, datetime
from urllib.parse import urlsplit

from tests.support.service import start_service
from tests.support.street import streets

MIX = {"solve": 55, "measurements": 25, "setpoints": 10, "job": 5, "validate": 5}
HOUSES = 100
NETWORKS = 100
CAPACITY_S = 5
CAPACITY_CLIENTS = 16
MOST_CONNECTIONS = 800
MOST_GROWTH = 1.1


class Client:
    """Just enough HTTP/1.1. The service shares its cores with it, and httpx would cost as much as a solve."""

    def __init__(self, url):
        self._address = urlsplit(url).hostname, urlsplit(url).port
        self._idle = []
        self._room = asyncio.Semaphore(MOST_CONNECTIONS)

    async def ask(self, method, path, body=b""):
        async with self._room:
            reader, writer = self._idle.pop() if self._idle else await asyncio.open_connection(*self._address)
            head = f"{method} {path} HTTP/1.1\r\nhost: localhost\r\ncontent-length: {len(body)}\r\n\r\n"
            writer.write(head.encode() + body)
            head = await reader.readuntil(b"\r\n\r\n")
            content = await reader.readexactly(int(head.partition(b"content-length: ")[2].partition(b"\r")[0]))
            self._idle.append((reader, writer))
        return int(head[9:12]), head, content

    def close(self):
        for _, writer in self._idle:
            writer.close()


class Traffic:
    """Sends the mix and keeps what came of it."""

    def __init__(self, client):
        self.statuses = Counter()
        self.seconds = defaultdict(list)  # of accepted requests by kind, and of refusals
        self.accepted = set()  # ids that the service must be able to show later
        self._client = client
        self._random = random.Random(1)
        self._snapshot = json.dumps(streets(HOUSES)).encode()
        self._changes = [self._change() for _ in range(16)]
        self._quiet = deque(f"/v1/networks/feeder-{n}" for n in range(NETWORKS))  # an adapter posts one at a time

    def served(self):
        return self.statuses[200] + self.statuses[202]

    def _change(self):
        loads = [
            {"id": x["id"], "p_kw": x["p_kw"] * self._random.uniform(0.98, 1.02)} for x in streets(HOUSES)["loads"]
        ]
        return json.dumps(loads).encode()

    def _post(self):
        now = datetime.now(UTC).isoformat().encode()
        return b'{"timestamp":"%s","loads":%s}' % (now, self._random.choice(self._changes))

    async def store_networks(self):
        for route in self._quiet:
            await self._client.ask("PUT", route, self._snapshot)
            await self._client.ask("POST", f"{route}/measurements", self._post())

    async def send_one(self):
        (kind,) = self._random.choices(list(MIX), list(MIX.values()))
        if kind == "measurements" and self._quiet:
            route = self._quiet.popleft()
            await self._send(kind, "POST", f"{route}/measurements?detail=setpoints", self._post())
            self._quiet.append(route)
        elif kind in ("measurements", "setpoints"):
            await self._send("setpoints", "GET", f"/v1/networks/feeder-{self._random.randrange(NETWORKS)}/setpoints")
        else:
            await self._send(kind, "POST", "/v1/jobs" if kind == "job" else f"/v1/{kind}", self._snapshot)

    async def _send(self, kind, *request):
        began = time.perf_counter()
        try:
            status, head, content = await self._client.ask(*request)
        except (OSError, EOFError) as error:
            self.statuses[type(error).__name__] += 1
            return
        self.statuses["503 without Retry-After" if status == 503 and b"retry-after" not in head else status] += 1
        self.seconds[kind if status < 300 else "refused"].append(time.perf_counter() - began)
        if status < 300 and kind != "validate":
            self.accepted.add(content.partition(b'"id":"')[2][:32].decode())


async def measure_capacity(traffic):
    """Requests a second, from clients that each wait for their answer."""
    end = time.perf_counter() + CAPACITY_S

    async def keep_asking():
        while time.perf_counter() < end:
            await traffic.send_one()

    await asyncio.gather(*(keep_asking() for _ in range(CAPACITY_CLIENTS)))
    return traffic.served() / CAPACITY_S


async def overload(traffic, capacity, count, process):
    """Sends on the clock, whatever comes back: at twice `capacity`, or twice what is being served if that is more.

    Returns the rate reached and the service's memory as it went.
    """
    began, memory = time.perf_counter(), []
    async with asyncio.TaskGroup() as requests:
        for sent in range(count):
            while sent > 2 * max(capacity * (time.perf_counter() - began), traffic.served()):
                await asyncio.sleep(0.001)
            requests.create_task(traffic.send_one())
            if sent % max(1, count // 40) == 0:
                memory.append(sum(each.memory_info().rss for each in (process, *process.children())) / 2**20)
        reached = count / (time.perf_counter() - began)
    return reached, memory


async def drive(service, count):
    client = Client(service.url)
    calm, heavy = Traffic(client), Traffic(client)
    await calm.store_networks()
    capacity = await measure_capacity(calm)
    rate, memory = await overload(heavy, capacity, count, service.process)
    client.close()
    return capacity, rate, memory, heavy


def finished_ids(service):
    service.wait_for_all_jobs(300)
    return {job["id"] for job in service.listed(state="done") if job["status"] == "optimal"}


def report(capacity, rate, memory, traffic, lost):
    """Prints the figures, and returns the checks that failed."""
    quarter = len(memory) // 4
    early, late = statistics.median(memory[quarter : 2 * quarter]), statistics.median(memory[-quarter:])
    print(f"Capacity {capacity:.0f} requests/s; offered {rate:.0f} requests/s, {rate / capacity:.2f} times as many")
    print(f"Served {rate * traffic.served() / traffic.statuses.total():.0f} requests/s")
    print("Answers: " + ", ".join(f"{count} x {status}" for status, count in traffic.statuses.most_common()))
    for kind, seconds in sorted(traffic.seconds.items()):
        median, worst = (1e3 * sorted(seconds)[int(share * len(seconds))] for share in (0.5, 0.99))
        print(f"  {kind:13}{len(seconds):6}  median {median:6.1f} ms, 99th percentile {worst:6.1f} ms")
    print(f"Lost: {len(lost)} of {len(traffic.accepted)} accepted jobs and solves")
    print(f"Resident memory: {early:.0f} MiB in the second quarter, {late:.0f} in the last, peak {max(memory):.0f}")
    checks = {
        "twice the capacity was offered": rate >= 1.9 * capacity,
        "only 200, 202 and 503": set(traffic.statuses) <= {200, 202, 503},
        "nothing lost": not lost,
        "memory flat": late <= MOST_GROWTH * early,
    }
    return [name for name, holds in checks.items() if not holds]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--requests", type=int, default=20_000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--database-url", help="an empty PostgreSQL database; SQLite if not given")
    arguments = parser.parse_args()
    # Retention is lifted, so that a record that is missing afterwards was lost.
    settings = {"workers": arguments.workers, "database_url": arguments.database_url, "solve_retention_mb": 1e6}
    with tempfile.TemporaryDirectory() as folder, start_service(folder, **settings) as service:
        *figures, traffic = asyncio.run(drive(service, arguments.requests))
        failed = report(*figures, traffic, traffic.accepted - finished_ids(service))
    print("Failed: " + "; ".join(failed) if failed else "All checks hold.")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
