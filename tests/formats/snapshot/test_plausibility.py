import math

import pytest

from opfd.schemas.problem import InputError
from tests.support.loop import Loop, warned
from tests.support.snapshots import edited, hamlet, network_of

CABLE_KVA = math.sqrt(3) * 0.4 * 100


def rated():
    """`house` has two cables at its bus, and `pump` is at a bus that only a closed switch reaches."""
    snapshot = edited("loads", 2, bus="barn")
    snapshot["lines"] = [line | {"i_max_a": 100} for line in snapshot["lines"]]
    return snapshot


@pytest.mark.parametrize("p_max_kw", [-1e-9, -0.02, -0.2])
def test_a_trace_below_zero_is_no_power_available(p_max_kw):
    loop = Loop(hamlet())
    result = loop.post(devices=[{"id": "roof", "p_max_kw": p_max_kw}])
    assert (result.setpoints[0].p_kw, loop.tables.devices["p_max_kw"][0]) == (0, 0)
    assert "'roof'" in warned(result)["negative_p_max"]
    assert "negative_p_max" not in warned(loop.post())

    network = network_of(edited("devices", 0, p_max_kw=p_max_kw))
    assert (network.devices.p_range[0].tolist(), network.warnings[0].code) == ([0, 0], "negative_p_max")


def test_more_than_a_trace_is_a_fault_and_a_battery_may_be_made_to_charge():
    loop = Loop(hamlet())
    with pytest.raises(InputError, match="Give 0 if no power is available"):
        loop.post(devices=[{"id": "roof", "p_max_kw": -0.21}])
    assert "negative_p_max" not in warned(loop.post(devices=[{"id": "battery", "p_max_kw": -0.02}]))
    assert loop.tables.devices["p_max_kw"][1] == -0.02


@pytest.mark.parametrize(("row", "name"), [(0, "house"), (2, "pump")])
@pytest.mark.parametrize(
    ("reading", "taken"),
    [
        ({"p_kw": 19.9 * CABLE_KVA}, True),
        ({"p_kw": 20.1 * CABLE_KVA}, False),
        ({"p_kw": -20.1 * CABLE_KVA}, False),
        ({"p_kw": 5, "q_kvar": 1e6}, False),
        ({"p_kw": 3.4e38}, False),
    ],
)
def test_a_load_that_its_cables_could_not_carry_keeps_its_last_good_value(row, name, reading, taken):
    loop = Loop(rated())
    loop.post(loads=[{"id": name, "p_kw": 4}])
    result = loop.post(loads=[{"id": name} | reading, {"id": "17", "p_kw": 2}])
    assert loop.tables.loads["p_kw"][[row, 1]].tolist() == [reading["p_kw"] if taken else 4, 2]
    assert (f"'{name}'" in warned(result).get("implausible_reading", "")) != taken


@pytest.mark.parametrize("bus", ["2", "mv"], ids=["a cable without a rating", "a source"])
def test_where_no_rating_bounds_a_load_any_is_taken_that_a_snapshot_would(bus):
    loop = Loop(edited("loads", 0, bus=bus))
    assert "implausible_reading" not in warned(loop.post(loads=[{"id": "house", "p_kw": 1e5}]))
    assert "implausible_reading" in warned(loop.post(loads=[{"id": "house", "p_kw": 3.4e38}]))
    assert loop.tables.loads["p_kw"][0] == 1e5


@pytest.mark.parametrize(
    ("limits", "posted", "kept"),
    [
        ({"tap_min": -2, "tap_max": 2}, 2, 2),
        ({"tap_min": -2, "tap_max": 2}, 3, -2),
        ({"tap_min": -2}, -99, -2),
        ({}, 3, 3),
        ({}, 65535, -2),
    ],
)
def test_a_tap_outside_its_range_stays(limits, posted, kept):
    loop = Loop(edited("transformers", 0, **limits))
    result = loop.post(transformers=[{"id": "station", "tap_pos": posted}])
    assert loop.tables.transformers["tap_pos"][0] == kept
    assert ("'station'" in warned(result).get("implausible_reading", "")) == (kept != posted)


@pytest.mark.parametrize("quality", ["invalid", "stale"])
def test_a_bad_reading_of_an_unknown_element_only_warns(quality):
    loop = Loop(hamlet() | {"shunts": []})
    bad = {"id": "gone", "quality": quality, "p_kw": 1}
    warnings = warned(loop.post(loads=[bad, {"id": "house", "p_kw": 5}], shunts=[bad]))
    assert warnings["unknown_id"].count("'gone'") == 2
    assert f"{quality}_reading" not in warnings
    assert loop.tables.loads["p_kw"].tolist() == [5, 1.5, 9]
