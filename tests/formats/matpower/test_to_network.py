"""A MATPOWER case keeps the meaning that `runopf` gives it."""

import numpy as np
import pytest
from scipy.io import loadmat

from opfd.pipeline import solve
from opfd.schemas.options import Options
from tests.support.matpower_cases import MATPOWER, THREE_BUSES, changed, codes, read, refusal

INF = np.inf


def solved(text):
    result = solve(text.encode(), Options()).result
    assert result["status"] == "optimal"
    return result


def test_units_and_ids():
    network = read(THREE_BUSES)
    assert (network.network_id, network.buses.ids, network.devices.ids) == (
        "three_buses",
        ["10", "20", "30"],
        ["1", "2"],
    )
    assert network.buses.shunt.tolist() == [0, 2500j, 1000]
    assert np.isnan(network.buses.v_held).all()
    assert not network.limits_current
    assert network.branches.limit[:, 0].tolist() == [120e3, INF, 70e3]
    assert network.branches.is_transformer.tolist() == [False, True, True]
    assert network.devices.p_range.tolist() == [[0, 150e3], [5e3, 80e3]]
    assert network.devices.p_cost[0] == pytest.approx([100, 20e-3, 0.02e-6])
    assert network.warnings == []


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("0 0", (-INF, INF)),
        ("-360 360", (-INF, INF)),
        ("-Inf Inf", (-INF, INF)),
        ("-30 20", (-30, 20)),
        ("0 20", (0, 20)),
        ("-360 0", (-360, 0)),
        ("-400 10", (-INF, 10)),
    ],
)
def test_when_an_angle_limit_applies(given, meant):
    limits = read(changed(f"mpc.branch(1, 12:13) = [{given}];")).branches.angle_limit
    assert np.degrees(limits[0]) == pytest.approx(meant)


def test_all_faults_come_at_once_with_line_pointer_and_id():
    error = refusal(changed("mpc.bus(2, 3) = NaN; mpc.branch(3, 2) = 99; mpc.gen(2, 10) = 500; mpc.gencost(1, 1) = 7;"))
    assert [(fault.line, fault.pointer, fault.id) for fault in error.faults] == [
        (7, "/bus/1/PD", "20"),
        (17, "/branch/2/T_BUS", "3"),
        (12, "/gen/1/PMIN", "2"),
        (20, "/gencost/0/MODEL", "1"),
    ]


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("mpc.bus(4, :) = mpc.bus(3, :);", "earlier row"),
        ("mpc.bus(3, 12:13) = [0.9 1.1];", "above VMAX"),
        ("mpc.gen(:, 8) = 0;", "No generator"),
        ("mpc.branch(2, 3:4) = 0;", "needs an impedance"),
        ("mpc.gencost(2, :) = [];", "one per generator"),
        ("mpc.gencost(1, 4) = 5;", "does not fit"),
        ("mpc.gencost(1, 1:8) = [1 0 0 2 50 0 10 9];", "rising power"),
        ("mpc.gen(1, 11:16) = [0 100 90 95 85 99];", "leaves no point"),
        ("mpc.gen = mpc.gen(:, 1:8);", "has 8 columns"),
    ],
)
def test_what_cannot_be_solved_is_named(statement, words):
    assert words in str(refusal(changed(statement)))


def test_what_is_out_of_service_may_hold_anything():
    network = read(changed("mpc.gen(2, 8:10) = [0 NaN 5]; mpc.gencost(2, 1) = 0; mpc.branch(1, [3 11]) = [NaN 0];"))
    assert network.devices.in_service.tolist() == [True, False]
    assert network.branches.in_service.tolist() == [False, True, True]


def test_an_isolated_bus_takes_its_branches_and_generators_with_it():
    result = solved(changed("mpc.bus(2, 2) = 4;"))
    assert [bus["vm_pu"] is None for bus in result["buses"]] == [False, True, False]
    assert result["setpoints"][1]["p_kw"] == 0


def test_an_island_with_a_generator_gets_a_reference():
    result = solved(changed("mpc.branch([1 3], 11) = 0;"))
    assert "reference_chosen" in [warning["code"] for warning in result["warnings"]]
    assert result["setpoints"][1]["p_kw"] == pytest.approx(40_500)


