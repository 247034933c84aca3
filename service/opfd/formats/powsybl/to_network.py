"""The adapter from PowSyBl's network to opfd's, which is the same for every format that PowSyBl reads."""

import numpy as np

from opfd.arrays import Flags
from opfd.formats.powsybl.branches import read_branches
from opfd.formats.powsybl.buses import bus_table, read_topology
from opfd.formats.powsybl.draft import Draft
from opfd.formats.powsybl.importer import Imported
from opfd.formats.powsybl.injections import choose_controlled, device_table, load_table, read_shunts, source_table
from opfd.formats.powsybl.regulation import settle
from opfd.formats.powsybl.sources import choose_sources
from opfd.formats.powsybl.units import Unit, read_units
from opfd.formats.text.findings import check_counts
from opfd.grid.balanced.network import Network, compact
from opfd.schemas.options import ReadOptions
from opfd.solver.graph import components

_SAME_MW = 1e-9
_CONVERTERS = ("lcc_converter_stations", "vsc_converter_stations")


@np.errstate(all="ignore")
def network_from_imported(imported: Imported, options: ReadOptions) -> Network:
    """Convert an imported grid. Raises InputError."""
    draft = Draft(imported, options)
    switches, _ = read_topology(draft)
    branches, tap_changers = read_branches(draft)
    island = components(
        len(draft.buses), np.vstack([branches.ends[branches.in_service], switches.ends[switches.closed]])
    )

    units = read_units(draft)
    check_counts(devices=len(units))
    references = choose_sources(draft, units, island)
    sources = [unit for unit, _ in references]
    controlled = choose_controlled(draft, _without(units, sources))
    others = _without(units, sources + controlled)
    is_fed = np.isin(island, island[[unit.bus for unit in sources]])
    _refuse_unmodelled(draft, is_fed)
    draft.findings.raise_faults()
    settle(draft, sources, controlled, [unit for unit in others if is_fed[unit.bus]])
    regulating = [unit for unit in others if unit.regulates and is_fed[unit.bus]]

    buses, loads = bus_table(draft), load_table(draft, _without(others, regulating))
    shunts, banks, uneven_banks = read_shunts(draft)
    draft.findings.raise_faults()
    draft.details.shunts.append(shunts)
    buses.load, buses.shunt = loads.by_bus(len(island)), shunts.by_bus(len(island)).conj()
    for unit in regulating + sources:
        buses.v_held[unit.bus] = unit.target_pu

    transformers = int(branches.is_transformer.sum())
    network = Network(
        format=imported.kind.name,
        network_id=None,
        timestamp=None,
        buses=buses,
        branches=branches,
        limits_current=True,
        switches=switches,
        loads=loads,
        devices=device_table(draft, controlled, regulating),
        sources=source_table(draft, sources),
        reference_bus=np.array([unit.bus for unit in sources], np.int64),
        reference_angle=np.array([angle for _, angle in references]),
        counts={
            "buses": len(buses.ids),
            "sources": len(sources),
            "lines": len(branches.ids) - transformers,
            "transformers": transformers,
            "switches": len(switches.ids),
            "shunts": len(shunts.ids),
            "loads": len(loads.ids),
            "devices": len(controlled) + len(regulating),
        },
        warnings=draft.findings.warnings,
        details=draft.details,
        held_banks=banks,
        uneven_banks=uneven_banks,
        tap_changers=tap_changers,
        names=dict(draft.names),
    )
    return compact(network)


def _without(units: list[Unit], taken: list[Unit]) -> list[Unit]:
    ids = {unit.row["id"] for unit in taken}
    return [unit for unit in units if unit.row["id"] not in ids]


def _refuse_unmodelled(draft: Draft, is_fed: Flags) -> None:
    """Refuse what opfd cannot model and what PowSyBl has left out. `is_fed` marks the buses that a source supplies."""
    imported, inventory = draft.imported, draft.imported.inventory
    converter = "HVDC converter", "is in operation, and opfd has no model of it. Replace it with a load or a generator"
    earthing = "ground", "is connected to a live bus"
    for table, (what, reason) in (dict.fromkeys(_CONVERTERS, converter) | {"grounds": earthing}).items():
        for row in imported.table(table):
            bus, is_on = draft.place(row)
            if is_on and is_fed[bus]:
                draft.refuse(what, row, reason)
    for row in imported.table("voltage_source_converters"):
        draft.refuse(converter[0], row, converter[1])
    message = "Limits of the angle between two buses are not kept"
    draft.warn("ignored_limit", message, imported.table("voltage_angle_limits"))
    for table, column, sign in (("loads", "p0", 1), ("generators", "target_p", -1)):
        for row in imported.table(table):
            if abs(inventory.consumed_mw(row["id"]) - sign * row[column]) > _SAME_MW:
                draft.refuse(table[:-1], row, "has a power in the SSH profile that PowSyBl does not take")
    known = {*imported.network.get_identifiables().index, *imported.network.get_aliases()["alias"]}
    own_buses = {bus.id for bus in draft.buses if bus.level}
    for key, reason in inventory.faults(known, own_buses):
        kind, name = inventory.label(key)
        draft.refuse(kind, {"id": key, "name": name}, reason)
