"""Unpacks gzipped input, up to a size limit."""

import io

from zlib_ng import gzip_ng, zlib_ng

from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_BYTES, TOO_MANY_BYTES

_GZIP = b"\x1f\x8b"
_MAX_LAYERS = 2  # a .gz file, sent with Content-Encoding: gzip


def unpack(body: bytes) -> bytes:
    """Return the body, unpacked if it is gzip. Raises InputError if it is damaged, or too large in either form."""
    if len(body) > MAX_BYTES:
        raise InputError(413, f"{TOO_MANY_BYTES}.")
    for _ in range(_MAX_LAYERS):
        if body.startswith(_GZIP):
            body = _gunzip(body)
    if body.startswith(_GZIP):
        raise InputError(400, "The input is packed with gzip more than twice. Pack it once.")
    return body


def _gunzip(body: bytes) -> bytes:
    """Unpack one layer of gzip. Python's own module would spend many seconds on padding, names or empty members."""
    try:
        data: bytes = gzip_ng.open(io.BytesIO(body.rstrip(b"\r\n"))).read(MAX_BYTES + 1)
    except EOFError:
        raise InputError(400, "Other bytes follow the gzip data, or it is cut short. Send the whole file.") from None
    except (OSError, OverflowError, zlib_ng.error):
        raise InputError(400, "The gzip data is damaged. Pack the file again, and send it as binary.") from None
    if len(data) > MAX_BYTES:
        raise InputError(413, f"{TOO_MANY_BYTES} when unpacked.")
    return data
