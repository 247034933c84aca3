"""Measures JSON text without parsing it, so that input that is too deep or too large is refused in little memory."""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_BUSES

MAX_DEPTH = 64
# 64 MiB of real grid data stays below these counts. Each container or value takes tens of bytes once it is parsed.
MAX_CONTAINERS = 2_000_000
MAX_VALUES = 8_000_000

CHEAP_TO_PARSE = 2 << 20  # bytes
_CHUNK = 1 << 20
_BUSES = re.compile(rb'"buses"\s{0,99}:\s{0,99}(?=\[)', re.IGNORECASE)
_QUOTE, _COMMA, _OPEN, _CLOSE = range(4)
_TO_MARKS = bytes.maketrans(b'",[{]}', bytes([_QUOTE, _COMMA, _OPEN, _OPEN, _CLOSE, _CLOSE]))
_NOT_MARKS = bytes(set(range(256)) - set(b'",[{]}'))


def check_depth(text: bytes, outer: int = 0) -> None:
    """Raise InputError if `text` is nested too deeply, counting the `outer` levels around it."""
    for _, depth in _structure(text):
        if outer + depth.max() > MAX_DEPTH:
            raise InputError(400, f"The JSON is nested deeper than {MAX_DEPTH} levels. Flatten it.")


def check_size(text: bytes) -> None:
    """Raise InputError if `text` holds more objects or values than any grid within the size limits has."""
    if len(text) <= MAX_CONTAINERS:
        return
    if text.count(b"{") + text.count(b"[") <= MAX_CONTAINERS and text.count(b",") <= MAX_VALUES:
        return
    check_depth(text[:_CHUNK])
    containers = values = 0
    for marks, _ in _structure(text):
        containers += int(np.count_nonzero(marks == _OPEN))
        values += int(np.count_nonzero(marks == _COMMA))
        if containers > MAX_CONTAINERS or values > MAX_VALUES:
            limits = f"{MAX_CONTAINERS:,} objects and lists, or {MAX_VALUES:,} values"
            raise InputError(413, f"The JSON has more than {limits}. Split the grid, or trim `meta`.")


def count_buses_ahead(text: bytes) -> int:
    """Count the buses of a large snapshot without parsing it, stopping once there are too many.

    Returns 0 if the text is small or has no list `buses`.
    """
    found = _BUSES.search(text) if len(text) > CHEAP_TO_PARSE else None
    if found is None:
        return 0
    count = 1
    for marks, depth in _structure(text, found.end()):
        ends = np.flatnonzero(depth == 0)
        inside = slice(ends[0] if len(ends) else None)
        count += int(np.count_nonzero((marks[inside] == _COMMA) & (depth[inside] == 1)))
        if len(ends) or count > MAX_BUSES:
            break
    return count


def _structure(text: bytes, start: int = 0) -> Iterator[tuple[NDArray[np.uint8], NDArray[np.int32]]]:
    """Yield, chunk by chunk, the brackets and commas outside strings, and the nesting depth after each."""
    depth, in_string, carried = 0, False, b""
    for at in range(start, len(text), _CHUNK):
        piece = carried + text[at : at + _CHUNK]
        if b"\\" in piece:
            piece = piece.replace(b"\\\\", b"").replace(b'\\"', b"")
        carried = b"\\" if piece.endswith(b"\\") else b""
        marks = np.frombuffer(piece.translate(_TO_MARKS, _NOT_MARKS), np.uint8)
        if not len(marks):
            continue
        is_quote = marks == _QUOTE
        quoted = np.logical_xor.accumulate(is_quote) ^ in_string
        in_string = bool(quoted[-1])
        marks = marks[~(quoted | is_quote)]
        if len(marks):
            depths = depth + np.cumsum((marks == _OPEN).astype(np.int8) - (marks == _CLOSE), dtype=np.int32)
            depth = int(depths[-1])
            yield marks, depths
