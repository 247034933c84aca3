"""The permanent limits of an imported grid's branches."""

import math
from collections import defaultdict

from opfd.formats.powsybl.draft import KILO, Draft
from opfd.formats.powsybl.importer import Row

SIDES = {"": 1, "NONE": 1, "ONE": 1, "TWO": 2, "THREE": 3}
UNLIMITED = 1e15  # PowSyBl writes the largest float for a limit that is missing

_PERMANENT = -1  # as an acceptable duration


class Limits:
    """The limits at each side of each element: those of its selected set, or without one those of all its sets."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._rows: dict[tuple[str, int], list[Row]] = defaultdict(list)
        for row in draft.imported.table("loading_limits", show_inactive_sets=True):
            if row["acceptable_duration"] == _PERMANENT and 0 < row["value"] < UNLIMITED:
                self._rows[row["element_id"], SIDES[row["side"]]].append(row)
        self._on_power: list[Row] = []

    def at(self, element: Row, side: int, kv: float) -> float:
        """Return the lowest limit at one side of an element, as a current in kVA at the nominal voltage `kv`."""
        rows = self._rows.get((element["id"], side), [])
        kva, is_power = min(
            (
                (row["value"] * math.sqrt(3) * kv, False) if row["type"] == "CURRENT" else (row["value"] * KILO, True)
                for row in [row for row in rows if row["selected"]] or rows
            ),
            default=(math.inf, False),
        )
        self._on_power += [element] * is_power
        return float(kva)

    def report(self) -> None:
        """Warn of the limits that have changed their meaning, and of those that have no effect."""
        draft, inventory = self._draft, self._draft.imported.inventory
        message = "The limit in MVA or MW becomes a current limit, equal to that power at 1 pu, on"
        draft.warn("limit_as_current", message, self._on_power)
        lost = sorted(inventory.limited() - {key for key, _ in self._rows})
        message = "Only a permanent limit of a line or a transformer is kept, so the current is not limited in"
        draft.warn("ignored_limit", message, ({"id": key, "name": inventory.label(key)[1]} for key in lost))
