"""States a balanced, metered snapshot as a problem for pandapower's weighted least-squares estimator.

That estimator ignores the net's loads and the source's voltage, so each of them becomes a measurement. It merges all
power measurements of a bus by their inverse variances and does not add them, so a bus may have only one load, device
or source. Its own zero injections have a deviation of 0.001 pu, so they are given here with a smaller one.
"""

from unittest.mock import patch

import pandapower
from pandapower.estimation import estimate
from pandapower.pypower.pfsoln import pfsoln

from tests.support.pgm_grids import ENDS, State
from tests.support.replay import to_pandapower

BASE_KVA = 100.0
EXACT_PU = 1e-5  # pandapower raises any smaller deviation to this
BRANCHES = {"lines": "line", "transformers": "trafo"}
INJECTIONS = {"loads": 1, "devices": -1, "sources": -1}  # the sign of each as a bus's consumption
FLOWS = (("p", "kw", "mw", "kw"), ("q", "kvar", "mvar", "kw"), ("i", "a", "ka", "a"))  # kind; units of opfd, peer, std


def pandapower_estimate(snapshot: dict) -> State:
    """Return the estimate. Every device must have a measured output."""
    net, index = to_pandapower(snapshot, {}), {bus["id"]: number for number, bus in enumerate(snapshot["buses"])}
    net.sn_mva = BASE_KVA / 1e3
    for kind, table, row, value, std, side in (*_of_buses(snapshot, index), *_of_branches(snapshot)):
        pandapower.create_measurement(net, kind, table, value, std, row, side)
    with patch("pandapower.estimation.results.pfsoln", pfsoln):  # its Numba twin takes seconds to compile
        assert estimate(net, init="flat", tolerance=1e-9, zero_injection=None)["success"]

    buses = net.res_bus_est
    state = {("buses", "vm_pu"): buses.vm_pu.to_numpy(), ("buses", "va_deg"): buses.va_degree.to_numpy()}
    for table, sign in INJECTIONS.items():
        own = 1e3 * sign * buses.loc[[index[one["bus"]] for one in snapshot[table]]]
        state |= {(table, "p_kw"): own.p_mw.to_numpy(), (table, "q_kvar"): own.q_mvar.to_numpy()}
    for table, name in BRANCHES.items():
        for end in ENDS[table]:
            for kind, ours, theirs, _ in FLOWS:
                state[table, f"{kind}_{end}_{ours}"] = 1e3 * net[f"res_{name}_est"][f"{kind}_{end}_{theirs}"].to_numpy()
    return state


def _of_buses(snapshot: dict, index: dict[str, int]):
    """Yield the measurements of voltages and of the buses' consumption."""

    def powers(bus: str, p_kw: float, q_kvar: float, p_std_kw: float, q_std_kvar: float):
        for kind, value, std in (("p", p_kw, p_std_kw), ("q", q_kvar, q_std_kvar)):
            yield kind, "bus", index[bus], value / 1e3, (std or EXACT_PU * BASE_KVA) / 1e3, None

    occupied = [one["bus"] for table in INJECTIONS for one in snapshot[table]]
    assert len(occupied) == len(set(occupied))
    for bus in snapshot["buses"]:
        if "measured_vm_pu" in bus:
            yield "v", "bus", index[bus["id"]], bus["measured_vm_pu"], bus["measured_std_pu"], None
        if bus["id"] not in occupied:
            yield from powers(bus["id"], 0, 0, 0, 0)
    for source in snapshot["sources"]:
        yield "v", "bus", index[source["bus"]], source["vm_pu"], source.get("vm_std_pu") or EXACT_PU, None
    for load in snapshot["loads"]:
        yield from powers(load["bus"], load["p_kw"], load["q_kvar"], load["p_std_kw"], load["q_std_kvar"])
    for table, sign in INJECTIONS.items():
        for one in snapshot[table]:
            if "measured_p_kw" in one:
                std = one.get("measured_std_kw", 0)
                yield from powers(one["bus"], sign * one["measured_p_kw"], sign * one["measured_q_kvar"], std, std)


def _of_branches(snapshot: dict):
    """Yield the measurements of the branches' powers and currents."""
    for table, name in BRANCHES.items():
        for row, one in enumerate(snapshot[table]):
            for end in ENDS[table]:
                for kind, unit, _, std_unit in FLOWS:
                    if (field := f"measured_{kind}_{end}_{unit}") in one:
                        yield kind, name, row, one[field] / 1e3, one[f"measured_std_{std_unit}"] / 1e3, end
