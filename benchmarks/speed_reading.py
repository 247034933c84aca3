"""The time to read an OpenDSS feeder, against the time to solve it."""

import gc
import statistics
import time

from benchmarks.speed_feeders import STATIONS_A_FEEDER, town
from benchmarks.speed_report import Target
from opfd import pipeline
from opfd.formats.load import load_network
from opfd.schemas.options import Options

RUNS = 5
MOST_SOLVES = 3  # a read should take no longer than this many solves


def regulated_town(stations: int) -> bytes:
    """The town with three single-phase regulators at the head of each feeder, whose taps begin at neutral."""
    lines = [town(stations).decode()]
    for s in range(0, stations, STATIONS_A_FEEDER):
        lines.append(f"Edit Line.mv{s} bus1=head{s}")
        for phase in (1, 2, 3):
            name, buses = f"head{s}_{phase}", f"[sourcebus.{phase} head{s}.{phase}]"
            lines += [
                f"New Transformer.{name} phases=1 buses={buses} kvs=[11.547 11.547] kvas=[5000 5000] xhl=0.01",
                f"New RegControl.{name} transformer={name} winding=2 vreg=114 band=1 ptratio=96.2",
            ]
    return "\n".join(lines).encode()


def _times(body: bytes) -> tuple[float, float, float]:
    """Return the CPU seconds of a read and of the rest of a solve, and the share of the latter that the solver took."""
    options = Options()
    gc.collect()
    began = time.process_time()
    feeder = load_network(body, options)
    gc.collect(0)  # What the read has left for the collector counts towards it.
    read, clock = time.process_time(), time.perf_counter()
    solver_s = pipeline.solve_network(feeder, options).result["timing"]["solve_ms"] / 1e3
    return read - began, time.process_time() - read, solver_s / (time.perf_counter() - clock)


def reads_and_solves(feeders: dict[str, bytes]) -> list[Target]:
    pipeline.warm_up_unbalanced()
    targets = []
    for name, body in feeders.items():
        read, solve, share = map(statistics.median, zip(*(_times(body) for _ in range(RUNS)), strict=True))
        print(f"{name:<24}read {read * 1e3:7.1f} ms, solve {solve * 1e3:7.1f} ms, of which the solver {share:.0%}")
        targets.append(Target(f"{name}: read / solve", read / solve, MOST_SOLVES, True))
    return targets
