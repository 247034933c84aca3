"""Whole requests to a real service on loopback, timed from the first byte sent to the last received."""

import asyncio
import contextlib
import random
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from typing import NamedTuple, TypeVar

import orjson

from benchmarks.load import Client
from tests.support.service import Service, start_service, wait_until

CLIENTS_PER_WORKER = 3
SAMPLE_EVERY_S = 0.002

Figures = TypeVar("Figures", bound=tuple)  # a named tuple of numbers


class Answered(NamedTuple):
    seconds: float
    steps: float
    solving_s: float
    reading_and_reporting_s: float
    outside_s: float  # the client, HTTP, the way to the worker and back, the writing of JSON, and the store

    def shares(self) -> str:
        parts = {"solving": self.solving_s, "reading and reporting": self.reading_and_reporting_s}
        return ", ".join(f"{name} {s * 1e3:.2f}" for name, s in (parts | {"outside": self.outside_s}).items())


class Footprint(NamedTuple):
    """Resident bytes of the API process and its solve worker together."""

    idle: int
    peak: int


@contextlib.contextmanager
def serving(workers: int = 1) -> Iterator[Service]:
    with tempfile.TemporaryDirectory() as folder, start_service(folder, workers=workers) as service:
        wait_until(lambda: len(service.workers()) == workers, 120, "every worker")
        yield service


def post(service: Service, path: str, body: bytes) -> Answered:
    began = time.perf_counter()
    reply = service.http.post(path, content=body)
    seconds = time.perf_counter() - began
    return answered(path, seconds, reply.raise_for_status().content)


def answered(asked: str, seconds: float, content: bytes) -> Answered:
    """Divide the time of an answer into its parts. Raises RuntimeError unless the result is optimal."""
    result = orjson.loads(content)
    if result["status"] != "optimal":
        raise RuntimeError(f"{asked} answered {result['status']}: {result['warnings']}")
    steps = sum(run["newton_steps"] for run in result["runs"])
    solving, pipeline = result["timing"]["solve_ms"] / 1e3, result["timing"]["total_ms"] / 1e3
    return Answered(seconds, steps, solving, pipeline - solving, seconds - pipeline)


def medians(rows: Iterable[Iterable[float]]) -> list[float]:
    """Of each column."""
    return [statistics.median(column) for column in zip(*rows, strict=True)]


def in_turns(asks: list[Callable[[], Figures]], times: int) -> list[Figures]:
    """The median of each. They take turns, so that a slow minute costs all alike. The first turn does not count."""
    turns = [[ask() for ask in asks] for _ in range(times + 1)][1:]
    return [answers[0]._make(medians(answers)) for answers in zip(*turns, strict=True)]


def cold_request(service: Service, body: bytes, times: int, query: str = "") -> Answered:
    return in_turns([lambda: post(service, f"/v1/solve{query}", body)], times)[0]


def stamped(readings: dict) -> bytes:
    return orjson.dumps(readings | {"timestamp": datetime.now(UTC).isoformat()})


def poster(service: Service, name: str, snapshot: dict, posts: Iterator[dict]) -> Callable[[], Answered]:
    """Store a network and solve it once. Return a function that sends it the next of the posts."""
    service.http.put(f"/v1/networks/{name}", content=orjson.dumps(snapshot)).raise_for_status()
    post(service, f"/v1/networks/{name}/measurements", stamped({}))
    wait_until(lambda: service.workers("loop"), 120, "the loop's own worker, whose start would slow the posts")
    return lambda: post(service, f"/v1/networks/{name}/measurements?detail=setpoints", stamped(next(posts)))


def drifting(snapshot: dict) -> Iterator[dict]:
    """Yield posts, each of which moves every load and every available power by up to 2%."""
    rng, measured = random.Random(0), {"loads": ("p_kw", "q_kvar"), "devices": ("p_max_kw",)}
    readings = {
        table: [{key: row[key] for key in ("id", *fields)} for row in snapshot[table]]
        for table, fields in measured.items()
    }
    while True:
        readings = {
            table: [
                row | {field: round(row[field] * rng.uniform(0.98, 1.02), 6) for field in fields}
                for row in readings[table]
            ]
            for table, fields in measured.items()
        }
        yield readings


def measurement_update(service: Service, snapshot: dict, times: int) -> Answered:
    return in_turns([poster(service, "bench", snapshot, drifting(snapshot))], times)[0]


def footprint(service: Service, body: bytes) -> Footprint:
    """Sampled during one solve, which should be the service's first."""
    processes, done = [service.process, *service.workers()], threading.Event()

    def resident() -> int:
        return sum(process.memory_info().rss for process in processes)

    def sample() -> None:
        while not done.wait(SAMPLE_EVERY_S):
            samples.append(resident())

    samples, sampler = [resident()], threading.Thread(target=sample)
    sampler.start()
    try:
        service.http.post("/v1/solve", content=body).raise_for_status()
    finally:
        done.set()
        sampler.join()
    return Footprint(samples[0], max(samples))


def requests_per_second(workers: int, bodies: list[bytes], seconds: float) -> float:
    async def keep_asking(client: Client, until: float) -> int:
        count = 0
        while time.perf_counter() < until:
            status, _, content = await client.ask("POST", "/v1/solve", bodies[count % len(bodies)])
            if status != 200:
                raise RuntimeError(f"{status}: {content[:200]!r}")
            count += 1
        return count

    async def rate(url: str, seconds: float) -> float:
        began = time.perf_counter()
        with contextlib.closing(Client(url)) as client:
            askers = (keep_asking(client, began + seconds) for _ in range(CLIENTS_PER_WORKER * workers))
            return sum(await asyncio.gather(*askers)) / (time.perf_counter() - began)

    with serving(workers) as service:
        asyncio.run(rate(service.url, seconds / 5))  # to warm up
        return asyncio.run(rate(service.url, seconds))
