"""A table as a list of elements, for the checks and the wiring that take one element at a time."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from opfd.arrays import Complexes, Floats
from opfd.formats.snapshot.columns import UNKNOWN, Ids, Table
from opfd.formats.text.faults import Faults, Path, did_you_mean
from opfd.grid.balanced.branches import without_traces
from opfd.wording import quoted

NODE_OF = {"a": 1, "b": 2, "c": 3, "n": 4}
NEUTRAL = NODE_OF["n"]
MOST_CONDITION = 1e13  # the greatest condition number at which a matrix counts as invertible

Element = dict[str, Any]
"""An element's fields, with the default or None for those not given. A bus is given as its row number."""

_Made = TypeVar("_Made")


class MiswiredError(Exception):
    """An input error in the wiring of one element."""

    def __init__(self, message: str, *path: str | int) -> None:
        super().__init__(message)
        self.path: Path = path  # inside the element


class Elements:
    """The elements of one table. An element with an error is skipped from then on, to avoid follow-up errors."""

    def __init__(self, table: Table, faults: Faults) -> None:
        self._table, self._faults = table, faults
        fields = table.layout.fields.values()
        names = [field.name for field in fields if field.kind not in ("text", "meta", "object") and not field.is_rare]
        columns = {name: table.values(name) for name in names}
        columns |= {name: rows.tolist() for name, rows in table.bus_rows.items()} | {"id": table.ids.names}
        self.rows: list[Element] = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        self._faulty = {path[1] for path in faults.unread if path[0] == table.name and len(path) > 1}
        for row, element in enumerate(self.rows):
            if element.get("windings") is None and any(element[name] == UNKNOWN for name in table.bus_rows):
                self._faulty.add(row)
        self._is_unread = faults.is_unread((table.name,))

    @property
    def is_whole(self) -> bool:
        """Whether every element of the table is free of errors so far."""
        return not self._faulty and not self._is_unread

    def each(self, make: Callable[[Element], _Made]) -> list[_Made]:
        """Call `make` on each element that has no error, and report any MiswiredError that it raises.

        The results line up with the table's rows only if `is_whole`.
        """
        return list(self._each(make))

    def _each(self, make: Callable[[Element], _Made]) -> Iterator[_Made]:
        for row, element in enumerate(self.rows):
            if row not in self._faulty:
                try:
                    yield make(element)
                except MiswiredError as error:
                    self._faulty.add(row)
                    self._faults.add((self._table.name, row, *error.path), element["id"], str(error))


def bus_row(buses: Ids, name: str, *path: str | int) -> int:
    if name not in buses.row_of:
        advice = did_you_mean(name, buses.row_of) or " Add it to buses, or correct the name."
        raise MiswiredError(f"There is no bus {quoted(name)}.{advice}", *path)
    return buses.row_of[name]


def not_both(element: Element, field: str, *others: str) -> None:
    """Raise MiswiredError if the element gives both `field` and one of `others`."""
    for other in others if element[field] is not None else ():
        if element[other] is not None:
            raise MiswiredError(f"{field} takes the place of {other}. Give one of the two.", other)


def pairs(given: list[list[int]]) -> tuple[tuple[int, int], ...]:
    return tuple((first, second) for first, second in given)


def matrix(element: Element, field: str, size: int, *, symmetric: bool = True) -> Floats:
    """Return a field as a square matrix of this size. Raises MiswiredError."""
    rows = element[field]
    if len(rows) != size or any(len(row) != size for row in rows):
        lengths = " or ".join(map(str, sorted({len(row) for row in rows})))
        raise MiswiredError(
            f"{field} is {len(rows)} by {lengths}. Give {size} by {size}: a whole row for each of its conductors.",
            field,
        )
    values = np.array(rows)
    if symmetric and rows != values.T.tolist():
        uneven = abs(values - values.T)
        if uneven.max() > 1e-6 * abs(values).max():
            i, j = divmod(int(uneven.argmax()), size)
            found = f"row {i + 1} has {values[i, j]:g} in column {j + 1}, and row {j + 1} has {values[j, i]:g}"
            raise MiswiredError(f"{field} is not symmetric: {found} in column {i + 1}. Make them equal.", field)
    return values


def impedance_matrix(element: Element, size: int, *, symmetric: bool = True) -> Complexes:
    """Return r_matrix_ohm + j x_matrix_ohm, which must be invertible or all zeros. Raises MiswiredError."""
    for field, other in (("r_matrix_ohm", "x_matrix_ohm"), ("x_matrix_ohm", "r_matrix_ohm")):
        if element[field] is None:
            raise MiswiredError(f"{field} is required with {other}. Add it.", field)
    r, x = (matrix(element, field, size, symmetric=symmetric) for field in ("r_matrix_ohm", "x_matrix_ohm"))
    if min(row[at] for at, row in enumerate(element["r_matrix_ohm"])) < 0:
        raise MiswiredError("r_matrix_ohm is negative on its diagonal. Give 0 or more.", "r_matrix_ohm")
    impedance = without_traces(r + 1j * x)
    if size > 1 and impedance.any() and not np.linalg.cond(impedance) < MOST_CONDITION:
        advice = "Make each conductor's self impedance greater than the mutual ones, or give all zeros for a switch."
        raise MiswiredError(f"r_matrix_ohm and x_matrix_ohm together have no inverse. {advice}", "r_matrix_ohm")
    return impedance


def from_sequences(positive: complex, zero: complex, size: int) -> Complexes:
    """Return the phase matrix for `size` phases of a transposed three-phase element with these sequence values."""
    values = np.full((size, size), (zero - positive) / 3, np.complex128)
    values.flat[:: size + 1] += positive
    return values


def check_sequences(positive: complex, zero: complex) -> None:
    """Raise MiswiredError unless both sequence impedances are zero, or their phase matrix is invertible."""
    least, most = sorted((abs(positive), abs(zero)))
    if least * MOST_CONDITION < most:
        fields = "r_ohm and x_ohm" if abs(positive) < abs(zero) else "r0_ohm and x0_ohm"
        message = (
            f"{fields} are almost zero, but the other sequence's impedance is not. Give both sequences an impedance."
        )
        raise MiswiredError(message, fields.partition(" ")[0])
