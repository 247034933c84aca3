"""Seeded random days for any snapshot, and what a horizon means, for the oracles. Nothing here comes from opfd."""

import copy

import numpy as np

from tests.support import contract
from tests.support.grids import random_snapshot

NO_WORTH = {"kind": "linear", "weight": 0}


def random_day(seed):
    """A random grid with batteries and cars. A third of the days have negative prices, and some a reserve to keep."""
    rng = np.random.default_rng(seed)
    snapshot = random_snapshot(seed, buses=int(rng.integers(3, 30)), oddities=[] if seed % 2 else None)
    return with_day(
        snapshot, int(rng.choice([2, 6, 12, 24])), int(rng.integers(1, 7)), rng, dip=rng.choice([0.1, 0.1, 0.3])
    )


def with_day(snapshot, periods, stores, rng, dip=0.1):
    """Sun, demand and a price for each period, and a store beside some of the devices. Every fourth is a car."""
    day = copy.deepcopy(snapshot)
    hour = (np.arange(periods) + 0.5) * 24 / periods
    sun, evening = np.sin((hour - 6) * np.pi / 12).clip(min=0), np.exp(-(((hour - 19) / 2.5) ** 2))
    price = 0.2 - dip * sun**2 + 0.2 * evening
    day["horizon"] = horizon = {
        "step_s": 86_400 / periods,
        "sources": [{"id": one["id"], "price": price.tolist()} for one in day["sources"]],
        "loads": [
            {"id": one["id"], "p_kw": (one["p_kw"] * (0.5 + evening / 2) * rng.uniform(0.8, 1, periods)).tolist()}
            for one in day.get("loads") or []
        ],
        "devices": [],
    }
    hosts = [one for one in contract.rows(day, "devices") if one["s_max_kva"]]
    for one in day["devices"]:
        able = contract.capability({key: value for key, value in one.items() if value is not None})
        if one.get("kind", "pv") == "pv" and able.p_min == 0 and able.q_min <= 0 <= able.q_max:
            horizon["devices"].append({"id": one["id"], "p_max_kw": (able.p_max * sun).tolist()})
            one.setdefault("utility", {"kind": "log", "weight": 0.02})
    for number in range(stores if hosts else 0):
        host = hosts[rng.integers(len(hosts))]
        rating = host["s_max_kva"] * rng.uniform(0.1, 0.6)
        store, series = (_car if number % 4 == 3 else _battery)(rating, hour, rng)
        name = {"id": f"store-{number}"}
        day["devices"].append(name | {"bus": host["bus"], "s_max_kva": rating, "utility": NO_WORTH} | store)
        horizon["devices"] += [name | series] if series else []
    return day


def _battery(rating, hour, rng):
    capacity = rating * rng.uniform(1, 6)
    store = {"kind": "storage", "capacity_kwh": capacity, "energy_kwh": capacity * rng.choice([0, 1, *rng.random(4)])}
    store |= {"charge_efficiency": rng.choice([1, 0.95, 0.85]), "discharge_efficiency": rng.choice([1, 0.95, 0.9])}
    if rng.random() < 0.3:
        store["energy_min_kwh"] = store["energy_kwh"] * rng.choice([0.3, 1])
    if rng.random() < 0.2:
        store["eta"] = 0
    reserve = {"energy_min_kwh": (capacity / 2 * (abs(hour - 17) < 2)).tolist()}
    return {key: value if isinstance(value, str) else float(value) for key, value in store.items()}, (
        reserve if rng.random() < 0.2 else None
    )


def _car(rating, hour, rng):
    at_home = (hour < 7) | (hour >= 17)
    capacity = 5 * rating
    store = {"kind": "load", "pf_min": 1, "capacity_kwh": capacity, "energy_kwh": capacity * rng.uniform(0.1, 0.5)}
    return store | {"energy_end_kwh": capacity * float(rng.choice([0.8, 1]))}, {
        "p_min_kw": (-rating * at_home).tolist()
    }


def instants(day):
    """A snapshot for each period."""
    tables = {name: rows for name, rows in day["horizon"].items() if name != "step_s"}
    series = [
        (name, row["id"], key, row[key]) for name in tables for row in tables[name] for key in row.keys() - {"id"}
    ]
    each = []
    for period in range(len(series[0][-1])):
        rows = {name: {row["id"]: dict(row) for row in day.get(name) or []} for name in tables}
        for name, element, key, values in series:
            rows[name][element][key] = values[period]
        rest = {name: value for name, value in day.items() if name != "horizon"}
        each.append(rest | {name: list(own.values()) for name, own in rows.items()})
    return each


def stores_of(day):
    return [one for one in day["devices"] if "capacity_kwh" in one]


def taken_out(store, charging, discharging, day):
    """The kWh of a period, for two powers that are at least 0."""
    into, out = (store.get(f"{way}_efficiency", 0.95) for way in ("charge", "discharge"))
    return (discharging / out - charging * into) * day["horizon"]["step_s"] / 3600


def energies(store, p_kw, day):
    p_kw = np.array(p_kw)
    return store["energy_kwh"] - taken_out(store, (-p_kw).clip(min=0), p_kw.clip(min=0), day).cumsum()


def floors(store, each):
    least = [
        next(one for one in instant["devices"] if one["id"] == store["id"]).get("energy_min_kwh", 0) for instant in each
    ]
    return np.array([*least[:-1], max(least[-1], store.get("energy_end_kwh", store["energy_kwh"]))], float)
