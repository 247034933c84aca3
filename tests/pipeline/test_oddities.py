"""Awkward but ordinary snapshots, one oddity each: the right optimum, and what is particular to the kind."""

import math

import numpy as np
import pytest

from tests.support.solving import by_id, changed, powers, purposes, solved, street, warnings_of
from tests.support.verdicts import Kind, judge, peer_answer


def checked(snapshot):
    """The result, once Ipopt, pandapower and the other formulation agree with it."""
    result, reference = solved(snapshot), solved(snapshot, formulation="line_end")
    verdict = judge(snapshot, result, peer_answer(snapshot))
    assert verdict.kind is Kind.SAME_OPTIMUM, verdict
    assert purposes(result) == purposes(reference) == ["cold"]
    assert reference["welfare"] == pytest.approx(result["welfare"], rel=1e-5, abs=1e-4)
    return result


def with_more(snapshot, **tables):
    return snapshot | {table: snapshot.get(table, []) + rows for table, rows in tables.items()}


def with_link(table, **link):
    """The street with one more bus between the busbar and the north lane."""
    snapshot = changed(street(), "lines", "to-n1", from_bus="joint")
    link = {"id": "link", "from_bus": "busbar", "to_bus": "joint"} | link
    return with_more(snapshot, buses=[{"id": "joint", "vn_kv": 0.4}], **{table: [link]})


def assert_as_in_the_street(result):
    np.testing.assert_allclose(powers(result)[:5], powers(solved(street())), atol=0.02)


def test_pv_at_night_gives_exactly_nothing():
    result = checked(changed(street(), "devices", p_max_kw=0))
    assert not powers(result).any()
    assert result["welfare"] == 0


def test_pv_at_night_without_a_power_factor_limit_holds_the_voltage_up():
    snapshot = changed(changed(street(), "devices", p_max_kw=0, pf_min=None), "loads", "home-n3", p_kw=42)
    result = checked(snapshot)
    assert not powers(result)[:, 0].any()
    assert by_id(result["setpoints"])["pv-n3"]["q_kvar"] > 1
    assert by_id(result["buses"])["n3"]["vm_pu"] == pytest.approx(0.95, abs=1e-5)


def test_one_watt_at_dawn_is_delivered_whole():
    result = checked(changed(street(), "devices", p_max_kw=0.001))
    np.testing.assert_allclose(powers(result)[:, 0], 0.001, rtol=1e-4)


def test_one_watt_beside_full_sun_takes_nothing_from_the_others_accuracy():
    result = checked(changed(street(), "devices", "pv-n1", p_max_kw=0.001))
    assert by_id(result["setpoints"])["pv-n1"]["p_kw"] == pytest.approx(0.001, 1e-4)


def test_unity_power_factor_gives_exactly_no_reactive_power():
    assert not powers(checked(changed(street(), "devices", pf_min=1)))[:, 1].any()


def test_without_a_power_factor_limit_the_rating_binds():
    far = by_id(checked(changed(street(), "devices", pf_min=None))["setpoints"])["pv-n3"]
    assert math.hypot(far["p_kw"], far["q_kvar"]) == pytest.approx(25, 1e-5)


def test_lossless_converters_deliver_no_less():
    assert checked(changed(street(), "devices", eta=0))["welfare"] > solved(street())["welfare"]


def test_fixed_and_switched_off_devices_stay_exactly_where_they_are():
    snapshot = changed(street(), "devices", "pv-n1", p_min_kw=7, p_max_kw=7, q_min_kvar=-1, q_max_kvar=-1)
    snapshot = changed(snapshot, "devices", "pv-n2", p_min_kw=9, p_max_kw=9)
    snapshot = changed(changed(snapshot, "devices", "pv-s1", in_service=False), "devices", "pv-s2", s_max_kva=0)
    fixed, fixed_p, _, out, unrated = powers(checked(snapshot)).tolist()
    assert (fixed, fixed_p[0], out, unrated) == ([7, -1], 9, [0, 0], [0, 0])


def test_a_device_that_must_run_at_its_rating_has_no_room_for_reactive_power():
    result = checked(changed(street(), "devices", "pv-n1", p_min_kw=20, p_max_kw=20, pf_min=1))
    assert powers(result)[0].tolist() == [20, 0]


def test_no_devices_is_a_power_flow():
    result = checked(street() | {"devices": []})
    losses = sum(branch["loss_kw"] for branch in result["lines"] + result["transformers"])
    assert result["sources"][0]["p_kw"] == pytest.approx(10 + losses, 1e-5)


def test_a_single_bus_needs_no_branch():
    snapshot = {"buses": [{"id": "a", "vn_kv": 0.4}], "sources": [{"id": "grid", "bus": "a", "p_min_kw": -4}]}
    for formulation in ("bus", "line_end"):
        result = solved(snapshot | {"devices": [{"id": "pv", "bus": "a", "s_max_kva": 9}]}, formulation=formulation)
        assert result["setpoints"][0]["p_kw"] == pytest.approx(4, 1e-4)


