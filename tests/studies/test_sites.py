"""The maxima and the guarantees of sites, in setpoints and in schedules."""

import pytest

from opfd.schemas.problem import InputError
from tests.support.site_verdicts import judge_schedule, judge_setpoints
from tests.support.sites import street_of_sites
from tests.support.solving import by_id, changed, solved, warnings_of
from tests.support.sunny_lanes import MODELS
from tests.support.verdicts import FAULTS, Kind

CHARGER = {"kind": "load", "s_max_kva": 22, "pf_min": 1, "utility": {"kind": "quadratic", "c1": -1}}
each_model = pytest.mark.parametrize("model", MODELS)


def drawn(result):
    return {row["id"]: row["p_kw"] for row in result["sites"]}


def with_device(grid, site, name, fields):
    place = {key: value for key, value in by_id(grid["devices"])[f"pv-{site}"].items() if key in ("bus", "phases")}
    return grid | {"devices": [*grid["devices"], {"id": name, "site": site} | place | fields]}


@pytest.mark.parametrize("seed", [0, 2, 3, 5, 7, 8, 11, 55])
def test_random_grids_agree_with_ipopt(seed):
    assert judge_setpoints(seed).kind not in FAULTS


@pytest.mark.parametrize("seed", [0, 6, 8])
def test_random_days_with_batteries_behind_sites_agree_with_ipopt(seed):
    assert judge_schedule(seed).kind in (Kind.SAME_OPTIMUM, Kind.BOTH_INFEASIBLE)


@each_model
def test_a_maximum_limits_the_net_power_and_has_a_price(model):
    grid = changed(street_of_sites(model), "sites", "n1", export_max_kw=3)
    result, wider = solved(grid), solved(changed(grid, "sites", "n1", export_max_kw=3.01))
    assert (result["status"], drawn(result)["n1"]) == ("optimal", pytest.approx(-3, abs=1e-4))
    assert by_id(result["setpoints"])["pv-n1"]["p_kw"] == pytest.approx(5, abs=1e-4)
    [row] = [one for one in result["binding"] if one["table"] == "sites"]
    assert (row["id"], row["limit"]) == ("n1", "export_max")
    assert row["shadow_price"] == pytest.approx((wider["welfare"] - result["welfare"]) / 0.01, rel=0.01)


@each_model
def test_a_site_that_cannot_keep_its_maximum_is_named(model):
    grid = changed(changed(street_of_sites(model), "devices", "pv-s2", p_max_kw=0.5), "sites", "s2", import_max_kw=1)
    result = solved(grid)
    assert [(row["id"], row["limit"]) for row in result["violations"]] == [("s2", "import_max")]
    assert (result["status"], drawn(result)["s2"]) == ("infeasible", pytest.approx(1.5, abs=1e-3))


@each_model
def test_a_guarantee_is_kept_at_the_cost_of_the_neighbours(model):
    free = drawn(solved(street_of_sites(model)))
    result = solved(changed(street_of_sites(model), "sites", "n3", export_min_kw=2 - free["n3"]))
    assert (result["status"], result["warnings"]) == ("optimal", [])
    assert drawn(result)["n3"] == pytest.approx(free["n3"] - 2, abs=5e-3)
    assert drawn(result)["n2"] > free["n2"] + 1
    assert ("n3", "export_min") in [(row["id"], row["limit"]) for row in result["binding"]]


@each_model
def test_the_grids_limits_come_before_a_guarantee(model):
    result = solved(changed(street_of_sites(model), "sites", export_min_kw=20))
    assert (result["status"], max(row["vm_pu"] for row in result["buses"])) == (
        "optimal",
        pytest.approx(1.05, abs=1e-5),
    )
    message = warnings_of(result)["guarantee_not_kept"]
    assert ("kW: 'n3'" in message, message.endswith("The grid's limits leave no other way.")) == (True, True)


@each_model
def test_a_charger_keeps_its_guaranteed_import(model):
    grid = changed(changed(street_of_sites(model), "devices", p_max_kw=0, pf_min=1), "sources", vm_pu=0.975)
    grid = with_device(with_device(grid, "n2", "near", CHARGER), "n3", "far", CHARGER)
    assert drawn(solved(grid))["n3"] < 4
    result = solved(changed(grid, "sites", "n3", import_min_kw=4.2))
    assert (result["status"], drawn(result)["n3"]) == ("optimal", pytest.approx(4.2, abs=5e-3))


@each_model
def test_a_battery_keeps_its_site_inside_a_maximum_that_changes(model):
    battery = {"kind": "storage", "s_max_kva": 6, "capacity_kwh": 5, "energy_kwh": 0, "eta": 0}
    grid = with_device(street_of_sites(model), "n1", "battery", battery | {"utility": {"kind": "linear", "weight": 0}})
    result = solved(grid | {"horizon": {"step_s": 3600, "sites": [{"id": "n1", "export_max_kw": [2, 30]}]}})
    pv, stored = (by_id(result["schedule"])[name]["p_kw"] for name in ("pv-n1", "battery"))
    assert (result["status"], pv[0] + stored[0] - 2) == ("optimal", pytest.approx(2, abs=1e-3))
    assert stored[0] < -1


@pytest.mark.parametrize(("limit", "kw", "share"), [("export_max_kw", 9, 0.3), ("export_min_kw", 6, 0.6)])
@each_model
def test_a_stepped_device_keeps_its_sites_limits(model, limit, kw, share):
    site = "n1" if limit == "export_max_kw" else "n3"
    grid = changed(changed(street_of_sites(model), "devices", p_steps=[0, 0.3, 0.6, 1]), "sites", site, **{limit: kw})
    result, device = solved(grid), by_id(grid["devices"])[f"pv-{site}"]
    assert (result["status"], result["warnings"]) == ("optimal", [])
    assert by_id(result["setpoints"])[device["id"]]["p_kw"] == pytest.approx(share * device["s_max_kva"], abs=1e-3)


@pytest.mark.parametrize(
    ("table", "name", "fields", "pointer", "words"),
    [
        ("loads", "home-n1", {"site": "n7"}, "/loads/0/site", "n7"),
        ("sites", "n2", {"export_max_kw": 1, "export_min_kw": 2}, "/sites/1/export_min_kw", "more than its maximum"),
        ("sites", "n2", {"import_max_kw": -1}, "/sites/1/import_max_kw", "0"),
        ("sites", "n2", {"csip_group_id": 1.5}, "/sites/1/csip_group_id", "whole number"),
    ],
)
def test_a_wrong_site_is_refused_with_its_pointer(table, name, fields, pointer, words):
    with pytest.raises(InputError) as refused:
        solved(changed(street_of_sites(), table, name, **fields))
    [fault] = refused.value.faults
    assert (fault.pointer, words in fault.message) == (pointer, True)


def test_a_site_that_nothing_belongs_to_is_refused():
    grid = street_of_sites()
    with pytest.raises(InputError, match="Nothing belongs to the site 'shed'"):
        solved(grid | {"sites": [*grid["sites"], {"id": "shed"}]})
