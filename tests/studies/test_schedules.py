"""Stores and schedules: by hand, against Ipopt, and together with all else that a solve does."""

import copy
import itertools

import numpy as np
import pytest

from opfd.schemas.problem import InputError
from opfd.schemas.result import Result
from opfd.solver.problem import Status
from opfd.studies.schedules import diagnosis
from opfd.studies.setpoints import optimum
from tests.support import days, phases
from tests.support.ipopt_days import energy_fault, judge_day, setpoints_by_period
from tests.support.loop import Loop
from tests.support.solving import by_id, changed, newton_steps, powers, purposes, solved, street, warnings_of
from tests.support.street_day import street_day
from tests.support.verdicts import FAULTS


def busbar(prices, step_s=3600, **store):
    """A store at the source's own bus, where nothing but its own limits counts."""
    battery = {"id": "battery", "bus": "a", "kind": "storage", "s_max_kva": 10, "eta": 0, "pf_min": 1}
    battery |= {"capacity_kwh": 8, "energy_kwh": 2, "charge_efficiency": 0.8, "discharge_efficiency": 0.9} | store
    grid = {"buses": [{"id": "a", "vn_kv": 0.4}], "sources": [{"id": "grid", "bus": "a"}], "devices": [battery]}
    return grid | {"horizon": {"step_s": step_s, "sources": [{"id": "grid", "price": prices}]}}


def instant(**store):
    grid = busbar([1], utility={"kind": "linear", "weight": store.pop("weight", 1)}, **store)
    del grid["horizon"]
    return grid


def plan(result, name, field="p_kw"):
    return by_id(result["schedule"])[name][field]


def broken(result):
    return {(row["id"], row["limit"], row["period"]) for row in result["violations"]}


def faultless(day, result):
    p_kw = {row["id"]: row["p_kw"] for row in result["schedule"]}
    return energy_fault(day, p_kw, result, floors=result["status"] == "optimal") is None


def sunny_street(periods=6, stores=3, seed=0):
    return days.with_day(street(), periods, stores, np.random.default_rng(seed))


def test_two_periods_worked_by_hand():
    """7.5 kW at 0.1 fill it, since 0.8 · 7.5 = 6 kWh. Those give 0.9 · 6 = 5.4 kW at 0.5."""
    result = solved(busbar([0.1, 0.5]))
    Result.model_validate(result)
    assert (result["status"], result["within_limits"]) == ("optimal", True)
    assert plan(result, "battery") == pytest.approx([-7.5, 5.4], abs=1e-4)
    assert plan(result, "battery", "energy_kwh") == pytest.approx([8, 2], abs=1e-4)
    assert result["welfare"] == pytest.approx((0.5 * 5.4 - 0.1 * 7.5) / 2, abs=1e-5)
    assert result["setpoints"][0]["p_kw"] == plan(result, "battery")[0]
    assert [row["source_kw"] for row in result["periods"]] == pytest.approx([7.5, -5.4], abs=1e-4)
    prices = {(row["limit"], row["period"]): row["shadow_price"] for row in result["binding"] if row["unit"] == "kWh"}
    assert prices == pytest.approx({("energy_max", 0): 0.5 * 0.9 - 0.1 / 0.8, ("energy_end", 1): 0.5 * 0.9}, abs=1e-4)


def test_a_spread_that_the_losses_eat_is_left_alone():
    assert plan(solved(busbar([0.4, 0.5])), "battery") == pytest.approx([0, 0], abs=1e-4)


@pytest.mark.parametrize("prices", [[-1, -1], [-1, -0.9, -1.1], [-0.2, -1, 0.3, -0.5]])
def test_at_negative_prices_no_energy_is_burnt(prices):
    day = busbar(prices)
    result = solved(day)
    assert (result["status"], faultless(day, result)) == ("optimal", True)
    ways = itertools.product([(-10, 0), (0, 10)], repeat=len(prices))
    each = []
    for low, high in (zip(*way, strict=True) for way in ways):
        day["horizon"]["devices"] = [{"id": "battery", "p_min_kw": low, "p_max_kw": high}]
        each.append(solved(day)["welfare"])
    assert min(abs(np.array(each) - result["welfare"])) < 1e-4
    assert result["welfare"] >= 0.75 * max(each)


def no_export(overload_kw=0):
    """A full battery must make room in the first hour for what the second generates, and imports pay in both."""
    day = busbar([-0.1, -0.1, 0.2], capacity_kwh=20, energy_kwh=20, energy_end_kwh=0)
    day["sources"][0] |= {"p_min_kw": 0, "p_max_kw": 50}
    day["loads"] = [{"id": "home", "bus": "a", "p_kw": 0}]
    day["horizon"]["loads"] = [{"id": "home", "p_kw": [3, -1.5, overload_kw]}]
    return day


