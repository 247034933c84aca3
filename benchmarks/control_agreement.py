"""Compares the steady state of OpenDSS feeders under controls=followed with that of the OpenDSS engine.

python -m benchmarks.control_agreement --count 150
python -m benchmarks.control_agreement --folder electricdss-tst/Version8/Distrib/Examples/InverterModels
"""

import argparse
import re
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from opfd.schemas.problem import InputError
from tests.support.opendss_controls import PATIENT, controlled_feeder, difference, engine_voltages, state_of

AGREES_PU = 3e-4
# Of a script in a folder, only the lines that define elements are run, so that the engine touches no file.
_DEFINES = re.compile(r"\s*(new|edit|~|set\s+(defaultbasefrequency|voltagebases))", re.IGNORECASE)
_NAMES_A_FILE = re.compile(
    r"\w+\s*=\s*[(\[]\s*\w*file\s*=[^)\]]*[)\]]|\w*(file|model|dll)\s*=\s*\S+\.\S+", re.IGNORECASE
)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=100, help="how many random feeders (default 100)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    parser.add_argument("--folder", type=Path, help="compare the scripts with an InvControl in this folder instead")
    parser.add_argument("--show", type=int, metavar="SEED", help="only print this feeder's script")
    return parser.parse_args()


def scripts_in(folder: Path) -> Iterator[tuple[str, str]]:
    """Yield the name and the definitions of each script that has a circuit and an InvControl."""
    for path in sorted(folder.rglob("*.dss")):
        text = "\n".join(filter(_DEFINES.match, path.read_text(errors="replace").splitlines()))
        if "invcontrol." in text.lower() and "circuit." in text.lower():
            patient = f"BatchEdit InvControl..* {PATIENT}"
            yield str(path.relative_to(folder)), f"{_NAMES_A_FILE.sub('', text)}\n{patient}"


def compare(script: str) -> tuple[str, float, list[str]]:
    """Return the outcome, the largest difference in pu, and opfd's warnings about controls."""
    try:
        result = state_of(script, controls="followed", format="opendss")
    except InputError as error:
        return "refused", 0.0, [str(error)]
    codes = ("control_approximated", "ignored_control", "regulators_unsettled")
    warnings = [one["message"] for one in result["warnings"] if one["code"] in codes]
    if (reference := engine_voltages(script)) is None:
        return "the engine does not settle", 0.0, warnings
    if (error := difference(result, reference)) < AGREES_PU:
        return "agrees", error, warnings
    # Every result with the default reference for Q has a warning about it, which concerns only other operating points.
    if any("VARAVAL" not in message for message in warnings):
        return "differs with a warning", error, warnings
    held = engine_voltages(script, "off")
    if held and difference(state_of(script, taps="held", format="opendss"), held) > AGREES_PU:
        return "differs also without controls", error, warnings
    return "differs without a warning", error, warnings


def main() -> int:
    arguments = parse_arguments()
    if arguments.show is not None:
        print(controlled_feeder(arguments.show))
        return 0
    seeds = range(arguments.first, arguments.first + arguments.count)
    random_scripts = ((f"seed {seed}", controlled_feeder(seed)) for seed in seeds)
    tally, largest = Counter[str](), dict[str, float]()
    for name, script in scripts_in(arguments.folder) if arguments.folder else random_scripts:
        outcome, error, warnings = compare(script)
        tally[outcome] += 1
        largest[outcome] = max(largest.get(outcome, 0.0), error)
        if outcome != "agrees":
            print(f"{name}: {outcome}, by {error:.1e} pu. {' '.join(warnings)}", flush=True)
    for outcome, count in tally.most_common():
        print(f"{count:5}  {outcome}" + (f", by at most {largest[outcome]:.1e} pu" if largest[outcome] else ""))
    return int(bool(tally["differs without a warning"]))


if __name__ == "__main__":
    sys.exit(main())
