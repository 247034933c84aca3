"""Inverters that follow their own curves, together with the other studies. power-grid-model is the real grid."""

import copy

import numpy as np
import pytest

from opfd import pipeline
from opfd.report.check import check_or_retreat
from opfd.schemas.options import Options
from opfd.schemas.problem import InputError
from tests.support import metering
from tests.support.curved_grids import VOLT_VAR, WATT_VAR
from tests.support.curved_lanes import VOLT_WATT, CurvedField, curved_lanes, settled, state_under
from tests.support.snapshots import as_body
from tests.support.solving import by_id, changed, newton_steps, powers, purposes, solved, warnings_of
from tests.support.sunny_lanes import LINE, MODELS, SOUTH_A, V_MAX, VOLTAGES, codes, lanes

pytestmark = pytest.mark.parametrize("model", MODELS)
ROUNDED_KW = 45 * 1e-3


def as_array(outputs):
    return np.array([(row["p_kw"], row["q_kvar"]) for row in outputs])


def is_on_curves(grid, told):
    return as_array(settled(grid, told)) == pytest.approx(as_array(told), abs=ROUNDED_KW)


def excess(state):
    """Return the larger of the highest voltage's excess and a tenth of the south lane's overload."""
    return max(
        state["buses", "vm_pu"].max() - V_MAX, (np.max(state["lines", "i_from_a"][LINE["s1"]]) / SOUTH_A - 1) / 10
    )


def test_the_real_inverters_do_what_the_setpoints_say(model):
    result = solved(grid := curved_lanes(model))
    assert (result["status"], codes(result), is_on_curves(grid, result["setpoints"])) == ("optimal", [], True)
    assert excess(state_under(grid, result["setpoints"])) == pytest.approx(0, abs=2e-5)
    assert all(row["q_kvar"] < -1 for row in result["setpoints"][:3])


def test_a_price_includes_the_curves(model):
    grid, step = curved_lanes(model), 1e-4
    result, relaxed = solved(grid), solved(changed(grid, "buses", "n4", v_max_pu=V_MAX + step))
    price = next(row["shadow_price"] for row in result["binding"] if row["limit"] == "v_max")
    assert (relaxed["welfare"] - result["welfare"]) / step == pytest.approx(price, rel=0.01)


@pytest.mark.parametrize("curves", [{"volt_var": VOLT_VAR}, {"volt_watt": VOLT_WATT}, {"watt_var": WATT_VAR}, {}])
@pytest.mark.parametrize("available_kw", [0, 1e-3, 20, 45])
def test_a_device_that_takes_no_setpoint_gives_all_that_it_can(model, curves, available_kw):
    grid = changed(curved_lanes(model), "buses", v_max_pu=1.3)
    grid["devices"] = [lanes(model)["devices"][1] | {"p_max_kw": available_kw, "controllable": False} | curves]
    result, state = solved(grid), solved(grid, goal="state")
    assert (result["status"], is_on_curves(grid, result["setpoints"])) == ("optimal", True)
    assert powers(state) == pytest.approx(powers(result), abs=1e-3)


def test_a_measured_output_is_a_fact(model):
    grid = changed(curved_lanes(model), "devices", "n4", measured_p_kw=30, measured_q_kvar=2)
    outputs = by_id(solved(changed(grid, "devices", "s2", measured_p_kw=36), goal="state")["setpoints"])
    assert (outputs["n4"]["p_kw"], outputs["n4"]["q_kvar"]) == pytest.approx((30, 2))
    assert outputs["s2"]["q_kvar"] == pytest.approx(-0.33 * 0.6 * 45)


def test_a_measured_power_ends_where_its_curve_for_q_reaches_the_rating(model):
    result = solved(changed(curved_lanes(model), "devices", "s2", measured_p_kw=45), goal="state")
    output = by_id(result["setpoints"])["s2"]
    assert "no_power_flow" not in codes(result)
    assert np.hypot(output["p_kw"], output["q_kvar"]) == pytest.approx(45)