@pytest.mark.parametrize(("overload_kw", "violations"), [(0, set()), (80, {("grid", "p_max", 2)})])
def test_a_store_goes_the_way_that_a_limit_needs_against_the_price(overload_kw, violations):
    result = solved(day := no_export(overload_kw))
    assert (broken(result), faultless(day, result)) == (violations, True)
    assert result["status"] == ("infeasible" if violations else "optimal")
    assert plan(result, "battery")[:2] == pytest.approx([3, -3 / 0.9 / 0.8], abs=1e-3)


def test_a_vast_capacity_hides_no_shortfall():
    day = busbar([0.1, 0.1], capacity_kwh=1e6, energy_kwh=5e5, energy_end_kwh=5e5 + 16.5)
    result = solved(day)
    assert (result["status"], broken(result)) == ("infeasible", {("battery", "energy_end", 1)})
    assert plan(result, "battery") == pytest.approx([-10, -10], abs=1e-2)


@pytest.mark.parametrize(
    ("store", "valid_for_s", "p_kw"),
    [
        ({"energy_kwh": 0.1}, None, 0.1 * 0.9 * 60),
        ({"energy_kwh": 3, "energy_min_kwh": 2}, 1800, 1 * 0.9 * 2),
        ({"energy_kwh": 1, "energy_min_kwh": 2}, 60, 0),
        ({"energy_kwh": 7.6, "weight": -1}, 900, -0.4 / 0.8 * 4),
        ({"energy_kwh": 4}, 60, 10),
    ],
)
def test_an_instant_neither_empties_nor_overfills_a_store(store, valid_for_s, p_kw):
    result = solved(instant(**store), valid_for_s=valid_for_s)
    assert (result["status"], "schedule" in result) == ("optimal", False)
    assert result["setpoints"][0]["p_kw"] == pytest.approx(p_kw, abs=1e-4)


def test_setpoints_that_outlast_the_first_period_are_cut_for_that_long():
    assert plan(solved(busbar([0.5, 0.1], 600), valid_for_s=3600), "battery")[0] <= 2 * 0.9 + 1e-9


def test_a_store_that_must_charge_stops_when_it_is_full():
    day = busbar([0.1] * 4, kind="load", p_max_kw=-3)
    result = solved(day)
    assert (result["status"], "store_stops_short" in warnings_of(result)) == ("optimal", True)
    assert plan(result, "battery") == pytest.approx([-3, -3, -1.5, 0], abs=1e-3)
    assert solved(instant(energy_kwh=8, p_max_kw=-3))["setpoints"][0]["p_kw"] == 0


@pytest.mark.parametrize("seed", range(12))
def test_random_days_against_ipopt(seed):
    day = days.random_day(seed)
    kind, evidence = judge_day(day, solved(day), replayed=2)
    assert kind not in FAULTS, evidence


def test_without_stores_each_period_is_its_own_optimum():
    day = sunny_street(stores=0)
    result, alone = solved(day), [solved(one) for one in days.instants(day)]
    assert [row["welfare"] for row in result["periods"]] == pytest.approx([one["welfare"] for one in alone], abs=1e-4)
    assert [bus["price_p"] for bus in result["buses"]] == pytest.approx(
        [bus["price_p"] for bus in alone[0]["buses"]], abs=1e-4
    )
    dearest = {(row["id"], row["limit"]): row["shadow_price"] for row in alone[3]["binding"] if row["table"] == "buses"}
    there = {(row["id"], row["limit"]): row["shadow_price"] for row in result["binding"] if row["period"] == 3}
    assert dearest
    assert {name: there[name] for name in dearest} == pytest.approx(dearest, rel=1e-2)


def test_a_line_may_be_switched_during_the_day():
    day = changed(sunny_street(stores=4, seed=2), "transformers", shift_deg=0)
    day["horizon"]["lines"] = [{"id": "to-n3", "open_end": ["none", "none", "to", "to", "none", "none"]}]
    result = solved(day)
    assert judge_day(day, result, replayed=4).kind not in FAULTS
    assert plan(result, "pv-n3")[2:4] == [0, 0]


def test_an_end_energy_beyond_the_stores_own_power_is_a_violation():
    result, whole = solved(street_day(car_kwh=70)), solved(street_day(car_kwh=47))
    assert (result["status"], broken(result)) == ("infeasible", {("car", "energy_end", 5)})
    assert result["violations"][0]["value"] == pytest.approx(2 + 24 * 2 * 0.95, abs=0.01)
    assert "energy_end of 'car' in devices, in period 5" in warnings_of(result)["infeasible"]
    assert result["welfare"] == pytest.approx(whole["welfare"], abs=0.02)


