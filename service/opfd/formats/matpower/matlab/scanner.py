"""Splits a case file into tokens. A table of plain numbers is read in one piece, which makes large cases fast."""

import re
from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.schemas.problem import Fault, InputError

MAX_TOKENS = 500_000
MAX_LINES = 3_000_000
MAX_ROW_LENGTH = 100_000

_NUMBER = r"(?:\d++(?:\.(?![*/^']|\.\.)\d*+)?|\.\d++)(?:[eEdD][+-]?\d++)?"
_BLANK = re.compile(r"(?:[ \t]++|[%#][^\n]*+|\.\.\.[^\n]*+\n?)*+")
_TOKEN = re.compile(
    rf"(?P<number>{_NUMBER})|(?P<name>[A-Za-z_]\w{{0,199}}+)|(?P<sign>\.[*/^']|[=~!<>]=|&&|\|\||.)",
    re.ASCII | re.DOTALL,
)
_TEXT = re.compile(r"""'(?:[^'\n]++|'')*+'|"(?:[^"\n]++|"")*+\"""")
_TABLE = re.compile(r"""(?:[^\]\[%#'"(]++|[%#][^\n]*+)*+\]""")
_NAMES = re.compile(r"""(?:[\s,;0-9.+-]++|'[^'\n]*+'|"[^"\n]*+"|[%#][^\n]*+)*+\}""")
# A run of numbers that are whole cells. Each is followed by the start of another number, so it is not an operand.
_RUN = re.compile(rf"(?:[+-]?{_NUMBER}[ \t,]++(?=[+-]?\.?\d)){{1,32}}", re.ASCII)
_ARGUMENT = re.compile(r"""[ \t]++(?:[\w'"]|[-./~*]\S)""")
_COMMAND = re.compile(r"""(?:[^\n;,%#'"]|'[^'\n]*+'|"[^"\n]*+"){0,1000}+""")
_COMMENT = re.compile(r"[%#][^\n]*")
_BLOCK_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)
_DECIMAL_COMMA = re.compile(r"\d,\d++[ \t]++-?\d")
_LOOKALIKES = {"\r\n": "\n", "\r": "\n", "\f": " ", "\x1a": " ", "\xa0": " ", "\ufeff": " ", "−": "-"}


class Token(NamedTuple):
    kind: str  # number, name, text, sign, or end at the end of the file
    text: str
    line: int
    start: int
    spaced: bool  # whether blanks come before it


class Table(NamedTuple):
    values: Floats
    lines: list[int]  # of each row


def refusal(status: int, line: int, message: str) -> InputError:
    """Return the InputError for one line of a case file."""
    return InputError(status, f"Line {line} of the MATPOWER case: {message}", [Fault(line=line, message=message)])


def to_number(text: str) -> float:
    return float(text.lower().replace("d", "e"))


class Scanner:
    """Reads a case file token by token. `token` is the current one, and the text after it is still unread."""

    def __init__(self, text: str) -> None:
        for written, meant in _LOOKALIKES.items():
            text = text.replace(written, meant)
        if text.count("\n") + text.count(";") > MAX_LINES:
            raise InputError(413, f"The MATPOWER case has more than {MAX_LINES:,} lines and rows.")
        self._text = _without_block_comments(text)
        self._position = 0
        self._line = 1
        self._count = 0
        self.token = Token("sign", "\n", 1, 0, False)
        self.advance()

    def advance(self) -> Token:
        """Move to the next token, and return the one that was current."""
        last, before = self.token, self._position
        self._count += 1
        if self._count > MAX_TOKENS:
            raise refusal(413, self._line, f"There are over {MAX_TOKENS:,} words outside tables of plain numbers.")
        self._take(_BLANK)
        start, line = self._position, self._line
        transposes = start == before and (last.kind in ("name", "number") or last.text in (")", "]", "}", "'", ".'"))
        if not transposes and (match := self._take(_TEXT)):
            self.token = Token("text", match[0], line, start, start > before)
        elif match := self._take(_TOKEN):
            self.token = Token(str(match.lastgroup), match[0], line, start, start > before)
        else:
            self.token = Token("end", "", line, start, True)
        return last

    def blank_follows(self) -> bool:
        return self._text[self._position : self._position + 1] in (" ", "\t")

    def arguments_follow(self) -> bool:
        """Tell whether the current token is a command with unquoted arguments, as in `clear all`."""
        return _ARGUMENT.match(self._text, self._position) is not None

    def words_of_command(self) -> list[str]:
        """Read the arguments of a command such as `clear all`, from the current token to the end of the statement."""
        self._position = self.token.start
        match = self._take(_COMMAND)
        assert match
        self.advance()
        return [word.strip("'\"") for word in match[0].split()]

    def excerpt(self, start: int) -> str:
        return self._text[start : start + 60].partition("\n")[0].strip()

    def plain_table(self) -> Table | None:
        """Read the table at the current `[` if it has only numbers, in rows of equal length. Else return None."""
        match = _TABLE.match(self._text, self._position)
        if not match:
            return None
        body = _COMMENT.sub("", match[0][:-1])
        if "," in body and "." not in body and (comma := _DECIMAL_COMMA.search(body)):
            line = self._line + body.count("\n", 0, comma.start())
            raise refusal(422, line, "This table seems to have decimal commas. Write 1.5, not 1,5.")
        table = _read_rows(body.replace(",", " "), self._line)
        if table:
            self._move_past(match)
            self._leave_bracket("]")
        return table

    def plain_names(self) -> bool:
        """Skip the cell array at the current `{` if it has only texts and numbers, and tell whether it did."""
        found = self._take(_NAMES) is not None
        if found:
            self._leave_bracket("}")
        return found

    def plain_cells(self) -> list[float]:
        """Read the plain numbers from the current cell on, except the last, which may begin an expression."""
        match = _RUN.match(self._text, self.token.start)
        if not match:
            return []
        cells = [to_number(cell) for cell in match[0].replace(",", " ").split()]
        self._position = match.end()
        self._count += len(cells) // 4
        self.advance()
        return cells

    def _leave_bracket(self, bracket: str) -> None:
        self.token = self.token._replace(text=bracket)
        self.advance()

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        match = pattern.match(self._text, self._position)
        if match:
            self._move_past(match)
        return match

    def _move_past(self, match: re.Match[str]) -> None:
        self._line += self._text.count("\n", self._position, match.end())
        self._position = match.end()


def _read_rows(body: str, first_line: int) -> Table | None:
    """Parse the text between square brackets as rows of numbers, or return None if it is anything else."""
    rows, lines = [], []
    for number, line in enumerate(body.split("\n"), first_line):
        for row in line.split(";"):
            if row and not row.isspace():
                rows.append(row)
                lines.append(number)
    if not rows or max(map(len, rows)) > MAX_ROW_LENGTH:
        return None
    try:
        return Table(np.loadtxt(rows, ndmin=2, comments=None), lines)
    except ValueError:
        return None


def _without_block_comments(text: str) -> str:
    """Return the text with the lines from `%{` to `%}` emptied. Such blocks can be nested."""
    if "%{" not in text and "#{" not in text:
        return text
    kept, depth, start = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        if mark[1] == "{":
            if depth == 0:
                kept.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                kept.append("\n" * text.count("\n", start, mark.end()))
                start = mark.end()
    if depth:
        raise refusal(400, text.count("\n", 0, start) + 1, "The block comment that opens here is never closed.")
    return "".join([*kept, text[start:]])
