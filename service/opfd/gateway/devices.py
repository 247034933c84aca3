"""Writes to the devices of one network: either all the commands of a plan, or the fall-back."""

import asyncio
from collections.abc import Mapping, Sequence

from opfd.gateway.clock import Clock, Instant
from opfd.gateway.links.link import Failures, Link
from opfd.gateway.metrics import Metrics
from opfd.gateway.plan import Plan, control_values, is_for
from opfd.gateway.point import Point
from opfd.logs import log


class Devices:
    def __init__(
        self, points: Sequence[Point], links: Mapping[str, Link], metrics: Metrics, clock: Clock, dry_run: bool
    ) -> None:
        self.points = points
        self.uncontrolled: frozenset[str] = frozenset()  # the ids of the devices that take no command at present
        self._links, self._metrics, self._clock, self._dry_run = links, metrics, clock, dry_run
        self._fallbacks = {point: point.raw_of(point.fallback) for point in points if point.fallback is not None}
        self._sent_to: dict[Point, float] = {}  # the last position that was sent to each tap and bank

    async def follow(self, plan: Plan) -> Failures:
        """Write a plan's commands, and stop at the first that fails. Raises UnusableError before anything is written.

        The devices' timers are renewed last, so that they never prolong an old command.
        """
        controlled = [point for point in self.points if not is_for(point, self.uncontrolled)]
        control_values(controlled, -self._clock().since(plan.expiry))  # only to find out whether they fit
        # A tap that was sent elsewhere may not have set out yet, so that command has to be revoked.
        recalled = {point: raw for point, raw in plan.stays.items() if self._sent_to.get(point, raw) != raw}
        if failures := await self._write(recalled, plan.expiry) or await self._write(plan.commands, plan.expiry):
            return failures
        return await self._write(control_values(controlled, -self._clock().since(plan.expiry)), plan.expiry)

    async def move(self, plan: Plan) -> Failures:
        """Send the taps and banks to the positions of a plan."""
        return await self._write(plan.moves, plan.expiry)

    async def release_uncontrolled(self) -> None:
        """Try to replace the last command of each device that takes none now. Nothing depends on it."""
        await self._write({one: raw for one, raw in self._fallbacks.items() if is_for(one, self.uncontrolled)}, None)

    async def fall_back(self, with_positions: bool) -> Failures:
        """Write the fall-back to every point that can be reached, and return the failures of the controlled devices."""
        failures = await self._write({one: raw for one, raw in self._fallbacks.items() if not one.is_position}, None)
        if with_positions:
            failures |= await self._write({one: raw for one, raw in self._fallbacks.items() if one.is_position}, None)
        return {point: why for point, why in failures.items() if not is_for(point, self.uncontrolled)}

    async def _write(self, values: Mapping[Point, float], expiry: Instant | None) -> Failures:
        if values and self._dry_run:
            rows = [{"line": point.line, **point.key._asdict(), "raw": raw} for point, raw in values.items()]
            log.info("This is a dry run, so these values are not written.", network=self.points[0].network, values=rows)
            return {}
        by_link: dict[str, dict[Point, float]] = {}
        for point, raw in values.items():
            by_link.setdefault(point.link, {})[point] = raw
        outcomes = await asyncio.gather(*(self._links[name].write(some, expiry) for name, some in by_link.items()))
        for (name, some), failed in zip(by_link.items(), outcomes, strict=True):
            self._metrics.writes.labels(name, "written").inc(len(some) - len(failed))
            self._metrics.writes.labels(name, "failed").inc(len(failed))
        failures = {point: why for failed in outcomes for point, why in failed.items()}
        self._sent_to |= {point: raw for point, raw in values.items() if point.is_position and point not in failures}
        return failures