def test_an_island_without_a_generator_is_dead_even_with_a_reference():
    assert read(changed("mpc.branch(2:3, 11) = 0; mpc.bus(3, 2) = 3;")).reference_bus.tolist() == [0]


def test_without_costs_generation_is_minimised():
    text = changed("mpc.gencost = [];")
    result = solved(text)
    assert codes(read(text)) == ["no_costs"]
    assert result["welfare"] == pytest.approx(-sum(point["p_kw"] for point in result["setpoints"]) / 1e3)


def test_a_transformer_written_from_its_low_side_is_the_same_circuit():
    statements = "mpc.branch(3, [1 2 5 9 10 12 13]) = [30 20 0.03 1.03 -2 -3 0.5];"
    turned, unturned = solved(changed(statements)), solved(changed(statements + "mpc.bus(:, 10) = 0;"))
    assert turned["welfare"] == pytest.approx(unturned["welfare"], rel=1e-6)
    assert turned["transformers"][1]["p_hv_kw"] == pytest.approx(unturned["transformers"][1]["p_lv_kw"], rel=1e-4)


def test_a_capability_curve_holds():
    # The line runs from Q ≤ 50 at P = 0 to Q ≤ −30 at 80 MW, and Q earns money.
    curve = "mpc.gen(2, 11:16) = [0 80 -50 50 -50 -30]; mpc.gencost(3:4, 1:6) = [2 0 0 2 0 0; 2 0 0 2 -1 0];"
    point = solved(changed(curve))["setpoints"][1]
    assert point["q_kvar"] == pytest.approx(50e3 - point["p_kw"], abs=1)


@pytest.mark.parametrize(("reward", "p_mw"), [(1, 40), (30, 5)])
def test_a_piecewise_cost_and_a_capability_curve_hold_together(reward, p_mw):
    # Q ≤ 50 − P earns money. P costs 5 up to 40 MW and 60 beyond, and saves about 23 at the other generator.
    curve = "mpc.gen(2, 11:16) = [0 80 -50 50 -50 -30]; mpc.gencost(2, 1:10) = [1 0 0 3 0 0 40 200 80 2600];"
    point = solved(changed(f"{curve} mpc.gencost(3:4, 1:6) = [2 0 0 2 0 0; 2 0 0 2 -{reward} 0];"))["setpoints"][1]
    assert (point["p_kw"] / 1e3, point["q_kvar"] / 1e3) == pytest.approx((p_mw, 50 - p_mw), abs=0.01)


def test_a_dispatchable_load_keeps_its_power_factor():
    load = "mpc.gen(3, :) = [30 0 0 0 -10 1 100 1 0 -40]; mpc.gencost(3, :) = [2 0 0 3 0.2 30 0];"
    point = solved(changed(load))["setpoints"][2]
    assert -39e3 < point["p_kw"] < -1e3
    assert point["q_kvar"] == pytest.approx(point["p_kw"] / 4)


def test_a_load_with_both_reactive_limits_keeps_a_plain_box():
    network = read(changed("mpc.gen(2, 9:10) = [0 -40];"))
    assert np.isnan(network.devices.q_per_p).all()
    assert codes(network) == ["power_factor_free"]


def test_a_cost_that_is_not_convex_is_the_greatest_of_its_lines():
    network = read(changed("mpc.gencost(1, 1:10) = [1 0 0 3 0 0 50 1500 150 2500];"))
    assert network.devices.p_curves[0] == pytest.approx(np.array([[0.03, 0], [0.01, 1000]]))
    assert codes(network) == ["cost_not_convex"]


@pytest.mark.parametrize(
    ("case", "statements", "solution"),
    [
        ("t_case9_opf", "", "soln9_opf"),
        ("t_case9_opfv2", "mpc.gen(:, 11:16) = 0;", "soln9_opf_ang"),
    ],
)
def test_the_optimum_is_that_of_matpowers_own_tests(case, statements, solution):
    folder = MATPOWER / "lib" / "t"
    result, want = solved((folder / f"{case}.m").read_text() + statements), loadmat(folder / f"{solution}.mat")
    assert result["welfare"] == pytest.approx(-want["f_soln"].item(), rel=1e-5)
    assert [point["p_kw"] / 1e3 for point in result["setpoints"]] == pytest.approx(want["gen_soln"][:, 1], abs=0.05)
