"""Each limit is kept by a margin that covers what the estimate leaves uncertain."""

from statistics import NormalDist

import numpy as np
import pytest

from opfd.schemas.problem import InputError
from opfd.studies.estimation import present
from tests.support import metering
from tests.support.matpower_cases import MATPOWER
from tests.support.snapshots import EXAMPLES
from tests.support.solving import by_id, changed, solved, warnings_of
from tests.support.sunny_lanes import MODELS, SOUTH_A, STATION, V_MAX, Field, codes, lanes, reading_of

pytestmark = pytest.mark.parametrize("model", MODELS)


def margins(result):
    return {(row["id"], row["limit"]): row["margin"] for row in result["binding"] if "margin" in row}


def without_deviations(snapshot):
    loads = [
        {key: value for key, value in row.items() if "std" not in key and key != "group"} for row in snapshot["loads"]
    ]
    return snapshot | {"loads": loads, "load_groups": []}


def test_the_real_grid_keeps_the_limits_that_the_profiles_alone_break(model):
    field = Field(lanes(model))
    plain = field.solve(without_deviations(field.model))
    assert min(field.over_pu / 0.003, field.over_share / 0.01) > 1
    assert "loads" not in plain
    assert "vm_std_pu" not in plain["buses"][0]
    result = field.solve()
    assert (result["status"], result["warnings"]) == ("optimal", [])
    assert -0.004 < field.over_pu < 0
    assert -0.05 < field.over_share < 0
    assert result["welfare"] > 0.97 * solved(without_deviations(field.real))["welfare"]


@pytest.mark.parametrize("confidence", [80, 99.9])
def test_a_margin_is_the_confidence_s_number_of_deviations(model, confidence):
    result, factor = Field(lanes(model)).solve(confidence_percent=confidence), NormalDist().inv_cdf(confidence / 100)
    end, cable = by_id(result["buses"])["n4"], by_id(result["lines"])["s1"]
    assert V_MAX - end["vm_pu"] == pytest.approx(factor * end["vm_std_pu"], rel=0.03)
    assert 100 - cable["loading_percent"] == pytest.approx(factor * cable["loading_std_percent"], rel=0.03)
    assert margins(result)["n4", "v_max"] == pytest.approx(V_MAX - end["vm_pu"], rel=0.05)
    assert margins(result)["s1", "ampacity"] == pytest.approx(SOUTH_A * (1 - cable["loading_percent"] / 100), rel=0.2)


def test_half_confidence_has_no_margin(model):
    result = Field(lanes(model)).solve(confidence_percent=50)
    assert (margins(result), by_id(result["buses"])["n4"]["vm_pu"]) == ({}, pytest.approx(V_MAX, abs=1e-5))


def test_deviations_without_meters_are_those_of_random_grids_at_the_new_setpoints(model):
    grid, rng = changed(lanes(model) | {"load_groups": []}, "loads", group=None), np.random.default_rng(1)
    grid = changed(grid, "sources", vm_std_pu=0.001)
    result = solved(grid)
    states = [metering.power_flow(metering.drawn(grid, rng), result["setpoints"]) for _ in range(300)]
    stated = [row["vm_std_pu"] for row in result.get("nodes") or result["buses"]]
    assert np.std([state["buses", "vm_pu"].ravel() for state in states], axis=0) == pytest.approx(stated, rel=0.12)


def test_meters_narrow_the_margins_but_not_their_part_for_drift(model):
    field = Field(lanes(model))
    snapshot, key = field.snapshot(), ("s1", "ampacity")
    blind, metered = margins(solved(field.model))[key], margins(solved(snapshot))[key]
    assert metered < blind / 3
    # Nine roofs of 1.95 kW and nine homes of 1 kW move by 10%. They share 1/2 and 4/13 of their variances.
    moved_kw = 0.1 * np.sqrt(sum(kw**2 * (81 * share + 9 * (1 - share)) for kw, share in ((1.95, 1 / 2), (1, 4 / 13))))
    moved_a = 1.645 * moved_kw / (3**0.5 * 0.4 * 1.02)
    assert margins(solved(snapshot, drift_percent=10))[key] == pytest.approx(np.hypot(metered, moved_a), rel=0.2)


def test_drift_alone_gives_an_exact_grid_margins(model):
    exact = without_deviations(lanes(model))
    result = solved(exact, drift_percent=10)
    assert result["welfare"] < solved(exact)["welfare"]
    assert by_id(result["loads"])["home-n1-0"]["p_std_kw"] == pytest.approx(0.1)


def test_the_export_limit_of_a_source_gets_a_margin(model):
    field = Field(changed(lanes(model), "sources", p_min_kw=-60), STATION)
    result = field.solve()
    margin = margins(result)["grid", "p_min"]
    assert result["sources"][0]["p_kw"] == pytest.approx(-60 + margin, abs=1e-3)
    assert 0.2 < margin < 1.5
    assert field.state["sources", "p_kw"].sum() == pytest.approx(-60 + margin, abs=margin)


