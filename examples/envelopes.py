"""Gives the four-wire village export limits in two ways, and prints the highest voltage that each lets happen.

python -m examples.envelopes
"""

import json
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import opfd

VILLAGE = json.loads(Path(__file__).with_name("four-wire.json").read_text())
PHASES = {device["id"]: device["phases"] for device in VILLAGE["devices"]}

Powers = dict[str, float]  # kW by device


class Peak(NamedTuple):
    vm_pu: float
    bus: str
    phase: str | None


def usual_limits() -> Powers:
    """The fair shares that keep every limit while all export them together."""
    return {point.id: point.p_kw for point in opfd.solve(_village(lambda device: {})).setpoints}


def envelopes() -> Powers:
    return {one.id: one.export_kw for one in opfd.solve(VILLAGE, goal="envelopes").envelopes or []}


def peak(powers: Powers) -> Peak:
    held = _village(lambda device: dict.fromkeys(("p_min_kw", "p_max_kw"), powers[device["id"]]))
    buses = opfd.solve(held, v_min_pu=0.5, v_max_pu=1.5).buses or []
    return max(Peak(bus.vm_pu or 0.0, bus.id, bus.phase) for bus in buses)


def worst_mix(limits: Powers) -> Powers:
    """Of those in which the devices on the same phases all export their limit, or all nothing."""
    groups = sorted(set(PHASES.values()))
    mixes = [
        {name: kw * exporting[groups.index(PHASES[name])] for name, kw in limits.items()}
        for exporting in product((0, 1), repeat=len(groups))
    ]
    return max(mixes, key=peak)


def _village(changes: Callable[[dict[str, Any]], dict[str, float]]) -> dict[str, Any]:
    """At Q = 0."""
    devices = [device | {"q_min_kvar": 0, "q_max_kvar": 0} | changes(device) for device in VILLAGE["devices"]]
    return {**VILLAGE, "devices": devices}


def main() -> None:
    print(f"{'':10}{'export limits':>14}{'all export':>13}{'worst mix':>13}")
    for method, limits in (("usual", usual_limits()), ("envelopes", envelopes())):
        mix = worst_mix(limits)
        worst, idle = peak(mix), ", ".join(name for name, kw in mix.items() if not kw)
        figures = f"{sum(limits.values()):11.1f} kW{peak(limits).vm_pu:10.3f} pu{worst.vm_pu:10.3f} pu"
        print(f"{method:10}{figures} at {worst.bus}, phase {worst.phase}; idle: {idle}")


if __name__ == "__main__":
    main()
