"""The switches of an imported grid that `switches=optimised` may operate."""

from opfd.arrays import Flags
from opfd.formats.powsybl.draft import Draft
from opfd.formats.powsybl.importer import Row
from opfd.grid.balanced.network import Switches
from opfd.grid.switching import Switchable

# By CGMES class, or else by PowSyBl's kind. A disconnector or a fuse cannot be operated under load.
_UNDER_LOAD = ("Breaker", "LoadBreakSwitch", "BREAKER", "LOAD_BREAK_SWITCH")


def switchables(draft: Draft, switches: Switches, rows: list[Row], must_stay_dead: Flags) -> list[Switchable]:
    """Return the breakers and load-break switches that are not locked, and do not touch a bus that must stay dead."""
    if draft.options.switches != "optimised":
        return []
    locked = draft.imported.inventory.values["Switch.locked"]
    return [
        Switchable(
            "switches", row["id"], at, tuple(switches.ends[at].tolist()), switches.closed.item(at), opens_at=None
        )
        for at, row in enumerate(rows)
        if (row.get("CGMES.originalClass") or row["kind"]) in _UNDER_LOAD
        and row["is_usable"]
        and not (row["fictitious"] or locked.get(row["id"]) == "true" or must_stay_dead[switches.ends[at]].any())
    ]
