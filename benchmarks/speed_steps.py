"""Times a solve with output steps on every device against a cold solve of the same grid without them."""

import statistics

import orjson

from benchmarks.speed_grids import midday
from benchmarks.speed_report import Target
from opfd import pipeline
from opfd.schemas.options import Options

STEPS = [0, 0.3, 0.6, 1]
OPTIONS = Options(detail="setpoints", time_limit_s=600)
TURNS, MOST_COLD_SOLVES = 3, 30
VARIANTS = {"free Q": {}, "Q = 0": {"pf_min": 1}}


def steps_on_every_device(name: str = "mvlv-5481") -> list[Target]:
    """Time the two solves in turns, with free Q and without. A result that is not optimal misses its target."""
    targets = []
    for variant, fields in VARIANTS.items():
        grid = midday(name)
        bodies = [
            orjson.dumps(grid | {"devices": [one | fields | more for one in grid["devices"]]})
            for more in ({}, {"p_steps": STEPS})
        ]
        turns = [[pipeline.solve(body, OPTIONS).result for body in bodies] for _ in range(TURNS)]
        cold_ms, stepped_ms = (statistics.median(turn[at]["timing"]["solve_ms"] for turn in turns) for at in (0, 1))
        cold, stepped = turns[-1]
        cold_steps, steps = (sum(run["newton_steps"] for run in one["runs"]) for one in turns[-1])
        print(
            f"{name}, {variant}: on steps {stepped_ms:.0f} ms, {len(stepped['runs'])} runs, {steps} Newton steps, "
            f"{stepped['status']}, {stepped['welfare'] / cold['welfare']:.2%} of the continuous welfare; "
            f"continuous {cold_ms:.0f} ms, {cold_steps} Newton steps",
            flush=True,
        )
        ratio = stepped_ms / cold_ms if stepped["status"] == "optimal" else float("inf")
        targets.append(
            Target(f"{name}, {variant}: steps on every device / a cold solve", ratio, MOST_COLD_SOLVES, True)
        )
    return targets
