"""Compares the search for switch states with the enumeration of every radial state, on seeded small grids.

python -m benchmarks.switching_agreement --count 200 [--fault] [--unbalanced]
"""

import argparse
from collections import defaultdict

from opfd import pipeline
from tests.support.switched_grids import judge, tied_grid


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=200, help="how many grids (default 200)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    parser.add_argument("--fault", action="store_true", help="take one line of each grid out of service")
    parser.add_argument("--unbalanced", action="store_true", help="put some loads on single phases")
    arguments, found = parser.parse_args(), defaultdict(list)
    pipeline.warm_up()
    for seed in range(arguments.first, arguments.first + arguments.count):
        words, short = judge(tied_grid(seed, arguments.fault, arguments.unbalanced))
        found[words].append(f"{seed} ({short:.2g})" if short else str(seed))
    for words, seeds in found.items():
        print(f"{len(seeds):5}  {words}" + ("" if len(seeds) > 20 else f": seeds {', '.join(seeds)}"))


if __name__ == "__main__":
    main()
