"""Seeded random sites for any snapshot, and powers of their devices that fill an envelope. Nothing here is opfd's."""

import copy
from collections import defaultdict

import numpy as np

from tests.support import contract, metering
from tests.support.pgm_grids import by_phase, shares_of
from tests.support.settling import settle
from tests.support.solving import street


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

    `exporting` is the chance of the export end, or the ids of the parties that are there. A site's devices move in a
    random order. What they cannot reach is added to its largest generator, or to its first load.
    """

    def ends(row):
        export, drawn = (row[name] if period is None else row[name][period] for name in ("export_kw", "import_kw"))
        is_export = row["id"] in exporting if isinstance(exporting, set) else rng.random() < exporting
        return export if is_export else -drawn

    of_devices, of_sites = ("envelopes", "site_envelopes") if period is None else ("schedule", "site_schedule")
    setpoints, loads = {row["id"]: (ends(row), 0.0) for row in result[of_devices]}, list(snapshot.get("loads") or ())
    for site in result[of_sites]:
        own_loads, devices = contract.members(snapshot, site["id"])
        left = ends(site) + sum(load["p_kw"] for load in own_loads)
        for device in map(devices.__getitem__, rng.permutation(len(devices))):
            able = contract.capability(device)
            kw = float(np.clip(left, min(able.p_min, 0), max(able.p_max, 0)))
            setpoints[device["id"]], left = (kw, 0.0), left - kw
        generators = sorted((one for one in devices if one.get("kind") != "load"), key=lambda one: -one["s_max_kva"])
        for one in [*generators * (left > 0), *own_loads, *devices][:1]:
            place = {key: one[key] for key in ("bus", "phases") if key in one}
            loads.append({"id": f"rest of {site['id']}", "p_kw": -left, "q_kvar": 0} | place)
    return snapshot | {"loads": loads}, setpoints


def street_of_sites(model="balanced"):
    """Return the street with a site at each house, named as its bus. By phase, only the homes are on one phase."""
    grid = street()
    for one in (*grid["loads"], *grid["devices"]):
        one["site"] = one["bus"]
    grid["sites"] = [{"id": one["site"]} for one in grid["loads"]]
    grid["sources"][0]["va_deg"] = 0
    grid["transformers"][0] |= {"tap_pos": 0, "tap_min": -2, "tap_max": 2, "tap_step_percent": 2.5}
    return grid if model == "balanced" else by_phase(grid)


def worst_in_power_grid_model(real, setpoints):
    """Return the worst excess over a band or a line's limit, once the devices have settled on their curves."""
    told = [dict(zip(("p_kw", "q_kvar"), setpoints[one["id"]], strict=True)) for one in real["devices"]]
    place = {bus["id"]: row for row, bus in enumerate(real["buses"])}
    acting, states = [one | {"controllable": True} for one in real["devices"] if contract.acts_by_itself(one)], []

    def voltages_at(outputs):
        for row, one in zip(told, real["devices"], strict=True):
            row["p_kw"], row["q_kvar"] = outputs[one["id"]]
        states.append(metering.power_flow(real, told))
        at_buses = [states[-1]["buses", "vm_pu"][place[one["bus"]]] for one in acting]
        return [np.sum(vm * shares_of(one)) for vm, one in zip(at_buses, acting, strict=True)]

    assert settle(acting, setpoints, voltages_at) is not None
    vm, (low, high) = states[-1]["buses", "vm_pu"].T, np.transpose(list(map(contract.band, real["buses"])))
    loading = states[-1]["lines", "i_from_a"].T / [line["i_max_a"] for line in real["lines"]]
    return max((vm - high).max(), (low - vm).max(), loading.max() - 1)
