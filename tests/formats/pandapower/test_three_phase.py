"""A net with asymmetric elements and zero-sequence data is solved phase by phase, as `runpp_3ph` solves it."""

import json
from datetime import UTC, datetime

import numpy as np
import pandapower as pp
import pytest

from opfd.formats.load import convert
from opfd.pipeline import describe_file, solve
from opfd.schemas.options import Options, ReadOptions
from tests.support.loop import Loop
from tests.support.pandapower_nets import QUIET, put, saved, solved, warned
from tests.support.three_phase_nets import CABLE, GRID, TRAFO, random_net, replayed, run_3ph, street, voltages

pytestmark = QUIET


def converted(net, **options):
    return json.dumps(convert(saved(net), ReadOptions(**options))[0]).encode()


def assert_as_runpp_3ph(net, tolerance=2e-6):
    """Compare the file's own power flow, and that of its snapshot."""
    result, want = solved(net, goal="state"), run_3ph(net)
    np.testing.assert_allclose(voltages(net, result), want, atol=tolerance)
    np.testing.assert_allclose(voltages(net, solve(converted(net), Options(goal="state")).result), want, atol=tolerance)
    return result


def message(result, code):
    return next(warning["message"] for warning in result["warnings"] if warning["code"] == code)


def by_id(rows):
    return {row["id"]: row for row in rows}


@pytest.mark.parametrize("seed", range(6))
def test_a_random_net(seed):
    result = assert_as_runpp_3ph(net := random_net(seed))
    for table, own in (("lines", net.res_line_3ph), ("transformers", net.res_trafo_3ph)):
        assert [row["loading_percent"] for row in result[table]] == pytest.approx(own.loading_percent, abs=0.01)


def with_impedance(net):
    net.line.loc[1, "in_service"] = False
    per_unit = {"rft_pu": 0.07, "xft_pu": 0.01, "rft0_pu": 0.25, "xft0_pu": 0.04}
    pp.create_impedance(net, 2, 3, sn_mva=0.1, **per_unit, rtf0_pu=0.25, xtf0_pu=0.04, gf0_pu=0, bf0_pu=0)


def with_open_transformer(net):
    pp.create_switch(net, 0, pp.create_transformer_from_parameters(net, 0, 1, **TRAFO), "t", closed=False)


def stepping_up(net):
    swapped = TRAFO | {"vn_hv_kv": 0.4, "vn_lv_kv": 0.69, "tap_side": "lv", "tap_pos": 1, "tap_step_degree": 20}
    pp.create_transformer_from_parameters(net, 1, far := pp.create_bus(net, 0.69), **swapped)
    pp.create_asymmetric_load(net, far, p_c_mw=0.03)


@pytest.mark.parametrize(
    "change",
    [
        with_impedance,
        with_open_transformer,
        stepping_up,
        lambda net: put(net.trafo, 0, vk0_percent=0.0, vkr0_percent=0.0),
        lambda net: put(net.trafo, 0, tap_changer_type="Ideal", tap_step_percent=np.nan, tap_step_degree=4, tap_pos=2),
        lambda net: put(net.asymmetric_sgen, 0, type="delta", p_c_mw=0.01),
        lambda net: pp.create_asymmetric_load(net, 3, 0.002, 0.002, 0.002, type="delta"),
    ],
)
def test_a_variant(change):
    change(net := street())
    assert_as_runpp_3ph(net)


def test_a_gen_holds_the_mean_voltage_of_its_phases():
    net = street()
    pp.create_gen(net, pp.create_bus(net, 0.4), 0.006, vm_pu=1.025)
    pp.create_line_from_parameters(net, 1, 4, 0.2, **CABLE | {"x_ohm_per_km": 0.4})
    assert abs(voltages(net, assert_as_runpp_3ph(net, 5e-4))[4]).mean() == pytest.approx(1.025, abs=1e-6)
    result = solved(net, control="sgens")
    assert result["status"] == "optimal"
    assert abs(voltages(net, result)[4]).mean() == pytest.approx(1.025, abs=1e-6)
    assert "regulators_fixed" in [warning.code for warning in convert(saved(net), ReadOptions())[1]]


def test_one_phase_beyond_its_limit_is_infeasible():
    result = solved(street(), v_max_pu=1.1)
    assert result["status"] == "infeasible"
    assert {row["phase"] for row in result["violations"]} == {"b"}
    assert "v_max_pu has no effect" in message(
        solve(converted(street()), Options(v_max_pu=1.1)).result, "ignored_option"
    )