def test_an_optimum_in_a_corner_takes_few_steps(model):
    """The far device is curtailed to just where the curve of the near one, which is worth more, begins to cut."""
    grid = changed(curved_lanes(model), "devices", "n2", volt_watt=[[1.03, 1 / 3], [1.04, 0]], utility={"weight": 9})
    result = solved(grid)
    assert by_id(result["buses"])["n2"]["vm_pu"] == pytest.approx(1.03, abs=5e-4)
    assert (purposes(result), newton_steps(result) < 40) == (["cold"], True)


def test_devices_that_take_no_setpoint_can_make_a_grid_infeasible(model):
    grid = changed(curved_lanes(model), "devices", "n2", p_max_kw=45, volt_watt=[[1.1, 1], [1.2, 0]])
    result = solved(changed(grid, "buses", v_max_pu=1.015))
    assert (result["status"], is_on_curves(grid, result["setpoints"])) == ("infeasible", True)
    assert {row["table"] for row in result["violations"]} == {"buses"}
    assert powers(result)[:2, 0] == pytest.approx([np.sqrt(45**2 - powers(result)[0, 1] ** 2), 0], abs=1)


def test_a_solve_that_is_stopped_early_is_still_on_its_curves(model):
    result = solved(grid := curved_lanes(model), max_iterations=1)
    assert (result["status"], result["within_limits"]) == ("iteration_limit", True)
    assert is_on_curves(grid, result["setpoints"])


def test_the_check_finds_a_device_that_is_off_its_curve(model):
    outcome = pipeline.solve(as_body(curved_lanes(model)), Options()).checked[0].outcome
    other = changed(curved_lanes(model), "devices", "n4", volt_var=[[1.0, 0], [1.1, -0.1]])
    case = pipeline.solve(as_body(other), Options()).checked[0].outcome.cases[0]
    with np.errstate(all="ignore"):
        found = check_or_retreat(outcome._replace(cases=[case], retreat=None)).violations
    assert [(one.of.name.id, one.of.limit) for one in found] == [("n4", "curve")]


def test_a_steep_curve_is_solved_and_may_hunt(model):
    grid = changed(curved_lanes(model), "devices", "n4", volt_var=[[1.045, 0], [1.055, -0.6]])
    result = solved(grid)
    assert (result["status"], "'n4'" in warnings_of(result)["curve_may_hunt"]) == ("optimal", True)
    assert (
        solved(changed(grid, "devices", "n4", p_max_kw=25), goal="state")["residuals"]["power_balance"]["value"] < 1e-4
    )


def test_each_period_of_a_schedule_is_on_its_curves(model):
    grid, sun = curved_lanes(model), [0, 10, 45, 45, 5]
    battery = {"id": "battery", "bus": "n3", "kind": "storage", "s_max_kva": 10, "capacity_kwh": 12, "energy_kwh": 0}
    grid["devices"].append(grid["devices"][1] | battery | {"pf_min": 0})
    horizon = {"step_s": 3600, "devices": [{"id": name, "p_max_kw": sun} for name in ("n2", "n4")]}
    result = solved(grid | {"horizon": horizon | {"sources": [{"id": "grid", "price": [0.1, 0.1, 0.1, 0.1, 0.5]}]}})
    assert (result["status"], result["schedule"][-1]["p_kw"][-1] > 9) == ("optimal", True)
    for period, available_kw in enumerate(sun):
        told = [{name: row[name][period] for name in ("p_kw", "q_kvar")} for row in result["schedule"]]
        real = changed(changed(grid, "devices", "n2", p_max_kw=available_kw), "devices", "n4", p_max_kw=available_kw)
        assert is_on_curves(real, told)


def test_any_mix_inside_the_envelopes_is_safe_with_the_curves(model):
    grid, rng = curved_lanes(model), np.random.default_rng(0)
    result = solved(grid, goal="envelopes")
    exports = np.array([row["export_kw"] for row in result["envelopes"]])
    assert (result["status"], exports[0]) == ("optimal", pytest.approx(15))
    mixes = [exports, *(exports * (rng.random(4) < 0.7) for _ in range(6))]
    worst = max(excess(state_under(grid, [{"p_kw": p, "q_kvar": 0} for p in mix])) for mix in mixes)
    assert -5e-4 < worst < 3e-5


