"""MQTT 5, with the gateway as a client of a broker.

Only version 5 lets a command expire in the broker, and tells the sender that it was refused or had no subscriber.
"""

import asyncio
import contextlib
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTv5
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from opfd.formats.text.spreadsheet import Row
from opfd.gateway.clock import Clock, Instant
from opfd.gateway.faults import unknown
from opfd.gateway.links.link import Batch, Failures, Link, discard_on_close
from opfd.gateway.links.mqtt_payloads import sample_of
from opfd.gateway.point import FLOAT64, Address, Point
from opfd.gateway.site import MqttSettings
from opfd.logs import log
from opfd.wording import quoted, written

_TOPICS_AT_ONCE = 100
_LONGEST_TOPIC = 65535  # in bytes
_CONNECTION = -1  # stands for the packet id in the answer to CONNECT


class MqttLink(Link):
    mixes_types = False

    def __init__(self, name: str, settings: MqttSettings, points: Sequence[Point], clock: Clock) -> None:
        super().__init__(name, settings, points, clock)
        self._settings = settings
        self._topics = _by_topic(self._inputs)
        self._session: _Session | None = None
        self._denied: Failures = {}  # the points whose subscription the broker has refused

    @staticmethod
    def address_of(row: Row, writes: bool) -> Address:
        (topic, mark, key), kind = row.text("address").partition("#"), row.word("type")
        is_topic = topic.isprintable() and 0 < len(topic.encode()) <= _LONGEST_TOPIC
        if not is_topic or "+" in topic or (mark and not key):
            raise ValueError(f"{quoted(row.text('address'))} is not an MQTT topic without wildcards.")
        if kind not in ("text", "json"):
            raise ValueError(unknown("MQTT type", kind, ("text", "json")))
        if key and kind == "text":
            raise ValueError("An address with a key after # needs the type json.")
        if writes and ("." in key or key == "valid_until"):
            raise ValueError("A key that is written must have no dot, and must not be valid_until.")
        if row.text("station"):
            raise ValueError("An MQTT point takes no station.")
        return Address(0, topic, (key or "value") if kind == "json" else "", kind, FLOAT64)

    async def _open(self) -> None:
        self._samples.clear()  # A change may have been missed while the link was down.
        self._session = session = _Session(self._settings, self._take)
        await session.connect()
        topics, self._denied = list(self._topics), {}
        for first in range(0, len(topics), _TOPICS_AT_ONCE):
            some = topics[first : first + _TOPICS_AT_ONCE]
            for topic, code in zip(some, await session.subscribe(some), strict=True):
                if code.is_failure:
                    self._denied |= dict.fromkeys(self._topics[topic], f"the broker refused the subscription: {code}")

    def _is_open(self) -> bool:
        return self._session is not None and self._session.is_open

    async def close(self) -> None:
        session, self._session = self._session, None
        if session:
            session.close()

    def _take(self, message: MQTTMessage) -> None:
        now, keys = self._clock(), (self._settings.timestamp_key, self._settings.quality_key)
        for address in {point.address for point in self._topics.get(message.topic, ())}:
            sample = sample_of(bytes(message.payload), str(address.item), *keys, message.retain, now)
            last = self._samples.get(address)
            if last and sample.measured_at and last.measured_at and sample.measured_at < last.measured_at <= now.wall:
                log.debug("A message is older than the one before it.", link=self._name, topic=message.topic)
            else:
                self._samples[address] = sample

    def _read_batches(self) -> Iterable[Batch]:
        return [self._inputs] if self._inputs else []

    async def _read(self, batch: Batch) -> Failures:
        """Ask for nothing, because the values arrive by themselves while the link is open."""
        return self._denied

    def _write_batches(self, points: Sequence[Point]) -> Iterable[Batch]:
        messages = list(_by_topic(points).values())
        for first in range(0, len(messages), _TOPICS_AT_ONCE):
            yield [point for message in messages[first : first + _TOPICS_AT_ONCE] for point in message]

    async def _write(self, batch: Batch, values: Mapping[Point, float], expiry: Instant | None) -> Failures:
        assert self._session
        lasts_s = max(math.floor(-self._clock().since(expiry)), 1) if expiry else None
        messages = _by_topic(batch)
        answers = [
            self._session.publish(topic, _payload(points, values, expiry), lasts_s)
            for topic, points in messages.items()
        ]
        codes = [await answer for answer in answers]
        # "No matching subscribers" is no failure to MQTT, but it means that no device has got the command.
        refused = [(points, code) for points, code in zip(messages.values(), codes, strict=True) if code.value]
        return {point: f"the broker answered '{code}'" for points, code in refused for point in points}


