"""Solves seeded random grids with noisy meters, and states how often the real limits hold at each confidence.

pandapower gives the real power flow of a balanced grid, and the OpenDSS engine that of an unbalanced one.

python -m benchmarks.confidence --count 500
"""

import argparse
import sys
from collections import Counter

from tests.support.calibration import KINDS, Judgement, judge, tally
from tests.support.metered_grids import CONFIDENCES, metered_grid

MODELS = ("balanced", "unbalanced")
LEGEND = """
"Kept" is the share of the binding limits that the real grid keeps, with its standard error, and "unbroken" is the
share of grids that keep every limit. They and the worst excesses cover the optimal results that reach their confidence.
The last three columns are the root mean square of the real error over the stated deviation. Each grid counts once.
"""


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=100, help="how many grids (default 100)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds only")
    return parser.parse_args()


def main() -> int:
    arguments, judgements, skipped = parse_arguments(), {}, []
    for seed in arguments.seeds or range(arguments.first, arguments.first + arguments.count):
        if (grid := metered_grid(seed)) is None:
            skipped.append(seed)
            continue
        found = judgements[seed] = judge(grid)
        if found.faults or found.alarms or arguments.seeds:
            about = ", ".join([grid.model, f"{len(grid.snapshot['buses'])} buses", *grid.oddities])
            print(f"seed {seed} ({about}):", "; ".join([found.status, *found.alarms, *found.faults]), flush=True)
    print_table(list(judgements.values()))
    print("No real power flow to meter:", *skipped or ["none"])
    faulty = [seed for seed, found in judgements.items() if found.faults]
    print("Faults:", *faulty or ["none"])
    return 1 if faulty else 0


def print_table(judgements: list[Judgement]) -> None:
    """Print the figures by network model and confidence, and then the counts of statuses and false alarms."""
    print(LEGEND)
    print(f"{'':16}grids  not reached  binding           kept  unbroken  worst pu  worst flow", *KINDS, sep="  ")
    for model in (*MODELS, None):
        for confidence in (*CONFIDENCES, None):
            own = [one for one in judgements if model in (one.model, None) and confidence in (one.confidence, None)]
            sums = tally(own)
            print(
                f"{model or 'both':11}{f'{confidence}%' if confidence else 'all':5}{len(own):5}{sums.not_reached:13}"
                f"{sums.binding:9}{sums.kept:8.1%} ±{sums.kept_error:5.1%}{sums.unbroken:10.1%}"
                f"{sums.excess['voltages']:10.4f}{sums.excess['flows']:12.1%}",
                *(f"{sums.rms[kind]:{len(kind)}.2f}" for kind in KINDS),
                sep="  ",
            )
    print()
    for model in MODELS:
        sound = tally([one for one in judgements if one.model == model and not one.faults]).rms
        print(f"Without the faulty grids, {model}:", "; ".join(f"{kind} {sound[kind]:.2f}" for kind in KINDS))
        sums = tally([one for one in judgements if one.model == model])
        print(f"Statuses, {model}: {listed(sums.statuses)}\nGrids with false alarms, {model}: {listed(sums.alarms)}")


def listed(counts: Counter[str]) -> str:
    return "; ".join(f"{count} {name}" for name, count in counts.most_common()) or "none"


if __name__ == "__main__":
    sys.exit(main())
