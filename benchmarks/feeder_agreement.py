"""Solves seeded random OpenDSS feeders with opfd and with Ipopt, replays both answers in the OpenDSS engine, and names
every disagreement with its evidence.

python -m benchmarks.feeder_agreement --count 1000
"""

import argparse
import sys
from collections import defaultdict

from benchmarks.agreement import print_tally
from opfd import pipeline
from tests.support.opendss_feeders import random_feeder
from tests.support.opendss_verdicts import judge, solved
from tests.support.verdicts import AGREEMENTS


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=100, help="how many feeders (default 100)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds only")
    parser.add_argument("--show", type=int, metavar="SEED", help="only print this feeder's script")
    return parser.parse_args()


def main() -> int:
    arguments = parse_arguments()
    if arguments.show is not None:
        feeder = random_feeder(arguments.show)
        print(feeder.script, "Set NormVminpu={} NormVmaxpu={}".format(*feeder.band), sep="\n")
        return 0
    pipeline.warm_up()
    seeds_by_kind = defaultdict(list)
    for seed in arguments.seeds or range(arguments.first, arguments.first + arguments.count):
        feeder = random_feeder(seed)
        kind, evidence = judge(feeder, solved(feeder))
        seeds_by_kind[kind].append(seed)
        if kind not in AGREEMENTS or arguments.seeds:
            print(f"seed {seed} ({', '.join(feeder.oddities)}): {kind.value}: {evidence}", flush=True)
    return print_tally(seeds_by_kind)


if __name__ == "__main__":
    sys.exit(main())
