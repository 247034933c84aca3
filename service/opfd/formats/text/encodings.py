"""Posted bytes to text, from whatever they were saved in."""

import codecs
from typing import Literal

from opfd.formats.text.packing import unpack
from opfd.schemas.problem import Fault, InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Every format begins with ASCII, so the zeros among the first four bytes tell the width and order of the code units.
_BY_ZEROS: dict[tuple[bool, ...], str] = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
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


def decode_text(body: bytes, errors: Literal["strict", "replace"] = "strict") -> str:
    """The text in `body`, which may be gzipped, in UTF-8, -16 or -32 with or without a mark, or in Windows-1252.

    With `replace`, any code page passes that keeps ASCII, though its other letters come out wrong.
    """
    data = unpack(body)
    for magic, what in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(400, f"The input is {what}. Send JSON, MATPOWER or OpenDSS text, plain or gzipped.")
    encoding = wide_or_marked_encoding(data)
    if encoding is None:
        try:
            return data.decode()
        except UnicodeDecodeError:
            encoding = "windows-1252"
    try:
        return data.decode(encoding, errors).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        raise not_text_in(encoding, data, error) from None


def not_text_in(encoding: str, data: bytes, error: UnicodeDecodeError) -> InputError:
    line = data[: error.start].decode(encoding, "replace").count("\n") + 1
    message = f"Byte {error.start + 1}, on line {line}, is not {encoding.upper()} text. Save the file as UTF-8."
    return InputError(400, message, [Fault(line=line, message=message)])


def is_binary(data: bytes) -> bool:
    return data.startswith(tuple(_NOT_TEXT))


def to_utf8(body: bytes) -> bytes:
    """As `decode_text`, but in UTF-8 without a mark. Plain ASCII JSON is not even copied."""
    data = unpack(body)
    if data.startswith(b"{") and data[1:2] != b"\0" and data.isascii():
        return data
    return decode_text(data).encode()


def wide_or_marked_encoding(data: bytes) -> str | None:
    """The encoding that the first bytes give away; None leaves unmarked UTF-8 and Windows-1252."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    return _BY_ZEROS.get(tuple(byte == 0 for byte in data[:4]))
