"""Extends uvicorn's HTTP protocol with timeouts, and with support for requests that offer a protocol upgrade."""

import asyncio
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from opfd.api.intake import stalled
from opfd.api.problems import problem_reply


class Connection(HttpToolsProtocol):
    """One HTTP connection. It keeps the body of a request that offers an upgrade, and never waits without limit."""

    def __init__(self, *args: Any, upload_timeout_s: float, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._upload_timeout_s = upload_timeout_s
        self._head_due: float | None = None
        self._plain_head = b""  # the head of a request that offers an upgrade, with the Upgrade header removed

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._expect_head()
        self._start_clock()

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        try:
            while data:
                data = self._parse(data)
        except httptools.HttpParserError:
            self.logger.warning("Invalid HTTP request received.")
            self.send_400_response("Invalid HTTP request received.")
        else:
            self._start_clock()

    def _parse(self, data: bytes) -> bytes:
        """Feed data to the parser, and return the bytes that still have to be parsed.

        Java and `curl --http2` offer `Upgrade: h2c`, which a server may ignore. The parser treats everything after such
        a request head as the other protocol, so a new parser reads the request again without the offer.
        """
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            if head := self._plain_head:
                self._plain_head = b""
                self.parser = httptools.HttpRequestParser(self)
                self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as uvicorn does
                return head + data[upgrade.args[0] :]
        return b""

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._expect_head()

    def on_headers_complete(self) -> None:
        self._head_due = None
        if self.parser.should_upgrade() and any(name == b"upgrade" for name, _ in self.headers):
            version = self.parser.get_http_version().encode()
            first_line = b"%s %s HTTP/%s\r\n" % (self.parser.get_method(), self.url, version)
            self._plain_head = _head(first_line, [header for header in self.headers if header[0] != b"upgrade"])
        else:
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        if not self._plain_head:
            super().on_message_complete()

    def _expect_head(self) -> None:
        """Set the deadline for the request line and headers, unless one is set already."""
        self._head_due = self._head_due or self.loop.time() + self._upload_timeout_s

    def _start_clock(self) -> None:
        """Start the timer that closes an idle connection or refuses a request whose headers are late.

        uvicorn's own timer runs only from an answer to the next byte. This one runs whenever no request is being
        answered.
        """
        if self.cycle and not self.cycle.response_complete:
            return  # `Intake` applies the timeout for the body
        if self._head_due:
            self.timeout_keep_alive_task = self.loop.call_at(self._head_due, self._refuse_late_head)
        else:
            self.timeout_keep_alive_task = self.loop.call_later(self.timeout_keep_alive, self.transport.close)

    def _refuse_late_head(self) -> None:
        if not self.transport.is_closing():
            reply = problem_reply(stalled(self._upload_timeout_s))
            self.transport.write(_head(STATUS_LINE[reply.status_code], reply.raw_headers) + reply.body)
            self.transport.close()


def _head(first_line: bytes, headers: list[tuple[bytes, bytes]]) -> bytes:
    return first_line + b"".join(b"%s: %s\r\n" % header for header in headers) + b"\r\n"
