"""Reads the variables in a binary .mat file of level 5, as `save -v6` and `save -v7` write it.

SciPy's `loadmat` is not used: it trusts the types and sizes in a file, and one wrong byte can crash the process.
"""

import math
import struct
import zlib
from collections.abc import Iterator

import numpy as np

from opfd.formats.matpower.matlab.evaluator import Struct, Value, Variable
from opfd.formats.matpower.matlab.matrices import MAX_CELLS, Matrix
from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_BYTES, TOO_MANY_BYTES

MAX_ELEMENTS = 100_000

_HEADER_BYTES = 128
_ORDERS = {b"\0\x01IM": "<", b"\x01\0MI": ">"}  # by the header's last bytes
# The types of elements. Text is stored as numbers too.
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_NUMBERS |= {16: "u1", 17: "u2", 18: "u4"}
_ARRAY, _COMPRESSED = 14, 15
# The classes of arrays.
_STRUCT, _TEXT, _NUMERIC, _OPAQUE = 2, 4, range(6, 16), 17
_COMPLEX = 0x800
_LONGEST_TEXT = 128

_Element = tuple[int, memoryview]  # its type and its content


def is_mat_file(data: bytes) -> bool:
    return data.startswith((b"MATLAB 5.0 MAT-file", b"MATLAB 7.3 MAT-file")) or data[124:_HEADER_BYTES] in _ORDERS


def read_variables(data: bytes) -> dict[str, Variable]:
    """Return the file's variables. Any that is not a matrix, text or struct has the value None. Raises InputError."""
    if data.startswith(b"MATLAB 7.3"):
        advice = "Save it again with `save('grid.mat', 'mpc', '-v7')`."
        raise InputError(400, f"The .mat file is of version 7.3, which opfd does not read. {advice}")
    try:
        reader = _Reader(_ORDERS[data[124:_HEADER_BYTES]])
        elements = map(reader.unpacked, reader.elements(memoryview(data)[_HEADER_BYTES:]))
        return dict(reader.array(element, is_field=False) for element in elements)
    except InputError:
        raise
    except (ValueError, LookupError, struct.error, zlib.error):
        message = "The .mat file is damaged or cut short. Send the whole file, with `curl --data-binary @FILE`."
        raise InputError(400, message) from None


class _Reader:
    """Reads a .mat file's elements. It allocates only what the bytes can fill, and limits what it unpacks and reads."""

    def __init__(self, order: str) -> None:
        self._order = order
        self._bytes = self._elements = self._cells = 0

    def elements(self, data: memoryview) -> Iterator[_Element]:
        """Yield the type and the content of each data element in `data`."""
        at = 0
        while at < len(data):
            self._elements += 1
            if self._elements > MAX_ELEMENTS:
                raise InputError(413, f"The .mat file has more than {MAX_ELEMENTS:,} parts. Save only the case.")
            kind, size = struct.unpack_from(f"{self._order}II", data, at)
            if kind >> 16:  # The small format holds up to four bytes in the tag itself.
                kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            else:
                start, at = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(at, len(data)):
                raise ValueError
            yield kind, data[start : start + size]

    def unpacked(self, element: _Element) -> _Element:
        if element[0] != _COMPRESSED:
            return element
        stream = zlib.decompressobj()
        content = stream.decompress(element[1], MAX_BYTES + 1 - self._bytes)
        self._bytes += len(content)
        if self._bytes > MAX_BYTES:
            raise InputError(413, f"{TOO_MANY_BYTES} when unpacked.")
        if not stream.eof:
            raise ValueError
        (inner,) = self.elements(memoryview(content))
        return inner

    def array(self, element: _Element, is_field: bool) -> tuple[str, Variable]:
        """Return the name and the value of an array element."""
        if element[0] != _ARRAY:
            raise ValueError
        if not element[1]:
            return "", Variable(np.zeros((0, 0)), None)
        first, *parts = self.elements(element[1])
        flags = self._sizes(first)[0]
        if flags & 0xFF == _OPAQUE:  # an object, which has no shape
            return _name(parts[0][1]), Variable(None, None)
        shape, name, *content = parts
        return _name(name[1]), Variable(self._value(flags, self._sizes(shape), content, is_field), None)

    def _value(self, flags: int, shape: list[int], content: list[_Element], is_field: bool) -> Value:
        kind, size = flags & 0xFF, math.prod(shape)
        if size == 0:
            return np.zeros((0, 0))
        if kind == _TEXT:
            return "".join(
                chr(code) for code in self._numbers(content[0])[:_LONGEST_TEXT].tolist() if code in range(128)
            )
        if kind == _STRUCT and size == 1 and not is_field:
            return self._struct(content)
        if kind not in _NUMERIC or len(shape) != 2 or (flags & _COMPLEX and self._numbers(content[1]).any()):
            return None
        return self._numbers(content[0]).reshape(shape, order="F").astype(float)

    def _struct(self, content: list[_Element]) -> Struct:
        width, (_, names), *fields = content
        (length,) = self._sizes(width)
        named = zip(range(0, len(names), length), fields, strict=True)
        return Struct({_name(names[at : at + length]).lower(): self.array(field, True)[1] for at, field in named})

    def _sizes(self, element: _Element) -> list[int]:
        numbers = self._numbers(element)
        if numbers.dtype.kind == "f" or len(numbers) > 64 or (numbers < 0).any():
            raise ValueError
        return [int(number) for number in numbers]

    def _numbers(self, element: _Element) -> Matrix:
        numbers = np.frombuffer(element[1], self._order + _NUMBERS[element[0]])
        self._cells += len(numbers)
        if self._cells > MAX_CELLS:
            raise InputError(413, f"The .mat file holds more than {MAX_CELLS:,} numbers. Save only the case.")
        return numbers


def _name(data: memoryview) -> str:
    return bytes(data[:_LONGEST_TEXT]).partition(b"\0")[0].decode("ascii", "replace")
