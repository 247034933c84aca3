"""Plays a day on an unbalanced feeder with few meters, with and without state estimation, and plots it."""

import argparse
from collections.abc import Sequence

from examples.day_plots import plot_path
from examples.estimation.day import DAYLIGHT, Run, Sample, play
from examples.estimation.plot import plot
from examples.estimation.reality import CYCLE_H
from examples.local_service import local_service

COLUMNS = ("Run", "Cycles over a limit", "Cycles in which a limit binds", "Worst excess", "PV energy")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.estimation", description=__doc__)
    parser.add_argument("--plot", type=plot_path, default="estimation.png", help="Default: estimation.png.")
    parser.add_argument("--seed", type=int, default=1, help="Another seed gives another day. Default: 1.")
    arguments = parser.parse_args()
    if arguments.seed < 0:
        parser.error("the seed must not be negative")

    print(f"Playing {len(DAYLIGHT)} cycles from sunrise to sunset, {len(Run)} times.", flush=True)
    runs = {}
    with local_service() as url:
        print_row(COLUMNS)
        for run in Run:
            runs[run] = list(play(url, run, arguments.seed, DAYLIGHT))
            print_row((run, *figures(runs[run])))
    plot(runs, arguments.plot)
    print(f"The plot is in {arguments.plot}")


def figures(samples: Sequence[Sample]) -> tuple[str, ...]:
    over, binding = sum(s.over_a_limit for s in samples), [s.over_a_limit for s in samples if s.binds]
    return (
        f"{over} ({over / len(samples):.1%})",
        f"{len(binding)} ({sum(binding) / len(binding):.1%} over)" if binding else "0",
        f"{max(s.excess_pu for s in samples):.4f} pu",
        f"{sum(s.delivered_kw for s in samples) * CYCLE_H:.1f} kWh",
    )


def print_row(cells: Sequence[str]) -> None:
    numbers = (cell.rjust(len(column)) for cell, column in zip(cells[1:], COLUMNS[1:], strict=True))
    print(cells[0].ljust(max(map(len, Run))), *numbers, sep="  ", flush=True)


if __name__ == "__main__":
    main()
