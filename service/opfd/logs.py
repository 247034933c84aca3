"""Writes the log to standard error, as one JSON object per line."""

import atexit
import contextlib
import json
import logging
import sys
import threading
import time
from collections import deque
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

import orjson

from opfd.settings import Settings, misspelt_variables

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)

_BACKLOG = 20_000  # most lines that may wait to be written; beyond that, the oldest are dropped
_WRITE_EVERY_S = 0.1


class _Log(logging.Handler):
    """A log handler that writes from its own thread, so that a slow reader or a full disk delays no request."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: deque[bytes] = deque(maxlen=_BACKLOG)
        self._writing = threading.Lock()

    def debug(self, message: str, **fields: Any) -> None:
        self._add(logging.DEBUG, message, fields)

    def info(self, message: str, **fields: Any) -> None:
        self._add(logging.INFO, message, fields)

    def warning(self, message: str, **fields: Any) -> None:
        self._add(logging.WARNING, message, fields)

    def error(self, message: str, **fields: Any) -> None:
        self._add(logging.ERROR, message, fields)

    def emit(self, record: logging.LogRecord) -> None:
        """Add a record that a library has logged through the `logging` module."""
        self._add(record.levelno, self.format(record), {"logger": record.name})

    def _add(self, level: int, message: str, fields: dict[str, Any]) -> None:
        if level < self.level:
            return
        entry = {"time": datetime.now(UTC), "level": logging.getLevelName(level).lower(), "message": message}
        if current := request_id.get():
            entry["request_id"] = current
        self._lines.append(_as_line(entry | fields))

    def write_out(self) -> None:
        """Write the waiting lines to standard error."""
        if not self._lines or not self._writing.acquire(timeout=1):
            return
        lines = [self._lines.popleft() for _ in range(len(self._lines))]
        # Use a separate stream, because a thread that is blocked in sys.stderr would keep the interpreter from exiting.
        with contextlib.suppress(OSError, ValueError), open(sys.stderr.fileno(), "wb", closefd=False) as stream:
            stream.write(b"".join(line + b"\n" for line in lines))
        self._writing.release()

    def write_forever(self) -> None:
        while True:
            time.sleep(_WRITE_EVERY_S)
            self.write_out()


def _as_line(entry: dict[str, Any]) -> bytes:
    """Return the entry as JSON in which every character that is not printable is escaped.

    JSON itself allows U+0085, U+2028 and U+2029 in a string, but many readers take them for the end of a line.
    """
    try:
        text = orjson.dumps(entry, default=str, option=orjson.OPT_UTC_Z).decode()
    except TypeError:  # text that is not valid Unicode
        text = json.dumps(entry, default=str)
    if not text.isprintable():
        text = "".join(one if one.isprintable() else json.dumps(one)[1:-1] for one in text)
    return text.encode()


log = _Log()


def start_logging(settings: Settings) -> None:
    """Start the log's thread, send libraries' logs and warnings to it, and warn of misspelt settings."""
    log.setLevel(settings.log_level.upper())
    logging.basicConfig(handlers=[log], level=max(log.level, logging.WARNING), format="%(message)s", force=True)
    logging.captureWarnings(True)
    threading.Thread(target=log.write_forever, name="log", daemon=True).start()
    atexit.register(log.write_out)
    for given, meant in misspelt_variables().items():
        log.warning(f"{given} is not a setting and is ignored. Did you mean {meant}?")
