"""Refuses by name what opfd cannot model, and what PowSyBl has left out of a CGMES model."""

import numpy as np

from opfd.arrays import Flags, Indices
from opfd.formats.powsybl.draft import Draft

_SAME_MW = 1e-9
_CONVERTER = "HVDC converter", "is in operation, and opfd has no model of it. Replace it with a load or a generator"
_ONLY_IF_DEAD = {
    "lcc_converter_stations": _CONVERTER,
    "vsc_converter_stations": _CONVERTER,
    "grounds": ("ground", "is connected to a live bus"),
}


def refuse_unmodelled(draft: Draft, island: Indices, is_fed: Flags) -> Flags:
    """Refuse the converters and grounds at buses that are fed. Return which buses must stay dead because of others."""
    imported, buses = draft.imported, []
    for table, (what, reason) in _ONLY_IF_DEAD.items():
        for row in imported.table(table):
            bus, is_on = draft.place(row)
            if is_on:
                buses.append(bus)
                if is_fed[bus]:
                    draft.refuse(what, row, reason)
    for row in imported.table("voltage_source_converters"):
        draft.refuse(_CONVERTER[0], row, _CONVERTER[1])
    message = "Limits of the angle between two buses are not kept"
    draft.warn("ignored_limit", message, imported.table("voltage_angle_limits"))
    return np.isin(island, island[buses])


def refuse_left_out(draft: Draft) -> None:
    """Refuse each element of the profiles that the imported grid lacks, or has with another power."""
    imported, inventory = draft.imported, draft.imported.inventory
    known = {*imported.network.get_identifiables().index, *imported.network.get_aliases()["alias"]}
    for key, reason in inventory.faults(known, {bus.id for bus in draft.buses if bus.id and bus.level}):
        kind, name = inventory.label(key)
        draft.refuse(kind, {"id": key, "name": name}, reason)
    for table, column, sign in (("loads", "p0", 1), ("generators", "target_p", -1)):
        for row in [] if draft.findings.faults else imported.table(table):
            if abs(inventory.consumed_mw(row["id"]) - sign * row[column]) > _SAME_MW:
                draft.refuse(table[:-1], row, "has a power in the SSH profile that PowSyBl does not take")
