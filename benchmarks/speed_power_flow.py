"""The limit of a solve's speed: one power flow of the same grid by power-grid-model, at opfd's setpoints."""

import copy
import math
import time
from typing import NamedTuple

import numpy as np
from power_grid_model import PowerGridModel, WindingType, initialize_array

from benchmarks.speed_solvers import Timed, median_run

OMEGA = 2 * math.pi * 50
ZERO_SEQUENCE = 3  # times the positive
STIFF_VA = 1e15


class PowerFlow(NamedTuple):
    seconds: float
    apart_pu: float  # the most that a voltage differs from opfd's


def by_phase(snapshot: dict) -> dict:
    """The same grid with each low-voltage load, and each device of up to 15 kVA there, on one phase."""
    grid = copy.deepcopy(snapshot)
    low = {bus["id"] for bus in grid["buses"] if bus["vn_kv"] < 1}
    for table in ("loads", "devices"):
        for number, one in enumerate(grid[table]):
            one["phases"] = "abc"[number % 3] if one["bus"] in low and one.get("s_max_kva", 0) <= 15 else "abc"
    for line in grid["lines"]:
        line |= {"r0_ohm": ZERO_SEQUENCE * line["r_ohm"], "x0_ohm": ZERO_SEQUENCE * line["x_ohm"]}
    for transformer in grid["transformers"]:
        transformer["vector_group"] = "Dyn5"
    return grid


def time_power_flow(snapshot: dict, result: dict) -> PowerFlow:
    """Newton-Raphson on a new model, with its ordering, as a cold solve has. Making the model is not counted."""
    is_balanced, data, voltages = "nodes" not in result, _input(snapshot, result), []

    def run() -> Timed:
        model, began = PowerGridModel(data), time.perf_counter()
        nodes = model.calculate_power_flow(symmetric=is_balanced, error_tolerance=1e-6, output_component_types=["node"])
        voltages[:] = nodes["node"]["u_pu"].ravel()
        return Timed("converged", time.perf_counter() - began)

    seconds = median_run(run, run()).seconds
    ours = [row["vm_pu"] for row in result["buses" if is_balanced else "nodes"]]
    return PowerFlow(seconds, float(abs(np.subtract(ours, voltages)).max()))


def _input(snapshot: dict, result: dict) -> dict:
    node = {bus["id"]: number for number, bus in enumerate(snapshot["buses"])}
    made = [
        one | {"p_kw": -told["p_kw"], "q_kvar": -told["q_kvar"]}
        for one, told in zip(snapshot["devices"], result["setpoints"], strict=True)
    ]
    tables = {
        "node": [{"u_rated": 1e3 * bus["vn_kv"]} for bus in snapshot["buses"]],
        "source": [
            {"node": node[one["bus"]], "status": 1, "u_ref": one["vm_pu"], "sk": STIFF_VA}
            | {"u_ref_angle": math.radians(one["va_deg"])}
            for one in snapshot["sources"]
        ],
        "line": [_ends(node, one) | _line(one) for one in snapshot["lines"]],
        "link": [_ends(node, one) for one in snapshot.get("switches", ()) if one["closed"]],
        "transformer": [_ends(node, one, "hv_bus", "lv_bus") | _transformer(one) for one in snapshot["transformers"]],
        "asym_load" if "nodes" in result else "sym_load": [
            {"node": node[one["bus"]], "status": 1, "type": 0} | _powers(one) for one in snapshot["loads"] + made
        ],
    }
    data, first = {}, 0
    for name, rows in tables.items():
        data[name] = array = initialize_array("input", name, len(rows))
        array["id"], first = first + np.arange(len(rows)), first + len(rows)
        for field in rows[0] if rows else ():
            array[field] = [row[field] for row in rows]
    return data


def _ends(node: dict, branch: dict, one: str = "from_bus", other: str = "to_bus") -> dict:
    closed = {f"{end}_status": branch.get("open_end") != end for end in ("from", "to")}
    return {"from_node": node[branch[one]], "to_node": node[branch[other]]} | closed


def _line(line: dict) -> dict:
    r, x, c = line["r_ohm"], line["x_ohm"], line.get("b_us", 0) / 1e6 / OMEGA
    return {"r1": r, "x1": x, "c1": c, "tan1": 0, "r0": ZERO_SEQUENCE * r, "x0": ZERO_SEQUENCE * x, "c0": c, "tan0": 0}


def _transformer(one: dict) -> dict:
    clock, rating, side = round(one["shift_deg"] / 30), 1e3 * one["sn_kva"], one.get("tap_side", "hv")
    return {
        "u1": 1e3 * one["vn_hv_kv"],
        "u2": 1e3 * one["vn_lv_kv"],
        "sn": rating,
        "uk": one["vk_percent"] / 100,
        "pk": rating * one["vkr_percent"] / 100,
        "i0": max(one["i0_percent"] / 100, one["pfe_kw"] / one["sn_kva"]),
        "p0": 1e3 * one["pfe_kw"],
        "winding_from": WindingType.delta if clock % 2 else WindingType.wye_n,
        "winding_to": WindingType.wye_n,
        "clock": clock,
        "tap_side": side == "lv",
        "tap_size": 1e3 * one[f"vn_{side}_kv"] * one["tap_step_percent"] / 100,
        "tap_nom": 0,
    } | {name: one[name] for name in ("tap_pos", "tap_min", "tap_max")}


def _powers(one: dict) -> dict:
    share = np.array([phase in one["phases"] for phase in "abc"]) / len(one["phases"]) if "phases" in one else 1.0
    return {"p_specified": 1e3 * one["p_kw"] * share, "q_specified": 1e3 * one["q_kvar"] * share}
