"""The envelopes of sites, at their corners in other tools' power flows."""

import itertools

import numpy as np
import pytest

from benchmarks.speed_envelopes import town_with_sites, with_day
from benchmarks.speed_feeders import town
from opfd.solver.settings import Clock
from tests.support import days
from tests.support.envelopes import worst_in_opendss
from tests.support.site_verdicts import judge_envelopes
from tests.support.sites import corner_of, street_of_sites, worst_in_power_grid_model
from tests.support.solving import by_id, changed, solved, warnings_of
from tests.support.sunny_lanes import MODELS

KEPT, KEPT_ON_CURVES = 2e-5, 5e-4
VOLT_VAR = [[0.94, 0.44], [0.98, 0], [1.02, 0], [1.06, -0.44]]
CURVES = {
    "none": {},
    "volt-var": {"volt_var": VOLT_VAR},
    "both": {"volt_var": VOLT_VAR, "volt_watt": [[1.03, 1], [1.07, 0.2]]},
}
each_model = pytest.mark.parametrize("model", MODELS)


def envelopes(grid, **options):
    return solved(grid, goal="envelopes", **options)


def limits(result, direction="export"):
    return {row["id"]: row[f"{direction}_kw"] for row in result["site_envelopes"]}


def contracted(model):
    return changed(street_of_sites(model), "sites", export_max_kw=30, import_max_kw=14, import_min_kw=2.5)


def worst_of_all_corners(grid, result, period=None):
    rng, ids = np.random.default_rng(0), list(limits(result))
    corners = ({*itertools.compress(ids, ends)} for ends in itertools.product((0, 1), repeat=len(ids)))
    return max(worst_in_power_grid_model(*corner_of(grid, result, own, rng, period)) for own in corners)


@pytest.mark.parametrize("curves", CURVES)
@each_model
def test_every_corner_of_a_street_keeps_the_limits_and_one_reaches_them(model, curves):
    grid = changed(contracted(model), "devices", **CURVES[curves])
    result = envelopes(grid)
    assert (result["status"], result["within_limits"]) == ("optimal", True)
    assert min(limits(result, "import").values()) >= 2.5
    assert -3e-3 < worst_of_all_corners(grid, result) < (KEPT if curves == "none" else KEPT_ON_CURVES)


@each_model
def test_volt_var_widens_the_envelopes(model):
    plain, curved = (envelopes(changed(contracted(model), "devices", **CURVES[name])) for name in ("none", "volt-var"))
    assert limits(curved)["n3"] > 1.1 * limits(plain)["n3"]


@pytest.mark.parametrize("seed", [1, 7, 14, 32, 45, 89, 257])
def test_samples_of_random_grids(seed):
    status, worst = judge_envelopes(seed)
    assert (status, worst < (KEPT_ON_CURVES if seed % 2 else KEPT)) == ("optimal", True)


def test_a_corner_that_steep_curves_hide_from_the_search_stays_within_the_manuals_figure():
    status, worst = judge_envelopes(15)
    assert (status, worst < 1e-3) == ("optimal", True)


def test_samples_of_a_day_in_a_town_whose_periods_start_from_each_other():
    grid, rng = with_day(town_with_sites(2), 12), np.random.default_rng(0)
    del grid["horizon"]["sources"], grid["horizon"]["loads"]
    result, script = envelopes(grid), town(2).decode().replace("Set NormVminpu=0.9 NormVmaxpu=1.06", "")
    assert result["status"] == "optimal"
    for period in (4, 6):
        kw = np.array([row["export_kw"][period] for row in result["schedule"]])
        points = [kw, *(kw * (rng.random(len(kw)) < 0.6) for _ in range(6))]
        assert worst_in_opendss(script, (0.9, 1.06), result, points) < KEPT


@each_model
def test_a_period_that_starts_from_its_neighbour_is_safe_and_nearly_as_wide(model):
    series = {"sources": [{"id": "grid", "vm_pu": [1.02, 1.023, 1.01]}]}
    day = contracted(model) | {"horizon": {"step_s": 1800} | series}
    result = envelopes(day)
    for period, instant in enumerate(days.instants(day)):
        own = {row["id"]: row["export_kw"][period] for row in result["site_schedule"]}
        assert own == pytest.approx(limits(envelopes(instant)), rel=0.02)
        assert worst_of_all_corners(instant, result, period) < KEPT