def test_a_line_without_current_changes_nothing():
    stub = {"id": "stub", "from_bus": "s2", "to_bus": "end", "r_ohm": 0.1, "x_ohm": 0.03, "i_max_a": 100}
    result = checked(with_more(street(), buses=[{"id": "end", "vn_kv": 0.4}], lines=[stub]))
    assert result["lines"][-1]["i_from_a"] == pytest.approx(0, abs=1e-4)
    assert_as_in_the_street(result)


def test_a_dead_island_reports_null_and_warns():
    result = checked(changed(street(), "lines", "to-n2", in_service=False))
    assert [bus["id"] for bus in result["buses"] if bus["vm_pu"] is None] == ["n2", "n3"]
    assert not powers(result)[1:3].any()
    assert "n2" in warnings_of(result)["dead_island"]


def test_separate_grids_are_each_solved_as_if_alone():
    other = changed(street(), "sources", vm_pu=1.0, va_deg=40)
    names = ("id", "bus", "from_bus", "to_bus", "hv_bus", "lv_bus")
    renamed = {t: [row | {k: f"z-{row[k]}" for k in names if k in row} for row in rows] for t, rows in other.items()}
    result = checked(with_more(street(), **renamed))
    assert_as_in_the_street(result)
    np.testing.assert_allclose(powers(result)[5:], powers(solved(other)), atol=0.02)


@pytest.mark.parametrize(
    ("table", "link"),
    [
        ("switches", {}),
        ("lines", {"r_ohm": 0, "x_ohm": 0}),
        ("lines", {"r_ohm": 0, "x_ohm": 0, "i_max_a": 500}),
        ("lines", {"r_ohm": 1e-6, "x_ohm": 0, "i_max_a": 500}),
    ],
)
def test_a_negligible_impedance_changes_nothing(table, link):
    assert_as_in_the_street(checked(with_link(table, **link)))


def test_the_ampacity_of_a_zero_impedance_holds():
    result = checked(with_link("lines", r_ohm=0, x_ohm=0, i_max_a=20))
    assert result["lines"][-1]["i_from_a"] == pytest.approx(20, 1e-4)


def test_a_balcony_beside_megawatts_is_solved_to_its_own_size():
    farm = {"id": "wind", "bus": "mv", "kind": "wind", "s_max_kva": 30_000}
    balcony = {"id": "x", "bus": "n3", "s_max_kva": 0.8, "p_max_kw": 0.72, "pf_min": 0.9}
    setpoints = by_id(checked(with_more(street(), devices=[farm, balcony]))["setpoints"])
    assert setpoints["x"]["p_kw"] / 0.8 == pytest.approx(setpoints["pv-n3"]["p_kw"] / 25, 1e-3)


def test_an_export_cap_charges_the_battery_and_runs_the_heater():
    battery = {"id": "battery", "bus": "busbar", "kind": "storage", "s_max_kva": 10, "q_min_kvar": 0, "q_max_kvar": 0}
    battery["utility"] = {"kind": "quadratic", "c1": 0.2}
    heater = {"id": "heater", "bus": "s2", "kind": "load", "s_max_kva": 6, "pf_min": 1}
    heater["utility"] = {"kind": "linear", "weight": -0.1}
    capped = changed(changed(street(), "sources", p_min_kw=-30), "devices", pf_min=1)
    result = checked(with_more(capped, devices=[battery, heater]))
    assert result["sources"][0]["p_kw"] == pytest.approx(-30, 1e-5)
    np.testing.assert_allclose(powers(result)[:2, 0], (-10, -6), rtol=1e-4)


def test_a_closed_ring_lets_more_through():
    tie = {"id": "tie", "from_bus": "n3", "to_bus": "busbar", "r_ohm": 0.1, "x_ohm": 0.03, "b_us": 2000}
    closed, opened = (checked(with_more(street(), lines=[tie | {"open_end": end}])) for end in (None, "to"))
    assert closed["welfare"] > opened["welfare"] + 1
    assert opened["lines"][-1]["i_from_a"] == pytest.approx(2000e-6 * 1.05 * 400 / math.sqrt(3), 1e-3)


def test_a_second_source_holds_its_voltage():
    second = {"id": "second", "bus": "n2", "vm_pu": 1.035, "va_deg": -149}
    bus = by_id(checked(with_more(street(), sources=[second]))["buses"])["n2"]
    assert (bus["vm_pu"], bus["va_deg"]) == pytest.approx((1.035, -149))


@pytest.mark.parametrize(("side", "position"), [("hv", 1), ("lv", -1)])
def test_a_tap_that_lowers_the_voltage_makes_room(side, position):
    snapshot = changed(street(), "transformers", tap_side=side, tap_pos=position, tap_step_percent=1.5)
    assert checked(snapshot)["welfare"] > solved(street())["welfare"] + 1


def test_the_ampacity_holds_at_the_end_where_charging_makes_the_current_larger():
    line = by_id(checked(changed(street(), "lines", "to-s1", b_us=250_000))["lines"])["to-s1"]
    assert max(line["i_from_a"], line["i_to_a"]) == pytest.approx(75, 1e-5)
    assert line["loading_percent"] == pytest.approx(100, 1e-5)


def test_a_source_outside_its_band_is_only_a_warning():
    result = checked(changed(street(), "buses", "mv", v_max_pu=1.01))
    assert_as_in_the_street(result)
    assert len(result["warnings"]) == 1