def test_a_margin_that_cannot_be_kept_is_kept_as_far_as_it_can_be(model):
    grid = changed(changed(lanes(model), "sources", vm_pu=1.03, vm_std_pu=0.01), "devices", pf_min=1)
    result = solved(grid, confidence_percent=99)
    assert (result["status"], result["within_limits"]) == ("optimal", True)
    assert "v_max of 'n4'" in warnings_of(result)["confidence_not_reached"]
    idle = solved(changed(grid, "devices", p_max_kw=0), goal="state")
    assert by_id(result["buses"])["n4"]["vm_pu"] == pytest.approx(by_id(idle["buses"])["n4"]["vm_pu"], abs=1e-3)
    assert "confidence_not_reached" in codes(idle)


def test_a_limit_that_cannot_be_kept_is_infeasible_and_the_other_keeps_its_margin(model):
    grid = changed(lanes(model), "buses", "n4", v_max_pu=0.96)
    result = solved(grid)
    assert (result["status"], [row["id"] for row in result["violations"]]) == ("infeasible", ["n4"])
    cable = by_id(result["lines"])["s1"]
    assert cable["loading_percent"] < 100 - 1.5 * cable["loading_std_percent"]


def test_taps_are_chosen_with_the_margins(model):
    field = Field(changed(lanes(model), "transformers", tap_controllable=True))
    snapshot = field.snapshot()
    held, result = solved(snapshot, taps="held", confidence_percent=99), field.solve(snapshot)
    assert result["taps"][0]["tap_pos"] > 0
    assert result["welfare"] > held["welfare"]
    assert (field.over_pu < 0, -0.05 < field.over_share < 0) == (True, True)


def test_an_estimate_fades_over_a_schedule(model):
    field = Field(lanes(model))
    horizon = {"step_s": 900, "sources": [{"id": "grid", "price": [0.0] * 12}]}
    snapshot = field.snapshot()
    result = solved(snapshot | {"horizon": horizon})
    widths = [row["margin"] for row in sorted(result["binding"], key=lambda row: row["period"]) if row["id"] == "s1"]
    assert widths[:2] == pytest.approx([margins(solved(snapshot))["s1", "ampacity"]] * 2, rel=0.05)
    assert widths[2] > 2 * widths[1]
    assert widths[-1] == pytest.approx(margins(solved(field.model))["s1", "ampacity"], rel=0.05)


def test_envelopes_are_safe_in_the_real_grid(model):
    field = Field(lanes(model))
    result = solved(field.snapshot(), goal="envelopes", confidence_percent=99)
    field.outputs = [{"p_kw": row["export_kw"], "q_kvar": 0.0} for row in result["envelopes"]]
    assert (result["status"], ("s1", "ampacity") in margins(result)) == ("optimal", True)
    assert (-0.005 < field.over_pu < 0, -0.05 < field.over_share < 0) == (True, True)


def test_unknown_outputs_widen_the_margins_and_stay_safe(model):
    field = Field(lanes(model))
    snapshot = field.snapshot()
    known, result = solved(snapshot, confidence_percent=99), field.solve(snapshot | {"devices": field.model["devices"]})
    assert result["warnings"] == []
    assert margins(result)["s1", "ampacity"] > 3 * margins(known)["s1", "ampacity"]
    assert max(field.over_pu, field.over_share) < 0


def test_a_metered_load_without_a_deviation_is_taken_at_its_meter(model):
    grid = without_deviations(lanes(model))
    reading_of(grid, "loads", "home-n4-0").update(measured_p_kw=7.0, measured_std_kw=0.05)
    load = by_id(solved(grid, goal="state")["loads"])["home-n4-0"]
    assert (load["p_kw"], load["p_std_kw"], load["q_std_kvar"]) == pytest.approx((7, 0.05, 0), abs=1e-3)


def test_powers_are_not_used_where_nothing_is_uncertain(model):
    result = solved(without_deviations(Field(lanes(model), STATION).snapshot()))
    assert "load_std_percent" in warnings_of(result)["meters_not_used"]


def test_a_file_of_another_tool_is_estimated_with_an_option(model):
    path = MATPOWER / "data" / "case30.m" if model == "balanced" else EXAMPLES / "four-wire.dss"
    exact, result = solved(path.read_bytes()), solved(path.read_bytes(), load_std_percent=5)
    assert result["status"] == "optimal"
    assert result["welfare"] < exact["welfare"]
    assert margins(result)
    assert [row["p_std_kw"] for row in result["loads"]] == pytest.approx(
        [abs(row["p_kw"]) / 20 for row in result["loads"]]
    )


def test_too_many_groups_for_the_grid_are_refused(model, monkeypatch):
    monkeypatch.setattr(present, "MOST_GROUPS_TIMES_NODES", 10)
    with pytest.raises(InputError, match="load groups times the number of nodes") as refusal:
        solved(lanes(model))
    assert refusal.value.status == 413