@pytest.mark.parametrize("taps", ["file", "optimised"])
def test_asymmetric_sgens_are_curtailed_to_the_limit(taps):
    net = street()
    pp.create_asymmetric_sgen(net, 3, p_a_mw=0.001, p_b_mw=0.009, sn_mva=0.02)
    pp.create_asymmetric_sgen(net, 2, p_c_mw=-0.001)
    result = solved(net, control="sgens", taps=taps)
    assert result["status"] == "optimal"
    assert list(by_id(result["setpoints"])) == ["asymmetric_sgen 0", "asymmetric_sgen 1 a", "asymmetric_sgen 1 b"]
    assert "asymmetric_sgen 2" in message(result, "not_controllable")
    assert abs(run_3ph(replayed(net, result))).max() == pytest.approx(1.1, abs=1e-5)
    stored = solve(converted(net, control="sgens", taps=taps), Options()).result
    assert stored["welfare"] == pytest.approx(result["welfare"], rel=1e-6)


@pytest.mark.parametrize(("side", "step"), [("hv", 2.5), ("lv", 2.5), ("lv", -2.5)])
def test_the_tap_is_the_best_of_its_positions(side, step):
    net, welfare = street(), {}
    put(net.trafo, 0, tap_side=side, tap_step_percent=step, tap_pos=1)
    result = solved(net, control="sgens", taps="optimised", v_min_pu=0.93, v_max_pu=1.06)
    for net.trafo.tap_pos in range(-2, 3):
        held = solved(net, control="sgens", v_min_pu=0.93, v_max_pu=1.06)
        welfare[net.trafo.tap_pos[0]] = held["welfare"] if held["status"] == "optimal" else -np.inf
    assert result["taps"][0]["tap_pos"] == max(welfare, key=welfare.get)
    assert result["welfare"] == pytest.approx(max(welfare.values()), rel=1e-6)


def test_a_tap_that_shifts_the_phase_is_held():
    put((net := street()).trafo, 0, tap_step_degree=30.0)
    result = solved(net, control="sgens", taps="optimised")
    assert (result["status"], "tap_held" in warned(result)) == ("optimal", True)


def test_the_loading_limit_is_a_share_of_the_rated_current():
    net = street()
    put(net.trafo, 0, vn_lv_kv=0.42, max_loading_percent=8)
    net.line["max_loading_percent"] = 50.0
    result = solved(net, control="sgens", v_max_pu=1.3)
    run_3ph(real := replayed(net, result))
    assert real.res_trafo_3ph.loading_percent[0] == pytest.approx(8, abs=1e-3)
    assert result["lines"][1]["loading_percent"] == pytest.approx(real.res_line_3ph.loading_percent[1], abs=1e-3)


