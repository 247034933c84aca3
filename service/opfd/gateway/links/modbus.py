"""Modbus TCP, with the gateway as the client."""

import logging
import math
import re
from collections.abc import Awaitable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from pymodbus import ModbusException
from pymodbus.client import AsyncModbusTcpClient
from pymodbus.pdu import ModbusPDU

from opfd.formats.text.spreadsheet import Row
from opfd.gateway.clock import Clock, Instant
from opfd.gateway.faults import unknown
from opfd.gateway.links.link import Batch, Failures, Link, discard_on_close
from opfd.gateway.point import BIT, FLOAT32, FLOAT64, Address, Point, Range, Sample
from opfd.gateway.site import ModbusSettings
from opfd.wording import quoted

# The link reports its failures once, while pymodbus would log every attempt.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_MOST_READ, _MOST_WRITTEN = 125, 123  # registers in one request, by the specification
_LAST_REGISTER = 65535

# These ranges leave out the value with which devices say "not available", such as 0x8000 and 0xFFFF.
_RANGES = {
    **{f"int{bits}": Range(1 - 2 ** (bits - 1), 2 ** (bits - 1) - 1, whole=True) for bits in (16, 32, 64)},
    **{f"uint{bits}": Range(0, 2**bits - 2, whole=True) for bits in (16, 32, 64)},
    "float32": FLOAT32,
    "float64": FLOAT64,
}
_BIT_AREAS, _WRITABLE_AREAS = ("coil", "discrete"), ("holding", "coil")


class ModbusLink(Link):
    def __init__(self, name: str, settings: ModbusSettings, points: Sequence[Point], clock: Clock) -> None:
        super().__init__(name, settings, points, clock)
        self._settings = settings
        self._blocks = list(_blocks(self._inputs, _MOST_READ))
        self._client: Any = None

    @staticmethod
    def address_of(row: Row, writes: bool) -> Address:
        match = re.fullmatch(r"(holding|input|coil|discrete)[\s:]*([0-9]{1,5})", row.word("address"))
        if not match:
            advice = "Write holding, input, coil or discrete, and the number counted from 0, as in 'holding 100'."
            raise ValueError(f"{quoted(row.text('address'))} is not a Modbus address. {advice}")
        area, kind = match[1], row.word("type")
        ranges = {"bit": BIT} if area in _BIT_AREAS else _RANGES
        if kind not in ranges:
            raise ValueError(unknown(f"Modbus type for {area}", kind, ranges))
        if writes and area not in _WRITABLE_AREAS:
            raise ValueError("Only a holding register or a coil can be written.")
        address = Address(row.integer("station", 0, 255, default=1), area, int(match[2]), kind, ranges[kind])
        if _span(address).stop > _LAST_REGISTER + 1:
            raise ValueError(f"The address goes beyond {_LAST_REGISTER}.")
        return address

    @staticmethod
    def cells_of(address: Address) -> Iterable[Hashable]:
        return [(address.station, address.area, register) for register in _span(address)]

    async def _open(self) -> None:
        host, port, timeout_s = self._settings.host, self._settings.port, self._settings.timeout_s
        self._client = AsyncModbusTcpClient(host, port=port, timeout=2 * timeout_s, retries=0, reconnect_delay=0)
        if not await self._client.connect():
            raise ConnectionError("the connection was refused, or the host was not found")
        discard_on_close(self._client.ctx.transport.get_extra_info("socket"))

    def _is_open(self) -> bool:
        return self._client is not None and bool(self._client.connected)

    async def close(self) -> None:
        if self._client:
            self._client.close()
        self._client = None

    def _read_batches(self) -> Iterable[Batch]:
        return self._blocks

    async def _read(self, batch: Batch) -> Failures:
        client, (station, area, *_) = self._client, batch[0].address
        first, end = _span(batch[0].address).start, _span(batch[-1].address).stop
        read = {
            "holding": client.read_holding_registers,
            "input": client.read_input_registers,
            "coil": client.read_coils,
            "discrete": client.read_discrete_inputs,
        }[area]
        reply = await _answer(read, first, count=end - first, device_id=station)
        cells = reply.bits if area in _BIT_AREAS else reply.registers
        if reply.isError() or len(cells) < end - first:
            return dict.fromkeys(batch, _refusal(reply))
        now = self._clock()
        for address in (point.address for point in batch):
            own = [cells[register - first] for register in _span(address)]
            raw = own[0] if area in _BIT_AREAS else client.convert_from_registers(own, *self._coding(address))
            if address.range.least <= raw <= address.range.most:
                self._samples[address] = Sample(raw, now)
            else:
                self._samples[address] = Sample(math.nan, now, "invalid", "the device marks it as not available")
        return {}

    def _write_batches(self, points: Sequence[Point]) -> Iterable[Batch]:
        return _blocks(points, _MOST_WRITTEN)

    async def _write(self, batch: Batch, values: Mapping[Point, float], expiry: Instant | None) -> Failures:
        client, (station, area, first, *_) = self._client, batch[0].address
        if area in _BIT_AREAS:
            reply = await _answer(client.write_coils, first, [bool(values[one]) for one in batch], device_id=station)
        else:
            coded = [client.convert_to_registers(values[point], *self._coding(point.address)) for point in batch]
            words = [word for some in coded for word in some]
            reply = await _answer(client.write_registers, first, words, device_id=station)
        return dict.fromkeys(batch, _refusal(reply)) if reply.isError() else {}

    def _coding(self, address: Address) -> tuple[Any, str]:
        return AsyncModbusTcpClient.DATATYPE[address.type.upper()], self._settings.word_order


def _span(address: Address) -> range:
    """Return the registers or bits of an address."""
    size = 1 if address.type == "bit" else AsyncModbusTcpClient.DATATYPE[address.type.upper()].value[1]
    return range(int(address.item), int(address.item) + size)


def _blocks(points: Sequence[Point], most: int) -> Iterator[Batch]:
    """Join neighbouring points into requests. None has a gap, because a device may refuse an address that it lacks."""
    block: list[Point] = []
    for point in sorted(points, key=lambda one: one.address):
        if block:
            first, last, span = block[0].address, block[-1].address, _span(point.address)
            in_same_area = (point.address.station, point.address.area) == (first.station, first.area)
            if not in_same_area or span.start > _span(last).stop or span.stop - _span(first).start > most:
                yield block
                block = []
        block.append(point)
    if block:
        yield block


async def _answer(request: Any, *arguments: Any, **keywords: Any) -> ModbusPDU:
    try:
        pending: Awaitable[ModbusPDU] = request(*arguments, **keywords)
        return await pending
    except ModbusException as error:
        raise ConnectionError(str(error)) from None


def _refusal(reply: ModbusPDU) -> str:
    return (
        f"the device answered with exception {reply.exception_code}" if reply.isError() else "the answer is too short"
    )
