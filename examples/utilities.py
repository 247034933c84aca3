"""Solves the village for most energy and for fairness, and prints the PV that is curtailed under any of them.

python -m examples.utilities
"""

import json
from pathlib import Path
from typing import Any

import opfd

UTILITIES: dict[str, dict[str, Any]] = {
    "linear": {"kind": "linear"},
    "log": {"kind": "log"},
    "alpha 4": {"kind": "alpha_fair", "alpha": 4},
}


def main() -> None:
    village = json.loads(Path(__file__).with_name("village.json").read_text())
    pv = {device["id"]: device for device in village["devices"] if device["kind"] == "pv"}
    delivered = []
    for utility in UTILITIES.values():
        for device in pv.values():
            device["utility"] = utility
        delivered.append({point.id: point.p_kw for point in opfd.solve(village).setpoints if point.id in pv})

    print(f"{'share of the rating':20}{'available':>10}", *(f"{name:>8}" for name in UTILITIES))
    for name, device in pv.items():
        powers = [device["p_max_kw"], *(kw[name] for kw in delivered)]
        if min(powers) < 0.99 * device["p_max_kw"]:
            print(f"{name:21}", *(f"{kw / device['s_max_kva']:8.0%}" for kw in powers))
    totals = [sum(device["p_max_kw"] for device in pv.values()), *(sum(kw.values()) for kw in delivered)]
    print(f"{'all PV, kW':21}", *(f"{kw:8.1f}" for kw in totals))


if __name__ == "__main__":
    main()
