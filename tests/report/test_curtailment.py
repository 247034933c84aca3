"""The result names the limit that causes each curtailment, and blames the grid for nothing else."""

import json
from functools import partial

import pytest

from opfd.cli.names import with_names
from opfd.cli.verdict import describe_result
from opfd.schemas.result import Result
from tests.support import solving
from tests.support.curtailment import causes_of, granted_kw, rises_kw
from tests.support.grids import random_snapshot
from tests.support.sites import street_of_sites
from tests.support.snapshots import EXAMPLES
from tests.support.solving import by_id, changed, street
from tests.support.street import four_wire_streets, streets
from tests.support.street_day import street_day

solved = partial(solving.solved, detail="causes")
END_OF_NORTH, SOUTH_CABLE = ("buses", "n3", "v_max"), ("lines", "to-s1", "ampacity")


def village():
    return json.loads((EXAMPLES / "village.json").read_text())


def test_the_sawmill_is_curtailed_by_its_voltage_although_a_cable_binds_too():
    causes = causes_of(solved(village()))
    assert causes["pv-sawmill"] == ("buses", "sawmill", "v_max")
    assert causes["pv-mill-1"] == ("lines", "busbar_mill-1", "ampacity")
    assert "charger-school" not in causes  # it would draw even less without the limits


@pytest.mark.parametrize("goal", ["setpoints", "envelopes"])
@pytest.mark.parametrize("make", [village, street, four_wire_streets, street_of_sites])
def test_relaxing_the_cause_gives_more_power(make, goal):
    rises = rises_kw(make(), goal=goal)
    assert rises
    assert [row for row, kw in rises if kw <= 0] == []


@pytest.mark.parametrize("goal", ["setpoints", "envelopes"])
def test_relaxing_the_cause_gives_more_power_in_random_grids(goal):
    grids = [random_snapshot(seed, buses=25, oddities=["rings_closed"] * (seed % 2)) for seed in range(200, 218)]
    moved = [kw for grid in grids for _, kw in rises_kw(grid, goal=goal) if abs(kw) > 1e-3]
    assert len(moved) > 50
    assert sum(kw > 0 for kw in moved) > 0.9 * len(moved)  # the choice among several limits is an estimate


@pytest.mark.parametrize(
    "fields",
    [
        {"utility": {"kind": "linear", "weight": -1}},
        {"utility": {"kind": "quadratic", "c1": 30, "c2": 4}},
        {"s_max_kva": 5, "pf_min": 1, "utility": {"kind": "linear", "weight": 50}},
        {"volt_watt": [[1.0, 1.0], [1.03, 0.0]]},
        {"p_steps": [0, 0.1]},
        {"bus": "dead"},
    ],
    ids=["price", "saturation", "rating", "curve", "step", "dead bus"],
)
def test_a_device_with_a_reason_of_its_own_is_not_named(fields):
    grid = streets()
    grid["buses"].append({"id": "dead", "vn_kv": 0.4})
    assert "roof8" in causes_of(solved(grid))
    result = solved(changed(grid, "devices", "roof8", **fields))
    assert by_id(result["setpoints"])["roof8"]["p_kw"] < 8
    assert "roof8" not in causes_of(result)
    assert causes_of(result)["roof9"][2] == "v_max"


def test_a_load_is_curtailed_by_the_lower_voltage_limit():
    grid = changed(streets(), "devices", kind="load", p_max_kw=0, utility={"kind": "linear", "weight": -1})
    result = solved(grid)
    assert {row["direction"] for row in result["curtailment"]} == {"import"}
    assert causes_of(result)["roof9"][2] == "v_min"


def test_a_source_is_a_cause():
    result = solved(changed(streets(), "sources", p_min_kw=-5))
    assert set(causes_of(result).values()) == {("sources", "grid", "p_min")}
    assert len(result["curtailment"]) == 10


@pytest.mark.parametrize("goal", ["setpoints", "envelopes"])
@pytest.mark.parametrize("model", ["balanced", "unbalanced"])
def test_the_maximum_of_a_site_is_a_cause(model, goal):
    grid = street_of_sites(model)
    grid["sites"][0] |= {"export_max_kw": 1, "export_min_kw": 0}
    site = grid["sites"][0]["id"]
    [device] = [one["id"] for one in grid["devices"] if one.get("site") == site]
    result = solved(grid, goal=goal)
    assert causes_of(result, direction="export")[device] == ("sites", site, "export_max")
    assert site not in causes_of(result, "sites", "export")
    assert bool(causes_of(result, "sites")) == (goal == "envelopes")


def test_without_a_source_the_cheap_generator_is_curtailed_and_the_dear_one_is_not():
    assert causes_of(solved((EXAMPLES / "three-bus.m").read_bytes())) == {"1": ("lines", "2", "apparent_power")}


@pytest.mark.parametrize("goal", ["setpoints", "envelopes"])
def test_a_schedule_lists_the_periods(goal):
    result = solved(street_day(), goal=goal)
    curtailed = [at for at, kw in enumerate(by_id(result["schedule"])["roof3"]["curtailed_kw"]) if kw > 0.05]
    rows = [row for row in result["curtailment"] if row["id"] == "roof3"]
    assert curtailed
    assert sorted(at for row in rows for at in row["in_periods"]) == curtailed
    assert {row["cause"]["limit"] for row in rows} == {"v_max"}


def test_every_narrowed_envelope_has_a_cause_where_curves_keep_the_limits_from_having_a_price():
    result = solved((EXAMPLES / "acacia-street.json").read_bytes(), goal="envelopes")
    named = {
        (row["id"], row["direction"], at): row["cause"] for row in result["curtailment"] for at in row["in_periods"]
    }
    for site in result["site_schedule"]:
        for direction, most_kw in (("export", 10), ("import", 14)):
            narrowed = [at for at, kw in enumerate(site[f"{direction}_kw"]) if kw < 0.99 * most_kw]
            assert [at for at in narrowed if (site["id"], direction, at) not in named] == []
    assert named["pv-12", "export", 0]["limit"] == "v_max"
    assert named["charger-15", "import", 0] == {"table": "buses", "id": "pole-5", "limit": "v_min"}


def test_only_a_full_optimum_has_causes():
    assert "curtailment" not in solved(street(), detail="full")
    assert solved(street(), goal="state")["curtailment"] == []
    assert solved(changed(street(), "buses", "n3", v_max_pu=0.96))["curtailment"] == []


def test_the_command_lists_each_cause_with_what_it_curtails():
    result = solved(street())
    assert {END_OF_NORTH, SOUTH_CABLE} <= set(causes_of(result).values())
    assert all(granted_kw(result, row) > 0 for row in result["curtailment"])
    shown = with_names(Result.model_validate(result), {"lines": {"to-s1": "South Lane"}})
    lines = list(describe_result(shown))
    [line] = [one for one in lines[lines.index("Causes of curtailment") :] if "to-s1 (South Lane)" in one]
    assert all(name in line for name, cause in causes_of(result).items() if cause == SOUTH_CABLE)
