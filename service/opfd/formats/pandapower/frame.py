"""One table of a pandapower file, whose columns are checked as they are read."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from opfd.arrays import Flags, Floats
from opfd.formats.text.findings import LARGEST, Findings
from opfd.schemas.problem import Fault

SMALLEST = 1e-9  # of a quantity that is divided by
_TRUTH = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
_NOT_GIVEN = ("", "none", "nan", "null", "<na>")


@dataclass
class Frame:
    """One table of a pandapower file. Only the rows in service have to be valid.

    A wrong cell is reported and read as 1, so that the reading can go on.
    """

    name: str
    index: list[int]
    columns: dict[str, Sequence[Any]]  # names in lower case
    findings: Findings

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    @cached_property
    def ids(self) -> list[str]:
        return [f"{self.name} {number}" for number in self.index]

    @cached_property
    def in_service(self) -> Flags:
        return self.flags("in_service", True)

    @cached_property
    def row_of(self) -> dict[float, int]:
        return {number: row for row, number in enumerate(self.index)}

    def cells(self, column: str) -> Sequence[Any]:
        return self.columns.get(column) or [None] * len(self)

    def numbers(self, column: str, default: float | Floats | None = None, *, positive: bool = False) -> Floats:
        """Return a column of numbers. Without a `default`, an empty cell or a missing column is an error."""
        if default is None and self._lacks(column):
            return np.ones(len(self))
        if default is not None and column not in self:
            return np.zeros(len(self)) + default
        values = self._floats(column)
        empty = np.isnan(values)
        wrong = np.abs(values) >= LARGEST
        self.refuse(wrong, column, f"it must be a number below {LARGEST:g}.")
        if positive:
            self.refuse(~wrong & (values < SMALLEST), column, "it must be above 0.")
            wrong |= values < SMALLEST
        if default is None:
            self.refuse(empty, column, "it needs a number.")
        return np.where(wrong, 1.0, np.where(empty, 1.0 if default is None else default, values))

    def known(self, column: str) -> Floats:
        """Return a column that a solve can do without, with NaN for every cell that is not a usable number."""
        values = np.array([to_float(cell) for cell in self.cells(column)], np.float64)
        return np.where(np.abs(values) < LARGEST, values, np.nan)

    def complex(self, real: str, imaginary: str, default: float | None = None) -> NDArray[np.complex128]:
        return np.asarray(self.numbers(real, default) + 1j * self.numbers(imaginary, default), np.complex128)

    def limits(self, column: str, default: float) -> Floats:
        """Return a column of limits. Unlike in `numbers`, a value may be infinite."""
        values = self._floats(column)
        return np.where(np.isnan(values), default, np.where(np.abs(values) < LARGEST, values, values * np.inf))

    def flags(self, column: str, default: bool) -> Flags:
        cells = self.columns.get(column)
        if cells is None:
            return np.full(len(self), default)
        if set(map(type, cells)) <= {bool}:
            return np.array(cells, np.bool_)
        words = self.words(column)
        wrong = np.array([word != "" and word not in _TRUTH for word in words], np.bool_)
        self.refuse(wrong, column, "it must be true or false.", always=True)
        return np.array([_TRUTH.get(word, default) for word in words], np.bool_)

    def words(self, column: str) -> list[str]:
        """Return a column as lower-case strings, with "" where no value is given."""
        words = ("" if cell is None else str(cell)[:40].strip().lower() for cell in self.cells(column))
        return ["" if word in _NOT_GIVEN else word for word in words]

    def choices(self, column: str, allowed: Sequence[str], default: str = "") -> NDArray[np.str_]:
        """Return a column whose values must be `allowed`. False counts as empty, as converters write it for that."""
        words = np.array([word if _TRUTH.get(word, bool(word)) else default for word in self.words(column)], str)
        self.refuse(~np.isin(words, allowed), column, f"use one of {', '.join(filter(None, allowed))}.")
        return words

    def rows_in(self, other: "Frame", column: str, concerned: Flags | None = None) -> NDArray[np.int64]:
        """Return the rows of `other` that the column refers to, with −1 where there is no such row."""
        if self._lacks(column):
            return np.full(len(self), -1)
        rows = np.array([other.row_of.get(number, -1) for number in self._floats(column).tolist()], np.int64)
        wrong = rows < 0 if concerned is None else concerned & (rows < 0)
        self.refuse(wrong, column, f"there is no such {other.name}.")
        return rows

    def refuse(self, wrong: Flags, column: str, complaint: str, *, always: bool = False) -> None:
        """Add an error for each `wrong` row in service. With `always`, rows out of service count too."""

        def describe(row: int) -> Fault:
            cell = self.columns[column][row] if column in self else None
            message = f"{column} of {self.ids[row]} is {'empty' if cell is None else repr(cell)[:40]}: {complaint}"
            return Fault(pointer=f"/{self.name}/{self.index[row]}/{column}", id=self.ids[row], message=message)

        if wrong.any():
            self.findings.refuse_rows(wrong if always else wrong & self.in_service, describe)

    def warn(self, code: str, message: str, concerned: Flags) -> None:
        """Add one warning that ends with the ids of the `concerned` rows in service, if there are any."""
        if concerned.any():
            self.findings.warn_rows(code, message, self.ids, concerned & self.in_service)

    def _lacks(self, column: str) -> bool:
        """Tell whether the column is missing, and report that if any row is in service."""
        if column not in self and self.in_service.any():
            self.findings.add(Fault(pointer=f"/{self.name}", message=f"The table {self.name} has no column {column}."))
        return column not in self

    def _floats(self, column: str) -> Floats:
        if column not in self:
            return np.full(len(self), np.nan)
        cells = self.columns[column]
        if set(map(type, cells)) <= {float, type(None)}:
            return np.array(cells, float)
        numbers = [to_float(cell) for cell in cells]
        wrong = np.array([number is None for number in numbers], np.bool_)
        self.refuse(wrong, column, "it must be a plain number, such as 1.5.")
        return np.where(wrong, 1.0, np.array(numbers, float))


def to_float(cell: Any) -> float | None:
    """Return a cell as a float: NaN if it is empty, and None if it is not a number."""
    if cell is None or (isinstance(cell, str) and cell.strip().lower() in _NOT_GIVEN):
        return np.nan
    if isinstance(cell, bool) or (isinstance(cell, str) and "_" in cell):
        return None
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return None
