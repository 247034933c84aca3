"""Plays the feeder and the gateway against each other, on a simulated clock."""

import asyncio
import json
import tempfile
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import httpx

from examples.modbus.feeder import Feeder
from examples.modbus.points import write_point_table
from examples.modbus.power_flow import State
from examples.modbus.rtu import address_of, modbus_server
from examples.summer_day import MIDNIGHT
from opfd.client import Client
from opfd.gateway.clock import Instant
from opfd.gateway.network_loop import Mode
from opfd.gateway.point_table import read_point_table
from opfd.gateway.scheduler import Gateway
from opfd.gateway.site import read_site

CYCLE = timedelta(minutes=1)

SITE = """\
points = "points.csv"
cycle_s = 60

[options]
valid_for_s = 300

[links.rtu]
protocol = "modbus"
host = "127.0.0.1"
port = {port}
"""


class Sample(NamedTuple):
    """The feeder at the end of a cycle, when its setpoints are oldest."""

    time: datetime
    mode: Mode
    controlled: State
    uncontrolled: State
    delivered_kw: float
    available_kw: float


class Link(httpx.HTTPTransport):
    """The gateway's line to the service, which can be cut."""

    cut = False

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        if self.cut:
            raise httpx.ConnectError("The link is cut.")
        return super().handle_request(request)


def village() -> dict[str, Any]:
    """The example village with only its PV under control: a battery would need a model of its charge."""
    snapshot: dict[str, Any] = json.loads((Path(__file__).parents[1] / "village.json").read_bytes())
    devices = [device for device in snapshot["devices"] if device["kind"] == "pv"]
    return snapshot | {"network_id": "modbus-example", "timestamp": None, "devices": devices}


def play(
    url: str,
    times: Iterable[datetime],
    link_is_cut: Callable[[datetime], bool],
    metered: bool = True,
    snapshot: dict[str, Any] | None = None,
) -> list[Sample]:
    """Run one cycle at each of the times, by default on the village."""
    grid, link = snapshot or village(), Link()
    feeder = Feeder(grid, MIDNIGHT)

    def clock() -> Instant:
        return Instant(feeder.now.timestamp(), feeder.now.timestamp())

    async def run(client: Client, folder: Path) -> list[Sample]:
        async with modbus_server(feeder) as port:
            (folder / "site.toml").write_text(SITE.format(port=port), encoding="utf-8")
            write_point_table(folder / "points.csv", grid, "float32", address_of, metered)
            site = read_site(folder / "site.toml")
            gateway, samples = Gateway(site, read_point_table(site), client, clock), []
            for now in times:
                feeder.move_to(now)
                link.cut = link_is_cut(now)
                await gateway.cycle()
                feeder.move_to(now + CYCLE - timedelta(seconds=1))
                samples.append(_sample(feeder, gateway.networks[grid["network_id"]].mode))
            await gateway.close()
        return samples

    with Client(url, retry_for_s=0, timeout_s=30, transport=link) as client, tempfile.TemporaryDirectory() as folder:
        client.put_network(grid["network_id"], grid)
        return asyncio.run(run(client, Path(folder)))


def _sample(feeder: Feeder, mode: Mode) -> Sample:
    outputs, available = feeder.outputs_kva(), feeder.conditions.available_kw
    uncontrolled = feeder.state([complex(power) for power in available])
    return Sample(feeder.now, mode, feeder.state(outputs), uncontrolled, sum(outputs).real, sum(available))