def test_controllable_elements_follow_their_costs_up_to_the_limit_of_one_phase():
    net = street()
    net.bus["max_vm_pu"] = 1.16
    limits = {"controllable": True, "min_p_mw": 0, "max_p_mw": 0.05, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_pwl_cost(net, pp.create_sgen(net, 3, 0, type="wye", **limits), "sgen", [[0, 0.01, 5], [0.01, 0.05, 10]])
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    result = solved(net)
    assert result["status"] == "optimal"
    assert 1 < result["setpoints"][0]["p_kw"] < 49
    assert abs(run_3ph(replayed(net, result))).max() == pytest.approx(1.16, abs=1e-5)


@pytest.mark.parametrize("both_ends", [False, True])
def test_switching_moves_the_pv_to_the_shorter_cable(both_ends):
    net = street()
    pp.create_switch(net, 2, 1, "l")
    tie = pp.create_line_from_parameters(net, 1, 3, 0.05, **CABLE)
    for bus in (3, 1)[: 1 + both_ends]:
        pp.create_switch(net, bus, tie, "l", closed=False)
    options = {"control": "sgens", "switches": "optimised"}
    result = solved(net, **options)
    assert [(row["id"], row["closed"]) for row in result["switching"]] == [("2", True), ("1", False)]
    assert solve(converted(net, **options), Options()).result["switching"] == result["switching"]
    net.switch.closed = net.switch.element == tie
    np.testing.assert_allclose(voltages(net, result), run_3ph(replayed(net, result)), atol=2e-6)


def test_switching_restores_a_bus_behind_an_open_coupler():
    net = street()
    pp.create_switch(net, 1, spare := pp.create_bus(net, 0.4), "b", closed=False)
    pp.create_asymmetric_load(net, spare, p_a_mw=0.003)
    assert solved(net)["unserved_kw"] == pytest.approx(3)
    result = solved(net, switches="optimised")
    assert (result["switching"], result["unserved_kw"]) == (
        [{"table": "switches", "id": "switch 0", "closed": True}],
        0,
    )


def test_a_limit_at_the_voltage_of_the_ext_grid_is_lifted():
    net = street()
    put(net.bus, 0, min_vm_pu=1.02, max_vm_pu=1.02)
    put(net.ext_grid, 0, controllable=True)
    result = solved(net)
    assert result["status"] == "optimal"
    assert {"voltage_held", "source_outside_band"} <= set(warned(result))


def test_what_runpp_3ph_leaves_out_counts():
    net, plain = street(), street()
    put(net.trafo, 0, vector_group="Dyn5")
    pp.create_sgen(net, 3, 0.004, type="PV")
    pp.create_storage(net, 3, 0.007, 1.0)
    pp.create_load(plain, 3, 0.003)
    np.testing.assert_allclose(voltages(net, solved(net)), run_3ph(plain), atol=2e-6)


@pytest.mark.parametrize(
    ("cells", "percent"),
    [
        ({"vector_group": "Yyn", "mag0_percent": 1000, "si0_hv_partial": 0.5}, 2j + 40j),
        ({"vector_group": "Dzn", "si0_hv_partial": 0.75}, 1j),
        ({"vector_group": "Dyn", "mag0_percent": 1e12, "xn_ohm": 0.064}, 4j + 30j),
    ],
)
def test_the_zero_sequence_impedance_of_a_transformer(cells, percent):
    net = street()
    put(net.trafo, 0, vk0_percent=4.0, vkr0_percent=1e-9, mag0_rx=0.0, **cells)
    net.line.c0_nf_per_km = 0.0
    volts = voltages(net, solved(net)) * 400 / 3**0.5
    amperes = (np.array([[-4e3 - 1e3j, 0, -2e3], [0, 15e3, 0]]) / volts[2:]).conj()
    assert volts[1].sum() / amperes.sum() == pytest.approx(percent / 100 * 400**2 / 250e3, rel=1e-5)


def test_an_unearthed_grid_has_its_limits_between_phases():
    net = street()
    put(net.trafo, 0, vector_group="Dy")
    net.asymmetric_load.type = net.asymmetric_sgen.type = "delta"
    pp.create_load(net, 3, 0.006)
    result = solved(net)
    net.trafo.vector_group, net.load.type = "Dyn", "delta"
    phases = run_3ph(net)[3]
    between = abs(phases - np.roll(phases, -1)) / 3**0.5
    assert [row["vm_pu"] for row in result["nodes"] if row["bus"] == "3"] == pytest.approx(between, abs=1e-6)


def second_ext_grid(net):
    pp.create_poly_cost(net, pp.create_ext_grid(net, 1, 1.02, **GRID), "ext_grid", 10)


def long_transmission_line(net):
    near, far = pp.create_buses(net, 2, 380)
    pp.create_ext_grid(net, near, **GRID | {"s_sc_max_mva": 2e4})
    overhead = {"r_ohm_per_km": 0.03, "x_ohm_per_km": 0.3, "c_nf_per_km": 14, "c0_nf_per_km": 6, "max_i_ka": 2}
    pp.create_line_from_parameters(net, near, far, 500, **CABLE | overhead)


def three_windings(net):
    pp.create_transformer3w(net, pp.create_bus(net, 110), 0, pp.create_bus(net, 10), "63/25/38 MVA 110/20/10 kV")


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda net: put(net.line, 1, r0_ohm_per_km=np.nan), "c0_nf_per_km: line 1."),
        (lambda net: put(net.line, 1, r0_ohm_per_km=0.0, x0_ohm_per_km=0.0), "c0_nf_per_km: line 1."),
        (lambda net: net.ext_grid.pop("x0x_max"), "r0x0_max: ext_grid 0."),
        (lambda net: put(net.trafo, 0, vector_group="star"), "si0_hv_partial: trafo 0."),
        (lambda net: put(net.trafo, 0, vkr0_percent=9.0), "si0_hv_partial: trafo 0."),
        (lambda net: put(net.trafo, 0, vector_group="Dd"), "earthed: asymmetric_load 0 a"),
        (lambda net: put(net.bus, 3, vn_kv=0.41), "vn_kv: line 1."),
        (lambda net: pp.create_xward(net, 2, 0, 0, 0, 0, 1, 1, 1.02), "by phase: xward 0."),
        (lambda net: pp.create_gen(net, pp.create_bus(net, 0.4), 0, slack=True), "slack by phase: gen 0."),
        (second_ext_grid, "among: ext_grid 0"),
        (three_windings, "trafo3w 0."),
        (lambda net: pp.create_dcline(net, 1, 0, 0.001, 0, 0, 1.02, 1.02), "by phase: dcline 0."),
        (long_transmission_line, "at no load above 1.15 pu, at bus: 5."),
    ],
)
def test_what_cannot_be_solved_by_phase_is_summed_with_a_warning(change, named):
    change(net := street())
    result = solved(net)
    assert (result["status"], result.get("nodes")) == ("optimal", None)
    assert message(result, "phases_summed").startswith("The limits are not checked by phase")
    assert named in message(result, "phases_summed")


