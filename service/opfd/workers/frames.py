"""The messages between a worker and its parent, and their framing on the socket.

A message is a small JSON head followed by binary blobs, so that neither side has to copy large data into JSON.
"""

import socket
import struct
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import orjson

_SIZES = struct.Struct("<IQ")  # a message's prefix: the size of the head, and the size of the head and blobs together


class Message(NamedTuple):
    """A message to or from a worker.

    To a worker, `kind` is a key of `tasks.TASKS` or `cancel`. From a worker, it is a task's outcome or news of the
    worker itself, such as `compiling` or `ready`. In either direction, `several` is a bundle of messages.
    """

    kind: str
    fields: dict[str, Any]
    blobs: Sequence[bytes] = ()
    # This is not sent. It keeps a result alive until the message has gone, so that freeing it does not delay the reply.
    made_from: object = None


def encode(message: Message) -> list[bytes]:
    sizes = [len(blob) for blob in message.blobs]
    head = orjson.dumps((message.kind, message.fields, sizes))
    return [_SIZES.pack(len(head), len(head) + sum(sizes)) + head, *message.blobs]


def bundle(messages: Iterable[Message]) -> Message:
    return Message("several", {}, [b"".join(encode(message)) for message in messages])


def unbundle(several: Message) -> list[Message]:
    return [_decode(blob, _SIZES.unpack_from(blob)[0]) for blob in several.blobs]


def send(channel: socket.socket, message: Message) -> None:
    """Send a message, blocking until all of it is sent. A small one takes one call, so the receiver wakes only once."""
    parts = encode(message)
    sent = channel.sendmsg(parts)
    for part in parts:
        if sent < len(part):
            channel.sendall(memoryview(part)[sent:])
        sent = max(0, sent - len(part))


def receive(channel: socket.socket) -> Message:
    """Wait for one message and read nothing beyond it. Raises EOFError if the other side has closed the socket."""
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
        """Add a chunk, and return the messages that it completes."""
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
