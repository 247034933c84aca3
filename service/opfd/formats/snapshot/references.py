"""Looks up the optional fields by which an element names a row of another table, such as its group or its site."""

from opfd.arrays import Indices
from opfd.formats.snapshot.columns import UNKNOWN, Table
from opfd.formats.text.faults import Faults, did_you_mean
from opfd.wording import quoted


def find_rows(elements: Table, field: str, target: Table, noun: str, faults: Faults) -> Indices | None:
    """Return the row of `target` that each element names, or UNKNOWN, and report the names that do not exist.

    The result is None if no element has the field.
    """
    if (names := elements.extras.get(field)) is None:
        return None
    found, known = target.ids.rows(names), target.ids.row_of
    if "" not in known and not faults.is_unread((target.name,)):  # An unreadable id may be the one meant.
        for row in (found == UNKNOWN).nonzero()[0].tolist():
            if names[row] is not None:
                advice = did_you_mean(names[row], known) or f" Add it to {target.name}, or correct the name."
                message = f"There is no {noun} {quoted(names[row])}.{advice}"
                faults.add((elements.name, row, field), elements.ids.names[row] or None, message)
    return found