class _Session:
    """One connection, whose thread hands everything over to the event loop.

    Each has a new client and a clean start, because a client that reconnects would send its old commands again.
    """

    def __init__(self, settings: MqttSettings, take: Callable[[MQTTMessage], None]) -> None:
        self.is_open = False
        self._settings, self._take, self._loop = settings, take, asyncio.get_running_loop()
        self._awaited: dict[int, asyncio.Future[Any]] = {}
        self._is_closed = False
        client = Client(CallbackAPIVersion.VERSION2, settings.client_id, protocol=MQTTv5, reconnect_on_failure=False)
        client.connect_timeout = settings.timeout_s
        if settings.tls:
            client.tls_set_context(settings.tls_context())
        if settings.username:
            password = settings.password.get_secret_value() if settings.password else None
            client.username_pw_set(settings.username, password)
        client.on_socket_open = lambda _client, _data, stream: discard_on_close(stream)
        client.on_connect = lambda _client, _data, _flags, code, _: self._hand_over(self._settle, _CONNECTION, code)
        client.on_subscribe = lambda _client, _data, packet, codes, _: self._hand_over(self._settle, packet, codes)
        client.on_publish = lambda _client, _data, packet, code, _: self._hand_over(self._settle, packet, code)
        client.on_message = lambda _client, _data, message: self._hand_over(self._take, message)
        client.on_disconnect = lambda *_: self._hand_over(self.close)
        self._client = client

    async def connect(self) -> None:
        host, port, keep_alive_s = self._settings.host, self._settings.port, math.ceil(self._settings.timeout_s)
        await asyncio.to_thread(self._client.connect, host, port, max(keep_alive_s, 5), clean_start=True)
        answer = self._expect(_CONNECTION)
        self._client.loop_start()
        if (code := await answer).is_failure:
            raise ConnectionError(f"the broker answered '{code}'")
        self.is_open = not self._is_closed

    def subscribe(self, topics: Sequence[str]) -> "asyncio.Future[Any]":
        _, packet = self._client.subscribe([(topic, SubscribeOptions(qos=1, noLocal=True)) for topic in topics])
        return self._expect(packet)

    def publish(self, topic: str, payload: str, lasts_s: int | None) -> "asyncio.Future[Any]":
        properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
        if lasts_s:
            properties.MessageExpiryInterval = lasts_s
        return self._expect(self._client.publish(topic, payload, qos=1, retain=False, properties=properties).mid)

    def close(self) -> None:
        self.is_open, self._is_closed = False, True
        self._client.disconnect()  # which also ends the thread
        for answer in self._awaited.values():
            if not answer.done():
                answer.set_exception(ConnectionError())
                answer.exception()  # Only one of them may still be awaited, and asyncio would log the others.
        self._awaited.clear()

    def _expect(self, packet: int | None) -> "asyncio.Future[Any]":
        if packet is None or self._is_closed:
            raise ConnectionError
        return self._awaited.setdefault(packet, self._loop.create_future())

    def _settle(self, packet: int, outcome: Any) -> None:
        if (answer := self._awaited.pop(packet, None)) and not answer.done():
            answer.set_result(outcome)

    def _hand_over(self, action: Callable[..., None], *arguments: Any) -> None:
        def act() -> None:
            if not self._is_closed:
                action(*arguments)

        with contextlib.suppress(RuntimeError):  # The event loop has ended.
            self._loop.call_soon_threadsafe(act)


def _by_topic(points: Iterable[Point]) -> dict[str, list[Point]]:
    topics: dict[str, list[Point]] = {}
    for point in points:
        topics.setdefault(point.address.area, []).append(point)
    return topics


def _payload(points: Sequence[Point], values: Mapping[Point, float], expiry: Instant | None) -> str:
    """Return the message for the points of one topic."""
    numbers = {str(point.address.item): json.loads(f"{values[point]:.10g}") for point in points}
    if points[0].address.type == "text":
        return json.dumps(numbers[""])
    return json.dumps(numbers | {"valid_until": written(expiry.wall) if expiry else None})
