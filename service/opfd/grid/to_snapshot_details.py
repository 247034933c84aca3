"""What a conversion to a snapshot works with: the details of a file that a Network leaves out, and the writer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from opfd.grid.network import Complexes, Flags, Indices, Network
from opfd.readers.findings import Findings, some_of
from opfd.schemas.problem import Fault

Element = dict[str, Any]


class Demand(NamedTuple):
    """Loads or shunts, one by one. The Network has only their sum by bus."""

    ids: list[str]
    bus: Indices
    in_service: Flags
    power: Complexes  # kW + j kvar consumed, at 1 pu


class Nameplate(NamedTuple):
    """The Network has only the ratio that rated voltages and tap give together."""

    kva: float
    lv_level: float  # the rated voltage of the low-voltage side, in pu of its bus
    tap_side: str = "hv"
    tap_pos: float = 0.0
    tap_step_percent: float = 0.0


@dataclass(slots=True)
class Details:
    loads: list[Demand] = field(default_factory=list)
    shunts: list[Demand] = field(default_factory=list)
    nameplates: dict[str, Nameplate] = field(default_factory=dict)  # by transformer
    switches: list[tuple[str, list[int], bool]] = field(default_factory=list)  # id, two buses, and whether closed
    inner_beside: list[int] = field(default_factory=list)  # by inner bus, the file's bus that it stands beside
    set_voltage: dict[str, float] = field(default_factory=dict)  # by generator or source, in pu


@dataclass(slots=True)
class Writer:
    """A snapshot in the making."""

    network: Network
    details: Details
    tables: dict[str, list[Element]]
    findings: Findings = field(default_factory=lambda: Findings("The conversion to a snapshot"))
    inner_ids: dict[int, str] = field(default_factory=dict)  # the inner buses that have become buses of the snapshot

    def bus_id(self, row: int, owner: str = "") -> str:
        """An inner bus is named after the first element that asks for it."""
        ids = self.network.buses.ids
        return ids[row] if row < len(ids) else self.inner_ids.setdefault(row, f"inside {owner}")

    def cannot(self, express: str, kind: str, ids: Sequence[str], rows: Flags) -> None:
        """One fault for each kind of thing, so that a common one does not crowd out the others."""
        if rows.any():
            names = [ids[row] for row in np.flatnonzero(rows).tolist()]
            message = f"A snapshot cannot express {express}. That concerns {kind} {some_of(names)}."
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