def test_a_summed_net_warns_in_every_result_of_the_loop():
    three_windings(net := street())
    loop = Loop(convert(saved(net), ReadOptions())[0])
    assert all("phases_summed" in [one.code for one in loop.post().warnings] for _ in range(2))


def test_a_summed_sgen_is_controlled_as_one_device():
    net = street()
    put(net.asymmetric_sgen, 0, p_a_mw=0.002)
    net.line.pop("x0_ohm_per_km")
    points = solved(net, control="sgens")["setpoints"]
    assert [(point["id"], point["p_kw"]) for point in points] == [("asymmetric_sgen 0", pytest.approx(17, abs=1e-3))]


def test_elements_out_of_service_are_no_obstacle():
    three_windings(net := street())
    net.trafo3w.in_service = False
    pp.create_xward(net, 2, 0, 0, 0, 0, 1, 1, 1.02, in_service=False)
    pp.create_gen(net, 2, 0, slack=True, in_service=False)
    pp.create_ext_grid(net, 1, in_service=False)
    pp.create_line_from_parameters(net, 3, pp.create_bus(net, 0.4, in_service=False), 1e-3, **CABLE)
    pp.create_line(net, 1, 3, 0.1, "NAYY 4x50 SE", in_service=False)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV", in_service=False)
    result, want = solved(net), run_3ph(street())
    assert "line 3" in message(result, "phase_data_assumed")
    for own in (result, solve(converted(net), Options()).result):
        np.testing.assert_allclose(voltages(net, own)[:4], want, atol=2e-6)


def test_an_idle_element_is_on_the_phase_that_has_a_rating():
    net = street()
    pp.create_asymmetric_sgen(net, 2, sn_c_mva=0.005)
    pp.create_asymmetric_sgen(net, 2, sn_mva=0.005)
    devices = json.loads(converted(net, control="sgens"))["devices"]
    assert [(row["phases"], row["s_max_kva"]) for row in devices] == [("b", 15), ("c", 5), ("abc", 5)]
    assert message(solved(net), "phase_data_assumed").endswith("asymmetric_sgen 2.")


def test_the_description_has_the_phases_and_the_coordinates():
    description = describe_file(saved(street()), ReadOptions(control="sgens"))
    assert [row["phases"] for row in description["loads"] + description["devices"]] == ["a", "c", "b"]
    assert (description["buses"][3]["x"], description["buses"][3]["y"]) == (3, 1)


def test_a_stored_net_is_driven_by_measurements(http, network_id):
    path = f"/v1/networks/{network_id}"
    net = street()
    assert http.put(path, content=saved(net), params={"control": "sgens"}).status_code == 201
    post = {
        "loads": [{"id": "asymmetric_load 0 a", "p_kw": 9}],
        "devices": [{"id": "asymmetric_sgen 0", "p_max_kw": 14}],
    }
    answer = http.post(f"{path}/measurements", json=post | {"timestamp": datetime.now(UTC).isoformat()})
    assert (answer.status_code, answer.json()["status"]) == (200, "optimal")
    put(net.asymmetric_load, 0, p_a_mw=0.009)
    assert abs(run_3ph(replayed(net, answer.json()))).max() == pytest.approx(1.1, abs=1e-5)
