"""Taps with a position for each period, against the enumeration of every sequence."""

from itertools import product

import numpy as np
import pytest

from tests.support import days
from tests.support.loop import Loop
from tests.support.solving import changed, solved, warnings_of
from tests.support.switched_grids import after, ring

each_model = pytest.mark.parametrize("model", ["balanced", "unbalanced"])


def day_of(model="balanced", vm_pu=(1.07, 1.03, 0.96, 0.98), tap_cost=0.0):
    """Return a day whose upstream voltage swings too far for any one position of the tap."""
    grid = changed(
        after(ring(model), []), "transformers", tap_min=-2, tap_max=2, tap_step_percent=1.5, tap_cost=tap_cost
    )
    sun, evening = [30, 20, 0, 0][: len(vm_pu)], [3, 3, 9, 6][: len(vm_pu)]
    grid["horizon"] = {
        "step_s": 3600,
        "sources": [{"id": "grid", "vm_pu": list(vm_pu)}],
        "devices": [{"id": row["id"], "p_max_kw": sun} for row in grid["devices"]],
        "loads": [{"id": row["id"], "p_kw": evening} for row in grid["loads"]],
    }
    return grid


def net_of(schedule, welfare, tap_cost):
    return welfare - tap_cost * abs(np.diff([0, *schedule])).sum()


@each_model
@pytest.mark.parametrize("tap_cost", [0.01, 3, 1e4])
def test_the_schedule_is_the_best_of_all_sequences(model, tap_cost):
    day, positions = day_of(model, tap_cost=tap_cost), range(-2, 3)
    each = [[solved(changed(one, "transformers", tap_pos=at)) for at in positions] for one in days.instants(day)]
    table = np.array([[one["welfare"] if one["status"] == "optimal" else -np.inf for one in row] for row in each])
    best = max(net_of(path, table[range(4), np.add(path, 2)].mean(), tap_cost) for path in product(positions, repeat=4))
    result = solved(day, taps="scheduled")
    [tap] = result["taps"]
    assert (result["status"], tap["tap_pos"], result["warnings"]) == ("optimal", tap["schedule"][0], [])
    assert net_of(tap["schedule"], result["welfare"], tap_cost) == pytest.approx(best, abs=1e-3)


def test_one_position_cannot_keep_this_day_within_its_limits():
    result = solved(day_of(), taps="optimised")
    assert (result["status"], "schedule" in result["taps"][0]) == ("infeasible", False)


def test_without_a_horizon_the_taps_are_optimised():
    grid = days.instants(day_of())[0]
    assert solved(grid, taps="scheduled")["taps"] == solved(grid, taps="optimised")["taps"]
    fixed = changed(grid, "transformers", tap_manual=True)
    assert "taps=scheduled" in warnings_of(solved(fixed, taps="scheduled"))["ignored_option"]


@pytest.mark.parametrize("options", [{}, {"goal": "envelopes"}, {"load_std_percent": 10}], ids=str)
def test_the_result_is_that_of_a_posted_series_of_positions(options):
    day = day_of(tap_cost=0.01)
    day["devices"].append(
        {"id": "battery", "bus": "a3", "kind": "storage", "s_max_kva": 8, "capacity_kwh": 12, "energy_kwh": 3}
    )
    day["shunts"] = [{"id": "bank", "bus": "b2", "q_kvar": -6, "steps": 2, "step_controllable": True}]
    result = solved(day, taps="scheduled", **options)
    day["horizon"]["transformers"] = [{"id": "station", "tap_pos": result["taps"][0]["schedule"]}]
    same = solved(changed(day, "shunts", step=result["shunts"][0]["step"], step_controllable=False), **options)
    assert (result["status"], result["welfare"]) == ("optimal", pytest.approx(same["welfare"], rel=1e-3))


def test_switches_are_chosen_for_the_scheduled_taps():
    day = changed(changed(day_of(), "lines", switchable=True), "switches", switchable=True)
    result = solved(day, taps="scheduled")
    assert (result["status"], len(result["switching"])) == ("optimal", 2)
    assert result["welfare"] > solved(day, taps="scheduled", switches="held")["welfare"]


def test_the_loop_sets_the_position_of_the_present_period():
    loop, options = Loop(day_of()), {"taps": "scheduled"}
    [tap] = loop.post(options=options).taps
    [later] = loop.post(7200, options=options, transformers=[{"id": "station", "tap_pos": tap.tap_pos}]).taps
    assert (len(later.schedule), later.tap_pos < 0 < tap.tap_pos) == (2, True)
