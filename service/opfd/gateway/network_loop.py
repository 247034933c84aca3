"""The loop of one network, which decides in each cycle between new commands, the last ones and the fall-back."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from opfd.client import ClientError, RefusedError
from opfd.gateway.check import Comparison, compare
from opfd.gateway.clock import Clock, Instant
from opfd.gateway.devices import Devices
from opfd.gateway.links.link import Failures, Link
from opfd.gateway.metrics import Metrics
from opfd.gateway.plan import Plan, UnusableError, expiry_of, make_plan, uncontrolled_in
from opfd.gateway.point import Point
from opfd.gateway.readings import Readings, collect
from opfd.gateway.service import Service
from opfd.gateway.site import Site
from opfd.logs import log
from opfd.schemas.networks import MeasurementResult
from opfd.wording import some_of

Mode = Literal["fresh", "held", "fall-back", "watching"]

COMPARE_EVERY_S = 600.0  # how often the points are compared with the stored network, which may have been replaced
COMPARE_FAULTY_S = 60.0  # the same while they do not fit

# A state post applies the readings, but lets the service's setpoints expire along with those of the devices.
_STATE_ONLY = {"goal": "state", "load_margin_percent": 0}

_MESSAGES: dict[Mode, str] = {
    "fresh": "The devices get new commands.",
    "held": "The devices keep their last commands.",
    "fall-back": "The devices get their fall-back.",
    "watching": "The network is only watched.",
}


class NetworkLoop:
    def __init__(
        self,
        points: Sequence[Point],
        site: Site,
        links: Mapping[str, Link],
        service: Service,
        metrics: Metrics,
        clock: Clock,
        dry_run: bool,
    ) -> None:
        self.name = points[0].network
        self.links = {point.link for point in points}
        self._points, self._site, self._options = points, site, site.options_for(self.name)
        self._links, self._service, self._metrics, self._clock = links, service, metrics, clock
        self._devices = Devices([point for point in points if point.writes], links, metrics, clock, dry_run)
        self.mode: Mode = "fall-back" if self._devices.points else "watching"

        self._comparison: Comparison | None = None
        self._compare_at = clock()
        self._plan: Plan | None = None  # the plan whose commands the devices have
        self._fall_back_at = clock().after(site.cycle_s)  # when to write the fall-back, even if no cycle ends by then
        self._moving_until = clock()  # until then the taps and banks keep the last move, and not their fall-back
        self._resume_at = clock()  # no new commands are written before then
        self._unwritten: Failures = {}  # the points that did not take their last fall-back
        self._writing = asyncio.Lock()
        self._stopped = False
        self._why: str | None = None  # the reason for the mode, as it was last logged
        self._warned: set[str] = set()

    async def cycle(self) -> None:
        """Post the readings that the links have now, and write what the answer calls for."""
        plan, why = None, ""
        try:
            async with self._service.turn:
                plan = await self._ask()
        except (UnusableError, ClientError) as error:
            why = str(error)
        async with self._writing:
            if self._stopped:
                return
            if plan and not plan.moves:
                await self._follow(plan)
                return
            if plan:
                self._moving_until = plan.expiry
                why = f"The commands wait for {some_of(list(map(str, plan.moves)))} to arrive."
            await self._hold_or_fall_back(why)
            if plan and (failures := await self._devices.move(plan)):
                log.error(f"A position could not be written: {_listed(failures)}.", network=self.name)

    @property
    def is_overdue(self) -> bool:
        return bool(self._devices.points) and self._has_come(self._fall_back_at)

    async def expire(self) -> None:
        """Write the fall-back if it is overdue. This does not wait for a post that is held up."""
        async with self._writing:
            if self.is_overdue:
                await self._fall_back(self._why or "No new commands came in time.")

    async def stop(self) -> None:
        """Write the fall-back, and nothing after it."""
        self._stopped = True
        async with self._writing:
            if self._devices.points:
                self._moving_until = self._clock()
                await self._fall_back("The gateway is stopping.")

    async def _ask(self) -> Plan | None:
        """Return a new plan, or None if nothing is ever written. Raises UnusableError or ClientError."""
        try:
            comparison = await self._compare()
        finally:  # The readings also decide whether the last plan holds while the service is down.
            now = self._clock()
            readings = self._read(now)
        if comparison.faults:
            raise UnusableError(f"The point table does not fit the stored network: {some_of(comparison.faults)}")
        obstacle = readings.lack() or self._write_obstacle()
        result = await self._post(readings, _STATE_ONLY if obstacle else {})
        self._devices.uncontrolled = uncontrolled_in(result)
        if obstacle:
            raise UnusableError(obstacle)
        if not self._devices.points:
            return None
        expiry = expiry_of(result, now, self._options)
        if self._has_come(expiry):
            raise UnusableError("The result had expired when it arrived. Compare the clocks of gateway and service.")
        return make_plan(result, self._devices.points, self._options.goal, comparison, readings.good, expiry)

    async def _compare(self) -> Comparison:
        if self._comparison is None or self._has_come(self._compare_at):
            self._comparison = await self._service.ask(
                lambda client: compare(
                    self._points, client.get_network(self.name), self._options, self._site.points.name
                )
            )
            self._compare_at = self._clock().after(COMPARE_FAULTY_S if self._comparison.faults else COMPARE_EVERY_S)
        return self._comparison

    def _read(self, now: Instant) -> Readings:
        readings = collect(((one, self._links[one.link].sample(one)) for one in self._points if not one.writes), now)
        self._metrics.bad_points.labels(self.name).set(len(readings.bad))
        if self._plan and not self._plan.holds_at(readings.good):
            self._plan = None
        return readings

    def _write_obstacle(self) -> str | None:
        if any(not point.is_position for point in self._unwritten):
            return f"Control resumes when every device has taken its fall-back: {_listed(self._unwritten)}."
        return None if self._has_come(self._resume_at) else "Control pauses after a command that could not be written."

    async def _post(self, readings: Readings, overrides: Mapping[str, Any]) -> MeasurementResult:
        options, began = {**self._options.model_dump(exclude_unset=True), **overrides}, time.perf_counter()
        try:
            result = await self._service.ask(lambda one: one.post_measurements(self.name, readings.post, **options))
        except ClientError as error:
            self._metrics.posts.labels(str(error.status) if isinstance(error, RefusedError) else "no_answer").inc()
            if isinstance(error, RefusedError) and error.status in (404, 422):  # The network may have been replaced.
                self._compare_at = self._clock()
            raise
        finally:
            self._metrics.post_seconds.observe(seconds := time.perf_counter() - began)
        self._metrics.posts.labels(result.goal or result.status).inc()
        facts = {"status": result.status, "within_limits": result.within_limits, "ms": round(seconds * 1e3, 1)}
        log.info("Posted.", network=self.name, job_id=result.id, goal=result.goal or self._options.goal, **facts)
        for warning in result.warnings:
            if warning.code not in self._warned:  # A warning is logged when it begins, and not in every cycle.
                log.warning(warning.message, network=self.name, code=warning.code)
        self._warned = {warning.code for warning in result.warnings}
        return result

    async def _follow(self, plan: Plan) -> None:
        try:
            failures = await self._devices.follow(plan)
        except UnusableError as error:
            await self._hold_or_fall_back(str(error))
            return
        if failures:
            # Some devices may have the new commands and others the old, and that mixture has never been checked.
            await self._fall_back(f"A command could not be written: {_listed(failures)}.")
            self._resume_at = self._clock().after(self._options.valid_for_s or 0)
            return
        self._plan, self._fall_back_at = plan, plan.expiry
        self._report("fresh", "")
        await self._devices.release_uncontrolled()

    async def _hold_or_fall_back(self, why: str) -> None:
        if not self._devices.points:
            self._report("watching", why)
        elif self._plan and not self._has_come(self._plan.expiry):
            self._report("held", why)
        else:
            await self._fall_back(why)

    async def _fall_back(self, why: str) -> None:
        self._plan = None
        self._report("fall-back", why)
        failures = await self._devices.fall_back(with_positions=self._has_come(self._moving_until))
        if failures and (self._stopped or failures.keys() != self._unwritten.keys()):
            log.error(f"The fall-back could not be written: {_listed(failures)}.", network=self.name)
        self._unwritten, self._fall_back_at = failures, self._clock().after(2 * self._site.cycle_s)
        self._metrics.unwritten_points.labels(self.name).set(len(failures))

    def _report(self, mode: Mode, why: str) -> None:
        """Set the mode, and log it if it or its reason has changed."""
        self._metrics.fallback.labels(self.name).set(mode == "fall-back")
        if (self.mode, self._why) != (mode, why):
            (log.warning if why else log.info)(f"{_MESSAGES[mode]} {why}".strip(), network=self.name, mode=mode)
        self.mode, self._why = mode, why

    def _has_come(self, instant: Instant) -> bool:
        return self._clock().since(instant) >= 0


def _listed(failures: Failures) -> str:
    return some_of([f"{point}: {why}" for point, why in failures.items()])
