"""Seeded random sites for any snapshot, and powers of their devices that fill an envelope. Nothing here is opfd's."""

import copy
from collections import defaultdict

import numpy as np

from tests.support import contract


def with_sites(snapshot, seed, has_maxima=True):
    """Return the snapshot with most of its buses' customers behind a site. Some sites have maxima and guarantees."""
    grid, rng, at_bus = copy.deepcopy(snapshot), np.random.default_rng(seed), defaultdict(list)
    for one in [*(grid.get("loads") or ()), *grid["devices"]]:
        at_bus[one["bus"]].append(one)
    grid["sites"] = []
    for bus, customers in at_bus.items():
        if rng.random() < 0.8:
            for one in customers:
                one["site"] = f"site-{bus}"
            rating = sum(one.get("s_max_kva", 0) for one in customers)
            load = sum(abs(one.get("p_kw", 0)) for one in customers)
            grid["sites"].append({"id": f"site-{bus}"} | _limits(rating, load, has_maxima, rng))
    return grid


def _limits(rating, load, has_maxima, rng):
    limits = {}
    for direction in ("export", "import"):
        most = rng.uniform(0.1, 1.1) * rating + load * (1.1 if direction == "import" else 0.3)
        if has_maxima and rng.random() < 0.5:
            limits[f"{direction}_max_kw"] = float(most)
        if rng.random() < 0.15:
            limits[f"{direction}_min_kw"] = float(min(most, rating * rng.uniform(0.02, 0.2)))
    return limits


def corner_of(snapshot, result, exporting, rng, period=None):
    """Return a snapshot and setpoints that put each party at one end of its envelope.

    `exporting` is the chance of the export end. A site's devices move in a random order, and what they cannot reach
    becomes one more load.
    """

    def ends(row):
        export, drawn = (row[name] if period is None else row[name][period] for name in ("export_kw", "import_kw"))
        return export if rng.random() < exporting else -drawn

    of_devices, of_sites = ("envelopes", "site_envelopes") if period is None else ("schedule", "site_schedule")
    setpoints, loads = {row["id"]: (ends(row), 0.0) for row in result[of_devices]}, list(snapshot.get("loads") or ())
    for site in result[of_sites]:
        own_loads, devices = contract.members(snapshot, site["id"])
        left = ends(site) + sum(load["p_kw"] for load in own_loads)
        for device in map(devices.__getitem__, rng.permutation(len(devices))):
            able = contract.capability(device)
            kw = float(np.clip(left, min(able.p_min, 0), max(able.p_max, 0)))
            setpoints[device["id"]], left = (kw, 0.0), left - kw
        if own_loads or devices:
            loads.append({"id": f"rest of {site['id']}", "bus": [*own_loads, *devices][0]["bus"], "p_kw": -left})
    return snapshot | {"loads": loads}, setpoints
