"""Limits on the work that a script may cause, because a few lines can cause a great deal."""

from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_BYTES

MOST = {
    "characters": MAX_BYTES,
    "lines": 2_000_000,
    "values": 10_000_000,
    "elements": 1_000_000,
    "look-ups of files": 100_000,
    "characters in files that are read again": 4 << 20,
    "edits by BatchEdit and the like": 2_000_000,
    "steps to match BatchEdit's patterns": 2_000_000_000,
    "periods of loads, generators and inverters": 1_000_000,
}
_LEAST_REPEAT = 256  # reading a file again is charged as at least this many characters


class Work:
    """The budget of a script: how much of each kind of work in MOST it has left."""

    def __init__(self) -> None:
        self._left = MOST.copy()
        self._read: set[str] = set()

    def spend(self, what: str, amount: int) -> None:
        """Charge work to the budget before doing it. Raises InputError if that exceeds the limit."""
        self._left[what] -= amount
        if self._left[what] < 0:
            raise InputError(413, f"The feeder takes more than {MOST[what]:,} {what}, the most that opfd reads.")

    def read(self, key: str, text: str) -> None:
        """Charge the reading of a file to the budget."""
        if key in self._read:
            self.spend("characters in files that are read again", max(len(text), _LEAST_REPEAT))
        self._read.add(key)
        self.spend("characters", len(text))
        self.spend("lines", max(text.count("\n"), text.count("\r")))
