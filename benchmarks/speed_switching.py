"""Times the search for switch states on the 118-bus feeder, and on ten such feeders with ties between them."""

import statistics

import numpy as np
import orjson

from benchmarks.speed_report import Target
from opfd import pipeline
from opfd.schemas.options import Options
from tests.support.switched_grids import literature_feeder

OPTIONS = Options(time_limit_s=600)
TURNS = 3


def several(grid: dict, count: int) -> dict:
    """Return copies of a feeder on one source, each with other loads and with a tie to the next."""
    rng, root, whole = np.random.default_rng(0), grid["buses"][0]["id"], grid | {"lines": [], "loads": []}
    whole["buses"], tie = grid["buses"][:1], grid["lines"][-1]

    def renamed(row: dict, number: int) -> dict:
        buses = [field for field in ("bus", "from_bus", "to_bus") if row.get(field, root) != root]
        return row | {field: f"{number}/{row[field]}" for field in ("id", *buses)}

    for number in range(count):
        factors = rng.uniform(0.8, 1.2, len(grid["loads"])).tolist()
        loads = [row | {"p_kw": row["p_kw"] * by} for row, by in zip(grid["loads"], factors, strict=True)]
        for table, rows in (("buses", grid["buses"][1:]), ("lines", grid["lines"]), ("loads", loads)):
            whole[table] += [renamed(row, number) for row in rows]
        if number:
            whole["lines"].append(renamed(tie, number) | {"id": f"tie {number}", "to_bus": f"{number - 1}/50"})
    return whole


def one_and_ten(quick: bool) -> list[Target]:
    one, copies = literature_feeder("case118zh"), 2 if quick else 10
    bodies = [orjson.dumps(grid) for grid in (one, several(one, copies))]
    turns = [[pipeline.solve(body, OPTIONS).result for body in bodies] for _ in range(TURNS)]
    times = [statistics.median(turn[at]["timing"]["total_ms"] for turn in turns) for at in (0, 1)]
    for ms, result in zip(times, turns[-1], strict=True):
        losses = sum(row["loss_kw"] for row in result["lines"])
        operations = f"{len(result['switching'])} operations after {len(result['runs'])} runs"
        print(f"{len(result['buses'])} buses: {ms:.0f} ms, {operations}, {losses:.2f} kW of losses", flush=True)
    return [
        Target("Switching: the 118-bus feeder, in s", times[0] / 1e3, 1, True),
        Target(f"Switching: {copies} times the buses and switches / that feeder", times[1] / times[0], 30, True),
    ]
