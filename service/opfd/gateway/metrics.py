"""The gateway's Prometheus metrics. docs/reference/gateway.md lists them."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, disable_created_metrics

_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)


class Metrics:
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def gauge(name: str, text: str, label: str) -> Gauge:
            return Gauge(f"opfd_gateway_{name}", text, [label], registry=registry)

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"opfd_gateway_{name}", text, labels, registry=registry)

        self.link_up = gauge("link_up", "1 while the link's peer answers.", "link")
        self.fallback = gauge("fallback", "1 while the network is on its fall-back.", "network")
        self.bad_points = gauge("bad_points", "Points that were invalid or stale at the last post.", "network")
        self.unwritten_points = gauge("unwritten_points", "Points whose fall-back could not be written.", "network")
        self.posts = counter("posts", "Posts by the result's status, or by why there was no result.", "outcome")
        self.writes = counter("writes", "Values that were written, or that failed.", "link", "outcome")
        self.skipped_cycles = counter("skipped_cycles", "Cycles left out because the one before had not ended.")
        self.post_seconds = Histogram(
            "opfd_gateway_post_seconds", "Duration of posts.", registry=registry, buckets=_SECONDS
        )
