"""The uncertain values of a snapshot: checks its load groups, and builds the `Profiles` of its grid."""

import numpy as np

from opfd.arrays import Complexes, Floats, Indices
from opfd.formats.snapshot.columns import UNKNOWN, SnapshotTables, Table
from opfd.formats.text.faults import Faults, did_you_mean
from opfd.grid.profiles import Profiles
from opfd.schemas.sizes import MAX_LOAD_GROUPS
from opfd.wording import quoted

_NO_GROUP, _WHOLE_LOAD = np.array([UNKNOWN]), np.array([1 + 1j])


def find_groups(loads: Table, groups: Table, faults: Faults) -> Indices | None:
    """Return `SnapshotTables.load_group`, and report unknown groups and too many groups."""
    if len(groups) > MAX_LOAD_GROUPS:
        advice = "Join the groups whose loads vary together, and give other loads their own p_std_kw."
        message = f"There are {len(groups):,} load groups, and opfd takes at most {MAX_LOAD_GROUPS}. {advice}"
        faults.add(("load_groups",), None, message)
    if (names := loads.extras.get("group")) is None:
        return None
    found = groups.ids.rows(names)
    if "" not in groups.ids.row_of and not faults.is_unread(("load_groups",)):  # An unreadable id may be the one meant.
        for row in (found == UNKNOWN).nonzero()[0].tolist():
            if names[row] is not None:
                advice = did_you_mean(names[row], groups.ids.row_of) or " Add it to load_groups, or correct the name."
                message = f"There is no load group {quoted(names[row])}.{advice}"
                faults.add(("loads", row, "group"), loads.ids.names[row] or None, message)
    return found


def profiles_of(tables: SnapshotTables, earlier: Profiles | None) -> Profiles:
    """Return the profiles of one period. They share what no reading changes with the same snapshot's `earlier` ones."""
    loads = tables.loads
    kva, std = _complex(loads["p_kw"], loads["q_kvar"]), _complex(loads["p_std_kw"], loads["q_std_kvar"])
    group_std, source_std = tables.load_groups["std_percent"] / 100, tables.sources["vm_std_pu"].copy()
    if earlier:
        return earlier._replace(load_kva=kva, load_std=std, group_std=group_std, source_std=source_std)
    group = _NO_GROUP.repeat(len(kva)) if tables.load_group is None else tables.load_group.copy()
    if tables.wiring:
        terms = tables.wiring.load_terms
        load_of_part, shares = terms.load.copy(), _complex(terms.p_share, terms.q_share)
    else:
        load_of_part, shares = np.arange(len(kva)), _WHOLE_LOAD.repeat(len(kva))
    return Profiles(list(loads.ids.names), kva, std, group, group_std, source_std, load_of_part, shares)


def _complex(real: Floats, imaginary: Floats) -> Complexes:
    values = real.astype(np.complex128)
    values.imag = imaginary
    return values