def two_cars(i_max_a):
    day = changed(sunny_street(stores=0), "lines", "to-s1", i_max_a=i_max_a)
    day["devices"] = [one for one in day["devices"] if one["id"] in ("pv-n1", "pv-n3")]
    day["horizon"]["devices"] = [one for one in day["horizon"]["devices"] if one["id"] in ("pv-n1", "pv-n3")]
    car = {"kind": "load", "s_max_kva": 11, "pf_min": 1, "capacity_kwh": 100, "energy_kwh": 10, "energy_end_kwh": 90}
    day["devices"] += [{"id": bus, "bus": bus} | car for bus in ("s1", "s2", "n2")]
    return day


def test_cars_that_the_grid_cannot_all_fill_share_alike_and_break_no_limit():
    day = two_cars(10)
    result = solved(day)
    assert (result["status"], faultless(day, result)) == ("infeasible", True)
    assert broken(result) == {("s1", "energy_end", 5), ("s2", "energy_end", 5)}
    ends = [plan(result, car, "energy_kwh")[-1] for car in ("s1", "s2", "n2")]
    assert (ends[0], ends[2]) == (pytest.approx(ends[1], abs=1), pytest.approx(90, abs=1e-3))
    assert [row["loading_percent"] for row in result["periods"]] == pytest.approx([100] * 6, abs=0.05)


def overloaded(day, period, p_kw):
    day = copy.deepcopy(day)
    by_id(day["horizon"]["loads"])["home-s2"]["p_kw"][period] = p_kw
    return day


def test_a_limit_that_one_period_cannot_keep_leaves_the_others_well_used():
    day = sunny_street(stores=0)
    battery = {"kind": "storage", "s_max_kva": 5, "capacity_kwh": 40, "energy_kwh": 0}
    day["devices"] += [{"id": "near", "bus": "s2"} | battery, {"id": "far", "bus": "n3"} | battery]
    result, usual = solved(overloaded(day, 5, 70)), solved(day)
    assert (result["status"], broken(result)) == ("infeasible", {("to-s1", "ampacity", 5)})
    assert [row["within_limits"] for row in result["periods"]] == [True] * 5 + [False]
    assert np.hypot(plan(result, "near")[5], plan(result, "near", "q_kvar")[5]) == pytest.approx(5, abs=0.01)
    assert plan(result, "near")[5] > 4.5
    assert plan(result, "far") == pytest.approx(plan(usual, "far"), abs=0.1)
    delivered = [sum(row["delivered_kw"] for row in one["periods"]) for one in (result, usual)]
    assert delivered[0] == pytest.approx(delivered[1], rel=0.01)


def test_a_car_does_not_add_to_an_overload_and_is_still_filled():
    day = overloaded(two_cars(75), 0, 70)
    day["horizon"]["sources"][0]["price"][0] = 0.01
    result = solved(day)
    assert broken(result) == {("to-s1", "ampacity", 0)}
    assert [plan(result, car)[0] for car in ("s1", "s2")] == pytest.approx([0, 0], abs=0.02)
    assert plan(result, "n2")[0] < -5
    assert [plan(result, car, "energy_kwh")[-1] for car in ("s1", "s2", "n2")] == pytest.approx([90] * 3, abs=1e-3)


def test_a_period_without_a_power_flow_leaves_the_others_theirs():
    day = sunny_street()
    result, usual = solved(overloaded(day, 1, 5000)), solved(day)
    assert (result["status"], faultless(day, result)) == ("infeasible", True)
    assert {(limit, period) for _, limit, period in broken(result)} == {("power_balance", 1)}
    assert "in period 1" in warnings_of(result)["no_power_flow"]
    assert result["periods"][1]["vm_max_pu"] is None
    assert result["periods"][3]["delivered_kw"] == pytest.approx(usual["periods"][3]["delivered_kw"], rel=0.05)


def beyond_collapse(energy_kwh, loads_kw):
    """The cable carries 180 kW at most, and 67 kW within the band."""
    day = busbar(
        [0.1] * len(loads_kw), bus="b", s_max_kva=250, capacity_kwh=500, energy_kwh=energy_kwh, energy_end_kwh=0
    )
    day["buses"].append({"id": "b", "vn_kv": 0.4, "v_min_pu": 0.9})
    day["lines"] = [{"id": "cable", "from_bus": "a", "to_bus": "b", "r_ohm": 0.215, "x_ohm": 0.08}]
    day["loads"] = [{"id": "works", "bus": "b", "p_kw": 0}]
    day["horizon"]["loads"] = [{"id": "works", "p_kw": loads_kw}]
    return day


