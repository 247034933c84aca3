"""Tap changers as controls, against trying every position."""

import copy

import numpy as np
import pytest

from opfd import pipeline
from opfd.grid.model import Change
from opfd.grid.network_models import build_case
from opfd.grid.taps import TapChanger
from opfd.grid.unbalanced.feeder import Bus, Transformer, Winding
from opfd.schemas.options import Options
from opfd.solver.settings import Clock, Settings
from opfd.studies.discrete.trials import Trials
from opfd.studies.outcome import Job
from tests.support import feeders
from tests.support.snapshots import network_of
from tests.support.solving import by_id, changed, newton_steps, solved, street, warm_up, warnings_of
from tests.support.taps import at_every_position, with_taps

RANGE = {"tap_controllable": True, "tap_min": -4, "tap_max": 4, "tap_step_percent": 2.5, "tap_pos": 0}
LOCAL = 1e-3  # of the welfare. Where losses are a gain, positions far apart can be better by so little


def tapped(**fields):
    return changed(street(), "transformers", **RANGE | fields)


def positions(result):
    return tuple(row["tap_pos"] for row in result["taps"])


@pytest.mark.parametrize("far_off", [False, True])
@pytest.mark.parametrize("parallel", [False, True])
def test_random_grids_against_every_position(parallel, far_off):
    gaps = []
    for snapshot in filter(None, (with_taps(seed, parallel, far_off) for seed in range(8))):
        result, every = solved(snapshot), at_every_position(snapshot)
        assert result["status"] == ("optimal" if every else "infeasible")
        if every:
            assert result["welfare"] == pytest.approx(every[positions(result)], rel=LOCAL)
            gaps.append((max(every.values()) - result["welfare"]) / abs(result["welfare"]))
    assert max(gaps) < LOCAL
    assert sorted(gaps)[-2] < 2e-5


def test_a_start_at_which_the_limits_cannot_be_kept():
    snapshot = tapped(tap_pos=-4)
    every = at_every_position(snapshot)
    assert not {(-4,), (-3,)} & set(every)
    result = solved(snapshot)
    assert (result["status"], positions(result)) == ("optimal", max(every, key=every.get))
    assert result["taps"] == [
        {"id": "station", "tap_pos": positions(result)[0], "ratio": 1 + 0.025 * positions(result)[0]}
    ]


@pytest.mark.parametrize("cost", [0.0, 2.0, 8.0, 1e6])
def test_a_step_must_be_worth_its_cost(cost):
    every = at_every_position(snapshot := tapped(tap_cost=cost, tap_step_percent=1.0))
    assert positions(solved(snapshot)) == max(every, key=lambda one: (round(every[one], 2), -abs(one[0])))


def test_of_equally_good_positions_the_nearest_wins():
    night = changed(tapped(tap_pos=1), "devices", p_max_kw=0.0)
    assert positions(solved(night)) == (1,)
    assert positions(solved(changed(night, "transformers", tap_pos=-4))) == (-1,)


def test_an_overloaded_spur_does_not_keep_the_tap_from_its_best():
    snapshot = tapped()
    best = positions(solved(snapshot))
    snapshot["buses"].append({"id": "shed", "vn_kv": 0.4})
    snapshot["lines"].append(
        {"id": "spur", "from_bus": "busbar", "to_bus": "shed", "r_ohm": 0.01, "x_ohm": 0, "i_max_a": 1}
    )
    snapshot["loads"].append({"id": "kiln", "bus": "shed", "p_kw": 2})
    result = solved(snapshot)
    assert (result["status"], [row["id"] for row in result["violations"]]) == ("infeasible", ["spur"])
    assert positions(result) == best != (0,)


def test_a_tap_that_cannot_go_far_enough_goes_as_far_as_it_can():
    snapshot = changed(tapped(tap_max=1), "sources", vm_pu=1.095)
    snapshot["buses"][0]["v_max_pu"] = 1.2
    assert ((result := solved(snapshot))["status"], positions(result)) == ("infeasible", (1,))


def test_a_tap_breaks_no_limit_to_relieve_another():
    snapshot = changed(tapped(), "devices", p_max_kw=0.0, q_min_kvar=0, q_max_kvar=0)
    by_id(snapshot["buses"])["n3"] |= {"v_min_pu": 1.12, "v_max_pu": 1.2}
    result = solved(snapshot)
    assert ([row["id"] for row in result["violations"]], positions(result)) == (["n3"], (-1,))


def town(stations):
    """Each station is the street, with more or less PV."""
    one, snapshot = tapped(), {table: [] for table in street()}
    snapshot |= {"buses": one["buses"][:1], "sources": one["sources"]}
    for k in range(stations):
        for table in ("buses", "transformers", "lines", "loads", "devices"):
            for row in copy.deepcopy(one[table][table == "buses" :]):
                row |= {
                    key: f"{name}/{k}" for key, name in row.items() if ("bus" in key or key == "id") and name != "mv"
                }
                snapshot[table].append(
                    row | {key: row[key] * (0.1 + k % 9 / 6) for key in ("s_max_kva", "p_max_kw") if key in row}
                )
    return snapshot


