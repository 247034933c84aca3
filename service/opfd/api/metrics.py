"""Prometheus metrics. docs/reference/operations.md lists them."""

import time
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, Metric, ProcessCollector, disable_created_metrics
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from opfd.schemas.result import Status
from opfd.store.fleet import Overview
from opfd.workers.frames import Message

MOST_WATCHED = 500  # most networks that get time series of their own

_NO_POST = "none"
_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120)


class Metrics(Collector):
    """The service's metrics. It counts requests and solves, and calls `gauges` for the current state at each scrape."""

    def __init__(self, gauges: Callable[[], Iterable[Metric]]) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._gauges = gauges
        self.registry = registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        requests = Counter("opfd_requests", "HTTP requests.", ["method", "route", "code"], registry=registry)
        solves = Counter("opfd_solves", "Solves by the result's status.", ["kind", "status"], registry=registry)
        request_seconds = Histogram(
            "opfd_request_seconds",
            "Duration of whole requests.",
            ["method", "route"],
            registry=registry,
            buckets=_SECONDS,
        )
        solve_seconds = Histogram(
            "opfd_solve_seconds", "Time spent in the solver.", ["kind"], registry=registry, buckets=_SECONDS
        )
        # The series are cached, because looking one up by its labels costs more than updating it.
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


def network_gauges(overview: Overview) -> Iterator[Metric]:
    """Yield the gauges of the stored networks. They come from the database, so every replica reports the same."""

    def gauge(name: str, text: str, *labels: str) -> GaugeMetricFamily:
        return GaugeMetricFamily(f"opfd_network_{name}", text, labels=["network", *labels])

    age = gauge("post_age_seconds", "Time since the last accepted post, or else since the network was stored.")
    status = gauge("status", "1 for the status of the last post.", "status")
    violations = gauge("violations", "Limits that the latest setpoints do not keep.")
    warnings = gauge("warnings", "Warnings of the last post.")
    unserved = gauge("unserved_kw", "Load that was disconnected from every source at the last post.")
    valid = gauge("valid_seconds", "Time until the latest setpoints expire; negative once they have expired.")
    now = time.time()
    for name, updated_at, outcome in overview.watched:
        age.add_metric([name], max(now - updated_at, 0.0))
        status.add_metric([name, outcome.status if outcome else _NO_POST], 1)
        if outcome:
            violations.add_metric([name], outcome.violations)
            warnings.add_metric([name], outcome.warnings)
            valid.add_metric([name], outcome.valid_until - now)
            if outcome.unserved_kw is not None:
                unserved.add_metric([name], outcome.unserved_kw)
    stored = GaugeMetricFamily("opfd_networks", "Stored networks, by the status of their last post.", labels=["status"])
    for value in (*get_args(Status), None):
        stored.add_metric([value or _NO_POST], overview.by_status.get(value, 0))
    yield from (age, status, violations, warnings, unserved, valid, stored)
    yield GaugeMetricFamily("opfd_networks_expired", "Networks whose setpoints have expired.", overview.expired)
