"""What an estimate remembers from post to post. Every post here starts from the stored record, as after a restart."""

import pytest

from opfd.control.post import Controller
from opfd.schemas.problem import InputError
from opfd.wording import written
from tests.support.metering import voltage_meter
from tests.support.solving import by_id, changed, powers, solved
from tests.support.sunny_lanes import BUS, MODELS, STATION, VOLTAGES, Field, codes, lanes, reading_of

pytestmark = pytest.mark.parametrize("model", MODELS)


def spread(result):
    return by_id(result["lines"])["s1"]["loading_std_percent"]


def outputs_only(field):
    return {"devices": field.readings()["devices"]}


def test_a_silent_meter_counts_for_less_and_less_until_it_expires(model):
    field = Field(lanes(model), STATION)
    blind, spreads = spread(solved(field.model, confidence_percent=99)), [spread(field.post())]
    for after_s in (10, 200, 600):
        field.loop.controller = Controller()
        spreads.append(spread(field.post(outputs_only(field), after_s)))
        assert field.over_share < 0  # the reading was taken at other setpoints
    assert spreads == sorted(spreads)
    assert spreads[1] < blind / 4 < spreads[-1] < 0.8 * blind
    result = field.post(outputs_only(field), 200)
    assert (spread(result), "old_reading" in codes(result)) == (pytest.approx(blind, rel=0.02), True)


def test_a_reading_with_an_old_timestamp_counts_as_one_that_was_remembered(model):
    one, other = Field(lanes(model), STATION), Field(lanes(model), STATION)
    readings = one.readings()
    one.post(readings, goal="state")
    remembered = one.post({"devices": readings["devices"]}, 300, goal="state")
    for row in (*readings["lines"], *readings["transformers"]):
        row["timestamp"] = written(other.loop.now)
    late = other.post(readings, 300, goal="state")
    assert spread(late) == pytest.approx(spread(remembered), rel=1e-6)
    assert late["loads"][0]["p_kw"] == pytest.approx(remembered["loads"][0]["p_kw"], rel=1e-6)


def test_a_switching_forgets_the_flows(model):
    field = Field(lanes(model), STATION)
    before = spread(field.post())
    assert spread(field.post(outputs_only(field) | {"lines": [{"id": "n4", "in_service": False}]}, 1)) > 4 * before


def test_a_repeated_post_has_the_same_answer(model):
    field = Field(lanes(model))
    field.real["transformers"][0]["tap_pos"] = -1
    for _ in range(3):
        readings = field.readings()
        first, again = field.post(readings), field.post(readings, 0)
        assert powers(again) == pytest.approx(powers(first), abs=0.01)
        assert codes(again) == codes(first) == ["model_far_off"]


def test_a_wrong_zone_is_remembered_when_too_few_meters_are_left_to_show_it(model):
    field = Field(lanes(model))
    field.real["transformers"][0]["tap_pos"] = -1
    field.post()
    field.meters = field.meters[: len(STATION) + 1]
    for _ in range(3):
        field.loop.controller = Controller()
        result = field.post(after_s=600)
    assert "meter_rejected" not in codes(result)
    assert by_id(result["buses"])["busbar"]["vm_pu"] == pytest.approx(field.state["buses", "vm_pu"][1].max(), abs=0.003)


def test_a_refused_post_changes_nothing(model):
    field = Field(lanes(model))
    field.post()
    record, readings = field.loop.record, field.readings()
    reading_of(readings, "lines", "s1")["measured_std_kw"] = -1
    with pytest.raises(InputError) as refusal:
        field.post(readings)
    assert [fault.pointer for fault in refusal.value.faults] == ["/lines/1/measured_std_kw"]
    assert field.loop.record == record


def test_a_rejected_lone_meter_protects_the_grid_until_its_reading_expires(model):
    field = Field(lanes(model), [*STATION, voltage_meter(BUS["busbar"], 0.001)])
    field.real["sources"][0]["vm_pu"] = 1.025
    readings = field.readings()
    if model == "by phase":
        readings["buses"][0]["measured_vm_pu"][1:] = None, None
    field.post(readings)
    assert (codes(field.post(outputs_only(field))), field.over_pu < 0) == (["meter_rejected"], True)


def corrected_tap(field):
    field.real["transformers"][0]["tap_pos"] = 1
    return {"transformers": [{"id": "station", "tap_pos": 1}]}


def corrected_source(field):
    field.real["sources"][0]["vm_pu"] = 0.98
    return {"sources": [{"id": "grid", "vm_pu": 0.98}]}


def corrected_profiles(field):
    roofs = [load for load in field.real["loads"] if load["group"] == "roof"]
    for roof in roofs:
        roof["p_kw"] = -0.7
    return {"loads": [{"id": roof["id"], "p_kw": -0.7} for roof in roofs]}


@pytest.mark.parametrize("correct", [corrected_tap, corrected_source, corrected_profiles])
def test_old_readings_do_not_repeat_an_error_that_a_post_has_corrected(model, correct):
    field = Field(changed(lanes(model), "sources", vm_std_pu=0.015))
    correction = correct(field)
    field.post()
    for post in (correction, {}):
        field.post(outputs_only(field) | post, 5)
        assert max(field.over_pu, field.over_share) < 0


def test_a_load_s_old_reading_is_not_added_to_a_profile_that_repeats_it(model):
    field, name = Field(lanes(model), []), "home-n4-0"
    field.post({"loads": [{"id": name, "measured_p_kw": 2.0, "measured_std_kw": 0.01}]}, goal="state")
    load = by_id(field.post({"loads": [{"id": name, "p_kw": 2.0}]}, 5, goal="state")["loads"])[name]
    assert abs(load["p_kw"] - 2.0) < load["p_std_kw"] < 0.5


def test_a_fresh_meter_tells_a_real_change_of_the_profiles_from_a_correction(model):
    field = Field(lanes(model), [*STATION, *VOLTAGES])
    before = by_id(field.post()["buses"])["n4"]["vm_std_pu"]
    profiles = [{"id": load["id"], "p_kw": -0.7} for load in field.model["loads"] if load["group"] == "roof"]
    for load in field.real["loads"]:
        load["p_kw"] += 0.8 * (load["group"] == "roof")
    field.meters = STATION[:1]
    assert by_id(field.post(field.readings() | {"loads": profiles}, 5)["buses"])["n4"]["vm_std_pu"] < 1.3 * before
    assert -0.004 < field.over_pu < 0
