"""IEC 60870-5-104, with the gateway as the controlling station."""

import asyncio
import logging
import math
import socket
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from itertools import groupby
from typing import Any
from zoneinfo import ZoneInfo

from hat.drivers import iec104, net

from opfd.formats.text.spreadsheet import Row
from opfd.gateway.clock import Clock, Instant
from opfd.gateway.faults import unknown
from opfd.gateway.links.link import Batch, Failures, Link, discard_on_close
from opfd.gateway.point import BIT, FLOAT32, Address, Point, Range, Sample
from opfd.gateway.site import Iec104Settings
from opfd.logs import log

# The link reports its failures once, while the library would log every one with a traceback.
logging.getLogger("hat").setLevel(logging.CRITICAL)

_STATION_INTERROGATION = 20  # the qualifier
_COMMANDS_AT_ONCE = 8  # within the standard's window of 12 unacknowledged messages
_DOUBLE = (iec104.DoubleValue.OFF, iec104.DoubleValue.ON)

_RANGES = {
    "float": FLOAT32,
    "scaled": Range(-(2**15), 2**15 - 1, whole=True),
    "normalized": Range(-1, 1),
    "single": BIT,
    "double": BIT,
    "step": Range(-64, 63, whole=True),
}
_MEASURANDS = {iec104.FloatingData: "float", iec104.ScaledData: "scaled", iec104.NormalizedData: "normalized"}
_INDICATIONS = {iec104.SingleData: "single", iec104.DoubleData: "double", iec104.StepPositionData: "step"}
_HIGHEST_NORMALIZED = 1 - 2**-15


class Iec104Link(Link):
    def __init__(self, name: str, settings: Iec104Settings, points: Sequence[Point], clock: Clock) -> None:
        super().__init__(name, settings, points, clock)
        self._settings = settings
        self._addresses = {(point.address.station, point.address.item): point.address for point in self._inputs}
        self._connection: Any = None
        self._receiver: asyncio.Task[None] | None = None
        self._interrogated: dict[int, Instant] = {}
        # The requests that await an answer, by common address and object address. An interrogation has the object 0.
        self._awaited: dict[tuple[int, int | str], asyncio.Future[str | None]] = {}

    @staticmethod
    def address_of(row: Row, writes: bool) -> Address:
        kind, kinds = row.word("type"), [kind for kind in _RANGES if not (writes and kind == "step")]
        station, item = row.integer("station", 1, 2**16 - 2, default=1), row.integer("address", 1, 2**24 - 1)
        if kind not in kinds:
            raise ValueError(unknown("IEC 104 command type" if writes else "IEC 104 type", kind, kinds))
        return Address(station, "", item, kind, _RANGES[kind])

    async def _open(self) -> None:
        peer = self._settings.host, self._settings.port
        stream = await asyncio.to_thread(socket.create_connection, peer, self._settings.timeout_s)
        discard_on_close(stream)
        self._connection = await iec104.connect(net.TcpAddress(None, None), sock=stream)
        self._interrogated.clear()
        self._receiver = asyncio.create_task(self._receive(self._connection))

    def _is_open(self) -> bool:
        return self._connection is not None and bool(self._connection.is_open)

    async def close(self) -> None:
        connection, receiver, self._connection, self._receiver = self._connection, self._receiver, None, None
        if connection and receiver:
            connection.close()
            receiver.cancel()
            await asyncio.wait([receiver])

    def _read_batches(self) -> Iterable[Batch]:
        return _by_station(self._inputs, len(self._inputs))

    async def _read(self, batch: Batch) -> Failures:
        """Interrogate a station if that is due. Its values arrive in `_receive`, as the spontaneous ones do."""
        station, now = batch[0].address.station, self._clock()
        if station in self._interrogated and now.since(self._interrogated[station]) < self._settings.interrogation_s:
            return {}
        request = iec104.InterrogationMsg(
            is_test=False,
            originator_address=0,
            asdu_address=station,
            request=_STATION_INTERROGATION,
            is_negative_confirm=False,
            cause=iec104.CommandReqCause.ACTIVATION,
        )
        (refusal,) = await self._request({(station, 0): request})
        if refusal:
            return dict.fromkeys(batch, refusal)
        self._interrogated[station] = now
        return {}

    def _write_batches(self, points: Sequence[Point]) -> Iterable[Batch]:
        # A station usually allows only one selection at a time.
        return _by_station(points, 1 if self._settings.select_before_operate else _COMMANDS_AT_ONCE)

    async def _write(self, batch: Batch, values: Mapping[Point, float], expiry: Instant | None) -> Failures:
        for select in (True, False) if self._settings.select_before_operate else (False,):
            commands = {
                (point.address.station, point.address.item): self._command(point.address, values[point], select)
                for point in batch
            }
            refusals = await self._request(commands)
            if any(refusals):
                return {point: why for point, why in zip(batch, refusals, strict=True) if why}
        return {}

    def _command(self, address: Address, raw: float, select: bool) -> Any:
        match address.type:
            case "float":
                command = iec104.FloatingCommand(iec104.FloatingValue(raw), select)
            case "scaled":
                command = iec104.ScaledCommand(iec104.ScaledValue(int(raw)), select)
            case "normalized":
                command = iec104.NormalizedCommand(iec104.NormalizedValue(min(raw, _HIGHEST_NORMALIZED)), select)
            case "single":
                command = iec104.SingleCommand(iec104.SingleValue(int(raw)), select, qualifier=0)
            case _:
                command = iec104.DoubleCommand(_DOUBLE[int(raw)], select, qualifier=0)
        now = datetime.fromtimestamp(self._clock().wall, self._settings.time_zone)
        return iec104.CommandMsg(
            is_test=False,
            originator_address=0,
            asdu_address=address.station,
            io_address=address.item,
            command=command,
            is_negative_confirm=False,
            time=time_tag(now) if self._settings.command_time_tags else None,
            cause=iec104.CommandReqCause.ACTIVATION,
        )

    async def _request(self, messages: Mapping[tuple[int, int | str], Any]) -> list[str | None]:
        """Send requests, and return for each why the station has refused it, or None if it has carried it out."""
        self._awaited = {key: asyncio.get_running_loop().create_future() for key in messages}
        assert self._receiver
        answers = asyncio.gather(*self._awaited.values())
        await self._connection.send(list(messages.values()))
        either: list[asyncio.Future[Any]] = [answers, self._receiver]
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if not answers.done():
            raise ConnectionError
        return answers.result()

    async def _receive(self, connection: Any) -> None:
        while True:
            try:
                messages = await connection.receive()
            except ConnectionError:
                return
            except Exception as error:  # The library has no common class for what it cannot decode.
                log.debug("A message cannot be decoded.", link=self._name, reason=repr(error))
                continue
            for message in messages:
                if not message.is_test:
                    self._take(message)

    def _take(self, message: Any) -> None:
        station, causes = message.asdu_address, iec104.CommandResCause
        if isinstance(message, iec104.DataMsg):
            if address := self._addresses.get((station, message.io_address)):
                self._samples[address] = sample_of(message, address.type, self._clock(), self._settings.time_zone)
        elif isinstance(message, iec104.InitializationMsg):
            self._interrogated.pop(station, None)
        elif isinstance(message, iec104.InterrogationMsg):
            self._settle((station, 0), message, causes.ACTIVATION_TERMINATION, causes.ACTIVATION_CONFIRMATION)
        elif isinstance(message, iec104.CommandMsg):
            key = station, message.io_address
            self._settle(key, message, causes.ACTIVATION_CONFIRMATION, causes.ACTIVATION_TERMINATION)

    def _settle(self, key: tuple[int, int], answer: Any, success: Any, neutral: Any) -> None:
        """End the wait for a request, unless the answer is a positive one with the cause `neutral`."""
        waiting = self._awaited.get(key)
        if not waiting or waiting.done() or (answer.cause == neutral and not answer.is_negative_confirm):
            return
        if answer.cause == success and not answer.is_negative_confirm:
            waiting.set_result(None)
        else:
            cause = str(getattr(answer.cause, "name", answer.cause)).lower().replace("_", " ")
            waiting.set_result(f"the station refused it, with the cause {cause}")


