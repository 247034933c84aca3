"""Turns posted bytes into text."""

import json
from contextlib import suppress
from typing import Literal

from opfd.formats.text.packing import unpack
from opfd.schemas.problem import Fault, InputError

_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"BZh": "packed with bzip2",
    b"\xfd7zXZ": "packed with xz",
    b"\x28\xb5\x2f\xfd": "packed with Zstandard",
    b"MATLAB 5.0": "a binary .mat file",
    b"MATLAB 7.3": "a binary .mat file",
    b"SQLite format 3": "an SQLite database",
    b"\x80\x02": "a Python pickle",
    b"\x80\x03": "a Python pickle",
    b"\x80\x04": "a Python pickle",
    b"\x80\x05": "a Python pickle",
}


def decode(data: bytes, *code_pages: str, errors: Literal["strict", "replace"] = "strict") -> str:
    """Return the text in `data`, which is in UTF-8, UTF-16 or UTF-32, or else in the first code page that fits.

    If no encoding fits, `strict` raises InputError, and `replace` puts U+FFFD for each byte that cannot be read.
    """
    # `detect_encoding` reads the byte-order mark, or the zero bytes around a first ASCII character, and otherwise
    # answers "utf-8". Statistical detectors are not used, because one stray byte makes them misread every id.
    detected = json.detect_encoding(data)
    *earlier, last = (detected, *code_pages) if detected == "utf-8" else (detected,)
    for encoding in earlier:
        with suppress(UnicodeDecodeError):
            return data.decode(encoding)
    try:
        return data.decode(last, errors).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        at = len(data) - len(error.object) + error.start  # The error's own position leaves out a UTF-8 mark.
        line = data[:at].decode(last, "replace").count("\n") + 1
        name = last if last in code_pages else error.encoding
        message = f"Byte {at + 1}, on line {line}, is not {name.upper()} text. Save the file as UTF-8."
        raise InputError(400, message, [Fault(line=line, message=message)]) from None


def decode_text(body: bytes, errors: Literal["strict", "replace"] = "strict") -> str:
    """Return the text of a posted file, which may be gzipped, and is in Unicode or Windows-1252. Raises InputError."""
    data = unpack(body)
    for magic, what in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(400, f"The input is {what}. Send JSON, MATPOWER or OpenDSS text, plain or gzipped.")
    return decode(data, "windows-1252", errors=errors)


def to_utf8(body: bytes) -> bytes:
    """Return the text of a posted file in UTF-8, without a byte-order mark. JSON in plain ASCII is not copied."""
    data = unpack(body)
    if data.startswith(b"{") and data[1:2] != b"\0" and data.isascii():
        return data
    return decode_text(data).encode()


def is_binary(data: bytes) -> bool:
    """Tell whether `data` begins like one of the known kinds of file that are not text."""
    return data.startswith(tuple(_NOT_TEXT))


def is_unicode(data: bytes) -> bool:
    """Tell whether `decode` reads `data` without a code page."""
    return json.detect_encoding(data) != "utf-8" or data.decode(errors="ignore").encode() == data
