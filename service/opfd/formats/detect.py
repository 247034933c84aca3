"""Tells the formats apart by how they begin."""

import re
from typing import Literal

from opfd.formats.text.encodings import wide_or_marked_encoding
from opfd.formats.text.packing import unpack

Format = Literal["snapshot", "matpower", "pandapower"]

_HEAD_BYTES = 1 << 16
_SNAPSHOT = re.compile(rb'\{\s*"(?:buses|network_id|timestamp)"')
# pandapower wraps the network in a tagged object; early 2.x releases wrote the tagged tables at the top.
_PANDAPOWER = re.compile(r'\{\s*(?:"(?!meta")\w+"\s*:\s*\{\s*)?"_(?:module|class|object)"\s*:')
_MATLAB = re.compile(r"^[ \t]*(?:%|function\b|\w+\.\w+[ \t]*=)", re.MULTILINE)


def detect_format(body: bytes) -> Format:
    """What is neither MATLAB text nor a pandapower network counts as a snapshot, whose reader says what is wrong."""
    data = unpack(body)
    if _SNAPSHOT.match(data):
        return "snapshot"
    encoding = wide_or_marked_encoding(data) or "utf-8"
    head = data[:_HEAD_BYTES].decode(encoding, "replace").lstrip("\ufeff \t\r\n")
    if head.startswith(("{", "[")):
        return "pandapower" if _PANDAPOWER.match(head) else "snapshot"
    return "matpower" if _MATLAB.search(head.replace("\r", "\n")) else "snapshot"
