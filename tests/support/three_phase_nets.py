"""Three-phase pandapower nets for tests, and their comparison with `runpp_3ph`."""

import copy
import functools

import numpy as np
import pandapower as pp

GRID = {"s_sc_max_mva": 60.0, "rx_max": 0.2, "x0x_max": 1.5, "r0x0_max": 0.15}
TRAFO = {"sn_mva": 0.25, "vn_hv_kv": 20, "vn_lv_kv": 0.4, "vk_percent": 4, "vkr_percent": 1.2, "pfe_kw": 0.6}
TRAFO |= {"i0_percent": 0.4, "shift_degree": 150, "vector_group": "Dyn", "vk0_percent": 3.8, "vkr0_percent": 1.1}
TRAFO |= {"mag0_percent": 300, "mag0_rx": 0.2, "si0_hv_partial": 0.8, "tap_side": "hv", "tap_changer_type": "Ratio"}
TRAFO |= {"tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_pos": 0, "tap_step_percent": 2.5}
CABLE = {"r_ohm_per_km": 0.6, "x_ohm_per_km": 0.08, "c_nf_per_km": 250, "max_i_ka": 0.14}
CABLE |= {"r0_ohm_per_km": 2.4, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 120}


@functools.cache
def _street():
    net = pp.create_empty_network(name="street")
    pp.create_buses(net, 4, [20, 0.4, 0.4, 0.4], geodata=[(0, 0), (1, 0), (2, 0), (3, 1)])
    pp.create_ext_grid(net, 0, vm_pu=1.02, **GRID)
    pp.create_transformer_from_parameters(net, 0, 1, **TRAFO)
    for start in (1, 2):
        pp.create_line_from_parameters(net, start, start + 1, 0.2, **CABLE)
    pp.create_asymmetric_load(net, 2, p_a_mw=0.004, q_a_mvar=0.001, p_c_mw=0.002)
    pp.create_asymmetric_sgen(net, 3, p_b_mw=0.015)
    return net


def street():
    """A Dyn transformer and two cables, at whose end 15 kW of PV raise phase b above 1.1 pu."""
    return copy.deepcopy(_street())


def random_net(seed):
    """A meshed medium-voltage grid with low-voltage grids, made of everything that `runpp_3ph` models correctly."""
    rng = np.random.default_rng(seed)
    net = pp.create_empty_network(sn_mva=rng.choice([1, 1, 10]), f_hz=rng.choice([50, 60]))
    medium = pp.create_buses(net, 3, 20)
    for bus in medium[:: rng.choice([2, 3])]:
        grid = {name: value * rng.uniform(0.5, 4) for name, value in GRID.items()}
        pp.create_ext_grid(net, bus, vm_pu=rng.uniform(1.02, 1.025), va_degree=20, **grid)
    _add_lines(rng, net, medium, 4.0)
    _add_customers(rng, net, medium[1:2], 0.2)
    for bus in medium[1 : rng.integers(2, 4)]:
        low = pp.create_buses(net, rng.integers(3, 7), 0.4)
        group = rng.choice(["Dyn", "YNyn", "Yzn"])
        own = {"vector_group": group, "shift_degree": rng.choice([0, 180] if group == "YNyn" else [0, 30, 150, 330])}
        own |= {"tap_side": rng.choice(["hv", "lv"]), "tap_pos": rng.integers(-2, 3), "parallel": rng.integers(1, 3)}
        own |= {"vn_lv_kv": rng.choice([0.4, 0.42]), "mag0_percent": rng.choice([10, 100, 400])}
        own |= {"si0_hv_partial": rng.uniform(0.1, 0.9), "df": rng.choice([0.9, 1])}
        pp.create_transformer_from_parameters(net, bus, low[0], **TRAFO | own)
        _add_lines(rng, net, low, 0.1)
        coupled = pp.create_bus(net, 0.4)
        pp.create_switch(net, low[-1], coupled, "b")
        pp.create_shunt(net, rng.choice(low), q_mvar=-0.004, p_mw=1e-4, step=2, max_step=3)
        _add_customers(rng, net, [*low, coupled], 0.006)
    return net


def _add_lines(rng, net, buses, km):
    """Join the buses in a tree, and add one more line that closes a loop or is open at one end."""
    pairs = [(rng.choice(buses[:at]), buses[at]) for at in range(1, len(buses))] + [(buses[0], buses[-1])]
    for ends in pairs:
        cable = {name: value * rng.uniform(0.5, 1.5) for name, value in CABLE.items()}
        line = pp.create_line_from_parameters(
            net, *ends, km * rng.uniform(0.2, 1), parallel=rng.integers(1, 3), **cable
        )
    pp.create_switch(net, ends[rng.integers(2)], line, "l", closed=rng.random() < 0.5)


def _add_customers(rng, net, buses, mw):
    for bus in buses:
        common = {"type": rng.choice(["wye", "wye", "delta"]), "scaling": rng.choice([1, 0.7])}
        p = mw * rng.random(3) * (rng.random(3) < 0.6)
        powers = {f"p_{phase}_mw": own for phase, own in zip("abc", p, strict=True)}
        powers |= {f"q_{phase}_mvar": own * rng.uniform(-0.3, 0.3) for phase, own in zip("abc", p, strict=True)}
        (pp.create_asymmetric_load, pp.create_asymmetric_sgen)[rng.integers(2)](net, bus, **powers, **common)
        (pp.create_load, pp.create_sgen)[rng.integers(2)](net, bus, mw * rng.random(), q_mvar=mw / 9, **common)


def run_3ph(net):
    """Return the voltage of each bus and phase by `runpp_3ph`, in pu."""
    pp.runpp_3ph(net, numba=False, max_iteration=100)
    magnitudes, angles = (
        net.res_bus_3ph[[name.format(x) for x in "abc"]].values for name in ("vm_{}_pu", "va_{}_degree")
    )
    return magnitudes * np.exp(1j * np.radians(angles))


def voltages(net, result):
    """Return the same from a result, with NaN for a bus that is dead."""
    found = np.full((len(net.bus), 3), complex(np.nan))
    for row in result["nodes"]:
        if row["bus"].isdigit() and row["v_kv"] is not None:
            at = net.bus.index.get_loc(int(row["bus"]))
            magnitude = row["v_kv"] * 3**0.5 / net.bus.vn_kv.iloc[at]
            found[at, row["node"] - 1] = magnitude * np.exp(1j * np.radians(row["va_deg"]))
    return found


def replayed(net, result):
    """Return a copy of the net with the result's setpoints and taps."""
    net = copy.deepcopy(net)
    points = {point["id"]: point for point in result["setpoints"]}
    for name, point in points.items():
        table, number, *phase = name.split()
        row, sign = int(number), -1 if table in ("load", "storage") else 1
        power = sign * np.array([point["p_kw"], point["q_kvar"]]) / 1e3 / net[table].scaling[row]
        if table == "asymmetric_sgen":
            used = phase or [x for x in "abc" if net[table][f"p_{x}_mw"][row]] or "abc"
            for x in used:
                net[table].loc[row, [f"p_{x}_mw", f"q_{x}_mvar"]] = power / len(used)
        else:
            net[table].loc[row, ["p_mw", "q_mvar"]] = power
    for tap in result.get("taps", ()):
        net.trafo.loc[int(tap["id"]), "tap_pos"] = tap["tap_pos"] + net.trafo.tap_neutral[int(tap["id"])]
    return net
