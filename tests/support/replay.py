"""Setpoints put through pandapower's power flow, and the limits that they then exceed. Nothing here is opfd's."""

import contextlib
import copy
import functools
import math
import warnings
from typing import NamedTuple

import pandapower

from tests.support import contract
from tests.support.rounded_curves import CURVE_LENIENCY, inverter_of

IDEAL_OHM_PER_KV = 1e-7  # stands in for zero impedance, which pandapower cannot take
GUARANTEE_LENIENCY = 10  # a guarantee is kept less exactly than a limit, by this factor


class Replay(NamedTuple):
    vm_pu: dict  # by live bus
    va_deg: dict
    drawn: dict  # by source: kW
    excess: dict  # by (table, id, limit): pu beyond a band, else a share of the limit or rating; negative inside
    net: pandapower.pandapowerNet  # with its result tables

    @property
    def worst(self):
        return max(self.excess.values(), default=-math.inf)


def setpoints_of(result):
    return {row["id"]: (row["p_kw"], row["q_kvar"]) for row in result["setpoints"]}


def replay(snapshot, setpoints):
    """None if Newton's method finds no power flow. `setpoints` maps ids to (kW, kvar).

    A machine that holds a voltage may be run to its Q or to that voltage. An optimum can lie at the nose of either
    power flow, where the last digit of a setpoint moves it far, so the one that keeps the limits better counts.
    """
    flows = [replay_once(snapshot, setpoints, holds) for holds in sorted({False, bool(_regulated(snapshot))})]
    return min(filter(None, flows), key=lambda flow: flow.worst, default=None)


