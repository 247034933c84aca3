"""What `opfd gateway` does: it checks a site, or runs it until it is told to stop."""

import asyncio
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from prometheus_client import start_http_server

from opfd.client import ClientError, RefusedError
from opfd.gateway.check import compare, meter_faults
from opfd.gateway.faults import SiteError
from opfd.gateway.metrics import Metrics
from opfd.gateway.point import Point
from opfd.gateway.point_table import read_point_table
from opfd.gateway.scheduler import Gateway
from opfd.gateway.service import open_client
from opfd.gateway.site import MetricsSettings, read_site
from opfd.logs import log, start_logging
from opfd.settings import load_settings
from opfd.wording import quoted


def check(path: Path) -> list[str]:
    """Check a site against the stored networks, and return a summary. Raises a SiteError that lists every fault."""
    site = read_site(path)
    table, file = read_point_table(site), site.points.name
    networks = table.by_network()

    def faults_of(points: list[Point]) -> list[str]:
        name = points[0].network
        try:
            snapshot = client.get_network(name)
            faults = compare(points, snapshot, site.options_for(name), file).faults
            return faults + meter_faults(points, snapshot, client, file)
        except ClientError as error:
            if isinstance(error, RefusedError) and error.status == 404:
                return [f"{file}, line {points[0].line}: The service has no network {quoted(name)}."]
            return [f"The points cannot be compared with the stored networks. {error}"]

    with open_client(site.service) as client, ThreadPoolExecutor(site.service.concurrency) as threads:
        faults = table.faults + [fault for some in threads.map(faults_of, networks.values()) for fault in some]
    if faults:
        raise SiteError(list(dict.fromkeys(faults)))
    written = {name: sum(point.writes for point in points) for name, points in networks.items()}
    counts = [f"{name}: {len(networks[name]) - count} read, {count} written" for name, count in written.items()]
    return [*counts, f"{file} has no faults."]


def run(path: Path, dry_run: bool) -> None:
    """Run a site until SIGTERM or Ctrl-C. Raises SiteError or SettingsError if it cannot start."""
    site = read_site(path)
    table = read_point_table(site)
    if table.faults:
        raise SiteError(table.faults)
    with open_client(site.service) as client:
        gateway = Gateway(site, table, client, dry_run=dry_run)
        start_logging(load_settings())
        if site.metrics:
            _serve_metrics(site.metrics, gateway.metrics)
        log.info("The gateway is running.", networks=len(gateway.networks), points=len(table.points), dry_run=dry_run)
        asyncio.run(_until_signalled(gateway))
    log.info("The gateway has stopped.")


async def _until_signalled(gateway: Gateway) -> None:
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in signal.Signals:
        if number.name in ("SIGINT", "SIGTERM", "SIGHUP") and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda *_: loop.is_closed() or loop.call_soon_threadsafe(stop.set))
    await gateway.run(stop)


def _serve_metrics(settings: MetricsSettings, metrics: Metrics) -> None:
    try:
        server, _ = start_http_server(settings.port, settings.host, metrics.registry)
    except OSError as error:
        raise SiteError([f"Cannot serve the metrics on {settings.host}:{settings.port}: {error.strerror}."]) from None
    log.info("The metrics are being served.", url=f"http://{settings.host}:{server.server_port}/metrics")