def test_a_store_that_can_prevent_a_collapse_does():
    result = solved(day := beyond_collapse(380, [250, 250]))
    assert (broken(result), faultless(day, result)) == ({("b", "v_min", 0), ("b", "v_min", 1)}, True)
    assert plan(result, "battery") == pytest.approx([380 * 0.9 / 2] * 2, abs=0.5)
    beside_a_dark_hour = solved(beyond_collapse(380, [250, 5000, 250]))
    assert broken(beside_a_dark_hour) == {("b", "v_min", 0), ("b", "power_balance", 1), ("b", "v_min", 2)}


def test_cars_are_served_even_if_the_last_search_fails(monkeypatch):
    day, honest = two_cars(10), optimum.optimise
    usual = solved(day)

    def stalling_last(*arguments):
        answer, is_last = honest(*arguments), getattr(arguments[-1], "func", None) is diagnosis._retried
        return answer._replace(status=Status.STALLED) if is_last else answer

    monkeypatch.setattr(optimum, "optimise", stalling_last)
    result = solved(day)
    assert (broken(result), "did not finish" in warnings_of(result)["infeasible"]) == (broken(usual), True)
    for car in ("s1", "s2", "n2"):
        assert plan(result, car, "energy_kwh")[-1] >= plan(usual, car, "energy_kwh")[-1] - 0.05


@pytest.mark.parametrize("options", [{"time_limit_s": 1e-9}, {"max_iterations": 2}, {"max_iterations": 4}])
def test_a_schedule_that_stops_short_keeps_the_grids_limits_and_the_capacities(options):
    day = sunny_street(12, 6)
    result = solved(day, **options)
    assert result["status"] in ("time_limit", "iteration_limit")
    assert faultless(day, result)
    assert {row["limit"] for row in result["violations"]} <= {"energy_end", "energy_min"}


def test_a_tap_keeps_the_best_position_for_the_whole_day():
    tap = {"tap_min": -2, "tap_max": 2, "tap_step_percent": 1.5}
    day = changed(sunny_street(), "transformers", **tap)
    each = {at: solved(changed(day, "transformers", tap_pos=at)) for at in range(-2, 3)}
    best = max((at for at in each if each[at]["status"] == "optimal"), key=lambda at: each[at]["welfare"])
    result = solved(day, taps="optimised")
    assert (result["taps"][0]["tap_pos"], best != 0) == (best, True)
    assert result["welfare"] == pytest.approx(each[best]["welfare"], rel=1e-4)
    dear = 2 * (each[best]["welfare"] - each[0]["welfare"])
    assert solved(changed(day, "transformers", tap_cost=dear), taps="optimised")["taps"][0]["tap_pos"] == 0


def test_envelopes_come_per_period():
    day = sunny_street(stores=0)
    result = solved(day, goal="envelopes")
    Result.model_validate(result)
    for period, one in enumerate(days.instants(day)):
        alone = [row["export_kw"] for row in solved(one, goal="envelopes")["envelopes"]]
        assert [row["export_kw"][period] for row in result["schedule"]] == pytest.approx(alone, rel=5e-3)
    assert plan(solved(busbar([1, 1]), goal="envelopes"), "battery", "export_kw") == pytest.approx(
        [2 * 0.9, 10], abs=1e-3
    )


def test_line_end_is_refused_by_name():
    with pytest.raises(InputError, match="line_end is for one instant"):
        solved(street_day(), formulation="line_end")


def four_wire_day():
    lane = phases.lane(phases.by_matrices, i_max_a=60)
    lane["buses"][-1]["unbalance_max_percent"] = 0.8
    day = days.with_day(lane, 6, 5, np.random.default_rng(1))
    for store in days.stores_of(day):
        store["phases"] = by_id(lane["devices"])[store["bus"]]["phases"]
    return day


def test_an_unbalanced_day_is_optimal_in_each_period_for_its_stores_powers():
    day = four_wire_day()
    result = solved(day)
    assert (result["status"], faultless(day, result)) == ("optimal", True)
    assert {"unbalance", "energy_max"} <= {row["limit"] for row in result["binding"]}
    for one, setpoints, row in zip(days.instants(day), setpoints_by_period(result), result["periods"], strict=True):
        for store in days.stores_of(one):
            p = setpoints[store["id"]][0]
            fixed = {key: value for key, value in store.items() if not key.endswith(("_kwh", "efficiency"))}
            one["devices"][one["devices"].index(store)] = fixed | {"p_min_kw": p, "p_max_kw": p}
        assert solved(one)["welfare"] == pytest.approx(row["welfare"], abs=1e-3)


