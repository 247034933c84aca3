"""Converts snapshots to the input of power-grid-model, and its output to the names and units of opfd's results."""

import copy
import math

import numpy as np
from power_grid_model import WindingType, initialize_array

OMEGA = 2 * math.pi * 50
ZERO_SEQUENCE = 3  # times the positive
STIFF_VA = 1e15
ENDS = {"lines": ("from", "to"), "transformers": ("hv", "lv")}

Tables = dict[str, list[dict]]
State = dict[tuple[str, str], np.ndarray]
"""Holds a column for each table and field of a result. In an unbalanced grid, each row has a value for each phase."""


def by_phase(snapshot: dict) -> dict:
    """Return the grid with each low-voltage load, and each device of up to 15 kVA there, on one phase."""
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


def is_balanced(snapshot: dict) -> bool:
    return not any("phases" in one for one in snapshot["loads"])


def kind_of(snapshot: dict, component: str) -> str:
    """Return the name of the symmetric or the asymmetric component, whichever suits the snapshot."""
    return f"sym_{component}" if is_balanced(snapshot) else f"asym_{component}"


def shares_of(one: dict) -> np.ndarray | float:
    """Return the share of a load's or a device's power that is on each phase, or 1 in a balanced grid."""
    return np.array([phase in one["phases"] for phase in "abc"]) / len(one["phases"]) if "phases" in one else 1.0


def tables_of(snapshot: dict, outputs: list[dict]) -> Tables:
    """Return the grid's components. The devices follow the loads, as negative loads at the given outputs."""
    node = {bus["id"]: number for number, bus in enumerate(snapshot["buses"])}
    made = [
        one | {"p_kw": -output["p_kw"], "q_kvar": -output["q_kvar"]}
        for one, output in zip(snapshot["devices"], outputs, strict=True)
    ]
    return {
        "node": [{"u_rated": 1e3 * bus["vn_kv"]} for bus in snapshot["buses"]],
        "source": [
            {"node": node[one["bus"]], "status": 1, "u_ref": one["vm_pu"], "sk": STIFF_VA}
            | {"u_ref_angle": math.radians(one["va_deg"])}
            for one in snapshot["sources"]
        ],
        "line": [_ends(node, one) | _line(one) for one in snapshot["lines"]],
        "link": [_ends(node, one) for one in snapshot.get("switches", ()) if one["closed"]],
        "transformer": [_ends(node, one, "hv_bus", "lv_bus") | _transformer(one) for one in snapshot["transformers"]],
        kind_of(snapshot, "load"): [
            {"node": node[one["bus"]], "status": 1, "type": 0} | _powers(one, shares_of(one))
            for one in snapshot["loads"] + made
        ],
    }


def as_arrays(tables: Tables) -> dict[str, np.ndarray]:
    """Return the input of a model. The components are numbered in the order of the tables."""
    data, first = {}, 0
    for name, rows in tables.items():
        data[name] = array = initialize_array("input", name, len(rows))
        array["id"], first = first + np.arange(len(rows)), first + len(rows)
        for field in rows[0] if rows else ():
            array[field] = [row[field] for row in rows]
    return data


def state_of(snapshot: dict, output: dict) -> State:
    """Return the output of a power flow or of an estimate as a state."""
    loads, devices = np.split(output[kind_of(snapshot, "load")], [len(snapshot["loads"])])
    state = {("buses", "vm_pu"): output["node"]["u_pu"], ("buses", "va_deg"): np.degrees(output["node"]["u_angle"])}
    for table, rows, factor in (
        ("sources", output["source"], 1e-3),
        ("loads", loads, 1e-3),
        ("devices", devices, -1e-3),
    ):
        state |= {(table, "p_kw"): factor * rows["p"], (table, "q_kvar"): factor * rows["q"]}
    for table, rows in (("lines", output["line"]), ("transformers", output["transformer"])):
        for end, side in zip(ENDS[table], ("from", "to"), strict=True):
            state[table, f"p_{end}_kw"], state[table, f"q_{end}_kvar"] = (
                rows[f"p_{side}"] / 1e3,
                rows[f"q_{side}"] / 1e3,
            )
            state[table, f"i_{end}_a"] = rows[f"i_{side}"]
    return state


def _ends(node: dict, branch: dict, one: str = "from_bus", other: str = "to_bus") -> dict:
    closed = {f"{end}_status": branch.get("open_end") != end for end in ("from", "to")}
    return {"from_node": node[branch[one]], "to_node": node[branch[other]]} | closed


def _line(line: dict) -> dict:
    r, x, c = line["r_ohm"], line["x_ohm"], line.get("b_us", 0) / 1e6 / OMEGA
    zero_sequence = {"r0": line.get("r0_ohm", r), "x0": line.get("x0_ohm", x), "c0": c, "tan0": 0}
    return {"r1": r, "x1": x, "c1": c, "tan1": 0} | zero_sequence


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


def _powers(one: dict, share: np.ndarray | float) -> dict:
    return {"p_specified": 1e3 * one["p_kw"] * share, "q_specified": 1e3 * one["q_kvar"] * share}
