"""Infeasible is an answer: what is broken, the power flow that shows it, and the cause."""

import numpy as np
import pytest

from tests.support import contract, ipopt
from tests.support.replay import replay, setpoints_of
from tests.support.solving import by_id, changed, powers, solved, street, warnings_of
from tests.support.verdicts import misreported


def must_run():
    return changed(changed(street(), "devices", p_min_kw=18), "sources", vm_pu=1.035)


def evening(kw):
    return changed(changed(street(), "devices", p_max_kw=1), "loads", "home-n3", p_kw=kw)


CASES = {
    "overvoltage": (must_run(), ("buses", "n3", "v_max")),
    "undervoltage": (evening(60), ("buses", "n3", "v_min")),
    "overload": (
        changed(changed(evening(2), "loads", p_kw=9), "transformers", sn_kva=35, vk_percent=1.3),
        ("transformers", "station", "ampacity"),
    ),
    "both": (changed(must_run(), "lines", "to-n1", i_max_a=50), ("lines", "to-n1", "ampacity")),
    "import cap": (changed(evening(2), "sources", p_max_kw=3), ("sources", "grid", "p_max")),
}
each_case = pytest.mark.parametrize(("snapshot", "worst"), CASES.values(), ids=CASES)


def violation_of(snapshot, result):
    """What ipopt.least_violation minimises. opfd weighs alike where, as here, every branch can carry a mean device."""
    terms = []
    for bus, state in zip(snapshot["buses"], result["buses"], strict=True):
        low, high = contract.band(bus)
        terms.append(ipopt.VOLTAGE_WEIGHT * max(low - state["vm_pu"], state["vm_pu"] - high))
    for line, flow in zip(snapshot["lines"], result["lines"], strict=True):
        terms += [ipopt.overload((flow[end] / line["i_max_a"]) ** 2) for end in ("i_from_a", "i_to_a")]
    [station], [flow], [source] = snapshot["transformers"], result["transformers"], snapshot["sources"]
    for side in ("hv", "lv"):
        terms.append(ipopt.overload(3 * (flow[f"i_{side}_a"] * station[f"vn_{side}_kv"] / station["sn_kva"]) ** 2))
    base = np.mean([device["s_max_kva"] for device in snapshot["devices"]])
    terms.append((result["sources"][0]["p_kw"] - source.get("p_max_kw", np.inf)) / base)
    return sum(max(term, 0) ** 2 for term in terms)


@each_case
@pytest.mark.parametrize("formulation", ["bus", "line_end"])
def test_the_answer_names_the_worst_violation(snapshot, worst, formulation):
    result = solved(snapshot, formulation=formulation)
    first = result["violations"][0]

    assert (result["status"], result["within_limits"], result["binding"]) == ("infeasible", False, [])
    assert (first["table"], first["id"], first["limit"]) == worst
    assert worst[1] in warnings_of(result)["infeasible"]


def north_lane_only(snapshot):
    return snapshot | {"devices": snapshot["devices"][:3]}


@pytest.mark.parametrize("case", ["overvoltage", "undervoltage", "overload", "import cap"])
def test_where_every_device_has_an_effect_the_violation_is_the_least(case):
    snapshot = north_lane_only(CASES[case][0])
    least = ipopt.least_violation(snapshot)
    assert least.converged
    assert least.objective > 1e-4
    assert violation_of(snapshot, solved(snapshot)) == pytest.approx(least.objective, 1e-3)


@each_case
def test_the_power_flow_is_true_and_every_violation_is_listed_worst_first(snapshot, worst):
    result = solved(snapshot)
    flow = replay(snapshot, setpoints_of(result))
    listed = [
        (row["table"], row["id"], "range" if row["table"] == "sources" else row["limit"])
        for row in result["violations"]
    ]

    assert misreported(snapshot, result, flow) is None
    assert max(excess for (table, _, _), excess in flow.excess.items() if table == "devices") <= 1e-9
    assert set(listed) == {limit for limit, excess in flow.excess.items() if excess > 5e-6}
    ranks = [flow.excess[limit] * (ipopt.VOLTAGE_WEIGHT if limit[0] == "buses" else 1) for limit in listed]
    assert ranks == sorted(ranks, reverse=True)
    assert result["buses"][0]["vm_pu"] == snapshot["sources"][0]["vm_pu"]


def test_devices_that_cannot_help_are_not_curtailed():
    """The north lane has a source of its own, so nothing in the south can lower its voltage."""
    snapshot = changed(must_run(), "lines", "to-n1", in_service=False)
    snapshot["sources"].append({"id": "north", "bus": "n1", "vm_pu": 1.04})
    result = solved(snapshot)
    south_alone = solved(changed(snapshot, "sources", "north", in_service=False))

    assert (result["status"], south_alone["status"]) == ("infeasible", "optimal")
    np.testing.assert_allclose(powers(result)[3:, 0], powers(south_alone)[3:, 0], rtol=1e-3)


def test_a_band_of_zero_width_stays_held():
    held = by_id(solved(must_run())["buses"])["s2"]["vm_pu"] + 0.002
    result = solved(changed(must_run(), "buses", "s2", v_min_pu=held, v_max_pu=held))
    assert result["status"] == "infeasible"
    assert by_id(result["buses"])["s2"]["vm_pu"] == held


@pytest.mark.parametrize(("margin", "status"), [(1e-4, "optimal"), (1e-5, "optimal"), (-1e-4, "infeasible")])
def test_the_verdict_turns_where_the_limit_can_just_be_kept(margin, status):
    snapshot = north_lane_only(evening(60))
    highest = by_id(solved(snapshot)["buses"])["n3"]["vm_pu"]
    assert solved(changed(snapshot, "buses", v_min_pu=highest - margin))["status"] == status


@pytest.mark.parametrize(("name", "cause"), [(None, "times what the branches"), ("home-n2", "n2")])
def test_loads_typed_in_watts_leave_no_power_flow(name, cause):
    snapshot = changed(street(), "loads", name, p_kw=2000, q_kvar=500)
    result = solved(snapshot)
    message = warnings_of(result)["no_power_flow"]

    assert (result["status"], result["within_limits"]) == ("infeasible", False)
    assert {row["limit"] for row in result["violations"]} == {"power_balance"}
    assert {bus["vm_pu"] for bus in result["buses"]} == {None}
    assert cause in message
    assert "watts" in message
    for device, (p, q) in zip(snapshot["devices"], powers(result), strict=True):
        assert contract.capability(device).excess(p, q) <= 1e-9
