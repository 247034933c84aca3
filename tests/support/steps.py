"""Small random grids with output steps, and their best steps by enumeration."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfd import pipeline
from opfd.grid.model import Change
from opfd.schemas.options import Options
from opfd.solver.network_models import padded
from opfd.solver.settings import Clock, Settings
from opfd.solver.subproblem import Stop
from opfd.studies.outcome import Job
from opfd.studies.setpoints.optimum import attempt
from tests.support.snapshots import network_of
from tests.support.solving import solved

STEPS = ([0, 0.3, 0.6, 1], [0, 0.5, 1], [0, 0.3, 0.6, 1], [0, 1], [0, 0.25, 0.5, 0.75, 1])
EXTRAS = ("plain", "free Q", "continuous", "bank", "tap")
WITHIN = 2e-3  # of the welfare


def stepped_grid(seed, most_choices=400):
    """A radial grid with too much PV. Odd seeds are by phase, and the extras take turns."""
    rng, extra, by_phase = np.random.default_rng(seed), EXTRAS[seed // 2 % len(EXTRAS)], seed % 2
    count = int(rng.integers(5, 10))
    grid = {
        "buses": [{"id": "mv", "vn_kv": 20}]
        + [{"id": f"b{k}", "vn_kv": 0.4, "v_min_pu": 0.94, "v_max_pu": 1.05} for k in range(count)],
        "sources": [{"id": "grid", "bus": "mv", "vm_pu": rng.uniform(1.0, 1.025)}],
        "transformers": [
            {"id": "station", "hv_bus": "mv", "lv_bus": "b0", "sn_kva": rng.uniform(60, 200), "vn_hv_kv": 20}
            | {"vn_lv_kv": 0.4, "vk_percent": 4, "vkr_percent": 1.2, "shift_deg": 150}
        ],
        "lines": [
            {"id": f"l{k}", "from_bus": f"b{rng.integers(max(k - 3, 0), k)}", "to_bus": f"b{k}"}
            | {"r_ohm": (r := rng.uniform(0.03, 0.12)), "x_ohm": r * rng.uniform(0.3, 0.8)}
            | {"i_max_a": rng.uniform(80, 250)}
            for k in range(1, count)
        ],
        "loads": [{"id": f"h{k}", "bus": f"b{k}", "p_kw": rng.uniform(0, 3), "q_kvar": 0.5} for k in range(count)],
        "devices": [],
    }
    if by_phase:
        grid["transformers"][0] |= {"vector_group": "Dyn5"}
        grid["lines"] = [one | {"r0_ohm": 3 * one["r_ohm"], "x0_ohm": 3 * one["x_ohm"]} for one in grid["lines"]]
    if extra == "bank":
        grid["shunts"] = [{"id": "bank", "bus": f"b{count - 1}", "q_kvar": rng.choice([-20.0, 20.0]).item()}]
        grid["shunts"][0] |= {"steps": 2, "step": 1, "step_controllable": True}
    if extra == "tap":
        tap = {"tap_controllable": True, "tap_min": -1, "tap_max": 1, "tap_step_percent": 1.5, "tap_pos": 0}
        grid["transformers"][0] |= tap
    choices, utility = 3 if extra in ("bank", "tap") else 1, ("log", "linear")[rng.integers(2)]
    for k in range(8):
        steps, rating = STEPS[rng.integers(len(STEPS))], rng.uniform(20, 70) / (2.5 if by_phase else 1)
        device = {"id": f"pv{k}", "bus": f"b{rng.integers(1, count)}", "s_max_kva": rating, "eta": 0.01}
        device |= {"p_max_kw": rating * rng.uniform(0.55, 1), "utility": {"kind": utility}}
        device |= {"pf_min": 0.9 if extra == "free Q" else 1} | ({"phases": "abc"[rng.integers(3)]} if by_phase else {})
        if extra == "continuous" and k < 2:
            grid["devices"].append(device)
        elif choices * len(steps) <= most_choices:
            choices *= len(steps)
            grid["devices"].append(device | {"p_steps": steps})
    return grid


def powers_on_steps(device):
    available = device.get("p_max_kw", device["s_max_kva"])
    powers = {min(step * device["s_max_kva"], available) for step in device["p_steps"]}
    return sorted(p for p in powers if p >= device.get("p_min_kw", 0))


@np.errstate(all="ignore")
def enumerated(snapshot):
    """The most welfare of any steps, taps and banks, each solved from a flat start, or None if none has a solution."""
    grid, job = network_of(snapshot), Job(Options(), Settings(), Clock(np.inf))
    case, best = pipeline.prepare(grid, Options()), None
    stepped = {row: powers_on_steps(one) for row, one in enumerate(snapshot["devices"]) if "p_steps" in one}
    taps = itertools.product(*(range(one.lowest, one.highest + 1) for one in grid.tap_changers))
    banks = itertools.product(*(range(one.steps + 1) for one in grid.banks))
    for at, switched in itertools.product(taps, banks):
        moved = case.changed(Change(taps=np.array(at) if at else None, bank_steps=np.array(switched, int)))
        for powers in itertools.product(*stepped.values()):
            p_range = grid.devices.p_range.copy()
            p_range[list(stepped)] = np.array(powers)[:, None]
            problem = padded(moved.changed(Change(devices=replace(grid.devices, p_range=p_range))).problem)
            run = attempt(job.driver(problem, None)[0], problem, None)
            if run.stop is Stop.CONVERGED:
                best = max(run.history[-1].welfare * case.base_kva, -np.inf if best is None else best)
    return best


class Verdict(NamedTuple):
    fault: str | None
    shortfall: float  # of the welfare, as a share of the best
    runs: int


def judge(snapshot):
    """Compare opfd's steps with enumeration."""
    result, best = solved(snapshot), enumerated(snapshot)
    runs, shortfall = len(result["runs"]), 0.0 if best is None else (best - result["welfare"]) / max(abs(best), 1)
    for device, row in zip(snapshot["devices"], result["setpoints"], strict=True):
        if "p_steps" in device and not np.isclose(powers_on_steps(device), row["p_kw"], 0, 1e-6).any():
            return Verdict(f"{row['id']} is on no step", shortfall, runs)
    if result["status"] != ("infeasible" if best is None else "optimal"):
        return Verdict(f"{result['status']}, where enumeration finds {best}", shortfall, runs)
    return Verdict(f"{shortfall:.2%} below enumeration" if abs(shortfall) > WITHIN else None, shortfall, runs)
