"""Sites with uncertain loads and with meters, in snapshots and in the loop."""

import numpy as np
import pytest

from tests.support import metering
from tests.support.loop import Loop, warned
from tests.support.sites import corner_of, street_of_sites, worst_in_power_grid_model
from tests.support.solving import by_id, changed, solved
from tests.support.sunny_lanes import MODELS

ENVELOPES = {"goal": "envelopes"}
each_model = pytest.mark.parametrize("model", MODELS)


def uncertain(model):
    return changed(street_of_sites(model), "loads", p_std_kw=1)


def with_outputs(grid, kw=3):
    return changed(grid, "devices", measured_p_kw=kw, measured_q_kvar=0)


@each_model
def test_a_sites_meter_shows_its_load_behind_a_metered_device(model):
    grid = changed(with_outputs(uncertain(model)), "sites", "n2", measured_p_kw=0.5, measured_std_kw=0.01)
    result = solved(grid, goal="state")
    loads = by_id(result["loads"])
    assert (loads["home-n2"]["p_kw"], loads["home-n1"]["p_kw"]) == pytest.approx((3.5, 2), abs=0.01)
    assert by_id(result["sites"])["n2"]["p_kw"] == pytest.approx(0.5, abs=0.01)


@each_model
def test_a_maximum_keeps_a_margin_for_the_sites_own_load(model):
    result = solved(changed(uncertain(model), "sites", "n1", export_max_kw=5), confidence_percent=99)
    assert by_id(result["sites"])["n1"]["p_kw"] == pytest.approx(-5 + 2.326, abs=0.02)


@each_model
def test_an_envelope_covers_the_sites_uncertain_load_and_costs_no_margin_in_the_grid(model):
    grid = changed(uncertain(model), "loads", q_std_kvar=0)
    result = solved(grid, confidence_percent=99, **ENVELOPES)
    certain = solved(changed(street_of_sites(model), "sites", import_min_kw=2 + 2.326), **ENVELOPES)
    sites = by_id(result["site_envelopes"])
    assert (result["status"], sites["n1"]["import_kw"]) == ("optimal", pytest.approx(2 + 2.326, abs=0.02))
    assert sites["n3"]["export_kw"] == pytest.approx(by_id(certain["site_envelopes"])["n3"]["export_kw"], rel=0.05)
    assert by_id(result["envelopes"])["pv-n3"]["export_kw"] == pytest.approx(sites["n3"]["export_kw"] - 0.326, abs=0.02)


@each_model
def test_a_load_outside_the_sites_costs_a_margin_that_keeps_the_real_limits(model):
    grid = street_of_sites(model)
    shop = {"id": "shop", "bus": "n3", "p_kw": 3, "q_kvar": 0, "p_std_kw": 1, "q_std_kvar": 0}
    grid["loads"].append(shop | ({"phases": "abc"} if model != "balanced" else {}))
    result = solved(grid, confidence_percent=99, **ENVELOPES)
    real = changed(grid, "loads", "shop", p_kw=3 - 2.326)
    worst = worst_in_power_grid_model(*corner_of(real, result, 1, np.random.default_rng(0)))
    assert (result["status"], -2e-3 < worst < 1e-4) == ("optimal", True)


@each_model
def test_the_loop_warns_of_a_site_outside_its_envelope(model):
    loop = Loop(street_of_sites(model))
    limit = by_id([one.model_dump() for one in loop.post(options=ENVELOPES).site_envelopes])["n3"]["export_kw"]
    inside = loop.post(options=ENVELOPES, sites=[{"id": "n3", "measured_p_kw": -limit}])
    outside = loop.post(options=ENVELOPES, sites=[{"id": "n3", "measured_p_kw": -limit - 4}])
    assert "setpoint_not_followed" not in warned(inside)
    assert "'n3'" in warned(outside)["setpoint_not_followed"]


@each_model
def test_a_posted_maximum_lasts_and_survives_a_restart(model):
    loop = Loop(street_of_sites(model))
    loop.post(options=ENVELOPES, sites=[{"id": "n1", "export_max_kw": 1.5}])
    assert Loop(street_of_sites(model), loop.record).post(20, options=ENVELOPES).site_envelopes[0].export_kw == 1.5


@each_model
def test_a_correction_applies_in_full_within_its_age_and_then_fades(model):
    grid = with_outputs(street_of_sites(model))
    shown = metering.power_flow(grid, [{"p_kw": 3, "q_kvar": 0}] * 5)["buses", "vm_pu"][4]
    day = grid | {"horizon": {"step_s": 300, "sources": [{"id": "grid", "vm_pu": [1.02] * 30}]}}
    plain, metered = (
        by_id(solved(one, **ENVELOPES)["site_schedule"])["n3"]["export_kw"]
        for one in (day, changed(day, "buses", "n3", measured_vm_pu=(shown + 0.008).tolist()))
    )
    lost = np.subtract(plain, metered)
    assert lost[:4] == pytest.approx([lost[0]] * 4, rel=0.1)
    assert lost[0] > 2 * lost[6] > 0.1
    assert abs(lost[-1]) < 0.05 * lost[0]