@pytest.mark.parametrize("source_pu", [0.98, 1.02, 1.045])
@each_model
def test_the_tap_is_the_best_of_all_positions(model, source_pu):
    grid = changed(contracted(model), "sources", vm_pu=source_pu)
    held = {at: envelopes(changed(grid, "transformers", tap_pos=at)) for at in range(-2, 3)}
    worth = {
        at: sum(kw * np.log1p(row[f"{way}_kw"] / (kw / 100)) for row in one["site_envelopes"] for way, kw in ends)
        for at, one in held.items()
        for ends in [(("export", 30), ("import", 14))]
        if one["status"] == "optimal"
    }
    result = envelopes(grid, taps="optimised")
    assert (result["status"], result["taps"][0]["tap_pos"]) == ("optimal", best := max(worth, key=worth.get))
    assert limits(result) == pytest.approx(limits(held[best]), rel=1e-3)


@each_model
def test_a_capacitor_bank_is_switched_out_to_make_room_for_export(model):
    grid = street_of_sites(model) | {"shunts": [{"id": "bank", "bus": "n3", "q_kvar": -4, "steps": 2, "step": 2}]}
    fixed, free = envelopes(grid), envelopes(changed(grid, "shunts", step_controllable=True))
    assert (free["status"], free["shunts"][0]["step"]) == ("optimal", 0)
    assert limits(free)["n3"] > 1.1 * limits(fixed)["n3"]


@pytest.mark.parametrize("kw", [80, 2000])
@each_model
def test_guarantees_that_break_a_limit_are_named_even_beyond_voltage_collapse(model, kw):
    result = envelopes(changed(street_of_sites(model), "sites", "n3", import_min_kw=kw))
    assert (result["status"], result["within_limits"]) == ("infeasible", False)
    assert limits(result, "import")["n3"] == pytest.approx(kw)
    assert "'n3'" in warnings_of(result)["guarantee_not_kept"]
    [row] = [one for one in result["violations"] if one["table"] == "sites"]
    assert (row["limit"], row["value"] < 0.9 * kw) == ("import_min", True)


@each_model
def test_a_device_that_takes_no_setpoint_is_covered_and_marked(model):
    grid = changed(contracted(model), "devices", "pv-n2", controllable=False, p_max_kw=9)
    result = envelopes(grid)
    assert (result["status"], limits(result)["n2"] >= 7) == ("optimal", True)
    assert [row["id"] for row in result["envelopes"] if not row.get("controllable", True)] == ["pv-n2"]
    beyond = envelopes(changed(grid, "sites", "n2", export_max_kw=5))
    assert (beyond["status"], beyond["violations"][0]["limit"]) == ("infeasible", "export_max")


def test_a_device_leaves_room_for_a_load_that_falls_with_the_voltage():
    grid = changed(changed(town_with_sites(1), "loads", p_kw=2, rated_kv=0.26, v_min_pu=0.8), "sites", import_min_kw=0)
    result = envelopes(grid)
    site, device = min(
        zip(result["site_envelopes"], result["envelopes"], strict=True), key=lambda pair: pair[0]["export_kw"]
    )
    assert result["status"] == "optimal"
    assert site["export_kw"] < device["export_kw"] < site["export_kw"] + 1.9


def test_the_periods_that_there_is_no_time_for_get_only_their_guarantees(monkeypatch):
    day = contracted("balanced") | {"horizon": {"step_s": 300, "sources": [{"id": "grid", "vm_pu": [1.02] * 30}]}}
    envelopes(day)
    polls = itertools.count()
    monkeypatch.setattr(Clock, "expired_after", lambda *_: next(polls) > 200)
    result = envelopes(day)
    solved_periods = [row["solved"] for row in result["periods"]]
    count = sum(solved_periods)
    assert (result["status"], result["within_limits"], 0 < count < 30) == ("time_limit", False, True)
    assert solved_periods == [row["within_limits"] for row in result["periods"]] == sorted(solved_periods, reverse=True)
    assert f"{30 - count} of the 30 periods are not solved" in warnings_of(result)["time_limit"]
    site = by_id(result["site_schedule"])["n1"]
    assert (site["export_kw"][0] > 1, site["export_kw"][-1], site["import_kw"][-1]) == (True, 0, 2.5)
