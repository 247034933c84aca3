"""Collects the input errors of one document, and suggests the name that a misspelt one may mean."""

import difflib
import heapq
from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import Any

from opfd.schemas.problem import MAX_FAULTS, Fault, InputError
from opfd.wording import SHOWN, clipped, quoted

Path = tuple[str | int, ...]

_MAX_CANDIDATES = 1000
_COMPARED = 20


class Faults:
    """The input errors of a document, in the order found.

    Once there are more than MAX_FAULTS, `add` raises InputError. That stops the reading, so junk input costs little.
    """

    def __init__(self, subject: str) -> None:
        self._subject = subject
        self._found: list[Fault] = []
        self.parsed: Any = None  # the parsed document, if its keys may be spelt differently from the schema's
        self.unread: set[Path] = set()  # values that could not be read; errors that follow from them are left out

    def add(self, path: Path, element_id: str | None, message: str) -> None:
        if len(self._found) == MAX_FAULTS:
            detail = f"{self._subject} has more than {MAX_FAULTS} faults; the first {MAX_FAULTS} are listed."
            raise InputError(422, detail, self._found)
        steps = (clipped(str(step)).replace("~", "~0").replace("/", "~1") for step in self._as_posted(path))
        self._found.append(Fault(pointer="".join(f"/{step}" for step in steps), id=element_id, message=message))

    def add_unread(self, path: Path, element_id: str | None, message: str) -> None:
        """Add the error of a value that could not be read, and mark its path as unread."""
        self.unread.add(path)
        self.add(path, element_id, message)

    def is_unread(self, path: Path) -> bool:
        """Tell whether the value at `path`, or anything that contains it, could not be read."""
        return any(path[:length] in self.unread for length in range(1, len(path) + 1))

    @property
    def count(self) -> int:
        return len(self._found)

    def raise_any(self) -> None:
        if self._found:
            raise InputError.listing(self._subject, self._found)

    def _as_posted(self, path: Path) -> Iterator[str | int]:
        """Yield the steps of `path` in the document's own letter case, so that the JSON pointer resolves."""
        here = self.parsed
        for step in path:
            if isinstance(here, dict):
                key = step if step in here else next((key for key in here if key.strip().lower() == step), step)
                here = here.get(key)
                yield key
            else:
                here = here[step] if isinstance(here, list) and isinstance(step, int) else None
                yield step


def nearest(name: str, known: Collection[str], cutoff: float = 0.0) -> str | None:
    """Return the known name most similar to `name`, ignoring case. None if no similarity (0 to 1) reaches `cutoff`."""
    if len(known) > _MAX_CANDIDATES:
        return None
    folded = {other.lower()[:SHOWN]: other for other in known}
    name = name[:SHOWN].strip().lower()
    pairs = set(pairwise(f" {name} "))
    # difflib is slow on many long ids, so it sees only those with the most pairs of letters in common.
    likely = heapq.nsmallest(
        _COMPARED, folded, key=lambda other: len(pairs.symmetric_difference(pairwise(f" {other} ")))
    )
    matches = difflib.get_close_matches(name, likely, 1, cutoff)
    return folded[matches[0]] if matches else None


def did_you_mean(name: str, known: Collection[str]) -> str:
    """Return a sentence, with a leading space, that suggests a similar known name, or "" if there is none."""
    match = nearest(name, known, 0.75)
    return f" Did you mean {quoted(match)}?" if match else ""
