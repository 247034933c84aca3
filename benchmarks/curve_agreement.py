"""Solves seeded random grids whose inverters follow curves with opfd and with Ipopt, and names every disagreement.

Each optimum is also replayed in pandapower or the OpenDSS engine, where the inverters settle on their exact curves.

python -m benchmarks.curve_agreement --count 500
"""

import argparse
import sys
from collections import defaultdict

from benchmarks.agreement import print_tally
from opfd import pipeline
from tests.support.curve_verdicts import Excess, judge, solved
from tests.support.curved_grids import curved_grid, is_unbalanced
from tests.support.verdicts import AGREEMENTS


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=100, help="how many grids (default 100)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds only")
    return parser.parse_args()


def print_excesses(model: str, excesses: dict[int, Excess]) -> None:
    """Print the worst excess of each kind, with its seed."""
    print(f"{len(excesses)} {model} optima on the exact curves:")
    for field, what in (("voltage", "a voltage limit, in pu"), ("other", "any other limit, as a share")):
        worst, seed = max((getattr(excess, field), seed) for seed, excess in excesses.items())
        print(f"  the worst excess over {what}, is {worst:.1e} (seed {seed})")


def main() -> int:
    arguments = parse_arguments()
    pipeline.warm_up()
    seeds_by_kind, excesses = defaultdict(list), defaultdict(dict)
    for seed in arguments.seeds or range(arguments.first, arguments.first + arguments.count):
        snapshot, model = curved_grid(seed), "unbalanced" if is_unbalanced(seed) else "balanced"
        kind, evidence, excess = judge(seed, snapshot, solved(snapshot))
        seeds_by_kind[kind].append(seed)
        if excess:
            excesses[model][seed] = excess
        if kind not in AGREEMENTS or arguments.seeds:
            print(f"seed {seed} ({model}, {len(snapshot['buses'])} buses): {kind.value}: {evidence}", flush=True)
    print()
    for model, own in excesses.items():
        print_excesses(model, own)
    return print_tally(seeds_by_kind)


if __name__ == "__main__":
    sys.exit(main())
