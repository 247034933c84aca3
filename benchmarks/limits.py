"""Finds the limits that depend on a grid's structure, and measures the memory of schedules.

    python -m benchmarks.limits [meshes] [batteries] [schedules]

The part `schedules` needs Linux.
"""

import argparse
import bisect
import re
from pathlib import Path

import numpy as np

from opfd import pipeline
from opfd.allocator import hand_back_freed_blocks
from opfd.formats.load import load_network
from opfd.schemas.options import Options
from opfd.solver.driver import order
from opfd.studies.schedules.periods import Periods
from tests.support.days import with_day
from tests.support.street import four_wire_streets, streets

BATTERY = {"kind": "storage", "s_max_kva": 5, "capacity_kwh": 10, "energy_kwh": 5}


def case_of(snapshot):
    return pipeline.prepare(load_network(pipeline.to_json(snapshot), Options()), Options())


def largest(sizes, problem_of):
    """Return the largest of the sizes whose problem can be ordered, by bisection."""
    at = bisect.bisect(sizes, False, key=lambda size: order(problem_of(size)) is None)
    return f"{sizes[at - 1]:,}" + (" or more" if at == len(sizes) else "")


def lattice(buses, phases):
    """Return a square lattice of cables that is fed at one corner."""
    side = round(buses**0.5)
    pairs = [(n, n + 1) for n in range(buses) if (n + 1) % side] + [(n, n + side) for n in range(buses - side)]
    cable = {"r_ohm": 0.02, "x_ohm": 0.01} | ({"phases": phases, "r0_ohm": 0.08, "x0_ohm": 0.04} if phases else {})
    return {
        "buses": [{"id": n, "vn_kv": 0.4} for n in range(buses)],
        "sources": [{"id": "grid", "bus": 0}],
        "lines": [{"id": f"{one}-{other}", "from_bus": one, "to_bus": other} | cable for one, other in pairs],
    }


def meshes():
    for phases, sides in ((None, range(150, 180, 2)), ("abc", range(30, 80)), ("abcn", range(30, 80))):
        most = largest([side**2 for side in sides], lambda buses, own=phases: case_of(lattice(buses, own)).problem)
        print(f"Square lattice, {phases or 'balanced'}: {most} buses", flush=True)


def with_batteries(day, periods):
    """Give each house of `streets` a battery in place of its PV, and feed all streets through one cable."""
    day["buses"].append(day["buses"][0] | {"id": "station"})
    day["lines"].append(day["lines"][0] | {"id": "main", "from_bus": "station", "to_bus": "busbar"})
    day["sources"][0]["bus"] = "station"
    day["devices"] = [{"id": device["id"], "bus": device["bus"]} | BATTERY for device in day["devices"]]
    return day | {"horizon": {"step_s": 300, "sources": [{"id": "grid", "price": [0.2] * periods}]}}


def batteries():
    def problem(grid, houses, count):
        periods = Periods(case_of(with_batteries(grid(houses), count)))
        return periods.problem(periods.reachable(), periods.none_blocked())

    for name, grid, most_buses in (("balanced", streets, 300_000), ("four wires", four_wire_streets, 100_000)):
        for count in (96, 288):
            most = largest(range(20, most_buses // count - 2, 20), lambda n, at=(grid, count): problem(at[0], n, at[1]))
            print(f"Batteries, {name}, {count} periods: {most}", flush=True)


def schedules():
    """Print the peak memory of a day of 96 periods, for each bus and period."""

    def status_kb(name):
        return int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    pipeline.warm_up()
    pipeline.warm_up_unbalanced()
    for name, grid in (("balanced", streets(200)), ("four wires", four_wire_streets(100))):
        days = {"PV": with_day(grid, 96, 0, np.random.default_rng(1)), "batteries": with_batteries(grid, 96)}
        for what, day in days.items():
            body = pipeline.to_json(day)
            hand_back_freed_blocks()
            Path("/proc/self/clear_refs").write_text("5")  # resets the peak
            before = status_kb("VmRSS")
            status = pipeline.solve(body, Options(detail="setpoints")).result["status"]
            each_kb = (status_kb("VmHWM") - before) * 1.024 / 96 / len(grid["buses"])
            print(f"Schedule, {name}, {what} at each house: {each_kb:.1f} kB ({status})", flush=True)


def main():
    parts = {part.__name__: part for part in (meshes, batteries, schedules)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts), help="by default, all of them")
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
