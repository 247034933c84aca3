"""Runs the loops of all networks, so that a slow link or a slow network holds up no other."""

import asyncio
import math
import traceback
from collections.abc import Coroutine, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from opfd.client import Client
from opfd.gateway.clock import Clock, system_clock
from opfd.gateway.links import link_class
from opfd.gateway.metrics import Metrics
from opfd.gateway.network_loop import NetworkLoop
from opfd.gateway.point import Point
from opfd.gateway.point_table import PointTable
from opfd.gateway.service import Service
from opfd.gateway.site import Site
from opfd.logs import log

_TICK_S = 0.1  # how often to look for commands that have expired

_Task = asyncio.Task[None]


class Gateway:
    def __init__(
        self, site: Site, table: PointTable, client: Client, clock: Clock = system_clock, dry_run: bool = False
    ) -> None:
        self.metrics, self._cycle_s = Metrics(), site.cycle_s
        by_link: dict[str, list[Point]] = {}
        for point in table.points:
            by_link.setdefault(point.link, []).append(point)
        self._links = {
            name: link_class(site.links[name].protocol)(name, site.links[name], points, clock)
            for name, points in by_link.items()
        }
        for name, link in self._links.items():
            self.metrics.link_up.labels(name).set_function(link.is_up)
        self._service = Service(client, site.service.concurrency)
        self.networks = {
            name: NetworkLoop(points, site, self._links, self._service, self.metrics, clock, dry_run)
            for name, points in table.by_network().items()
        }
        self._tasks: dict[tuple[str, str], _Task] = {}

    async def run(self, stop: asyncio.Event) -> None:
        """Run a cycle every `cycle_s` until `stop` is set, and then write the fall-back."""
        loop = asyncio.get_running_loop()
        # Connecting takes a thread, and peers that are down must not use up the threads of the others.
        loop.set_default_executor(ThreadPoolExecutor(2 * len(self._links), "connect"))
        next_cycle = loop.time()
        try:
            while not stop.is_set():
                if loop.time() >= next_cycle:
                    next_cycle += self._cycle_s * (1 + math.floor((loop.time() - next_cycle) / self._cycle_s))
                    self._begin_cycle()
                for name, network in self.networks.items():
                    if network.is_overdue and not self._is_running("expiry", name):
                        self._start("expiry", name, network.expire())
                await asyncio.sleep(min(_TICK_S, next_cycle - loop.time()))
        finally:
            await self.close()

    async def cycle(self) -> None:
        """Run one cycle of every network to its end. This is for a simulation, which has a clock of its own."""
        await asyncio.gather(*self._begin_cycle())

    async def close(self) -> None:
        """Write the fall-back, and close the links."""
        for link in self._links.values():
            link.allow_retries()
        await asyncio.gather(*(_logging_errors(network.stop()) for network in self.networks.values()))
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*self._tasks.values(), return_exceptions=True)
        await asyncio.gather(*(link.close() for link in self._links.values()))
        self._service.close()

    def _begin_cycle(self) -> list[_Task]:
        for name, link in self._links.items():
            if not self._is_running("poll", name):
                self._start("poll", name, link.poll())
        for name, network in self.networks.items():
            if self._is_running("cycle", name):
                self.metrics.skipped_cycles.inc()
            else:
                self._start("cycle", name, _cycle_after([self._tasks["poll", one] for one in network.links], network))
        return [self._tasks["cycle", name] for name in self.networks]

    def _start(self, job: str, name: str, work: Coroutine[Any, Any, None]) -> None:
        self._tasks[job, name] = asyncio.create_task(_logging_errors(work))

    def _is_running(self, job: str, name: str) -> bool:
        return (job, name) in self._tasks and not self._tasks[job, name].done()


async def _cycle_after(polls: Iterable[_Task], network: NetworkLoop) -> None:
    await asyncio.wait(polls)
    await network.cycle()


async def _logging_errors(work: Coroutine[Any, Any, None]) -> None:
    """Keep an internal error from ending the gateway, which still has to write the fall-back when commands expire."""
    try:
        await work
    except Exception:
        log.error("An internal error occurred.", traceback=traceback.format_exc())
