"""Locates the faults of a table by line and column, including those that are found in the JSON that it stands for."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from opfd.formats.text.findings import Findings
from opfd.schemas.problem import MAX_FAULTS, Fault, InputError
from opfd.wording import clipped

# The advice that only makes sense for JSON, and what replaces it.
_FOR_A_TABLE = {
    "or leave the field out": "or leave the cell empty",
    ", or null": ", or leave the cell empty",
    "is a list by phase": "is given by phase",
    "Give a list for the phases a, b and c, with null where there is no meter.": "Add a column phase.",
    "Give it for a, b and c, with null where there is no meter. ": "",
}
_OTHER_ENTRY = re.compile(r"(?<=is also given )in (/\w+/\d+)")


class Place(NamedTuple):
    line: int
    column: str | None = None  # its title


class Places:
    """The faults of one table, and the cell that each part of its JSON comes from."""

    def __init__(self, file: str | None = None) -> None:
        self.of_pointer: dict[str, Place] = {}
        self.of_series: dict[str, list[Place | None]] = {}  # by the series' pointer, and then by period
        self._file, self._findings = file, Findings("The table")

    def add(self, place: Place, message: str, element_id: str | None = None) -> None:
        """Add a fault. Raises InputError once there are too many, so that junk costs little."""
        self._findings.faults.append(self._fault(place, message, element_id))
        if len(self._findings.faults) > MAX_FAULTS:
            self.raise_any()

    def raise_any(self) -> None:
        self._findings.faults.sort(key=lambda fault: fault.line or 0)
        self._findings.raise_faults()

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Give the faults that are raised inside the block their lines and columns, in place of JSON pointers."""
        try:
            yield
        except InputError as error:
            detail = re.sub("^The (snapshot|post of measurements) has", "The table has", error.detail)
            raise InputError(error.status, detail, list(map(self._located, error.faults))) from None

    def _located(self, fault: Fault) -> Fault:
        if not (place := self._find(fault.pointer)):
            return fault if fault.pointer else fault.model_copy(update={"file": self._file})
        message = _OTHER_ENTRY.sub(self._on_line, fault.message)
        for old, new in _FOR_A_TABLE.items():
            message = message.replace(old, new)
        return self._fault(place, message, fault.id)

    def _on_line(self, found: re.Match[str]) -> str:
        return f"on line {place.line}" if (place := self._find(found[1])) else found[0]

    def _find(self, pointer: str) -> Place | None:
        """Return the place of a value, or else that of the nearest thing that contains it."""
        outer, _, period = pointer.rpartition("/")
        if outer in self.of_series:
            return self.of_series[outer][int(period)]
        return self.of_pointer.get(pointer) or (self._find(outer) if outer else None)

    def _fault(self, place: Place, message: str, element_id: str | None) -> Fault:
        column = place.column and clipped(place.column)
        return Fault(file=self._file, line=place.line, column=column, id=element_id, message=message)
