"""Solving a snapshot in this process, and small grids on which limits bind."""

import copy
import functools

import numpy as np

from opfd import pipeline
from opfd.schemas.options import Options
from tests.support.snapshots import as_body, network_of

warm_up = functools.cache(pipeline.warm_up)  # compiling must not count against a solve's time limit


def solved(document, **options):
    warm_up()
    return pipeline.solve(as_body(document), Options(**options)).result


def solved_from(warm, snapshot, **options):
    """The result, and the warm start for the next solve."""
    warm_up()
    outcome = pipeline.solve_network(network_of(snapshot), Options(**options), warm=warm)
    return outcome.result, outcome.warm


def by_id(rows):
    return {row["id"]: row for row in rows}


def powers(result):
    """(kW, kvar) by device, in the order of their ids."""
    return np.array([(row["p_kw"], row["q_kvar"]) for _, row in sorted(by_id(result["setpoints"]).items())])


def newton_steps(result):
    return sum(run["newton_steps"] for run in result["runs"])


def purposes(result):
    return [run["purpose"] for run in result["runs"]]


def warnings_of(result):
    return {warning["code"]: warning["message"] for warning in result["warnings"]}


def changed(snapshot, table, name=None, **fields):
    """A copy with these fields set on one element, or on all of the table."""
    snapshot = copy.deepcopy(snapshot)
    for row in [by_id(snapshot[table])[name]] if name else snapshot[table]:
        row |= fields
    return snapshot


def street():
    """Two lanes behind a station. Voltage limits the PV on the north lane, and the first cable that on the south."""
    cables = {
        "n1": ("busbar", 0.05, 270),
        "n2": ("n1", 0.09, 270),
        "n3": ("n2", 0.11, 180),
        "s1": ("busbar", 0.03, 75),
        "s2": ("s1", 0.02, 180),
    }
    roofs = {"n1": 20, "n2": 30, "n3": 25, "s1": 35, "s2": 40}
    return {
        "buses": [{"id": "mv", "vn_kv": 20}]
        + [{"id": bus, "vn_kv": 0.4, "v_min_pu": 0.95, "v_max_pu": 1.05} for bus in ("busbar", *cables)],
        "sources": [{"id": "grid", "bus": "mv", "vm_pu": 1.02}],
        "transformers": [
            {"id": "station", "hv_bus": "mv", "lv_bus": "busbar", "sn_kva": 250, "vn_hv_kv": 20, "vn_lv_kv": 0.4}
            | {"vk_percent": 4, "vkr_percent": 1.2, "pfe_kw": 0.5, "i0_percent": 0.3, "shift_deg": 150}
        ],
        "lines": [
            {"id": f"to-{bus}", "from_bus": start, "to_bus": bus, "r_ohm": r, "x_ohm": r / 3, "b_us": 30, "i_max_a": i}
            for bus, (start, r, i) in cables.items()
        ],
        "loads": [{"id": f"home-{bus}", "bus": bus, "p_kw": 2, "q_kvar": 0.5} for bus in cables],
        "devices": [
            {"id": f"pv-{bus}", "bus": bus, "s_max_kva": s, "p_max_kw": 0.9 * s, "pf_min": 0.9}
            for bus, s in roofs.items()
        ],
    }
