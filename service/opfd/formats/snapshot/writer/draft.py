"""What the parts of the writer share: the snapshot as it grows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from opfd.arrays import Flags
from opfd.formats.text.findings import Findings
from opfd.grid.balanced.conversion_details import Details
from opfd.grid.balanced.network import Network
from opfd.schemas.problem import Fault
from opfd.wording import name_some

Element = dict[str, Any]


@dataclass(slots=True)
class Writer:
    """A snapshot in the making."""

    network: Network
    details: Details
    tables: dict[str, list[Element]]
    findings: Findings
    inner_ids: dict[int, str] = field(default_factory=dict)  # the inner buses that have become buses of the snapshot

    def bus_id(self, row: int, owner: str = "") -> str:
        """An inner bus is named after the first element that asks for it."""
        ids = self.network.buses.ids
        return ids[row] if row < len(ids) else self.inner_ids.setdefault(row, f"inside {owner}")

    def cannot(self, express: str, kind: str, ids: Sequence[str], rows: Flags) -> None:
        """One fault for each kind of thing, so that a common one does not crowd out the others."""
        if rows.any():
            names = [ids[row] for row in np.flatnonzero(rows).tolist()]
            message = f"A snapshot cannot express {express}. That concerns {kind} {name_some(names, bare=True)}."
            self.findings.add(Fault(message=message))


def element(**fields: Any) -> Element:
    """Leaves out what says nothing, and rounds off the last digits that the way through per unit has disturbed."""
    kept = {}
    for name, value in fields.items():
        if isinstance(value, float):
            value = float(f"{value:.13g}") + 0.0 if math.isfinite(value) else None
        if value is not None and not (name == "in_service" and value):
            kept[name] = value
    return kept
