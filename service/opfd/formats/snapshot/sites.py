"""The sites of a snapshot: finds their loads and devices, checks their limits, and builds the `Sites` of its grid."""

from collections.abc import Iterator

import numpy as np

from opfd.arrays import Indices
from opfd.formats.snapshot.columns import UNKNOWN, Members, Rule, SnapshotTables, Table
from opfd.formats.snapshot.references import find_rows
from opfd.formats.text.faults import Faults
from opfd.grid.sites import DIRECTIONS, Sites
from opfd.wording import quoted


def find_members(sites: Table, loads: Table, devices: Table, faults: Faults) -> Members | None:
    """Return the site of each load and device. Reports unknown sites, and sites that nothing belongs to."""
    before, found = faults.count, list[Indices]()
    for table in (loads, devices):
        rows = find_rows(table, "site", sites, "site", faults)
        found.append(np.full(len(table), UNKNOWN) if rows is None else rows)
    if not len(sites):
        return None
    if faults.count == before and not faults.unread:
        for row in np.setdiff1d(np.arange(len(sites)), np.concatenate(found)).tolist():
            if sites.ids.row_of[name := sites.ids.names[row]] == row:
                advice = "Give its loads and devices this id as their site, or remove it."
                faults.add(("sites", row, "id"), name, f"Nothing belongs to the site {quoted(name)}. {advice}")
    return Members(*found)


def rules_of_sites(sites: Table) -> Iterator[Rule]:
    """Yield the rules that no guarantee is above its maximum, and that a group's id is a whole number."""
    for direction in DIRECTIONS:
        yield _guarantee_within_maximum(sites, f"{direction}_min_kw", f"{direction}_max_kw")
    group = sites["csip_group_id"]
    yield Rule(
        sites, group % 1 > 0, ("csip_group_id",), lambda i: f"csip_group_id is {group[i]:.12g}. Give a whole number."
    )


def _guarantee_within_maximum(sites: Table, least: str, most: str) -> Rule:
    def message(i: int) -> str:
        found = f"{least} is {sites[least][i]:.12g}, above {most} of {sites[most][i]:.12g}."
        return f"{found} A site cannot be guaranteed more than its maximum."

    return Rule(sites, sites[least] > sites[most], (least, most), message)


def sites_of(tables: SnapshotTables) -> Sites | None:
    """Return the sites of one period, or None if the snapshot has none."""
    if tables.members is None:
        return None
    table, (of_load, of_device) = tables.sites, tables.members
    most, least = (np.array([table[f"{direction}_{end}_kw"] for direction in DIRECTIONS]) for end in ("max", "min"))
    of_part = of_load[tables.wiring.load_terms.load] if tables.wiring else of_load
    return Sites(table.ids.names, of_part, of_device, np.fmin(most, np.inf), least, table["csip_group_id"])
