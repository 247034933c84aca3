"""Parses a large JSON object only as far as it is read, so that a reader that gives up early has built little."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

_SPACE = re.compile(r"[ \t\r\n]*")


class _Cursor:
    """A position in JSON text that moves forward token by token. `fail` raises the error for invalid JSON."""

    def __init__(self, text: str, decoder: json.JSONDecoder, fail: Callable[[], NoReturn]) -> None:
        self._text, self._decoder, self.fail = text, decoder, fail
        self._at = 0

    def peek(self) -> str:
        """Skip white space, and return the next character without consuming it."""
        space = _SPACE.match(self._text, self._at)
        assert space
        self._at = space.end()
        return self._text[self._at : self._at + 1]

    def take(self, *marks: str) -> str:
        """Consume and return the next character, which must be one of `marks`."""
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
        """Walk through a list or object, and yield before each item so that the caller can read it."""
        self.take(opening)
        if self.peek() == closing:
            self.take(closing)
            return
        yield
        while self.take(",", closing) == ",":
            yield


class StreamedList(list[Any]):
    """A list that is parsed as it is iterated. It can be iterated only once."""

    def __init__(self, cursor: _Cursor) -> None:
        self._rest = (cursor.value() for _ in cursor.items("[", "]"))

    def __iter__(self) -> Iterator[Any]:
        for element in self._rest:
            self.append(element)
            yield element


class StreamedObject(dict[str, Any]):
    """An object that is parsed as `pairs` is iterated, which works only once. Lists directly in it are streamed too."""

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
