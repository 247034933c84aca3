"""Reads a table in CSV, as spreadsheets in any country save it."""

import csv
import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from opfd.schemas.problem import Fault, InputError
from opfd.wording import quoted

DELIMITERS = ",;\t|"
OWN_COLUMNS = "To keep a column of your own, begin its name with #."

_MOST_TITLE_ROWS = 20
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ’\xa0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_DECIMAL_MARKS = {",": ".", ";": ","}  # the decimal mark that goes with a delimiter

Record = tuple[int, list[str]]
"""The line on which a row begins, and its cells."""


class CsvFile(NamedTuple):
    name: str  # for its faults
    body: bytes


@dataclass(frozen=True)
class Sheet:
    """The text of a table, with its delimiter and its header."""

    text: str
    delimiter: str
    header_line: int
    titles: list[str]  # the cells of the header, as they are written

    @classmethod
    def of(cls, text: str, is_known: Callable[[str], bool]) -> "Sheet":
        """Find the header, which is the row with the most known names. Title rows may come before it."""
        candidates = []
        for delimiter in DELIMITERS:
            with suppress(InputError):
                for line, cells in islice(_records(text, delimiter), _MOST_TITLE_ROWS):
                    candidates.append((sum(map(is_known, set(map(name_of, cells)))), cls(text, delimiter, line, cells)))
        return max(candidates, key=lambda one: one[0], default=(0, cls(text, ",", 1, [])))[1]

    def rows(self, is_comment: Callable[[str], object], on_fault: Callable[[int, str], object]) -> Iterator[Record]:
        """Yield the rows below the header, each with a cell for every column. Raises InputError for a wrong quote.

        Empty rows are left out, and so are those whose first cell `is_comment`. `on_fault` gets the line and the fault
        of a row that does not fit the header.
        """
        width, untitled = len(self.titles), [at for at, title in enumerate(self.titles) if not title]
        # In a lenient reading, a quote that is never closed would hide all the rows after it.
        for line, cells in _records(self.text, self.delimiter, strict=True):
            if line <= self.header_line or not any(cells) or is_comment(cells[0]):
                continue
            cells += [""] * (width - len(cells))
            if len(cells) > width or any(cells[at] for at in untitled):
                advice = f"Put quotes around a cell that contains {quoted(self.delimiter)}."
                on_fault(line, f"The row has a cell for which there is no column. {advice}")
            else:
                yield line, cells

    def decimal_mark(self, numbers: Iterable[str] = ()) -> str | None:
        """Return the decimal mark that these cells show, or else the one that goes with the delimiter.

        It is None if the cells show both marks, or if nothing tells.
        """
        marks = set(filter(None, map(_decimal_mark_in, numbers)))
        return _DECIMAL_MARKS.get(self.delimiter) if not marks else marks.pop() if len(marks) == 1 else None


@dataclass(frozen=True)
class Row:
    """A row whose cells are looked up by the names of their columns."""

    line: int
    cells: dict[str, str]
    decimal_mark: str | None

    def text(self, column: str) -> str:
        return self.cells.get(column, "")

    def word(self, column: str) -> str:
        """Return a cell whose letter case does not matter."""
        return self.text(column).lower()

    def number(self, column: str) -> float | None:
        """Return a cell's number, or None if the cell is empty. Raises ValueError."""
        return read_number(self.text(column), column, self.decimal_mark) if self.text(column) else None

    def integer(self, column: str, least: int, most: int, default: int | None = None) -> int:
        """Return a cell's whole number. Raises ValueError."""
        value = self.number(column) if self.text(column) else default
        if value is None or value != int(value) or not least <= value <= most:
            raise ValueError(f"The {column} {quoted(self.text(column))} is not a whole number from {least} to {most}.")
        return int(value)


def name_of(title: str) -> str:
    """Return a column's title in lower case, with underscores between its words."""
    return re.sub(r"[\s-]+", "_", title.strip().lower())


def read_number(text: str, what: str, decimal_mark: str | None) -> float:
    """Return the number in a cell, which may have a decimal comma and thousands separators. Raises ValueError.

    A number such as 1.500 is read only if it has the file's `decimal_mark`.
    """
    plain = text.replace("−", "-")
    if unclear := _MAYBE_THOUSANDS.fullmatch(plain):
        if unclear[1] != decimal_mark:
            value, whole = float(plain.replace(",", ".")), plain.replace(unclear[1], "")
            raise ValueError(f"The {what} {plain} may mean {value:g} or {whole}. Write {plain}0 or {whole}.")
    elif grouped := _GROUPED.fullmatch(plain):
        plain = plain.replace(grouped[1], "")
    if not _NUMBER.fullmatch(plain) or not math.isfinite(value := float(plain.replace(",", "."))):
        raise ValueError(f"The {what} {quoted(text)} is not a number. Give a plain number, without a unit.")
    return value


def _decimal_mark_in(text: str) -> str | None:
    """Return the decimal mark that a cell shows beyond doubt, if it is a number and shows one."""
    if _MAYBE_THOUSANDS.fullmatch(text := text.lstrip("−")):
        return None
    if (grouped := _GROUPED.fullmatch(text)) and grouped[1] in ".,":
        return "," if grouped[1] == "." else "."
    return next((mark for mark in ".," if mark in text), None) if grouped or _NUMBER.fullmatch(text) else None


def _records(text: str, delimiter: str, strict: bool = False) -> Iterator[Record]:
    lines = (found[0] for found in _LINE.finditer(text))
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict), 1
    try:
        for cells in reader:
            yield line, [cell.strip() for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        message = f"The row is not valid CSV ({error}). Check its quotes."
        raise InputError(400, "The table cannot be read as CSV.", [Fault(line=line, message=message)]) from None
