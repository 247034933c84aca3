"""The uncertain values of a snapshot: checks its load groups, and builds the `Profiles` of its grid."""

import numpy as np

from opfd.arrays import Complexes, Floats, Indices
from opfd.formats.snapshot.columns import UNKNOWN, SnapshotTables, Table
from opfd.formats.snapshot.references import find_rows
from opfd.formats.text.faults import Faults
from opfd.grid.profiles import Profiles
from opfd.schemas.sizes import MAX_LOAD_GROUPS

_NO_GROUP, _WHOLE_LOAD = np.array([UNKNOWN]), np.array([1 + 1j])


def find_groups(loads: Table, groups: Table, faults: Faults) -> Indices | None:
    """Return `SnapshotTables.load_group`, and report unknown groups and too many groups."""
    if len(groups) > MAX_LOAD_GROUPS:
        advice = "Join the groups whose loads vary together, and give other loads their own p_std_kw."
        message = f"There are {len(groups):,} load groups, and opfd takes at most {MAX_LOAD_GROUPS}. {advice}"
        faults.add(("load_groups",), None, message)
    return find_rows(loads, "group", groups, "load group", faults)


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
