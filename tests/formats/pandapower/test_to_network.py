"""A pandapower file gives what pandapower itself makes of the net."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

from tests.support.matpower_cases import codes, read, refusal
from tests.support.pandapower_nets import (
    CABLE,
    QUIET,
    assert_as_runopp,
    assert_as_runpp,
    feeder,
    put,
    saved,
    solved,
    warned,
    with_three_windings,
)

pytestmark = QUIET


@pytest.mark.parametrize("side", ["hv", "lv"])
@pytest.mark.parametrize(
    "cells",
    [
        {"tap_changer_type": "Ratio"},
        {"tap_changer_type": "Ratio", "tap_step_degree": 30.0, "tap_neutral": 1},
        {"tap_changer_type": "Symmetrical", "tap_step_degree": 90.0},
        {"tap_changer_type": "Ideal"},
        {"tap_changer_type": "Ideal", "tap_step_percent": np.nan, "tap_step_degree": 2.0},
        {"tap_changer_type": None},
        {"parallel": 2, "vn_hv_kv": 115.0, "vn_lv_kv": 21.0, "i0_percent": 2.0, "leakage_reactance_ratio_hv": 0.2},
        {"tap2_changer_type": "Ratio", "tap2_side": "lv", "tap2_pos": 2, "tap2_neutral": 0, "tap2_step_percent": 1.0},
    ],
    ids=str,
)
def test_tap_changers(side, cells):
    net = feeder()
    put(net.trafo, 0, tap_side=side, tap_pos=-3, **cells)
    result = assert_as_runpp(net)
    assert result["transformers"][0]["loading_percent"] == pytest.approx(net.res_trafo.loading_percent[0], rel=1e-4)
    ignored = "ignored_tap" in warned(result)
    assert ignored == (cells == {"tap_changer_type": None})


@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
@pytest.mark.parametrize(("at_star", "degrees"), [(False, np.nan), (True, 0.0), (True, 20.0), (True, np.nan)])
def test_three_windings(side, at_star, degrees):
    net = with_three_windings(tap_side=side, tap_at_star_point=at_star, tap_step_degree=degrees, loss_side=side)
    result = assert_as_runpp(net)
    assert [row["id"] for row in result["transformers"]] == ["0", "trafo3w 0 hv", "trafo3w 0 mv", "trafo3w 0 lv"]


def tap_table(net):
    put(net.trafo, 0, tap_pos=1, tap_dependency_table=True, id_characteristic_table=4, tap_changer_type="Tabular")
    columns = ["id_characteristic", "step", "voltage_ratio", "angle_deg", "vk_percent", "vkr_percent"]
    net["trafo_characteristic_table"] = pd.DataFrame([[4, 0, 1, 0, 12, 0.3], [4, 1, 1.04, 3, 15, 0.5]], columns=columns)


def shunt_table(net):
    pp.create_shunt(net, 3, q_mvar=-1, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0)
    columns = ["id_characteristic", "step", "q_mvar", "p_mw"]
    net["shunt_characteristic_table"] = pd.DataFrame([[0, 1, -1, 0], [0, 2, -1.4, 0.01]], columns=columns)


def spur(net, **switch):
    """A new bus with a load, behind a switch at bus 4."""
    bus = pp.create_bus(net, 20)
    pp.create_load(net, bus, 0.8)
    pp.create_switch(net, 4, bus, "b", **switch)


def open_transformer(net, bus):
    pp.create_switch(net, bus, pp.create_transformer(net, 7, 1, "40 MVA 110/20 kV"), "t", closed=False)


def slack_gen(net):
    net.ext_grid.in_service = False
    pp.create_gen(net, 7, 0, vm_pu=1.01, slack=True)


ODDITIES = {
    "tap_side false": lambda net: put(net.trafo, 0, tap_side=False, tap_pos=2),
    "scaling": lambda net: (put(net.load, 0, scaling=0.4), put(net.sgen, 0, scaling=2.0)),
    "parallel lines": lambda net: put(net.line, 0, parallel=2, df=0.8, g_us_per_km=5.0),
    "60 Hz": lambda net: net.update(f_hz=60, sn_mva=37),
    "closed switch": spur,
    "open switch": lambda net: spur(net, closed=False),
    "switch with an impedance": lambda net: spur(net, z_ohm=2),
    "open line end": lambda net: pp.create_switch(net, 4, pp.create_line(net, 1, 4, 20, CABLE), "l", closed=False),
    "line from a bus to itself": lambda net: pp.create_line(net, 3, 3, 20, CABLE),
    "line open at both ends": lambda net: pp.create_switches(net, [3, 4], [2, 2], "l", closed=False),
    "transformer open above": lambda net: open_transformer(net, 7),
    "transformer open below": lambda net: open_transformer(net, 1),
    "bus out of service": lambda net: put(net.bus, 4, in_service=False),
    "impedance": lambda net: pp.create_impedance(net, 1, 4, 0.02, 0.05, 10, 0.03, 0.06, gf_pu=0.01, bt_pu=0.05),
    "ward": lambda net: pp.create_ward(net, 3, 0.3, 0.1, 0.5, -0.4),
    "xward": lambda net: pp.create_xward(net, 3, 0.3, 0.1, 0.5, -0.4, 1, 8, 1.01),
    "xward out of service": lambda net: pp.create_xward(net, 3, 0.3, 0.1, 0.5, -0.4, 1, 8, 1.01, in_service=False),
    "shunt": lambda net: pp.create_shunt(net, 3, -0.5, 0.01, vn_kv=21, step=3, max_step=4),
    "shunt table": shunt_table,
    "tap table": tap_table,
    "motor": lambda net: pp.create_motor(net, 3, 0.9, 0.8, efficiency_percent=92, loading_percent=70, scaling=0.9),
    "storage": lambda net: pp.create_storage(net, 3, 0.7, 2, q_mvar=0.2, scaling=0.5),
    "gen": lambda net: pp.create_gen(net, 3, 2, vm_pu=1.02, scaling=0.5, min_q_mvar=0, max_q_mvar=0.01),
    "two gens at a bus": lambda net: pp.create_gens(net, [3, 3], [1, 0.5], vm_pu=1.01),
    "slack gen": slack_gen,
    "two ext_grids": lambda net: pp.create_ext_grid(net, 4, vm_pu=1.01, va_degree=-141),
    "dcline": lambda net: pp.create_dcline(net, 2, 4, 1, 2, 0.01, 1.0, 1.005),
    "dcline backwards": lambda net: pp.create_dcline(net, 2, 4, -1, 2, 0.01, 1.01, 1.0),
    "constant impedance": lambda net: put(net.load, 0, const_z_p_percent=60.0, const_z_q_percent=30.0),
    "unbalanced load": lambda net: pp.create_asymmetric_load(net, 3, 0.1, 0.2, 0.3, 0.1),
}


@pytest.mark.parametrize("oddity", ODDITIES)
def test_with_nothing_controllable_the_result_is_runpps(oddity):
    net = feeder()
    ODDITIES[oddity](net)
    result = assert_as_runpp(net)
    assert result["lines"][0]["loading_percent"] == pytest.approx(net.res_line.loading_percent[0], rel=1e-4)


@pytest.mark.parametrize("how", ["switch", "bus", "whole"])
def test_a_winding_of_three_can_be_off(how):
    net = with_three_windings(in_service=how != "whole")
    bus = net.trafo3w.mv_bus[0]
    pp.create_switch(net, bus, 0, "t3", closed=how != "switch")
    put(net.bus, bus, in_service=how != "bus")
    assert_as_runpp(net)


def test_two_windings_can_share_a_bus():
    net = with_three_windings(lv_bus=8, vn_lv_kv=20.0)
    put(net.trafo3w, 0, shift_lv_degree=0.0)
    assert_as_runpp(net)


def test_an_infeasible_result_has_runpps_voltages_too():
    net = feeder()
    for oddity in ("xward", "dcline"):
        ODDITIES[oddity](net)
    net.bus["min_vm_pu"], net.line["max_loading_percent"] = 0.9, 5.0
    assert_as_runpp(net, status="infeasible")


def test_constant_current_is_close_and_warned_of():
    net = feeder()
    put(net.load, 0, const_i_p_percent=100.0, const_i_q_percent=100.0)
    assert "constant_current" in warned(assert_as_runpp(net, 1e-5))


def dispatchable():
    net = feeder()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"], net.line["max_loading_percent"] = 0.95, 1.05, 60.0
    put(net.trafo, 0, shift_degree=0.0)
    box = {"controllable": True, "min_q_mvar": -0.5, "max_q_mvar": 1}
    pp.create_gen(net, 3, 1, min_p_mw=0, max_p_mw=3, **box)
    pp.create_sgen(net, 4, 1, min_p_mw=0.2, max_p_mw=9, **box)
    pp.create_load(net, 2, 1, min_p_mw=0.5, max_p_mw=2, **box)
    pp.create_storage(net, 3, 0, 5, min_p_mw=-0.4, max_p_mw=0.8, **box)
    return net


def polynomial_costs(net):
    pp.create_poly_cost(net, 0, "ext_grid", 50, cp0_eur=7, cq2_eur_per_mvar2=1)
    pp.create_poly_cost(net, 0, "gen", 20, cp2_eur_per_mw2=8, cq1_eur_per_mvar=2)
    pp.create_poly_cost(net, 1, "sgen", 10, cp2_eur_per_mw2=1)
    pp.create_poly_cost(net, 2, "load", -70, cp2_eur_per_mw2=-9, cp0_eur=3)
    pp.create_poly_cost(net, 0, "storage", -20)


def piecewise_costs(net):
    pp.create_pwl_cost(net, 0, "ext_grid", [[-20, 0, 30], [0, 20, 50]])
    pp.create_pwl_cost(net, 0, "gen", [[0.5, 1, 10], [1, 2, 25], [2, 3, 60]])
    pp.create_pwl_cost(net, 2, "load", [[0, 2, -70]])
    pp.create_poly_cost(net, 1, "sgen", 40)


def capability_curve(net):
    columns = ["id_q_capability_curve", "p_mw", "q_min_mvar", "q_max_mvar"]
    net["q_capability_curve_table"] = pd.DataFrame([[0, 0, -0.2, 0.1], [0, 4, -0.1, 0.0]], columns=columns)
    put(net.gen, 0, id_q_capability_characteristic=0, curve_style="straightLineYValues")
    create_q_capability_characteristics_object(net)


def curve_of_points_only(net):
    capability_curve(net)
    del net["q_capability_characteristic"]


def curve_edited_afterwards(net):
    capability_curve(net)
    net.q_capability_curve_table["q_max_mvar"] = 0.9


VARIANTS = {
    "as it is": lambda net: None,
    "free source voltage": lambda net: net.ext_grid.__setitem__("controllable", True),
    "export cap": lambda net: put(net.ext_grid, 0, min_p_mw=-0.5, max_p_mw=9.0),
    "fixed gen": lambda net: put(net.gen, 0, controllable=False, vm_pu=1.03, scaling=0.5, min_q_mvar=-5, max_q_mvar=5),
    "gen with a band": lambda net: put(net.gen, 0, min_vm_pu=0.96, max_vm_pu=1.025),
    "derated transformer": lambda net: put(net.trafo, 0, max_loading_percent=10.0, df=0.5, vn_lv_kv=20.2),
    "fixed sgen over its limit": lambda net: put(net.sgen, 0, max_p_mw=0.3),
    "capability curve": capability_curve,
    "curve of points only": curve_of_points_only,
    "curve edited afterwards": curve_edited_afterwards,
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_polynomial_costs_give_runopps_optimum(variant):
    net = dispatchable()
    polynomial_costs(net)
    VARIANTS[variant](net)
    assert_as_runopp(net)


@pytest.mark.parametrize(
    ("curve", "limits"),
    [(capability_curve, [-175, 75]), (curve_edited_afterwards, [-175, 75]), (curve_of_points_only, [-500, 1000])],
)
def test_a_q_curve_counts_as_its_characteristic_has_it(curve, limits):
    net = dispatchable()
    curve(net)
    network = read(saved(net))
    assert network.devices.q_range[0] == pytest.approx(limits)
    assert ("ignored_limit" in codes(network)) == (curve is curve_of_points_only)


def test_piecewise_costs_give_runopps_optimum():
    net = dispatchable()
    piecewise_costs(net)
    assert_as_runopp(net)


def test_without_costs_generation_is_minimised_as_by_runopp():
    net = dispatchable()
    result = solved(net)
    pp.runopp(net, numba=False, init="pf")
    assert result["welfare"] == pytest.approx(-net.res_cost, rel=1e-3)
    assert "no_costs" in warned(result)


def test_a_current_is_limited_only_where_max_loading_percent_is_set():
    net = feeder()
    put(net.line, 1, max_loading_percent=50.0)
    assert np.isfinite(read(saved(net)).branches.limit[:, 0]).tolist() == [False, True, False, False]


def test_control_sgens_curtails_fairly_within_the_usual_limits():
    net = feeder()
    pp.create_sgens(net, [4, 4, 3], p_mw=[6, 12, -0.1])
    result = solved(net, control="sgens")
    assert result["status"] == "optimal"
    assert [point["id"] for point in result["setpoints"]] == ["sgen 0", "sgen 1", "sgen 2"]
    _, small, large = result["setpoints"]
    assert small["curtailed_kw"] > 1000
    assert large["p_kw"] == pytest.approx(2 * small["p_kw"], rel=1e-3)
    for row, point in enumerate(result["setpoints"]):
        put(net.sgen, row, p_mw=point["p_kw"] / 1e3, q_mvar=point["q_kvar"] / 1e3)
    pp.runpp(net, numba=False)
    assert net.res_line.loading_percent.max() == pytest.approx(100, abs=0.01)
    assert net.res_bus.vm_pu.max() <= 1.1 + 1e-6


def test_all_faults_come_at_once_with_pointer_and_id():
    net = dispatchable()
    put(net.line, 1, to_bus=99)
    put(net.load, 0, p_mw=np.nan)
    put(net.sgen, 1, min_p_mw=20.0)
    put(net.trafo, 0, vkr_percent=50.0)
    assert {(fault.pointer, fault.id) for fault in refusal(saved(net)).faults} == {
        ("/line/1/to_bus", "line 1"),
        ("/load/0/p_mw", "load 0"),
        ("/sgen/1/min_p_mw", "sgen 1"),
        ("/trafo/0/vkr_percent", "trafo 0"),
    }


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda net: pp.create_svc(net, 3, 1, -10, 1, 90), "svc 0"),
        (lambda net: pp.create_tcsc(net, 2, 3, 1, -10, 1, 140), "tcsc 0"),
        (lambda net: pp.create_dcline(net, 2, 4, 1, 2, 0.5, 1, 1, max_p_mw=0.1), "does not cover loss_mw"),
        (lambda net: put(net.trafo, 0, tap_side="left"), "use one of hv, lv"),
        (lambda net: put(net.ext_grid, 0, in_service=False), "no source"),
        (lambda net: pp.create_gen(net, 7, 1, vm_pu=1.0, controllable=False), "holds its bus"),
        (lambda net: net.sgen.pop("max_q_mvar"), "needs max_q_mvar"),
        (lambda net: pp.create_pwl_cost(net, 0, "gen", [[0, 1, 5], [2, 3, 6]]), "p1 < p2"),
        (lambda net: [pp.create_poly_cost(net, 0, "gen", 1, check=False) for _ in range(2)], "a cost already"),
        (lambda net: put(net.trafo, 0, tap_dependency_table=True), "no such step"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(change, words):
    net = dispatchable()
    change(net)
    assert words in str(refusal(saved(net)))


@pytest.mark.parametrize(
    ("change", "code"),
    [
        (lambda net: pp.control.ContinuousTapControl(net, 0, 1.0), "ignored_controller"),
        (lambda net: put(net.load, 0, const_z_p_percent=50.0), "constant_power"),
        (lambda net: pp.create_poly_cost(net, 0, "load", 5), "ignored_cost"),
        (lambda net: pp.create_bus_dc(net, 100), "ignored_table"),
        (lambda net: pp.set_user_pf_options(net, trafo_model="pi"), "ignored_option"),
        (lambda net: put(net.trafo, 0, max_loading_percnt=5.0), "ignored_column"),
        (lambda net: pp.create_ext_grid(net, 4), "several_references"),
    ],
)
def test_what_runopp_ignores_is_warned_of(change, code):
    net = dispatchable()
    change(net)
    assert code in codes(read(saved(net)))
