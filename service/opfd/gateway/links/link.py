"""What all protocols share: connecting on demand, time-outs, and the rule that no command is sent after its expiry."""

import asyncio
import math
import socket
import struct
import sys
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal

from opfd.formats.text.spreadsheet import Row
from opfd.gateway.clock import Clock, Instant
from opfd.gateway.point import Address, Point, Sample
from opfd.gateway.site import LinkSettings
from opfd.logs import log

Batch = Sequence[Point]
"""Points of one station that are read or written in one exchange."""

Failures = dict[Point, str]
"""The points that could not be read or written, with the reason."""

_Purpose = Literal["poll", "command", "fall-back"]


class Link(ABC):
    """A connection to one peer. It has one exchange in progress at a time, and keeps the latest sample of each point.

    A subclass raises OSError if the peer does not answer, and returns the points that the peer has refused.
    """

    mixes_types = True
    """Whether the points of one area, which is a register table or a topic, may have different types."""

    def __init__(self, name: str, settings: Any, points: Sequence[Point], clock: Clock) -> None:
        self._name, self._clock = name, clock
        self._common: LinkSettings = settings
        self._inputs = [point for point in points if not point.writes]
        self._samples: dict[Address, Sample] = {}
        self._turn = asyncio.Lock()
        self._cannot_connect: str | None = None  # why the last attempt failed, until the next one is allowed
        # The stations that have not answered since then, so that each costs one time-out and not one for each batch.
        self._silent: dict[tuple[int, _Purpose], str] = {}
        self._answers: dict[int, bool] = {}  # whether each station answered its last exchange
        self._was_up: bool | None = None

    @staticmethod
    @abstractmethod
    def address_of(row: Row, writes: bool) -> Address:
        """Return the address in a row of the point table. Raises ValueError."""

    @staticmethod
    def cells_of(address: Address) -> Iterable[Hashable]:
        """Return the places that an address takes up."""
        return [(address.station, address.area, address.item)]

    def is_up(self) -> bool:
        return bool(self._was_up)

    def sample(self, point: Point) -> Sample | None:
        return self._samples.get(point.address)

    def allow_retries(self) -> None:
        """Allow another attempt at what has got no answer. Until then, it fails at once."""
        self._cannot_connect = None
        self._silent.clear()

    async def poll(self) -> None:
        """Bring the samples up to date. Those that cannot be read become stale."""
        self.allow_retries()
        for batch in self._read_batches():
            for point, why in (await self._exchange(batch, "poll", self._read, None)).items():
                self._samples[point.address] = Sample(math.nan, self._clock(), "stale", why)

    async def write(self, values: Mapping[Point, float], expiry: Instant | None) -> Failures:
        """Write raw values, and return the points for which the peer has not confirmed that.

        Values with an expiry belong together, so the first failure ends the attempt. Those without are a fall-back, of
        which as much as possible is written.
        """
        purpose: _Purpose = "command" if expiry else "fall-back"
        failures: Failures = {}
        for batch in self._write_batches(list(values)):
            if expiry and failures:
                failures |= dict.fromkeys(batch, "it was not sent after that failure")
            else:
                failures |= await self._exchange(batch, purpose, lambda some: self._write(some, values, expiry), expiry)
        return failures

    async def _exchange(
        self, batch: Batch, purpose: _Purpose, exchange: Callable[[Batch], Awaitable[Failures]], expiry: Instant | None
    ) -> Failures:
        station = batch[0].address.station
        async with self._turn:
            if (station, purpose) in self._silent:
                return dict.fromkeys(batch, self._silent[station, purpose])
            try:
                await self._connect()
                left_s = -self._clock().since(expiry) if expiry else math.inf
                if left_s <= 0:
                    return dict.fromkeys(batch, "it expired before it could be sent")
                async with asyncio.timeout(min(self._common.timeout_s, left_s)):
                    failures = await exchange(batch)
            except OSError as error:
                await self.close()  # so that what is still on its way cannot arrive later
                why = self._silent[station, purpose] = f"link {self._name}: {self._describe(error)}"
                self._note(station, why)
                return dict.fromkeys(batch, why)
            self._note(station, None)
            return failures

    async def _connect(self) -> None:
        if self._is_open():
            return
        if self._cannot_connect:
            raise ConnectionError(self._cannot_connect)
        await self.close()
        try:
            async with asyncio.timeout(self._common.timeout_s):
                await self._open()
        except OSError as error:
            self._cannot_connect = f"cannot connect to {self._common.host}:{self._common.port}: {self._describe(error)}"
            raise ConnectionError(self._cannot_connect) from None

    def _note(self, station: int, silence: str | None) -> None:
        """Record whether a station has answered, and log it if the link as a whole has gone up or down."""
        self._answers[station] = silence is None
        is_up = any(self._answers.values())
        if is_up and not self._was_up:
            log.info("A link is up.", link=self._name)
        elif not is_up and self._was_up is not False:
            log.error("A link is down.", link=self._name, reason=silence)
        self._was_up = is_up

    @staticmethod
    def _describe(error: OSError) -> str:
        if isinstance(error, TimeoutError):
            return "no answer came in time"
        return error.strerror or str(error) or "the connection was closed"

    @abstractmethod
    async def _open(self) -> None: ...

    @abstractmethod
    def _is_open(self) -> bool: ...

    @abstractmethod
    async def close(self) -> None:
        """Close the connection, if there is one."""

    @abstractmethod
    def _read_batches(self) -> Iterable[Batch]: ...

    @abstractmethod
    async def _read(self, batch: Batch) -> Failures: ...

    @abstractmethod
    def _write_batches(self, points: Sequence[Point]) -> Iterable[Batch]: ...

    @abstractmethod
    async def _write(self, batch: Batch, values: Mapping[Point, float], expiry: Instant | None) -> Failures: ...


def discard_on_close(connection: Any) -> None:
    """Make a socket drop its unsent data when it is closed.

    The kernel would otherwise go on trying for minutes, and deliver an expired command once the network is back.
    """
    connection.setsockopt(
        socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
    )
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
