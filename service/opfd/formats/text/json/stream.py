"""Parses a large JSON object only as far as it is read, so that a reader that gives up early has built little."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

_SPACE = re.compile(r"[ \t\r\n]*")


class _Cursor:
    """`fail` raises the error for text that is not JSON."""

    def __init__(self, text: str, decoder: json.JSONDecoder, fail: Callable[[], NoReturn]) -> None:
        self._text, self._decoder, self.fail = text, decoder, fail
        self._at = 0

    def peek(self) -> str:
        space = _SPACE.match(self._text, self._at)
        assert space
        self._at = space.end()
        return self._text[self._at : self._at + 1]

    def take(self, *marks: str) -> str:
        mark = self.peek()
        if mark not in marks:
            self.fail()
        self._at += 1
        return mark

    def value(self) -> Any:
        self.peek()
        try:
            value, self._at = self._decoder.raw_decode(self._text, self._at)
        except json.JSONDecodeError:
            self.fail()
        return value

    def items(self, opening: str, closing: str) -> Iterator[None]:
        """Stops before each item of a list or object."""
        self.take(opening)
        if self.peek() == closing:
            self.take(closing)
            return
        yield
        while self.take(",", closing) == ",":
            yield


class StreamedList(list[Any]):
    """Fills as it is iterated, which can be done once."""

    def __init__(self, cursor: _Cursor) -> None:
        self._rest = (cursor.value() for _ in cursor.items("[", "]"))

    def __iter__(self) -> Iterator[Any]:
        for element in self._rest:
            self.append(element)
            yield element


class StreamedObject(dict[str, Any]):
    """Fills as `pairs` is iterated, which can be done once. The lists directly inside it are streamed too."""

    def __init__(self, text: str, decoder: json.JSONDecoder, fail: Callable[[], NoReturn]) -> None:
        self.pairs = self._parse(_Cursor(text, decoder, fail))

    def _parse(self, cursor: _Cursor) -> Iterator[tuple[str, Any]]:
        for _ in cursor.items("{", "}"):
            key = cursor.value() if cursor.peek() == '"' else cursor.fail()
            cursor.take(":")
            value = self[key] = StreamedList(cursor) if cursor.peek() == "[" else cursor.value()
            yield key, value
            if isinstance(value, StreamedList):
                for _unread in value._rest:
                    pass
        cursor.take("")
