"""Times the cold solve of a grid with a curve on every device against that of the same grid without curves."""

from collections.abc import Callable
from typing import NamedTuple

import orjson

from benchmarks import speed_grids as grids
from benchmarks.speed_report import Target
from benchmarks.speed_service import in_turns
from opfd import pipeline
from opfd.formats.load import load_network
from opfd.schemas.options import Options
from tests.support.pgm_grids import by_phase

GRIDS = ("lv-129", "mv-144", "mvlv-5481")
CURVES = {
    "volt-var": {"volt_var": "ieee1547-b"},
    "volt-var and volt-watt": {"volt_var": "ieee1547-b", "volt_watt": [[1.06, 1], [1.1, 0.2]]},
    "watt-var": {"watt_var": [[0.5, 0], [1, -0.44]]},
}
OPTIONS = Options(detail="setpoints")
TURNS = 7


class Solved(NamedTuple):
    seconds: float
    steps: float
    optimal: float  # 1 or 0, so that it has a median


def against_no_curves(names: tuple[str, ...], turns: int = TURNS) -> list[Target]:
    """Time each grid in both network models, without curves and with each of `CURVES`."""
    targets, optimal = [], []
    for name in names:
        for model, snapshot in (("balanced", grids.midday(name)), ("by phase", by_phase(grids.midday(name)))):
            plain, *curved = in_turns([_cold_solve(snapshot, fields) for fields in ({}, *CURVES.values())], turns)
            for kind, solved in zip(("no curves", *CURVES), (plain, *curved), strict=True):
                figures = f"{solved.seconds * 1e3:9.2f} ms in {solved.steps:3g} steps"
                print(f"{name:<12}{model}  {kind:<24}{figures}{'' if solved.optimal else ', not optimal'}", flush=True)
                optimal.append(solved.optimal)
            targets += [
                Target(f"{name}, {model}: cold solve with {kind} / without", solved.seconds / plain.seconds, 2, True)
                for kind, solved in zip(CURVES, curved, strict=True)
            ]
    return [*targets, Target("Curves: solves that end at an optimum", sum(optimal), len(optimal))]


def _cold_solve(snapshot: dict, fields: dict) -> Callable[[], Solved]:
    """Return a function that solves the grid from a flat start, with these fields on every device."""
    devices = [device | fields for device in snapshot["devices"]]
    network = load_network(orjson.dumps(snapshot | {"devices": devices}), OPTIONS)

    def ask() -> Solved:
        result = pipeline.solve_network(network, OPTIONS).result
        steps = sum(run["newton_steps"] for run in result["runs"])
        return Solved(result["timing"]["solve_ms"] / 1e3, steps, float(result["status"] == "optimal"))

    return ask
