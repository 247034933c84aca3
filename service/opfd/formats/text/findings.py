"""Collects the input errors and warnings that are found while a MATPOWER, pandapower or OpenDSS file is read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from opfd.arrays import Flags
from opfd.schemas.problem import MAX_FAULTS, Fault, InputError
from opfd.schemas.result import Notice
from opfd.schemas.sizes import MAX_BUSES, MAX_DEVICES
from opfd.wording import name_some

LARGEST = 1e15  # no quantity of a grid comes near it, and products of a few such numbers stay finite


@dataclass(slots=True)
class Findings:
    """The input errors and warnings of one file. `subject` names it in messages, such as "The MATPOWER case"."""

    subject: str
    faults: list[Fault] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)

    def add(self, fault: Fault) -> None:
        """Add an error. Only the first at each place is kept, because later ones tend to follow from it."""
        repeats = any(old == fault or (fault.id and old.pointer == fault.pointer) for old in self.faults)
        if len(self.faults) <= MAX_FAULTS and not repeats:
            self.faults.append(fault)

    def refuse_rows(self, wrong: Flags, describe: Callable[[int], Fault]) -> None:
        """Add the error that `describe` returns for each row that is `wrong`."""
        for row in np.flatnonzero(wrong)[: MAX_FAULTS + 1].tolist():
            self.add(describe(row))

    def warn(self, code: str, message: str) -> None:
        if (notice := Notice(code=code, message=message)) not in self.warnings:
            self.warnings.append(notice)

    def warn_rows(self, code: str, message: str, ids: Sequence[str], concerned: Flags) -> None:
        """Add one warning that ends with the ids of the rows concerned, if there are any."""
        if concerned.any():
            names = [ids[row] for row in np.flatnonzero(concerned).tolist()]
            self.warn(code, f"{message}: {name_some(names, bare=True)}.")

    def raise_faults(self) -> None:
        if len(self.faults) > MAX_FAULTS:
            detail = f"{self.subject} has more than {MAX_FAULTS} faults; the first {MAX_FAULTS} are listed."
            raise InputError(422, detail, self.faults)
        if self.faults:
            raise InputError.listing(self.subject, self.faults)


def check_counts(*, buses: int = 0, devices: int = 0) -> None:
    """Raise InputError if the grid has too many buses or devices. Call it before building anything large."""
    for count, most, what in ((buses, MAX_BUSES, "buses"), (devices, MAX_DEVICES, "devices and sources")):
        if count > most:
            raise InputError(413, f"The grid has {count:,} {what}; the most that opfd takes is {most:,}.")