def test_ninety_stations_cost_a_few_solves():
    snapshot = town(90)
    result = solved(snapshot)
    assert newton_steps(result) < 20 * newton_steps(solved(snapshot, taps="held"))
    nine, best = town(9), 0.0
    for k in range(9):
        alone = {
            table: [row for row in rows if row["id"].endswith((f"/{k}", "mv", "grid"))] for table, rows in nine.items()
        }
        best += 10 * max(at_every_position(alone).values())
    assert result["welfare"] == pytest.approx(best, rel=2e-4)


def test_an_island_without_a_power_flow_leaves_the_other_its_tap():
    snapshot = town(2)
    snapshot["buses"].append({"id": "mv/1", "vn_kv": 20})
    snapshot["sources"].append({"id": "grid/1", "bus": "mv/1"})
    snapshot["transformers"][0]["tap_pos"], snapshot["transformers"][1]["hv_bus"] = -4, "mv/1"
    healthy = solved(snapshot)
    result = solved(changed(snapshot, "loads", "home-n3/1", p_kw=5000))
    assert (list(warnings_of(result)), positions(result)) == (["no_power_flow"], (positions(healthy)[0], 0))


def test_a_tap_breaks_no_current_limit_that_holds_as_posted():
    """Lowering the voltage to its band would raise the kiln's current beyond its cable's rating."""
    snapshot = changed(tapped(tap_pos=-2), "devices", p_max_kw=0.0, q_min_kvar=0, q_max_kvar=0)
    snapshot["buses"].append({"id": "shed", "vn_kv": 0.4})
    snapshot["lines"].append({"id": "spur", "from_bus": "busbar", "to_bus": "shed", "r_ohm": 0.01, "x_ohm": 0})
    snapshot["loads"].append({"id": "kiln", "bus": "shed", "p_kw": 20})
    amperes = by_id(solved(snapshot, taps="held")["lines"])["spur"]["i_from_a"]
    result = solved(changed(snapshot, "lines", "spur", i_max_a=1.005 * amperes))
    assert (positions(result), {row["limit"] for row in result["violations"]}) == ((-2,), {"v_max"})


def test_a_search_that_runs_out_of_time_says_so():
    result = solved(town(9), time_limit_s=1e-6)
    assert "taps_unfinished" in warnings_of(result)
    assert (positions(result), result["within_limits"]) == ((0,) * 9, True)


def regulated():
    """A bank of three stiff single-phase regulators ahead of the lane's cable, and a tap on its transformer."""
    feeder = feeders.lane(6, 14.0)
    feeder.buses.append(Bus("regulated", 0.4))
    feeder.lines[1] = feeders.cable("cable0", 8, 2)
    feeder.lines.append(feeders.cable("neutral", 1, 8, (4,), 1e-5))
    for coil in feeders.WYE:
        windings = [Winding(1, (coil,), 0.23, 1e-4, i_max_a=110.0), Winding(8, (coil,), 0.23, 1e-4)]
        feeder.transformers.append(Transformer(f"regulator{coil[0]}", windings, 100.0, (0.01,)))
    ratios = 1 + 0.0125 * np.arange(-2, 3)
    feeder.tap_changers = [
        TapChanger(one.id, row, 0, -2, ratios, winding=row > 0) for row, one in enumerate(feeder.transformers)
    ]
    return feeder


@pytest.mark.parametrize("make", [regulated, lambda: network_of(tapped(tap_side="lv", max_loading_percent=35))])
def test_a_slope_is_that_of_the_welfare(make):
    warm_up()
    pipeline.warm_up_unbalanced()
    grid, share = make(), 0.02

    def trial(at, changers):
        moved = copy.copy(grid)
        moved.tap_changers = changers
        with np.errstate(all="ignore"):
            return Trials(build_case(moved), np.arange(len(at)), Job(Options(), Settings(), Clock(60)), None).welfare(
                at
            )

    def fine(values, middle):
        return values[middle] + share * np.multiply.outer([-1, 0, 1], values[middle + 1] - values[middle - 1]) / 2

    changers = [
        one._replace(
            lowest=-1,
            ratios=fine(one.ratios, -one.lowest),
            sections=one.sections and one.sections._make(fine(part, -one.lowest) for part in one.sections),
        )
        for one in grid.tap_changers
    ]
    steps = np.eye(len(changers), dtype=np.int64)
    measured = [(trial(step, changers).score - trial(-step, changers).score) / (2 * share) for step in steps]
    assert max(map(abs, measured)) > 0.1
    assert trial(0 * steps[0], grid.tap_changers).slopes == pytest.approx(measured, rel=0.02, abs=0.01)


def test_no_neighbour_of_a_feeders_positions_is_better():
    feeder = regulated()
    result = feeders.solved(feeder)
    assert result["status"] == "optimal"
    assert any(positions(result))
    for move in np.r_[np.eye(4, dtype=np.int64), -np.eye(4, dtype=np.int64)]:
        if abs(there := positions(result) + move).max() <= 2:
            held = feeder.changed(Change(taps=there))
            held.tap_changers = []
            other = feeders.solved(held)
            assert other["status"] != "optimal" or other["welfare"] < result["welfare"] * (1 + 1e-5)