def test_the_deviations_include_the_curves(model):
    grid = changed(curved_lanes(model), "loads", "home-n3-0", p_std_kw=0.5)
    result = solved(grid)
    rows, moves = result.get("nodes") or result["buses"], []
    for respond in (state_under, metering.power_flow):
        ends = [respond(changed(grid, "loads", "home-n3-0", p_kw=kw), result["setpoints"]) for kw in (0.5, 1.5)]
        moves.append(abs(ends[0]["buses", "vm_pu"] - ends[1]["buses", "vm_pu"]).ravel() / 2)
    with_curves, without = moves
    assert [row["vm_std_pu"] for row in rows] == pytest.approx(with_curves, rel=0.02, abs=2e-6)
    assert with_curves.max() < 0.97 * without.max()


@pytest.mark.parametrize("has_outputs", [True, False], ids=["measured outputs", "no outputs"])
@pytest.mark.parametrize("is_uncertain", [True, False], ids=["estimated", "corrected"])
def test_the_loop_keeps_the_limits_of_a_wrong_model(model, is_uncertain, has_outputs):
    field = CurvedField(curved_lanes(model, is_uncertain), VOLTAGES)
    field.real = field.real if is_uncertain else copy.deepcopy(field.model)
    field.real["transformers"][0]["tap_pos"] = -1
    for _ in range(6):
        readings = field.readings()
        result = field.post(readings if has_outputs else {"buses": readings["buses"]})
    assert (result["status"], "setpoint_not_followed" in codes(result)) == ("optimal", False)
    assert -0.005 < field.over_pu < 0.0015


def test_a_post_starts_from_the_last_solution(model):
    field = CurvedField(curved_lanes(model), [])
    field.post({})
    result = field.post({"devices": [{"id": "n2", "p_max_kw": 15.3}]})
    assert (purposes(result), newton_steps(result) <= 5) == (["warm"], True)


def test_the_line_end_formulation_refuses_curves(model):
    with pytest.raises(InputError, match="Use formulation=bus"):
        solved(curved_lanes(model), formulation="line_end")


def test_a_curve_may_take_a_device_below_its_lowest_step(model):
    grid = changed(curved_lanes(model), "devices", "n4", volt_watt=VOLT_WATT, p_steps=[0.9, 1])
    for name in ("s2", "s3"):
        grid = changed(grid, "devices", name, p_steps=[0, 0.3, 0.6, 1])
    result = solved(changed(grid, "buses", v_max_pu=1.06))
    assert (result["status"], "taps_unfinished" in codes(result)) == ("optimal", False)
    assert (powers(result)[2:, 0].min() > 13, is_on_curves(grid, result["setpoints"])) == (True, True)


def test_an_envelope_is_no_lower_than_the_lowest_step(model):
    result = solved(changed(curved_lanes(model), "devices", "n4", p_steps=[0.9, 1]), goal="envelopes")
    assert (result["status"], by_id(result["envelopes"])["n4"]["export_kw"]) == ("infeasible", pytest.approx(40.5))


def test_the_present_state_has_a_device_at_most_on_its_highest_step(model):
    result = solved(changed(curved_lanes(model), "devices", "s2", p_steps=[0, 0.3]), goal="state")
    assert by_id(result["setpoints"])["s2"]["p_kw"] == pytest.approx(13.5)


def test_a_stepped_device_whose_link_is_lost_gives_all_that_it_can(model):
    field = CurvedField(changed(curved_lanes(model), "devices", "n4", p_steps=[0, 0.3], p_max_kw=20), [])
    assert by_id(field.post({})["setpoints"])["n4"]["step"] == 0.3
    row = by_id(field.post({"devices": [{"id": "n4", "controllable": False}]})["setpoints"])["n4"]
    assert (row["p_kw"], row["controllable"], "step" in row) == (pytest.approx(20), False, False)


@pytest.mark.parametrize("step", [0, 2])
def test_a_bank_is_set_together_with_margins(model, step):
    bank = {"id": "bank", "bus": "n3", "q_kvar": -20, "steps": 4, "step": step, "step_controllable": True}
    result = solved(curved_lanes(model) | {"shunts": [bank]}, load_std_percent=30)
    assert (result["status"], result["shunts"][0]["step"]) == ("optimal", 0)
    assert all(row["margin"] > 0 for row in result["binding"] if row["table"] != "devices")
