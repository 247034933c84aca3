"""Plays the feeder and the adapter against each other, on a simulated clock."""

import json
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import httpx
from pymodbus.client import ModbusTcpClient

from examples.modbus.adapter import Adapter, Mode
from examples.modbus.feeder import Feeder, modbus_server
from examples.modbus.power_flow import State
from examples.summer_day import MIDNIGHT
from opfd.client import Client

CYCLE = timedelta(minutes=1)
VALID_FOR = timedelta(minutes=5)


class Sample(NamedTuple):
    """The feeder at the end of a cycle, when its setpoints are oldest."""

    time: datetime
    mode: Mode
    controlled: State
    uncontrolled: State
    delivered_kw: float
    available_kw: float


class Link(httpx.HTTPTransport):
    """The adapter's line to the service, which can be cut."""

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
    url: str, times: Iterable[datetime], link_is_cut: Callable[[datetime], bool], metered: bool = True
) -> Iterator[Sample]:
    snapshot, link = village(), Link()
    feeder = Feeder(snapshot, MIDNIGHT)
    with (
        modbus_server(feeder) as port,
        ModbusTcpClient("127.0.0.1", port=port) as rtu,
        # No retries: the next cycle is the retry, and it has newer readings.
        Client(url, retry_for_s=0, timeout_s=30, transport=link) as service,
    ):
        adapter = Adapter(snapshot, rtu, service, VALID_FOR.total_seconds(), metered)
        for now in times:
            feeder.move_to(now)
            link.cut = link_is_cut(now)
            mode = adapter.cycle(lambda: feeder.now)
            feeder.move_to(now + CYCLE - timedelta(seconds=1))
            outputs, available = feeder.outputs_kva(), feeder.conditions.available_kw
            uncontrolled = feeder.state([complex(p) for p in available])
            yield Sample(feeder.now, mode, feeder.state(outputs), uncontrolled, sum(outputs).real, sum(available))