def replay_once(snapshot, setpoints, regulating):
    """Return one power flow, in which machines hold their voltages if `regulating`, or None if there is none."""
    net, angles = to_pandapower(snapshot, setpoints, regulating), contract.idle_angles(snapshot)
    kv, ohm = net.bus.vn_kv[net.line.from_bus].to_numpy(), abs(net.line.r_ohm_per_km + 1j * net.line.x_ohm_per_km)
    rounding = 1e-14 * max(kv**2 / ohm, default=0)
    start = {"init_vm_pu": "flat", "init_va_degree": [angles.get(bus, 0.0) for bus in net.bus.name]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for tolerance in sorted({max(1e-10, rounding / 30), max(1e-10, rounding)}):
            with contextlib.suppress(pandapower.LoadflowNotConverged):
                pandapower.runpp(net, numba=False, max_iteration=30, tolerance_mva=tolerance, **start)
                break
        else:
            return None
    return flow_in(net, snapshot, setpoints)


def flow_in(net, snapshot, setpoints):
    """Return the power flow that pandapower has found in this net, with the limits that it exceeds."""
    vm, va = (_by_name(net.bus, net.res_bus[column]) for column in ("vm_pu", "va_degree"))
    drawn, drawn_kvar = (_by_name(net.ext_grid, 1e3 * net.res_ext_grid[column]) for column in ("p_mw", "q_mvar"))
    excess = _grid_excess(snapshot, net, vm)
    throughput = max(1.0, 1e3 * (net.load.p_mw.abs().sum() + net.sgen.sn_mva.sum()))
    for source in contract.rows(snapshot, "sources"):
        beyond = contract.source_range(source).excess(drawn[source["id"]], drawn_kvar[source["id"]])
        excess["sources", source["id"], "range"] = max(beyond, -throughput) / throughput
    for bus, kvar in _by_name(net.gen, 1e3 * net.res_gen.q_mvar).items():
        excess["buses", bus, "held"] = abs(kvar) / throughput
    for device in contract.rows(snapshot, "devices"):
        p, q = setpoints.get(device["id"], (0, 0))
        beyond = contract.capability(device).excess(p, q) if device["bus"] in vm else math.hypot(p, q)
        if device["bus"] in vm and device["s_max_kva"] and (inverter := inverter_of(device)):
            off_curve = inverter.distance(vm[device["bus"]], p, q) / CURVE_LENIENCY
            excess["devices", device["id"], "curve"] = off_curve
            beyond = -math.inf if inverter.is_fixed or inverter.has_q_curve else beyond
        excess["devices", device["id"], "capability"] = beyond / (device["s_max_kva"] or 1)
    for one in contract.site_sums(snapshot):
        total = sum(setpoints.get(name, (0, 0))[0] for name in one.devices)
        size = max(1.0, 1e3 * net.sgen.sn_mva[net.sgen.name.isin(one.devices)].sum())
        size *= 1 if one.name == "maximum" else GUARANTEE_LENIENCY
        excess["sites", one.site, one.name] = max(one.low - total, total - one.high, -size) / size
    return Replay(vm, va, drawn, excess, net)


def _by_name(table, values):
    return {name: value for name, value in zip(table.name, values, strict=True) if math.isfinite(value)}


def _grid_excess(snapshot, net, vm):
    excess, held = {}, set(net.bus.name[net.ext_grid.bus])
    for bus in contract.rows(snapshot, "buses"):
        if bus["id"] in vm and bus["id"] not in held:
            low, high = contract.band(bus)
            excess["buses", bus["id"], "v_min"] = low - vm[bus["id"]]
            excess["buses", bus["id"], "v_max"] = vm[bus["id"]] - high
    for table, name in (("lines", "line"), ("transformers", "trafo")):
        if len(net[name]):
            share = net[f"res_{name}"].loading_percent / net[name].max_loading_percent
            excess |= {(table, row, "ampacity"): value - 1 for row, value in _by_name(net[name], share).items()}
    return excess


@functools.cache
def _empty_net():
    return pandapower.create_empty_network(f_hz=50)


def to_pandapower(snapshot, setpoints, regulating=True):
    """The elements in service, named by their ids, with each device as a static generator at its setpoint."""
    net, buses = copy.deepcopy(_empty_net()), contract.rows(snapshot, "buses")
    index, kv = {bus["id"]: i for i, bus in enumerate(buses)}, {bus["id"]: bus["vn_kv"] for bus in buses}
    low, high = zip(*map(contract.band, buses), strict=True)
    pandapower.create_buses(net, len(buses), list(kv.values()), name=list(index), min_vm_pu=low, max_vm_pu=high)
    for row in contract.rows(snapshot, "sources"):
        pandapower.create_ext_grid(net, index[row["bus"]], row.get("vm_pu", 1), row.get("va_deg", 0), name=row["id"])

    def create(function, table, arguments):
        if made := [{"name": row["id"], **arguments(row)} for row in contract.rows(snapshot, table)]:
            function(net, **{key: [row[key] for row in made] for key in made[0]})

    def power(row):
        return {"buses": index[row["bus"]], "p_mw": row.get("p_kw", 0) / 1e3, "q_mvar": row.get("q_kvar", 0) / 1e3}

    def generator(row):
        p, q = setpoints.get(row["id"], (0, 0))
        return power(row | {"p_kw": p, "q_kvar": q}) | {"sn_mva": row["s_max_kva"] / 1e3}

    def switch(row):
        ends = {"buses": index[row["from_bus"]], "elements": index[row["to_bus"]]}
        return ends | {"et": "b", "closed": row.get("closed", True)}

    create(pandapower.create_lines_from_parameters, "lines", lambda row: _line(row, index, kv[row["from_bus"]]))
    create(pandapower.create_transformers_from_parameters, "transformers", lambda row: _transformer(row, index))
    create(pandapower.create_switches, "switches", switch)
    create(pandapower.create_shunts, "shunts", power)
    create(pandapower.create_loads, "loads", power)
    create(pandapower.create_sgens, "devices", generator)
    for bus in _regulated(snapshot) if regulating else ():
        pandapower.create_gen(net, index[bus["id"]], 0, bus["v_max_pu"], name=bus["id"])
    for number, line in enumerate(contract.rows(snapshot, "lines")):
        if (end := line.get("open_end", "none")) != "none":
            pandapower.create_switch(net, index[line[f"{end}_bus"]], number, et="l", closed=False)
    return net


def _regulated(snapshot):
    """The buses whose band has no width. A machine holds each, and must need no Q beyond its setpoint to do so."""
    fed = {source["bus"] for source in contract.rows(snapshot, "sources")}
    return [
        bus for bus in contract.rows(snapshot, "buses") if len(set(contract.band(bus))) == 1 and bus["id"] not in fed
    ]


def _line(row, index, kv):
    return {
        "from_buses": index[row["from_bus"]],
        "to_buses": index[row["to_bus"]],
        "length_km": 1.0,
        "r_ohm_per_km": row["r_ohm"],
        "x_ohm_per_km": row["x_ohm"] if row["r_ohm"] or row["x_ohm"] else IDEAL_OHM_PER_KV * kv,
        "c_nf_per_km": row.get("b_us", 0) / (2 * math.pi * 50) * 1e3,
        "g_us_per_km": row.get("g_us", 0),
        "max_i_ka": row.get("i_max_a", 1e9) / 1e3,
        "max_loading_percent": 100.0,
    }


def _transformer(row, index):
    defaults = {"pfe_kw": 0, "i0_percent": 0, "tap_side": "hv", "tap_pos": 0, "tap_step_percent": 0}
    plate = ("vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", *defaults)
    return {key: (defaults | row)[key] for key in plate} | {
        "hv_buses": index[row["hv_bus"]],
        "lv_buses": index[row["lv_bus"]],
        "sn_mva": row["sn_kva"] / 1e3,
        "shift_degree": row.get("shift_deg", 0),
        "max_loading_percent": row.get("max_loading_percent", 100),
        "tap_neutral": 0,
        "tap_changer_type": "Ratio",
    }
