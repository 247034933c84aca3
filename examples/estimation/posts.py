"""The tables of a measurement post."""

from typing import Any

from examples.estimation.village import GROUP_STD, GROUPS, OWN_STD, SOURCE_STD_PU, VILLAGE, Conditions

Tables = dict[str, list[dict[str, Any]]]


def as_tables(conditions: Conditions) -> Tables:
    """Return the readings that state these conditions as exact."""
    loads = zip(VILLAGE["loads"], conditions.loads_kva.tolist(), strict=True)
    devices = zip(VILLAGE["devices"], conditions.available_kw.tolist(), strict=True)
    return {
        "sources": [{"id": VILLAGE["sources"][0]["id"], "vm_pu": conditions.source_pu}],
        "loads": [{"id": load["id"], "p_kw": kva.real, "q_kvar": kva.imag} for load, kva in loads],
        "devices": [{"id": device["id"], "p_max_kw": kw} for device, kw in devices],
    }


def for_estimation(profiles: Conditions, meters: Tables) -> Tables:
    """Return the profiles with their deviations, followed by the meters' readings."""
    tables = as_tables(profiles)
    tables["sources"][0]["vm_std_pu"] = SOURCE_STD_PU
    tables["load_groups"] = [{"id": group, "std_percent": 100 * std} for group, std in GROUP_STD.items()]
    for load, group in zip(tables["loads"], GROUPS, strict=True):
        load |= {"p_std_kw": OWN_STD[group] * abs(load["p_kw"]), "q_std_kvar": OWN_STD[group] * abs(load["q_kvar"])}
    return {name: tables.get(name, []) + meters.get(name, []) for name in tables | meters}
