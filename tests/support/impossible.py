"""Random grids with one limit that is all but sure to be impossible."""

import copy
import random
from statistics import median

from tests.support import contract
from tests.support.grids import random_snapshot

HEALTHY = ("rings_closed", "closed_switches", "second_source", "tiny_beside_huge", "no_power_factor_limit")


def _house(snapshot, rng, with_device):
    """A new house, whose own load is more than its cable is rated for."""
    at = rng.choice([bus for bus in snapshot["buses"] if bus["vn_kv"] == snapshot["buses"][-1]["vn_kv"]][1:])
    kv, kw = at["vn_kv"], median(device["s_max_kva"] for device in snapshot["devices"]) / 20
    snapshot["buses"].append({"id": "house", "vn_kv": kv, "v_min_pu": 0.8, "v_max_pu": 1.2})
    snapshot["loads"].append({"id": "house", "bus": "house", "p_kw": kw})
    ohm, amperes = kv**2 / kw, kw / (3**0.5 * kv) / rng.uniform(1.3, 3)
    cable = {"id": "spur", "from_bus": at["id"], "to_bus": "house", "r_ohm": ohm, "x_ohm": ohm / 3, "i_max_a": amperes}
    snapshot["lines"].append(cable)
    if with_device:
        bid = {"kind": "quadratic", "c1": -0.1}  # left alone, it would charge
        snapshot["devices"].append(
            {"id": "own", "bus": "house", "kind": "storage", "s_max_kva": kw / 10, "utility": bid}
        )
    return "lines", cable, {"i_max_a": None}


def overloaded_spur(snapshot, rng):
    return _house(snapshot, rng, with_device=False)


def overloaded_spur_with_a_battery(snapshot, rng):
    return _house(snapshot, rng, with_device=True)


def rating_in_ka(snapshot, rng):
    line = rng.choice([line for line in snapshot["lines"] if "i_max_a" in line])
    line["i_max_a"] /= 1000
    return "lines", line, {"i_max_a": None}


def band_out_of_reach(snapshot, rng):
    held = {source["bus"] for source in contract.rows(snapshot, "sources")}
    bus = rng.choice([bus for bus in snapshot["buses"] if bus["id"] not in held])
    bus |= rng.choice([{"v_min_pu": 0.7, "v_max_pu": 0.8}, {"v_min_pu": 1.2, "v_max_pu": 1.3}])
    return "buses", bus, {"v_min_pu": 0.3, "v_max_pu": 3}


FAULTS = (overloaded_spur, overloaded_spur_with_a_battery, rating_in_ka, band_out_of_reach)


def with_impossible_limit(seed, fault, buses=None):
    """The snapshot, the same without that limit, and the table and id of its element."""
    rng = random.Random(seed)
    oddities = [name for name in HEALTHY if rng.random() < 0.2]
    snapshot = random_snapshot(seed, buses=buses or rng.randint(8, 140), oddities=oddities)
    table, element, lifted = fault(snapshot, rng)
    without = copy.deepcopy(snapshot)
    row = without[table][snapshot[table].index(element)]
    row |= lifted
    for name in [name for name, value in lifted.items() if value is None]:
        del row[name]
    return snapshot, without, (table, element["id"])
