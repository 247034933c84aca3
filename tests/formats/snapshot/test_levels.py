import pytest

from tests.support.loop import Loop, warned
from tests.support.snapshots import edited, hamlet, network_of, refusal_of
from tests.support.street import streets


def with_levels(snapshot, levels):
    snapshot["buses"] = [bus | {"vn_kv": levels.get(bus["vn_kv"], bus["vn_kv"])} for bus in snapshot["buses"]]
    return snapshot


@pytest.mark.parametrize(
    "snapshot",
    [
        with_levels(hamlet(), {0.4: 400}),
        with_levels(edited("transformers", 0, vn_lv_kv=410), {0.4: 400}),
        with_levels(edited("transformers", 0, vn_hv_kv=10), {0.4: 400, 20: 10_000}),
        edited("buses", 2, vn_kv=400),
    ],
    ids=["buses", "buses and winding", "both levels", "one bus"],
)
def test_volts_are_named_as_the_cause(snapshot):
    messages = [fault.message for fault in refusal_of(snapshot).faults]
    assert all("is in volts, give" in message and "Swap" not in message for message in messages)
    assert "If 400 is in volts, give 0.4." in messages[-1]


def test_the_sides_of_a_large_transformer_are_still_to_be_swapped():
    snapshot = with_levels(edited("transformers", 0, sn_kva=3e5, vn_hv_kv=110, vn_lv_kv=400), {20: 110, 0.4: 400})
    assert "Swap" in refusal_of(snapshot).faults[0].message


@pytest.mark.parametrize(
    ("snapshot", "warns"),
    [
        (with_levels(streets(), {0.4: 400}), True),
        (with_levels(edited("transformers", 0, vn_hv_kv=1e4, vn_lv_kv=400), {0.4: 400, 20: 1e4}), True),
        (with_levels(streets(loads=[{"id": "town", "bus": "b1", "p_kw": 2e5}]), {0.4: 400}), False),
        (with_levels(edited("transformers", 0, vn_hv_kv=110), {20: 110}), False),
    ],
    ids=["a street", "a village", "transmission", "a small grid under 110 kV"],
)
def test_a_grid_that_is_all_in_volts_warns(snapshot, warns):
    assert [warning.code for warning in network_of(snapshot).warnings] == ["implausible_voltage_level"] * warns
    assert ("implausible_voltage_level" in warned(Loop(snapshot).post())) == warns
