"""Times a day of sites' envelopes against one period, and ten times the sites against the smaller town."""

import statistics

import numpy as np
import orjson

from benchmarks.speed_feeders import town
from benchmarks.speed_report import Target
from opfd import pipeline
from opfd.formats.load import convert
from opfd.schemas.options import Options

OPTIONS = Options(goal="envelopes", detail="setpoints", time_limit_s=600)
SITE = {"import_max_kw": 14, "import_min_kw": 1.6}
TURNS = 3


def town_with_sites(stations: int) -> dict:
    """Return a town in which each house is a site. A station has 39."""
    grid = convert(town(stations), Options())[0]
    for one in (*grid["loads"], *grid["devices"]):
        one["site"] = one["bus"]
    return grid | {"sites": [{"id": one["site"]} | SITE for one in grid["devices"]]}


def with_day(grid: dict, periods: int) -> dict:
    """Add a day in which the sun, the source's voltage and each load vary from one period to the next."""
    rng, hour = np.random.default_rng(0), (np.arange(periods) + 0.5) * 24 / periods
    sun, evening = np.sin((hour - 6) * np.pi / 12).clip(min=0), np.exp(-(((hour - 19) / 2.5) ** 2))

    def series(table: str, field: str, shape: np.ndarray, noise: float) -> list[dict]:
        return [
            {"id": one["id"], field: (one[field] * shape * rng.uniform(1 - noise, 1, periods)).round(4).tolist()}
            for one in grid[table]
        ]

    horizon = {
        "step_s": 86_400 / periods,
        "sources": series("sources", "vm_pu", 1 + 0.01 * (sun - evening), 0.001),
        "loads": series("loads", "p_kw", 0.5 + evening / 2, 0.2),
        "devices": series("devices", "p_max_kw", sun, 0.05),
    }
    return grid | {"horizon": horizon}


def _ratio(grids: dict[str, dict]) -> float:
    """Time two whole requests in turns, and return the second's time over the first's."""
    bodies = list(map(orjson.dumps, grids.values()))
    turns = [[pipeline.solve(body, OPTIONS).result for body in bodies] for _ in range(TURNS)]
    times = [statistics.median(turn[at]["timing"]["total_ms"] for turn in turns) for at in (0, 1)]
    for name, ms, result in zip(grids, times, turns[-1], strict=True):
        print(f"{name}: {ms:.0f} ms, {result['status']}", flush=True)
    return times[1] / times[0] if all(one["status"] == "optimal" for one in turns[-1]) else float("inf")


def days_and_sites(quick: bool) -> list[Target]:
    stations, periods, few = (1, 12, 1) if quick else (3, 288, 2)
    grid, towns = town_with_sites(stations), [town_with_sites(count) for count in (few, (2 if quick else 10) * few)]
    day = _ratio({f"{len(grid['sites'])} sites, 1 period": grid, f"{periods} periods": with_day(grid, periods)})
    growth = _ratio({f"{len(one['sites'])} sites": one for one in towns})
    return [
        Target(f"Envelopes: {periods} periods / one period", day, 60, True),
        Target("Envelopes: ten times the sites / the smaller town", growth, 25, True),
    ]
