"""Output steps and banks: against enumeration, with the other studies, and in the measurement loop."""

import itertools

import numpy as np
import pytest

from tests.support.days import with_day
from tests.support.loop import Loop, warned
from tests.support.solving import by_id, changed, solved, street, warm_up, warnings_of
from tests.support.steps import judge, powers_on_steps, stepped_grid

STEPS = [0, 0.3, 0.6, 1]
BANK = {"id": "bank", "bus": "n3", "q_kvar": 30, "steps": 3, "step": 0, "step_controllable": True}
VOLT_VAR = [[0.92, 0.44], [0.98, 0], [1.02, 0], [1.08, -0.44]]


def stepped(**fields):
    grid = street()
    return grid | {"devices": [one | {"p_steps": STEPS, "pf_min": 1} | fields for one in grid["devices"]]}


def assert_on_steps(grid, result):
    for device, row in zip(grid["devices"], result["setpoints"], strict=True):
        assert row["p_kw"] == pytest.approx(min(row["step"] * device["s_max_kva"], device["p_max_kw"]), abs=1e-7)
        assert row["p_kw"] + row["curtailed_kw"] == pytest.approx(device["p_max_kw"])


@pytest.mark.parametrize("seed", range(10))
def test_the_steps_are_those_of_enumeration(seed):
    verdict = judge(stepped_grid(seed, most_choices=100))
    assert verdict.fault is None
    assert verdict.shortfall < 1e-4


def test_the_result_shows_the_step_and_the_real_available_power():
    result = solved(grid := stepped())
    assert result["status"] == "optimal"
    assert_on_steps(grid, result)
    available = {one["id"]: one["p_max_kw"] for one in grid["devices"]}
    assert all(one["bound"] == available[one["id"]] for one in result["binding"] if one["limit"] == "p_max")


def test_steps_below_the_minimum_power_are_not_offered():
    grid = changed(stepped(), "devices", "pv-s1", p_min_kw=22)
    assert by_id(solved(grid)["setpoints"])["pv-s1"]["step"] == 1
    assert judge(grid | {"devices": grid["devices"][2:]}).fault is None


def test_everything_steps_down_if_nothing_else_keeps_the_limits():
    grid = changed(stepped(p_steps=[0, 1]), "sources", p_min_kw=-1)
    result = solved(grid)
    assert result["status"] == "optimal"
    assert [row["step"] for row in result["setpoints"]] == [0] * 5


@pytest.mark.parametrize(
    ("grid", "options", "status"),
    [
        (changed(stepped(), "sources", vm_pu=1.08), {}, "infeasible"),
        (stepped(p_steps=[0.9, 1]), {}, "infeasible"),
        (changed(stepped(p_steps=[0, 1]), "sources", p_min_kw=-2, p_max_kw=-1), {}, "infeasible"),
        (stepped(), {"max_iterations": 1}, None),
        (stepped(), {"time_limit_s": 1e-4}, None),
    ],
)
def test_a_result_without_an_optimum_is_on_steps(grid, options, status):
    result = solved(grid, **options)
    assert result["status"] == status or result["within_limits"]
    assert_on_steps(grid, result)


def test_many_devices_lose_little_to_their_steps():
    grid = stepped()
    small = [one | {key: one[key] / 20 for key in ("s_max_kva", "p_max_kw")} for one in grid["devices"]]
    grid["devices"] = [one | {"id": f"{one['id']}-{k}"} for one in small for k in range(20)]
    grid["devices"] = [one | {"utility": {"kind": "linear"}} for one in grid["devices"]]
    result = solved(grid)
    continuous = solved(grid | {"devices": [one | {"p_steps": None} for one in grid["devices"]]})
    assert result["status"] == "optimal"
    assert result["welfare"] > 0.99 * continuous["welfare"]
    assert len(result["runs"]) <= 4


@pytest.mark.parametrize("curves", [{"volt_var": VOLT_VAR}, {"volt_watt": [[1.04, 1], [1.06, 0.2]]}])
def test_steps_work_with_curves(curves):
    grid = stepped(**curves)
    grid["devices"] = [{key: one[key] for key in one.keys() - {"pf_min"}} for one in grid["devices"][:3]]
    if "volt_watt" in curves:
        grid["devices"] = [one | {"pf_min": 1} for one in grid["devices"]]
    result, best = solved(grid), -np.inf
    for steps in itertools.product(STEPS[1:], repeat=3):
        devices = [one | {"p_steps": [step]} for one, step in zip(grid["devices"], steps, strict=True)]
        if (one := solved(grid | {"devices": devices}))["status"] == "optimal":
            best = max(best, one["welfare"])
    assert result["status"] == "optimal"
    assert result["welfare"] == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(("periods", "stores"), [(6, 0), (6, 1), (32, 2)])
def test_a_schedule_has_a_step_for_each_period(periods, stores):
    day = with_day(stepped() | {"shunts": [BANK]}, periods, stores, np.random.default_rng(1))
    result, rows = solved(day), by_id(day["horizon"]["devices"])
    continuous = solved(day | {"devices": [one | {"p_steps": None} for one in day["devices"]]})
    assert result["status"] == "optimal"
    assert 0 <= continuous["welfare"] - result["welfare"] < 0.15 * abs(continuous["welfare"])
    for device, row in zip(day["devices"][:5], result["schedule"], strict=False):
        for available, p in zip(rows[device["id"]]["p_max_kw"], row["p_kw"], strict=True):
            assert np.isclose(powers_on_steps(device | {"p_max_kw": available}), p, 0, 1e-7).any()


