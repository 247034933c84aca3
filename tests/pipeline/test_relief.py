"""A limit that cannot be kept stays a local matter."""

import numpy as np
import pytest

from tests.support.impossible import FAULTS, overloaded_spur, overloaded_spur_with_a_battery, with_impossible_limit
from tests.support.matpower_cases import MATPOWER
from tests.support.replay import replay, setpoints_of
from tests.support.solving import by_id, changed, powers, solved, street, warnings_of
from tests.support.verdicts import KEPT, misreported


def broken(flow, beyond=KEPT):
    return {limit for limit, excess in flow.excess.items() if excess > beyond}


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("fault", FAULTS)
def test_no_limit_that_holds_at_rest_is_broken(fault, seed):
    snapshot, _, _ = with_impossible_limit(seed, fault, buses=25)
    result = solved(snapshot)
    flow = replay(snapshot, setpoints_of(result))

    assert result["status"] == ("infeasible" if broken(flow) else "optimal")
    assert broken(flow) <= broken(replay(snapshot, {}), 0)
    assert misreported(snapshot, result, flow) is None


@pytest.mark.parametrize("seed", range(25))
def test_devices_with_no_effect_keep_their_output(seed):
    snapshot, without, (_, spur) = with_impossible_limit(seed, overloaded_spur)
    result = solved(snapshot)
    assert (result["status"], [row["id"] for row in result["violations"]]) == ("infeasible", [spur])
    ratings = [[device["s_max_kva"]] for _, device in sorted(by_id(snapshot["devices"]).items())]
    np.testing.assert_allclose(powers(result) / ratings, powers(solved(without)) / ratings, atol=1e-3)


@pytest.mark.parametrize("seed", range(25))
def test_the_one_device_with_an_effect_gives_all_that_it_has(seed):
    snapshot, without, _ = with_impossible_limit(seed, overloaded_spur_with_a_battery)
    result, free = solved(snapshot), solved(without)
    assert result["status"] == "infeasible"
    assert setpoints_of(result)["own"][0] == pytest.approx(snapshot["devices"][-1]["s_max_kva"], rel=0.01)
    assert powers(result)[:, 0].sum() >= 0.99 * powers(free)[:, 0].sum()


@pytest.mark.parametrize(("own_ohm", "moves"), [(0.05, True), (0.085, True), (0.095, False), (1, False)])
def test_a_device_moves_where_it_does_a_tenth_of_what_the_best_place_would(own_ohm, moves):
    """The roof shares 0.01 Ω with the bus whose band is out of reach, which has `own_ohm` more."""
    buses = [{"id": bus, "vn_kv": 0.4} for bus in ("grid", "fork")] + [{"id": "end", "vn_kv": 0.4, "v_max_pu": 0.95}]
    lines = [("grid", "fork", 0.01), ("fork", "end", own_ohm)]
    result = solved(
        {
            "buses": buses,
            "sources": [{"id": "grid", "bus": "grid"}],
            "lines": [{"id": b, "from_bus": a, "to_bus": b, "r_ohm": r, "x_ohm": 0} for a, b, r in lines],
            "devices": [{"id": "roof", "bus": "fork", "s_max_kva": 10, "pf_min": 1}],
        }
    )
    assert result["status"] == "infeasible"
    assert result["setpoints"][0]["p_kw"] == pytest.approx(0 if moves else 10, abs=0.1)


def test_the_others_make_room_for_a_device_that_relieves():
    """The battery's power has to pass the south lane's first cable, which the PV there has filled."""
    snapshot = street()
    snapshot["buses"].append({"id": "barn", "vn_kv": 0.4})
    spur = {"id": "spur", "from_bus": "s2", "to_bus": "barn", "r_ohm": 0.02, "x_ohm": 0.01, "i_max_a": 5}
    snapshot["lines"].append(spur)
    snapshot["loads"].append({"id": "barn", "bus": "barn", "p_kw": 15})
    bid = {"kind": "linear", "weight": -1}
    snapshot["devices"].append({"id": "battery", "bus": "barn", "kind": "storage", "s_max_kva": 5, "utility": bid})
    result = solved(changed(snapshot, "lines", "to-s1", i_max_a=40))

    assert [row["id"] for row in result["violations"]] == ["spur"]
    assert setpoints_of(result)["battery"][0] == pytest.approx(5, abs=0.01)
    assert by_id(result["lines"])["to-s1"]["loading_percent"] == pytest.approx(100, abs=1e-3)


def test_no_output_is_given_up_for_a_trace_of_relief():
    """Behind a weak station, the south lane's Q lifts the north's voltage. Curtailing would allow a little more."""
    snapshot = changed(changed(street(), "loads", "home-n3", p_kw=190), "transformers", vk_percent=20, sn_kva=400)
    snapshot = changed(changed(snapshot, "lines", i_max_a=1e3), "lines", "to-s1", r_ohm=0.06)
    result = solved(changed(changed(snapshot, "buses", v_min_pu=0.5), "lines", "to-n3", i_max_a=40))
    assert [row["id"] for row in result["violations"]] == ["to-n3"]
    assert max(row["curtailed_kw"] for row in result["setpoints"]) < 0.01


def test_with_no_source_the_violation_is_not_spread():
    """Bus 26 hangs on one line, rated here for less than its load."""
    case = (MATPOWER / "data" / "case30.m").read_text()
    result, healthy = solved(f"{case}\nmpc.branch(34, 6) = 3;".encode()), solved(case.encode())
    assert [(row["id"], row["limit"]) for row in result["violations"]] == [("34", "apparent_power")]
    np.testing.assert_allclose(powers(result)[:, 0], powers(healthy)[:, 0], rtol=1e-2)


def two_streets(**changes):
    """The second has its ids in capitals."""
    first, second = street(), changed(street(), "loads", "home-n2", **changes)
    for table, rows in second.items():
        first[table] += [
            {key: value.upper() if isinstance(value, str) else value for key, value in row.items()} for row in rows
        ]
    return first


@pytest.mark.parametrize("formulation", ["bus", "line_end"])
@pytest.mark.parametrize(("p_kw", "has_a_flow"), [(220, True), (2e4, False)])
def test_a_healthy_island_keeps_its_optimum_and_its_voltages(p_kw, has_a_flow, formulation):
    result, alone = solved(two_streets(p_kw=p_kw), formulation=formulation), solved(street())

    assert result["status"] == "infeasible"
    assert all(row["id"].isupper() for row in result["violations"])
    np.testing.assert_allclose(powers(result)[5:], powers(alone), atol=1e-2)
    for table, field in (("buses", "vm_pu"), ("lines", "i_to_a"), ("sources", "p_kw")):
        got, want = ([row[field] for row in one[table]] for one in (result, alone))
        assert got[: len(want)] == pytest.approx(want, rel=1e-4)
        assert {value is not None for value in got[len(want) :]} == {has_a_flow}
    if not has_a_flow:
        assert not powers(result)[:5].any()
        assert "in the island of 'N2'" in warnings_of(result)["no_power_flow"]
