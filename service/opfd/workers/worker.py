"""One worker process, as its parent sees it."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Sequence
from typing import cast

from opfd.allocator import HUGE_PAGES
from opfd.threads import ONE_THREAD
from opfd.workers.frames import Decoder, Message, encode

_SOCKET_BUFFER = 4 << 20  # the system may grant less


class Worker(asyncio.Protocol):
    """The parent's handle on a worker process.

    Creating it starts the process and needs no event loop. `connect` then starts listening to the process.
    """

    def __init__(
        self, arguments: Sequence[int], on_message: Callable[[Message], None], on_exit: Callable[[str, bool], None]
    ) -> None:
        """Start the process with the `arguments` that `process.py` takes after SOCKET and PARENT.

        `on_exit` is told how the process ended, and whether it left a message unread.
        """
        self._on_message, self._on_exit = on_message, on_exit
        self._decoder = Decoder()
        self._transport: asyncio.Transport | None = None
        self._unsent = False
        self._socket, theirs = socket.socketpair()
        with theirs:
            for end in (self._socket, theirs):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BUFFER)
            words = map(str, (theirs.fileno(), os.getpid(), *arguments))
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "opfd.workers.process", *words],
                env=HUGE_PAGES | dict(os.environ) | ONE_THREAD | {"PYTHONPATH": _import_path()},
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                process_group=0,  # Ctrl-C must reach only the parent, which lets running tasks finish
            )
        self.pid = self._process.pid

    async def connect(self) -> None:
        await asyncio.get_running_loop().create_unix_connection(lambda: self, sock=self._socket)

    def send(self, message: Message) -> None:
        if self._transport and not self._transport.is_closing():
            self._transport.writelines(encode(message))
        else:
            self._unsent = True

    def kill(self) -> None:
        self._process.kill()

    def reap(self) -> str:
        """Kill the process if it still runs, wait for it, and return a phrase that says how it ended."""
        self._process.kill()
        code = self._process.wait()
        return f"exited with code {code}" if code >= 0 else f"was ended by signal {-code} ({signal.strsignal(-code)})"

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        for message in self._decoder.feed(data):
            self._on_message(message)

    def eof_received(self) -> None:
        if self._transport and self._transport.get_write_buffer_size():
            self._unsent = True

    def connection_lost(self, exc: Exception | None) -> None:
        # A socket that is closed with unread data in it gives an error here; one that was read to its end does not.
        self._on_exit(self.reap(), self._unsent or exc is not None)


def _import_path() -> str:
    """Return the parent's import path, so that the worker runs the same copy of opfd."""
    return os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