def test_an_export_limit_is_rounded_down_to_a_step():
    grid = stepped()
    result, free = solved(grid, goal="envelopes"), solved(stepped(p_steps=None), goal="envelopes")
    assert result["status"] == "optimal"
    for device, row, wide in zip(grid["devices"], result["envelopes"], free["envelopes"], strict=True):
        assert row["export_kw"] == pytest.approx(
            max(p for p in powers_on_steps(device) if p <= wide["export_kw"] + 1e-7)
        )


def test_steps_keep_the_margins_of_an_estimate():
    grid = stepped()
    grid["loads"] = [one | {"p_std_kw": 3} for one in grid["loads"]]
    result = solved(grid, confidence_percent=99)
    assert result["status"] == "optimal"
    assert_on_steps(grid, result)
    assert all(bus["vm_pu"] + 2.2 * bus["vm_std_pu"] <= 1.05 for bus in result["buses"][1:])
    assert result["welfare"] < solved(stepped())["welfare"]


def test_a_bank_takes_its_best_step_unless_that_costs_too_much():
    grid = changed(street(), "devices", pf_min=1) | {"shunts": [BANK]}
    each = [solved(changed(grid, "shunts", step=step, step_controllable=False))["welfare"] for step in range(4)]
    result = solved(grid)
    assert result["shunts"][0]["step"] == np.argmax(each) > 0
    assert result["welfare"] == pytest.approx(max(each))
    assert solved(changed(grid, "shunts", step_cost=1e6))["shunts"][0]["step"] == 0
    assert "taps_unfinished" not in warnings_of(result)


def posted(loop, vm_pu, after_s=60, **parts):
    result = loop.post(after_s, sources=[{"id": "grid", "vm_pu": vm_pu}], **parts)
    assert result.status == "optimal"
    return result


def steps_of(result):
    return [row.step for row in result.setpoints]


@pytest.mark.parametrize("pf_min", [1, 0.9])
def test_steps_do_not_hunt_on_noise(pf_min):
    """Each post of `Loop` starts from the stored record, so this also shows that the memory survives a restart."""
    warm_up()
    grid = stepped(pf_min=pf_min)
    fresh = lambda vm_pu: [row["step"] for row in solved(changed(grid, "sources", vm_pu=vm_pu))["setpoints"]]  # noqa: E731
    levels = np.arange(1.01, 1.04, 0.001).tolist()
    edge = next(high for low, high in itertools.pairwise(levels) if fresh(low) != fresh(high))
    noisy, loop = (edge - 5e-4 + np.random.default_rng(0).normal(0, 1e-3, 50)).tolist(), Loop(grid)

    def changes(steps):
        return np.count_nonzero(np.diff(steps, axis=0).any(axis=1))

    assert changes([fresh(vm_pu) for vm_pu in noisy]) >= 12
    assert changes([steps_of(posted(loop, vm_pu)) for vm_pu in noisy]) <= 3


def test_steps_follow_a_limit_at_once_and_a_clear_gain_unless_they_have_just_reversed():
    warm_up()
    loop = Loop(stepped())
    high, low = steps_of(posted(loop, 1.0)), steps_of(posted(loop, 1.04))
    assert sum(low) < sum(high)
    again = steps_of(posted(loop, 1.0))
    assert sum(again) > sum(low)
    low = steps_of(posted(loop, 1.04))
    assert sum(steps_of(posted(loop, 1.0))) < sum(again)
    assert sum(steps_of(posted(loop, 1.0, after_s=7300))) >= sum(again)


def test_steps_keep_the_limits_that_a_meter_has_corrected():
    warm_up()
    loop = Loop(stepped())
    first = posted(loop, 1.02)
    measured = next(bus.vm_pu for bus in first.buses if bus.id == "n3") + 0.02
    assert sum(steps_of(posted(loop, 1.02, buses=[{"id": "n3", "measured_vm_pu": measured}]))) < sum(steps_of(first))


def test_a_bank_must_be_confirmed_and_is_held_after_it_reverses():
    warm_up()
    loop = Loop(changed(street(), "devices", pf_min=1) | {"shunts": [BANK | {"steps": 1, "q_kvar": 15}]})

    def told(vm_pu, step, **more):
        return posted(loop, vm_pu, shunts=[{"id": "bank", "step": step}], **more).shunts[0].step

    assert told(1.03, 0) == 1
    assert "bank" in warned(posted(loop, 1.03))["tap_not_confirmed"]
    assert told(1.03, 1) == 1
    dark = [{"id": one["id"], "p_max_kw": 0} for one in street()["devices"]]
    sunny = [{"id": one["id"], "p_max_kw": one["p_max_kw"]} for one in street()["devices"]]
    assert told(0.965, 1, devices=dark) == 0
    assert told(1.03, 0, devices=sunny) == 0
    assert told(1.03, 0, after_s=1900) == 1