def test_a_balanced_day_is_the_same_conductor_by_conductor():
    day = sunny_street(stores=4, seed=3)
    by_phase = changed(day, "devices", phases="abc")
    for line in by_phase["lines"]:
        line |= {"r0_ohm": 3 * line["r_ohm"], "x0_ohm": 3 * line["x_ohm"]}
    by_phase["transformers"][0]["vector_group"] = "Dyn5"
    result = solved(by_phase)
    assert "nodes" in result
    assert result["welfare"] == pytest.approx(solved(day)["welfare"], rel=1e-4)


def test_an_unbalanced_day_names_the_period_and_the_phase():
    day = four_wire_day()
    by_id(day["horizon"]["loads"])["one"]["p_kw"][0] = 30
    result = solved(day)
    assert (result["status"], faultless(day, result)) == ("infeasible", True)
    assert {row["period"] for row in result["violations"]} == {0}
    assert ("to-one", "a") in {(row["id"], row.get("phase")) for row in result["violations"]}


def post(loop, *after_s, **parts):
    return loop.post(*after_s, **parts).model_dump(exclude_unset=True)


def follow(day, after_s, result):
    """Each store's reading after it has followed its setpoint."""
    share = after_s / result["periods"][0]["duration_s"]
    stores = days.stores_of(day)
    for store in stores:
        store["energy_kwh"] += share * (plan(result, store["id"], "energy_kwh")[0] - store["energy_kwh"])
    return [{"id": store["id"], "energy_kwh": store["energy_kwh"]} for store in stores]


@pytest.mark.parametrize("make", [lambda: sunny_street(24, 4, 3), four_wire_day])
def test_the_loop_moves_the_schedule_on_and_solves_it_warm(make):
    day = make()
    for store in days.stores_of(day):
        store.setdefault("energy_end_kwh", store["energy_kwh"])
    loop, step_s = Loop(day), day["horizon"]["step_s"]
    first = result = post(loop, 0)
    welfares, steps = [row["welfare"] for row in first["periods"]], []
    for half in range(1, 9):
        result = post(loop, step_s / 2, devices=follow(day, step_s / 2, result))
        assert (result["status"], purposes(result)[0]) == ("optimal", "warm")
        assert result["periods"][0]["duration_s"] == step_s / (1 + half % 2)
        weights = np.r_[1 / (1 + half % 2), np.ones(len(result["periods"]) - 1)]
        left = weights @ [row["welfare"] for row in result["periods"]]
        assert left == pytest.approx(weights @ welfares[half // 2 :], rel=1e-4)
        steps.append(newton_steps(result))
    assert np.mean(steps) < newton_steps(first) / 2


def test_a_new_forecast_and_energy_are_solved_warm_to_the_cold_optimum():
    day = sunny_street(24, 4, 3)
    loop, horizon, rng = Loop(day), day["horizon"], np.random.default_rng(0)
    post(loop, 0)
    for row in (row for table in ("sources", "loads", "devices") for row in horizon[table]):
        for name in row.keys() - {"id"}:
            row[name] = (np.roll(row[name], -1) * rng.uniform(0.97, 1, 24)).tolist()
    for store in days.stores_of(day):
        store["energy_kwh"] = max(0.9 * store["energy_kwh"], store.get("energy_min_kwh", 0))
    readings = [{"id": store["id"], "energy_kwh": store["energy_kwh"]} for store in days.stores_of(day)]
    warm, cold = post(loop, 3600, devices=readings, horizon=horizon), solved(day)
    assert (warm["status"], "cold" in purposes(warm)) == ("optimal", False)
    assert warm["welfare"] == pytest.approx(cold["welfare"], rel=1e-4)
    assert powers(warm) == pytest.approx(powers(cold), abs=0.05)


def test_a_meter_does_not_correct_a_period_far_beyond_its_age():
    day = street() | {"horizon": {"step_s": 900, "sources": [{"id": "grid", "price": [0, 0]}]}}
    loop = Loop(day)
    post(loop, 0)
    result = post(loop, buses=[{"id": "n3", "measured_vm_pu": 1.06}], max_age_s=20)
    now, later = plan(result, "pv-n3")
    assert now < later - 0.1
    bands = {row["period"]: row for row in result["binding"] if (row["id"], row["limit"]) == ("n3", "v_max")}
    assert [(bands[t]["bound"], "correction" in bands[t]) for t in (0, 1)] == [(1.05, True), (1.05, False)]
