"""Splits a script's text into lines of names and values."""

import re
from collections.abc import Iterator
from itertools import islice

from opfd.formats.text.faults import did_you_mean
from opfd.wording import quoted

Pair = tuple[str, str]  # a name, which is empty for a value by position, and a value

MOST_VALUES = 10_000  # on one line; an array counts as one value

_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_ANY_QUOTE = re.compile(r"""["'(\[{]""")
_BARE = r"""(?!["'(\[{])(?:[^\s,=!/]++|/(?!/))*+"""
_QUOTED = r""""[^"]*+"?|'[^']*+'?|\([^)]*+\)?|\[[^\]]*+\]?|\{[^}]*+\}?"""
_PAIR = re.compile(rf"\s*+(?:(?:!|//).*|(?:({_BARE})\s*+=\s*+)?({_QUOTED}|{_BARE})\s*+[,=]?)")


class ScriptError(Exception):
    """An error in one command or element. The code that catches it adds the file and the line."""


def unsupported(what: str, advice: str = "") -> ScriptError:
    """Return the error for something that OpenDSS accepts, that changes the circuit, and that opfd does not model."""
    return ScriptError(f"{what} changes the circuit, and is not supported. {advice}".rstrip())


class Names:
    """A list of names in OpenDSS's own order. An abbreviation means the first name that begins with it."""

    def __init__(self, what: str, names: str) -> None:
        self.what, self.names = what, names.split()
        self.by_word = {name[:end]: name for name in reversed(self.names) for end in range(1, len(name))}
        self.by_word |= {name: name for name in self.names}

    def __getitem__(self, word: str) -> str:
        if word not in self.by_word:
            raise ScriptError(f"There is no {self.what} {quoted(word)}.{did_you_mean(word, self.names)}")
        return self.by_word[word]


class Choice:
    """The values of an enumeration, each with the beginnings by which OpenDSS recognises it."""

    def __init__(self, what: str, **beginnings: str) -> None:
        self.what, self.beginnings = what, {name: tuple(words.split()) for name, words in beginnings.items()}

    def get(self, word: str) -> str | None:
        """Return the value that a word means, if any."""
        for name, beginnings in self.beginnings.items():
            if word.startswith(beginnings):
                return name
        return None


def agrees(word: str, *names: str) -> bool:
    """Tell whether a word is a shorter or a longer form of one of these names."""
    return any(name.startswith(word) or word.startswith(name) for name in names)


def lines_of(text: str) -> list[str]:
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield the number and the text of each line that is neither empty nor a comment."""
    in_comment = False
    for number, padded in enumerate(lines_of(text), 1):
        line = padded.strip(" \t\x1a\0")
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, f"~ {line[1:]}" if line[0] == "~" else line


def pairs_of(line: str) -> list[Pair]:
    """Split a line into (name, value) pairs, without quotes or brackets. A value that is left out is empty."""
    if len(line) < MOST_VALUES:
        pairs: list[Pair] = _PAIR.findall(line)
    else:
        pairs = [(match[1] or "", match[2] or "") for match in islice(_PAIR.finditer(line), MOST_VALUES + 2)]
        if len(pairs) > MOST_VALUES + 1:
            raise ScriptError(f"The line has more than {MOST_VALUES:,} values.")
    if _ANY_QUOTE.search(line):
        pairs = [
            (pair[0], value[1:].removesuffix(_QUOTES[value[0]]).strip()) if (value := pair[1])[:1] in _QUOTES else pair
            for pair in pairs
        ]
    while pairs and not pairs[-1][1]:
        pairs.pop()
    return pairs


def words_of(array: str) -> list[str]:
    """Split the text of an array into its entries."""
    if _ANY_QUOTE.search(array):
        return [value for _, value in pairs_of(array) if value]
    return array.replace(",", " ").split()
