"""Solves seeded random grids with output steps, and compares each result with an enumeration of all steps.

python -m benchmarks.step_agreement --count 100
"""

import argparse
import statistics
import sys

from opfd import pipeline
from tests.support.steps import EXTRAS, WITHIN, Verdict, judge, stepped_grid

EXACT = 3e-5  # of the welfare; the search does not look for smaller gains


def judge_seed(seed: int, most_choices: int = 400) -> Verdict:
    """Judge the grid of one seed, which has at most this many combinations of steps, taps and banks."""
    return judge(stepped_grid(seed, most_choices))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=100, help="how many grids (default 100)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    parser.add_argument("--choices", type=int, default=400, help="the most combinations in a grid (default 400)")
    arguments = parser.parse_args()
    pipeline.warm_up()
    verdicts = []
    for seed in range(arguments.first, arguments.first + arguments.count):
        verdicts.append(one := judge_seed(seed, arguments.choices))
        if one.fault or one.shortfall > EXACT:
            about = f"{'by phase' if seed % 2 else 'balanced'}, {EXTRAS[seed // 2 % len(EXTRAS)]}"
            print(f"seed {seed} ({about}): {one.fault or f'{one.shortfall:.3%} below enumeration'}", flush=True)
    faults = sum(one.fault is not None for one in verdicts)
    exact, runs = sum(not one.fault and one.shortfall <= EXACT for one in verdicts), [one.runs for one in verdicts]
    print(f"{exact} exact, {len(verdicts) - exact - faults} within {WITHIN:.1%}, {faults} faults")
    print(f"runs: median {statistics.median(runs):g}, most {max(runs)}")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
