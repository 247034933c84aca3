"""A street over a day, for tests of how a schedule is shown and handed out."""

import math

from tests.support.street import streets

FREE = {"kind": "linear", "weight": 0}


def street_day(periods=6, batteries=1, car_kwh=20, **top_level):
    """From midnight, with more sun at noon than the band can take. The car can draw 48 kWh at most."""
    grid = streets(max(4, batteries), **top_level)
    hours = [24 * (period + 0.5) / periods for period in range(periods)]
    sun = [round(max(0, 15 * math.sin((hour - 6) * math.pi / 12)), 2) for hour in hours]
    roofs = [{"id": roof["id"], "p_max_kw": sun} for roof in grid["devices"]]
    store = {"pf_min": 1, "utility": FREE, "s_max_kva": 2, "energy_kwh": 2}
    for roof in grid["devices"]:
        roof["utility"] = {"kind": "log", "weight": 0.01}
    for n in range(batteries):
        grid["devices"].append({"id": f"battery{n}", "bus": f"b{n}", "kind": "storage", "capacity_kwh": 10} | store)
    car = {"id": "car", "bus": "b3", "kind": "load", "capacity_kwh": 80, "energy_end_kwh": car_kwh}
    grid["devices"].append(car | store)
    prices = [{"id": "grid", "price": [0.3 if hour > 16 else 0.1 for hour in hours]}]
    return grid | {"horizon": {"step_s": 86_400 / periods, "sources": prices, "devices": roofs}}


def with_a_heavy_evening(grid):
    """The last two periods have a load that pulls the end of the street below its band."""
    periods = len(grid["horizon"]["sources"][0]["price"])
    grid["horizon"]["loads"] = [{"id": "house3", "p_kw": [1] * (periods - 2) + [36, 40]}]
    return grid
