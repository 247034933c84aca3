"""Solves seeded random grids with opfd and with Ipopt, and names every disagreement with its evidence.

python -m benchmarks.agreement --count 2000
"""

import argparse
import hashlib
import json
import sys
from collections import defaultdict
from pathlib import Path

from opfd import pipeline
from opfd.schemas.options import Options
from tests.support.grids import random_snapshot
from tests.support.ipopt import Optimum
from tests.support.verdicts import AGREEMENTS, FAULTS, Kind, judge, peer_answer


class PeerAnswers:
    """Ipopt's answers, kept in a file of JSON lines by the digest of the snapshot, if a file is given."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        lines = path.read_text().splitlines() if path and path.exists() else []
        self._known = {digest: Optimum(*fields) for digest, fields in map(json.loads, lines)}

    def of(self, snapshot: dict) -> Optimum:
        digest = hashlib.sha256(json.dumps(snapshot).encode()).hexdigest()
        if digest not in self._known:
            self._known[digest] = peer_answer(snapshot)
            if self._path:
                with self._path.open("a") as file:
                    print(json.dumps([digest, self._known[digest]]), file=file)
        return self._known[digest]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=200, help="how many grids (default 200)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds only")
    parser.add_argument("--cache", type=Path, help="a file that keeps Ipopt's answers for the next run")
    parser.add_argument("--formulation", choices=["bus", "line_end"], default="bus")
    return parser.parse_args()


def main() -> int:
    arguments = parse_arguments()
    peers, options = PeerAnswers(arguments.cache), Options(formulation=arguments.formulation)
    pipeline.warm_up()
    seeds_by_kind = defaultdict(list)
    for seed in arguments.seeds or range(arguments.first, arguments.first + arguments.count):
        snapshot = random_snapshot(seed)
        result = pipeline.solve(json.dumps(snapshot).encode(), options).result
        kind, evidence = judge(snapshot, result, peers.of(snapshot))
        seeds_by_kind[kind].append(seed)
        if kind not in AGREEMENTS or arguments.seeds:
            about = ", ".join([f"{len(snapshot['buses'])} buses", *snapshot["meta"]["oddities"]])
            print(f"seed {seed} ({about}): {kind.value}: {evidence}", flush=True)
    return print_tally(seeds_by_kind)


def print_tally(seeds_by_kind: dict[Kind, list[int]]) -> int:
    """Returns the exit code."""
    print()
    for kind in Kind:
        seeds = seeds_by_kind[kind]
        print(f"{len(seeds):6}  {kind.value}", *([":", *seeds] if seeds and kind not in AGREEMENTS else []))
    return 1 if any(seeds_by_kind[kind] for kind in FAULTS) else 0


if __name__ == "__main__":
    sys.exit(main())
