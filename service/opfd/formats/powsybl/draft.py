"""The state that the parts of the adapter share: the buses so far, the names, and what has been found wrong."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from opfd.formats.powsybl.importer import Imported, Row
from opfd.formats.text.findings import Findings
from opfd.grid.balanced.conversion_details import Details
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import Fault
from opfd.wording import clipped, quoted, some_of

KILO = 1e3  # PowSyBl's powers are in MW, and an impedance of 1 pu on 1 kVA at 1 kV has as many ohms


class Bus(NamedTuple):
    """A bus. An inner point has no id."""

    id: str | None
    kv: float
    level: Row  # its voltage level, which is empty for an inner point and for a boundary node


class Draft:
    """An imported grid while it is being converted."""

    def __init__(self, imported: Imported, options: ReadOptions) -> None:
        self.imported, self.options = imported, options
        self.findings = Findings(f"The {imported.kind.title} model")
        self.details = Details()
        self.names = defaultdict[str, dict[str, str]](dict)
        self.buses: list[Bus] = []
        self.bus_at: dict[str | tuple[str, int], int] = {}  # by a bus's id, or by a voltage level and a node of it
        self.disconnected: set[tuple[str, int]] = set()  # the nodes of terminals that CGMES marks as not connected
        self.boundary: dict[str, int] = {}  # by boundary line, the bus at its far end
        self.idle = imported.inventory.out_of_service()

    def add_bus(self, row: Row, kv: float, level: Row) -> int:
        """Add one of the file's own buses. All of them must be added before the first inner point."""
        self.buses.append(Bus(self.named("buses", row), kv, level))
        return len(self.buses) - 1

    def add_inner_bus(self, beside: int) -> int:
        self.buses.append(Bus(None, self.buses[beside].kv, {}))
        self.details.inner_beside.append(beside)
        return len(self.buses) - 1

    def place(self, row: Row, side: int | str = "") -> tuple[int, bool]:
        """Return the bus at one side of an element, and whether the element is connected to it."""
        is_used = row["id"] not in self.idle
        if row[f"node{side}"] < 0:
            return self.bus_at[row[f"bus_breaker_bus{side}_id"]], is_used and row.get(f"connected{side}", True)
        node = row.get(f"voltage_level{side}_id") or row["voltage_level_id"], row[f"node{side}"]
        return self.bus_at[node], is_used and node not in self.disconnected

    def named(self, table: str, row: Row) -> str:
        """Note the name of an element of this table, and return its id."""
        key: str = row["id"]
        if name := name_of(row):
            self.names[table][key] = name
        return key

    def refuse(self, what: str, row: Row, reason: str) -> None:
        self.findings.add(Fault(message=f"The {clipped(what)} {label(row)} {reason}."))

    def require(self, what: str, row: Row, *columns: str) -> None:
        """Refuse an element that has no finite number in one of these columns."""
        if missing := [column for column in columns if not math.isfinite(row[column])]:
            self.refuse(what, row, f"has no value for {' and '.join(missing)}")

    def warn(self, code: str, message: str, concerned: Iterable[Row]) -> None:
        """Add one warning that ends with the elements concerned, if there are any."""
        if labels := list(dict.fromkeys(map(label, concerned))):
            self.findings.warn(code, f"{message}: {some_of(labels)}.")


def name_of(row: Row) -> str:
    """Return an element's name, unless it only repeats the id."""
    name: str = row.get("name", "").strip()
    return "" if name == row["id"] else name


def label(row: Row) -> str:
    """Return an element's id and name for a message."""
    return quoted(row["id"]) + (f" ({clipped(name)})" if (name := name_of(row)) else "")
