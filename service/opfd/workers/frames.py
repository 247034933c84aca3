"""What a worker and its parent send each other: a small JSON head, then blobs that neither side has to copy into it."""

import socket
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import orjson

_SIZES = struct.Struct("<IQ")  # of the head, and of all that follows this prefix


class Message(NamedTuple):
    """To a worker, `kind` is a key of `tasks.TASKS` or `cancel`. From it: `compiling`, `ready`, or a task's outcome."""

    kind: str
    fields: dict[str, Any]
    blobs: Sequence[bytes] = ()
    made_from: object = None  # not sent, but kept until the message has gone: freeing a result takes time too


def encode(message: Message) -> list[bytes]:
    sizes = [len(blob) for blob in message.blobs]
    head = orjson.dumps((message.kind, message.fields, sizes))
    return [_SIZES.pack(len(head), len(head) + sum(sizes)) + head, *message.blobs]


def send(channel: socket.socket, message: Message) -> None:
    """Blocks until all is sent. A small message goes in one call, so that the other side wakes once."""
    parts = encode(message)
    sent = channel.sendmsg(parts)
    for part in parts:
        if sent < len(part):
            channel.sendall(memoryview(part)[sent:])
        sent = max(0, sent - len(part))


def receive(channel: socket.socket) -> Message:
    """Blocks for one message and reads nothing beyond it. Raises EOFError once the other side is gone."""
    head_size, _ = _SIZES.unpack(_read(channel, _SIZES.size))
    kind, fields, sizes = orjson.loads(_read(channel, head_size))
    return Message(kind, fields, [_read(channel, size) for size in sizes])


def _read(channel: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (chunk := channel.recv(size - len(data), socket.MSG_WAITALL)):
            raise EOFError
        data += chunk
    return data


class Decoder:
    """Turns the chunks that an event loop delivers into messages."""

    def __init__(self) -> None:
        self._chunks: list[bytes] = []
        self._missing = _SIZES.size

    def feed(self, chunk: bytes) -> list[Message]:
        self._chunks.append(chunk)
        self._missing -= len(chunk)
        messages = []
        while self._missing <= 0:
            data = b"".join(self._chunks)
            head_size, size = _SIZES.unpack_from(data)
            end = _SIZES.size + size
            if len(data) >= end:
                messages.append(_decode(data, head_size))
                data, end = data[end:], _SIZES.size
            self._chunks = [data] if data else []
            self._missing = end - len(data)
        return messages


def _decode(data: bytes, head_size: int) -> Message:
    start = _SIZES.size + head_size
    kind, fields, sizes = orjson.loads(data[_SIZES.size : start])
    blobs = []
    for size in sizes:
        blobs.append(data[start : start + size])
        start += size
    return Message(kind, fields, blobs)
