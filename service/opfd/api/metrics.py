"""Prometheus metrics. docs/operations.md lists them."""

from collections.abc import Callable, Iterable
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Histogram, Metric, ProcessCollector, disable_created_metrics
from prometheus_client.registry import Collector

from opfd.workers.frames import Message

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120)


class Metrics(Collector):
    """Counts events itself, and asks `gauges` for the present state at each scrape."""

    def __init__(self, gauges: Callable[[], Iterable[Metric]]) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._gauges = gauges
        self.registry = registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        requests = Counter("opfd_requests", "HTTP requests.", ["method", "route", "code"], registry=registry)
        solves = Counter("opfd_solves", "Solves by the result's status.", ["kind", "status"], registry=registry)
        request_seconds = Histogram(
            "opfd_request_seconds", "Whole requests.", ["method", "route"], registry=registry, buckets=_SECONDS
        )
        solve_seconds = Histogram(
            "opfd_solve_seconds", "The solver's own time.", ["kind"], registry=registry, buckets=_SECONDS
        )
        # Finding a series by its labels costs more than counting in it.
        self._requests, self._request_seconds = cache(requests.labels), cache(request_seconds.labels)
        self._solves, self._solve_seconds = cache(solves.labels), cache(solve_seconds.labels)

    def collect(self) -> Iterable[Metric]:
        return self._gauges()

    def count_request(self, method: str, route: str, status: int, seconds: float) -> None:
        self._requests(method, route, status).inc()
        self._request_seconds(method, route).observe(seconds)

    def count_solve(self, kind: str, answer: Message) -> None:
        self._solves(kind, answer.fields["status"]).inc()
        self._solve_seconds(kind).observe(answer.fields["solve_ms"] / 1e3)
