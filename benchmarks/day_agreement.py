"""Solves seeded random days with opfd and with Ipopt, and names every disagreement with its evidence.

python -m benchmarks.day_agreement --count 500
"""

import argparse
import sys
from collections import defaultdict

from benchmarks.agreement import print_tally
from tests.support.days import random_day
from tests.support.ipopt_days import judge_day
from tests.support.solving import solved
from tests.support.verdicts import AGREEMENTS


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=100, help="how many days (default 100)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds only")
    arguments, seeds_by_kind = parser.parse_args(), defaultdict(list)
    for seed in arguments.seeds or range(arguments.first, arguments.first + arguments.count):
        day = random_day(seed)
        kind, evidence = judge_day(day, solved(day))
        seeds_by_kind[kind].append(seed)
        if kind not in AGREEMENTS or arguments.seeds:
            print(f"seed {seed} ({', '.join(day['meta']['oddities'])}): {kind.value}: {evidence}", flush=True)
    return print_tally(seeds_by_kind)


if __name__ == "__main__":
    sys.exit(main())
