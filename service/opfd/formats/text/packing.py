"""Posted bytes, unpacked within a bound."""

import zlib

from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_BYTES, TOO_MANY_BYTES

_GZIP = b"\x1f\x8b"
_MAX_LAYERS = 2  # a .gz file, sent with Content-Encoding: gzip
_MAX_MEMBERS = 10_000
_CHUNK = 1 << 14  # unpacks to at most about 16 MiB


def unpack(body: bytes) -> bytes:
    """The body, gunzipped if it is gzip. Raises InputError: 413 past 64 MiB, packed or unpacked; 400 if damaged."""
    if len(body) > MAX_BYTES:
        raise InputError(413, f"{TOO_MANY_BYTES}.")
    for _ in range(_MAX_LAYERS):
        if body.startswith(_GZIP):
            body = _gunzip(body)
    if body.startswith(_GZIP):
        raise InputError(400, "The input is packed with gzip over and over. Pack it once.")
    return body


def _gunzip(body: bytes) -> bytes:
    """Unpack one layer of gzip. The `gzip` module would spend many seconds on padding, names or empty members."""
    parts: list[bytes] = []
    size = at = 0
    for _ in range(_MAX_MEMBERS):
        member = zlib.decompressobj(wbits=31)
        while not member.eof:
            chunk = body[at : at + _CHUNK]
            if not chunk:
                raise InputError(400, "The gzip data is cut short. Send the whole file.")
            try:
                parts.append(member.decompress(chunk, MAX_BYTES + 1 - size))
            except zlib.error:
                raise InputError(400, "The gzip data is damaged. Pack the file again, and send it as binary.") from None
            size += len(parts[-1])
            if size > MAX_BYTES:
                raise InputError(413, f"{TOO_MANY_BYTES} when unpacked.")
            at += len(chunk) - len(member.unused_data)
        if not body.startswith(_GZIP, at):
            if body[at:].strip(b"\0\r\n"):
                raise InputError(400, "Other bytes follow the gzip data. Pack the file again.")
            return b"".join(parts)
    raise InputError(400, f"The gzip data has over {_MAX_MEMBERS:,} members. Pack the file in one piece.")
