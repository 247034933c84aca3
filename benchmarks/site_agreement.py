"""Gives seeded random grids sites, and judges their setpoints, schedules or envelopes by other tools.

Setpoints and schedules are compared with Ipopt's. Envelopes are replayed at sampled corners in pandapower or the
OpenDSS engine, where the inverters settle on their exact curves.

python -m benchmarks.site_agreement envelopes --count 400
"""

import argparse
import sys
from collections import Counter, defaultdict

from benchmarks.agreement import print_tally
from opfd import pipeline
from tests.support.site_verdicts import judge_envelopes, judge_schedule, judge_setpoints
from tests.support.verdicts import AGREEMENTS

JUDGES = {"setpoints": judge_setpoints, "schedules": judge_schedule}


def print_envelopes(seeds: range) -> None:
    judged = {seed: judge_envelopes(seed) for seed in seeds}
    print(dict(Counter(status for status, _ in judged.values())))
    print("stalled:", *(seed for seed, (status, _) in judged.items() if status == "stalled"))
    for name, parity in (("without", 0), ("with", 1)):
        excesses = [(worst, seed) for seed, (_, worst) in judged.items() if worst is not None and seed % 2 == parity]
        worst = ", ".join(f"{excess:.1e} (seed {seed})" for excess, seed in sorted(excesses, reverse=True)[:4])
        print(f"{len(excesses)} grids {name} curves; the largest excesses over a limit are {worst}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=(*JUDGES, "envelopes"))
    parser.add_argument("--count", type=int, default=100, help="how many grids (default 100)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    arguments = parser.parse_args()
    seeds, seeds_by_kind = range(arguments.first, arguments.first + arguments.count), defaultdict(list)
    pipeline.warm_up()
    pipeline.warm_up_unbalanced()
    if arguments.what == "envelopes":
        print_envelopes(seeds)
        return 0
    for seed in seeds:
        kind, evidence = JUDGES[arguments.what](seed)
        seeds_by_kind[kind].append(seed)
        if kind not in AGREEMENTS:
            print(f"seed {seed}: {kind.value}: {evidence}", flush=True)
    return print_tally(seeds_by_kind)


if __name__ == "__main__":
    sys.exit(main())
