"""Reads a table in CSV, as spreadsheets in any country save it."""

import csv
import io
import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from opfd.gateway.faults import SiteError, read_text, unknown
from opfd.wording import quoted

_DELIMITERS = ",;\t|"
_MOST_TITLE_ROWS = 20
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_DECIMAL_MARKS = {",": ".", ";": ","}  # the decimal mark that goes with a delimiter


@dataclass(frozen=True)
class Row:
    line: int
    cells: dict[str, str]
    delimiter: str

    def text(self, column: str) -> str:
        return self.cells.get(column, "")

    def word(self, column: str) -> str:
        """Return a cell whose letter case does not matter."""
        return self.text(column).lower()

    def number(self, column: str) -> float | None:
        """Return a cell's number, which may have a decimal comma, or None if the cell is empty. Raises ValueError."""
        if not (text := self.text(column).replace("−", "-")):
            return None
        if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text.replace(",", "."))):
            raise ValueError(f"The {column} {quoted(text)} is not a number. Leave out units and thousands separators.")
        if (match := _MAYBE_THOUSANDS.fullmatch(text)) and match[1] != _DECIMAL_MARKS.get(self.delimiter):
            whole = text.replace(match[1], "")
            raise ValueError(f"The {column} {text} may mean {value:g} or {whole}. Write {text}0 or {whole}.")
        return value

    def integer(self, column: str, least: int, most: int, default: int | None = None) -> int:
        """Return a cell's whole number. Raises ValueError."""
        value = self.number(column) if self.text(column) else default
        if value is None or value != int(value) or not least <= value <= most:
            raise ValueError(f"The {column} {quoted(self.text(column))} is not a whole number from {least} to {most}.")
        return int(value)


def read_rows(path: Path, required: Collection[str], optional: Collection[str], faults: list[str]) -> Iterator[Row]:
    """Yield the rows below the header, and add the faults of single rows to `faults`. Raises SiteError.

    Empty rows, and the rows and columns that begin with `#`, are left out.
    """
    text = read_text(path)
    try:
        delimiter, header_line, columns = _find_header(text, required)
        known = [*required, *optional]
        named = [column for column in columns if column and not column.startswith("#")]
        wrong = [f"The column {column} is missing." for column in required if column not in named]
        wrong += [f"The column {column} appears twice." for column in known if named.count(column) > 1]
        advice = "To keep a column of your own, begin its name with #."
        wrong += [f"{unknown('column', column, known)} {advice}" for column in named if column not in known]
        if wrong:
            raise SiteError([f"{path.name}, line {header_line}: {fault}" for fault in wrong])
        # In a lenient reading, a quote that is never closed would hide all the rows after it.
        for line, cells in _records(text, delimiter, strict=True):
            if line <= header_line or not any(cells) or cells[0].startswith("#"):
                continue
            if len(cells) > len(columns) or any(cell and not name for name, cell in zip(columns, cells, strict=False)):
                advice = f"Put quotes around a cell that contains {quoted(delimiter)}."
                faults.append(f"{path.name}, line {line}: The row has a cell for which there is no column. {advice}")
            else:
                yield Row(line, dict(zip(columns, cells, strict=False)), delimiter)
    except csv.Error as error:
        raise SiteError([f"{path.name}, {error}"]) from None


def _find_header(text: str, required: Collection[str]) -> tuple[str, int, list[str]]:
    """Return the delimiter, the line and the names of the row that has the most of the required columns."""
    candidates = [
        (delimiter, line, [re.sub(r"[\s-]+", "_", cell.lower()) for cell in cells])
        for delimiter in _DELIMITERS
        for _, (line, cells) in zip(range(_MOST_TITLE_ROWS), _records(text, delimiter), strict=False)
    ]
    return max(candidates, key=lambda one: len(set(one[2]) & set(required)), default=(",", 1, []))


def _records(text: str, delimiter: str, strict: bool = False) -> Iterator[tuple[int, list[str]]]:
    """Yield each record with the line on which it begins."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            yield line, [cell.strip() for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(f"line {line}: The row is not valid CSV ({error}). Check its quotes.") from None