def sample_of(message: Any, expected_type: str, now: Instant, zone: ZoneInfo) -> Sample:
    """Return the value, the quality and the time of a message with data."""
    data, is_indication = message.data, type(message.data) in _INDICATIONS
    if (sent := (_MEASURANDS | _INDICATIONS).get(type(data), "another type")) != expected_type:
        return Sample(math.nan, now, "invalid", f"the station sends it as {sent}, and not as {expected_type}")
    flags = [name for name, is_set in (data.quality._asdict() if data.quality else {}).items() if is_set]
    if is_indication and "substituted" in flags:  # An operator's entry is the best that is known of a position.
        flags.remove("substituted")
    if getattr(data.value, "transient", False):
        flags.append("transient")
    if sent == "double" and data.value not in _DOUBLE:
        flags.append("indeterminate")
    if flags:
        why = f"the station marks it as {' and '.join(flags).replace('_', ' ')}"
        return Sample(math.nan, now, "invalid" if {"invalid", "overflow", "indeterminate"} & {*flags} else "stale", why)
    raw = _DOUBLE.index(data.value) if sent == "double" else data.value.value
    # The time tag of an indication says when it last changed, and not how old the knowledge of it is.
    return Sample(raw, now, measured_at=None if is_indication else _seconds_of(message.time, zone))


def time_tag(time: datetime) -> Any:
    """Return the CP56Time2a of a time. The library's own conversions know only this machine's time zone."""
    return iec104.Time(
        size=iec104.TimeSize.SEVEN,
        milliseconds=time.second * 1000 + time.microsecond // 1000,
        invalid=False,
        substituted=False,
        minutes=time.minute,
        summer_time=bool(time.dst()),
        hours=time.hour,
        day_of_week=time.isoweekday(),
        day_of_month=time.day,
        months=time.month,
        years=time.year % 100,
    )


def _seconds_of(tag: Any, zone: ZoneInfo) -> float | None:
    """Return the seconds since 1970 of a time tag, or None if there is no valid tag."""
    if tag is None or tag.invalid:
        return None
    try:
        minute = datetime(2000 + tag.years, tag.months, tag.day_of_month, tag.hours, tag.minutes, tzinfo=zone)
    except ValueError:
        return None
    # In the hour that is repeated in autumn, the bit for summer time says which of the two is meant.
    minute = minute.replace(fold=0 if tag.summer_time else 1)
    return minute.timestamp() + float(tag.milliseconds) / 1000


def _by_station(points: Sequence[Point], most: int) -> Iterator[Batch]:
    for _, group in groupby(sorted(points, key=lambda one: one.address.station), lambda one: one.address.station):
        own = list(group)
        yield from (own[first : first + most] for first in range(0, len(own), most))
