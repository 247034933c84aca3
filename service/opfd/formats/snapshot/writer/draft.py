"""The snapshot under construction, which the parts of the writer share."""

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
    """The network that is being converted, and the tables written so far."""

    network: Network
    details: Details
    tables: dict[str, list[Element]]
    findings: Findings
    inner_ids: dict[int, str] = field(default_factory=dict)  # the inner buses that have become buses of the snapshot

    def bus_id(self, row: int, owner: str = "") -> str:
        """Return the id of a bus. An inner bus is named after the first `owner` that asks for it."""
        ids = self.network.buses.ids
        return ids[row] if row < len(ids) else self.inner_ids.setdefault(row, f"inside {owner}")

    def cannot(self, express: str, kind: str, ids: Sequence[str], rows: Flags) -> None:
        """Report something that a snapshot cannot express, if any of `rows` has it.

        All the rows share one error, so that a common problem does not crowd out the others.
        """
        if rows.any():
            names = [ids[row] for row in np.flatnonzero(rows).tolist()]
            message = f"A snapshot cannot express {express}. That concerns {kind} {name_some(names, bare=True)}."
            self.findings.add(Fault(message=message))


def element(**fields: Any) -> Element:
    """Return the fields as an element, without None, non-finite numbers and `in_service=True`.

    Floats are rounded to 13 digits, which removes the rounding errors of the conversion through per unit.
    """
    kept = {}
    for name, value in fields.items():
        if isinstance(value, float):
            value = float(f"{value:.13g}") + 0.0 if math.isfinite(value) else None
        if value is not None and not (name == "in_service" and value):
            kept[name] = value
    return kept
