"""Seeded random lanes on which some limit is far out of reach, with or without a battery and a horizon."""

import numpy as np

from tests.support.days import NO_WORTH
from tests.support.phases import by_sequences, lane

FAULTS = ("low rating", "low source", "high source", "heavy load")


def overloaded_lane(seed, has_horizon=True):
    rng, fault = np.random.default_rng(seed), FAULTS[seed % len(FAULTS)]
    grid, houses = lane(), [f"house {number}" for number in range(rng.integers(3, 9))]
    band = {"vn_kv": 0.4, "v_min_pu": 0.92, "v_max_pu": 1.06}
    grid["buses"][2:] = [{"id": house} | band for house in houses]
    grid |= {"lines": [], "loads": [], "devices": [], "horizon": {"step_s": 900, "loads": [], "devices": []}}
    rating, periods = rng.uniform(3, 20) if fault == "low rating" else 150, rng.integers(2, 7)

    def place(house):
        return {"bus": house} | ({"phases": str(rng.choice(list("abc")))} if rng.random() < 0.8 else {})

    for number, house in enumerate(houses):
        start = str(rng.choice(["busbar", *houses[:number]][-2:]))
        grid["lines"].append(by_sequences(house, start, house, rng.uniform(0.01, 0.06), i_max_a=rating))
        kw = rng.uniform(1, 7, periods) * (4 if fault == "heavy load" else 1)
        grid["loads"].append({"id": house, "p_kw": kw[0], "q_kvar": kw[0] / 4} | place(house))
        grid["horizon"]["loads"].append({"id": house, "p_kw": kw.tolist()})
        if rng.random() < 0.7:
            kva = rng.uniform(4, 20)
            grid["devices"].append({"id": house, "kind": "pv", "s_max_kva": kva, "pf_min": 0.9} | place(house))
            grid["horizon"]["devices"].append({"id": house, "p_max_kw": (kva * np.linspace(1, 0, periods)).tolist()})
    for number in range(rng.integers(1, 3)):
        energy = {"capacity_kwh": 10, "energy_kwh": rng.uniform(0.5, 9)} if has_horizon else {"utility": NO_WORTH}
        battery = {"id": f"battery {number}", "kind": "storage", "s_max_kva": rng.uniform(3, 10)}
        grid["devices"].append(battery | energy | place(str(rng.choice(houses))))
    grid["sources"][0]["vm_pu"] = {"low source": rng.uniform(0.82, 0.92), "high source": 1.13}.get(fault, 1.01)
    return grid if has_horizon else {table: rows for table, rows in grid.items() if table != "horizon"}
