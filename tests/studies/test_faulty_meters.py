"""An estimate tells a faulty meter from a wrong model, and the real grid keeps its limits with either."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.support.metering import current_meter, power_meter, voltage_meter
from tests.support.solving import by_id, changed, solved, warnings_of
from tests.support.sunny_lanes import BUS, LINE, MODELS, STATION, V_MAX, VOLTAGES, Field, codes, lanes, reading_of

in_both_models = pytest.mark.parametrize("model", MODELS)
OHMS = ("r_ohm", "x_ohm", "r0_ohm", "x0_ohm")


def with_cables(field, factor, names=LINE):
    for line in (line for line in field.real["lines"] if line["id"] in names):
        line |= {key: factor * line[key] for key in OHMS if key in line}
    return field


def scale(row, field, factor, shift=0.0):
    row[field] = (np.multiply(row[field], factor) + shift).tolist()


def voltages(result):
    return np.array([row["vm_pu"] for row in result.get("nodes") or result["buses"]])


def is_safe(field):
    return field.over_pu < 5e-4 and field.over_share < 0.005


@in_both_models
@pytest.mark.parametrize(
    ("table", "name", "field", "factor", "shift", "advice"),
    [
        ("lines", "n1", "measured_p_from_kw", -1, 0, "reversed"),
        ("transformers", "station", "measured_p_lv_kw", 1000, 0, "unit"),
        ("lines", "s1", "measured_q_from_kvar", 0, 3.4e38, "unit"),
        ("buses", "n2", "measured_vm_pu", 1, -0.03, "unit"),
        ("buses", "n4", "measured_vm_pu", 0, 65535, "unit"),
    ],
)
def test_a_faulty_meter_is_named_and_does_not_move_the_estimate(model, table, name, field, factor, shift, advice):
    snapshot = Field(lanes(model)).snapshot()
    clean = solved(snapshot, goal="state")
    scale(reading_of(snapshot, table, name), field, factor, shift)
    result = solved(snapshot, goal="state")
    assert codes(result) == ["meter_rejected"]
    assert all(words in result["warnings"][0]["message"] for words in (f"'{name}'", field, advice))
    assert abs(voltages(result) - voltages(clean)).max() < 0.0025


@in_both_models
def test_many_faulty_smart_meters_are_all_left_out(model):
    grid = lanes(model)
    snapshot = Field(
        grid, [*STATION, *(power_meter("loads", row, 0.02) for row in range(len(grid["loads"])))]
    ).snapshot()
    faulty = snapshot["loads"][:24]
    for load in faulty:
        load["measured_p_kw"] += 25
    result = solved(snapshot, goal="state")
    assert [code for code in codes(result) if "confidence" not in code] == ["meter_rejected"] * 21
    named = " ".join(warning["message"] for warning in result["warnings"])
    assert [load["id"] for load in snapshot["loads"] if f"'{load['id']}'" in named] == [load["id"] for load in faulty]


@in_both_models
def test_a_load_s_meter_is_believed_if_the_other_meters_side_with_it(model):
    field = Field(lanes(model), [*STATION, power_meter("loads", 0, 0.02)])
    field.real["loads"][0]["p_kw"] = 11.0
    result = solved(field.snapshot(), goal="state")
    assert "'home-n1-0'" in warnings_of(result)["model_far_off"]
    assert result["loads"][0]["p_kw"] == pytest.approx(11, abs=0.1)


@in_both_models
@pytest.mark.parametrize(
    "meter", [power_meter("lines", LINE["s1"], 0.2, "from"), current_meter("lines", LINE["s1"], 0.5, "from")]
)
def test_a_lone_meter_that_shows_an_overload_is_believed_until_it_fits(model, meter):
    field = Field(lanes(model), [meter])
    for load in field.real["loads"]:
        load["p_kw"] -= 11 * (load["id"].startswith("home-s3"))
    assert field.over_share > 0.1
    for _ in range(4):
        assert "meter_rejected" not in codes(field.post())
        assert -0.1 < field.over_share < 0.01


@in_both_models
@pytest.mark.parametrize(("factor", "words"), [(1.3, "more along the cables"), (0.7, "less along the cables")])
def test_cables_that_are_off_are_estimated(model, factor, words):
    field = with_cables(Field(lanes(model)), factor)
    result = field.solve()
    assert codes(result) == ["model_far_off"]
    assert words in result["warnings"][0]["message"]
    assert is_safe(field)
    assert field.over_pu > -0.006


@in_both_models
@pytest.mark.parametrize("position", [-2, 1])
def test_a_wrong_tap_is_estimated_for_buses_without_a_meter_too(model, position):
    field = Field(lanes(model), [*STATION, *(voltage_meter(BUS[bus], 0.001) for bus in ("busbar", "s3"))])
    field.real["transformers"][0]["tap_pos"] = position
    result = field.solve()
    assert "the tap_pos of 'station'" in warnings_of(result)["model_far_off"]
    assert is_safe(field)
    deviations = np.array([row["vm_std_pu"] for row in result.get("nodes") or result["buses"]])
    assert (abs(voltages(result) - field.state["buses", "vm_pu"].ravel()) <= 3 * deviations + 1e-6).all()
    assert deviations.max() < 0.01


@in_both_models
def test_a_rejected_lone_voltage_meter_still_protects_the_grid(model):
    field = Field(lanes(model), [*STATION, voltage_meter(BUS["busbar"], 0.001)])
    field.real["transformers"][0]["tap_pos"] = -1
    snapshot = field.snapshot()
    if model == "by phase":
        reading_of(snapshot, "buses", "busbar")["measured_vm_pu"][1:] = None, None
    assert "the limits are kept in either case" in warnings_of(field.solve(snapshot))["meter_rejected"]
    assert is_safe(field)


@in_both_models
def test_one_wrong_cable_is_corrected_in_the_loop(model):
    field = with_cables(Field(lanes(model)), 2.0, ["n4"])
    results = [field.post() for _ in range(8)]
    assert is_safe(field)
    assert {result["status"] for result in results} == {"optimal"}


def test_an_error_too_small_for_one_post_is_found_over_many():
    field = with_cables(Field(lanes(), [*STATION, voltage_meter(BUS["n4"], 0.003)]), 1.13)
    field.post()
    assert field.over_pu > 0.002
    excesses = [(field.post(), field.over_pu)[1] for _ in range(20)]
    assert np.mean(excesses[-6:]) < 0


@in_both_models
def test_noise_just_beyond_three_deviations_makes_only_a_tiny_correction(model):
    snapshot = Field(lanes(model)).snapshot()
    clean = solved(snapshot, goal="state")
    level = (
        voltages(clean).reshape(len(BUS), -1)[BUS["busbar"]]
        + 0.0033 * (np.arange(3) == 0)[: 1 + 2 * (model != "balanced")]
    )
    reading_of(snapshot, "buses", "busbar")["measured_vm_pu"] = level.tolist() if len(level) > 1 else level.item()
    result = solved(snapshot, goal="state")
    [error] = result["model_errors"]
    assert (error["id"], error["correction"]) == ("busbar", pytest.approx(3e-4, abs=1e-4))


@in_both_models
def test_a_frozen_meter_is_left_out_until_it_moves(model):
    field = Field(lanes(model))
    frozen = field.readings()
    field.post(frozen)
    for _ in range(3):
        readings = field.readings()
        for table, name in (("buses", "n4"), ("lines", "s1")):
            reading_of(readings, table, name).update(reading_of(frozen, table, name))
        assert codes(field.post(readings)) == ["meter_stuck"]
        assert is_safe(field)
    assert codes(field.post()) == []


@pytest.mark.parametrize("meters", [STATION, STATION[1:]], ids=["with the station's meter", "with the lanes' alone"])
def test_customers_on_the_wrong_phase_are_seen(meters):
    field = Field(lanes("by phase"), [*meters, *VOLTAGES])
    for load in field.real["loads"]:
        load["phases"] = "c" if load["group"] == "roof" and load["phases"] == "a" else load["phases"]
    for _ in range(5):
        assert "meter_rejected" not in codes(field.post())
        assert field.over_pu < 0.002
        assert field.over_share < 0.01


@in_both_models
def test_a_current_of_unknown_direction_does_not_make_the_estimate_confident(model):
    grid = changed(lanes(model), "loads", group=None, p_kw=0.2, q_kvar=0.0, p_std_kw=1.5, q_std_kvar=0.0)
    field = Field(grid, [current_meter("lines", LINE["s1"], 0.1, "from")])
    field.real, field.outputs = changed(grid, "loads", p_kw=-0.3), [{"p_kw": 0.0, "q_kvar": 0.0}] * 4
    field.solve()
    assert field.over_share < 0


@in_both_models
def test_a_meter_on_a_dead_line_is_named(model):
    snapshot = changed(Field(lanes(model), STATION[2:]).snapshot(), "lines", "s1", in_service=False)
    assert "measured_p_from_kw" in warnings_of(solved(snapshot, goal="state"))["meters_not_used"]


@in_both_models
def test_an_island_without_a_power_flow_leaves_the_other_s_estimate_alone(model):
    snapshot = Field(lanes(model)).snapshot()
    clean, phases = solved(snapshot, goal="state"), {} if model == "balanced" else {"r0_ohm": 3, "x0_ohm": 3}
    snapshot["buses"] += [{"id": "far", "vn_kv": 0.4}, {"id": "sink", "vn_kv": 0.4}]
    snapshot["sources"] += [{"id": "other", "bus": "far"}]
    snapshot["lines"] += [
        {"id": "weak", "from_bus": "far", "to_bus": "sink", "r_ohm": 1, "x_ohm": 1, "measured_i_from_a": 9} | phases
    ]
    snapshot["loads"] += [{"id": "watts", "bus": "sink", "p_kw": 4000, "group": "home"}]
    result = solved(snapshot, goal="state")
    assert {"no_power_flow", "meters_not_used"} <= set(codes(result))
    for key in ("vm_pu", "vm_std_pu"):
        assert by_id(result["buses"])["n4"][key] == pytest.approx(by_id(clean["buses"])["n4"][key], abs=1e-6)
    assert by_id(result["buses"])["sink"]["vm_std_pu"] is None


@in_both_models
@pytest.mark.parametrize("ohm", [0, 1e-9, 1e-5])
def test_a_meter_on_a_breaker_works_as_one_on_the_cable_behind_it(model, ohm):
    snapshot = changed(Field(lanes(model), STATION[2:]).snapshot(), "sources", vm_std_pu=0.01)
    clean, cable = solved(snapshot, goal="state"), reading_of(snapshot, "lines", "s1")
    breaker = cable | {"id": "breaker", "to_bus": "bay"} | {key: ohm for key in OHMS if key in cable}
    cable |= {"from_bus": "bay", "measured_p_from_kw": None, "measured_q_from_kvar": None}
    snapshot |= {"buses": [*snapshot["buses"], {"id": "bay", "vn_kv": 0.4}], "lines": [*snapshot["lines"], breaker]}
    result = solved(snapshot, goal="state")
    assert set(codes(result)) == set(codes(clean))
    for key in ("loading_percent", "loading_std_percent"):
        assert by_id(result["lines"])["breaker"][key] == pytest.approx(by_id(clean["lines"])["s1"][key], rel=0.01)
    scale(breaker, "measured_p_from_kw", -1)
    assert "'breaker'" in warnings_of(solved(snapshot, goal="state"))["meter_rejected"]


@in_both_models
@pytest.mark.parametrize("seed", range(3))
def test_a_rejected_meter_at_a_feeder_s_end_protects_against_wrong_cables(model, seed):
    field = Field(lanes(model), [*STATION, *(voltage_meter(BUS[bus], 0.001) for bus in ("busbar", "n4"))], seed)
    field.outputs = [{"p_kw": 10.0, "q_kvar": 0.0}] * 4
    with_cables(field, 1.3)
    assert "in either case" in warnings_of(field.solve())["meter_rejected"]
    assert -0.02 < field.over_pu < 0


@in_both_models
def test_a_wrong_zone_stays_corrected_in_periods_with_another_topology(model):
    field = Field(lanes(model))
    field.real["sources"][0]["vm_pu"] = 1.02
    horizon = {"step_s": 300, "lines": [{"id": "s3", "in_service": [True, False]}]}
    result = solved(field.snapshot() | {"horizon": horizon}, confidence_percent=99)
    field.outputs = [{"p_kw": row["p_kw"][1], "q_kvar": row["q_kvar"][1]} for row in result["schedule"]]
    field.real["lines"][LINE["s3"]]["in_service"] = False
    assert -0.005 < np.nanmax(field.state["buses", "vm_pu"]) - V_MAX < 0


@in_both_models
def test_a_voltage_far_beyond_its_limit_and_its_neighbours_has_one_verdict(model):
    field = Field(lanes(model))
    snapshot = field.snapshot()
    reading_of(snapshot, "buses", "n2")["measured_vm_pu"] = 1.25 if model == "balanced" else [1.25, None, None]
    assert list(warnings_of(field.solve(snapshot))) == ["implausible_meter"]


@in_both_models
def test_the_output_of_a_device_that_is_out_of_service_is_named(model):
    field = Field(lanes(model))
    snapshot = field.snapshot()
    reading_of(snapshot, "devices", "s2")["in_service"] = False
    assert "out of service" in warnings_of(field.solve(snapshot))["meters_not_used"]


def test_an_estimate_that_does_not_converge_says_so():
    street = json.loads((Path(__file__).parents[2] / "examples" / "street-estimate.json").read_bytes())
    for load in street["loads"]:
        load["p_std_kw"] = 1000
    messages = [warning["message"] for warning in solved(street, goal="state")["warnings"]]
    assert any("has not converged" in message for message in messages)
