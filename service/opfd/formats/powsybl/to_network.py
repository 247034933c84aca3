"""The adapter from PowSyBl's network to opfd's, which is the same for every format that PowSyBl reads."""

import numpy as np

from opfd.formats.powsybl.branches import read_branches
from opfd.formats.powsybl.buses import bus_table, read_topology
from opfd.formats.powsybl.draft import Draft
from opfd.formats.powsybl.importer import Imported
from opfd.formats.powsybl.injections import choose_controlled, device_table, load_table, read_shunts, source_table
from opfd.formats.powsybl.refusals import refuse_left_out, refuse_unmodelled
from opfd.formats.powsybl.regulation import settle
from opfd.formats.powsybl.sources import choose_sources
from opfd.formats.powsybl.switching import switchables
from opfd.formats.powsybl.units import Unit, read_units
from opfd.formats.text.findings import check_counts
from opfd.grid.balanced.network import Network, compact
from opfd.schemas.options import ReadOptions
from opfd.solver.graph import components


@np.errstate(all="ignore")
def network_from_imported(imported: Imported, options: ReadOptions) -> Network:
    """Convert an imported grid. Raises InputError."""
    draft = Draft(imported, options)
    switches, switch_rows = read_topology(draft)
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
    must_stay_dead = refuse_unmodelled(draft, island, is_fed)
    refuse_left_out(draft)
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
        switchables=switchables(draft, switches, switch_rows, must_stay_dead),
        names=dict(draft.names),
    )
    return compact(network)


def _without(units: list[Unit], taken: list[Unit]) -> list[Unit]:
    ids = {unit.row["id"] for unit in taken}
    return [unit for unit in units if unit.row["id"] not in ids]
