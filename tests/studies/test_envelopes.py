"""Operating envelopes, at their corners in other tools' power flows."""

import copy
import itertools

import numpy as np
import pytest

from benchmarks.speed_feeders import town
from opfd import pipeline
from opfd.grid.network_models import build_case
from opfd.grid.quantities import UNBALANCE
from opfd.schemas.options import Options
from opfd.schemas.problem import InputError
from opfd.solver.fair_shares import SETTINGS, FairShares
from opfd.solver.multipliers import method_of_multipliers
from opfd.solver.settings import Clock
from opfd.studies.envelopes import search
from tests.support import feeders
from tests.support.envelopes import ends_of, every_corner, sampled, worst_in_opendss, worst_in_pandapower
from tests.support.grids import random_snapshot
from tests.support.matpower_cases import MATPOWER
from tests.support.opendss_feeders import random_feeder
from tests.support.solving import by_id, changed, solved, street, warm_up, warnings_of

KEPT = 1e-5


def of_script(script, band, **options):
    warm_up()
    options = Options(goal="envelopes", v_min_pu=band[0], v_max_pu=band[1], **options)
    return pipeline.solve(script.encode(), options).result


def exports(result):
    return {row["id"]: row["export_kw"] for row in result["envelopes"]}


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 6, 7, 9, 10, 140])
def test_every_corner_of_a_random_feeder(seed):
    feeder = random_feeder(seed)
    result = of_script(feeder.script, feeder.band)
    assert (result["status"], result["within_limits"]) == ("optimal", True)
    worst = worst_in_opendss(feeder.script, feeder.band, result, every_corner(ends_of(result)[1]))
    assert worst < KEPT
    assert not result["binding"] or worst > -1e-3


def test_samples_of_a_town():
    script, band = town(2).decode().replace("Set NormVminpu=0.9 NormVmaxpu=1.06", ""), (0.9, 1.06)
    result = of_script(script, band)
    assert result["status"] == "optimal"
    assert worst_in_opendss(script, band, result, sampled(ends_of(result)[1], 10)) < KEPT
    assert {"v_max"} <= {row["limit"] for row in result["binding"]}


def with_batteries():
    snapshot = street()
    snapshot["lines"].append(
        {"id": "ring", "from_bus": "s2", "to_bus": "n1", "r_ohm": 0.1, "x_ohm": 0.03, "i_max_a": 60}
    )
    snapshot["devices"] = [
        {"id": bus, "bus": bus, "kind": "storage", "s_max_kva": 60, "utility": {"kind": "linear"}}
        for bus in ("n3", "s2")
    ]
    return snapshot


@pytest.mark.parametrize("margin", [0, 80])
def test_import_and_export_on_a_ring_with_uncertain_loads(margin):
    snapshot = with_batteries()
    snapshot["loads"] = [one | {"p_kw": 6} for one in snapshot["loads"][1::3]]
    result, worst = solved(snapshot, goal="envelopes", load_margin_percent=margin), []
    ends = ends_of(result)[1]
    assert (result["status"], (abs(ends) > 1).all()) == ("optimal", True)
    for shares in itertools.product({1 - margin / 100, 1 + margin / 100}, repeat=2):
        loads = [
            one | {key: one[key] * share for key in ("p_kw", "q_kvar")}
            for one, share in zip(snapshot["loads"], shares, strict=True)
        ]
        worst.append(worst_in_pandapower(snapshot | {"loads": loads}, result, every_corner(ends)))
    assert -1e-4 < max(worst) < KEPT


def test_a_current_that_is_greatest_at_either_extreme_of_the_other_devices():
    snapshot = random_snapshot(344)
    result = solved(snapshot, goal="envelopes")
    assert result["status"] == "optimal"
    assert worst_in_pandapower(snapshot, result, ends_of(result)[1].T) < KEPT


def at_one_bus(*devices, **source):
    snapshot = street()
    snapshot["sources"][0] |= source
    return snapshot | {"devices": [{"id": f"d{k}", "bus": "n3", **one} for k, one in enumerate(devices)]}


def test_shares_go_by_rating_and_weight():
    devices = {"s_max_kva": 20}, {"s_max_kva": 40}, {"s_max_kva": 20, "utility": {"kind": "linear", "weight": 2}}
    result = solved(at_one_bus(*devices), goal="envelopes")
    shares = [row["export_kw"] + 0.01 * one["s_max_kva"] for row, one in zip(result["envelopes"], devices, strict=True)]
    assert shares[1:] == pytest.approx([2 * shares[0]] * 2, rel=1e-4)
    assert [(row["p_kw"], row["q_kvar"]) for row in result["setpoints"]] == [
        (pytest.approx(kw), 0) for kw in exports(result).values()
    ]
    assert by_id(result["buses"])["n3"]["vm_pu"] == pytest.approx(1.05, abs=3e-5)


def test_a_price_is_what_the_envelopes_gain():
    def worth(result):
        return 30 * np.log1p(exports(result)["d0"] / 0.3)

    snapshot = at_one_bus({"s_max_kva": 30})
    result, wider = (solved(one, goal="envelopes") for one in (snapshot, changed(snapshot, "buses", v_max_pu=1.0505)))
    [row] = result["binding"]
    assert (row["id"], row["limit"]) == ("n3", "v_max")
    assert row["shadow_price"] == pytest.approx((worth(wider) - worth(result)) / 5e-4, rel=0.02)


def test_a_sources_export_cap_and_a_device_that_must_run():
    result = solved(at_one_bus({"s_max_kva": 30}, {"s_max_kva": 9, "p_min_kw": 8}, p_min_kw=-4), goal="envelopes")
    assert result["sources"][0]["p_kw"] == pytest.approx(-4, abs=1e-3)
    assert (exports(result)["d1"] >= 8, result["binding"][0]["limit"]) == (True, "p_min")


def test_they_hold_if_a_device_that_must_run_stops():
    heat = {"kind": "load", "s_max_kva": 12, "p_max_kw": -10, "utility": {"kind": "linear"}}
    result = solved(snapshot := at_one_bus({"s_max_kva": 60}, heat), goal="envelopes")
    assert (result["status"], result["envelopes"][1]["import_kw"] >= 10) == ("optimal", True)
    assert -1e-4 < worst_in_pandapower(snapshot, result, every_corner(ends_of(result)[1])) < KEPT


@pytest.mark.parametrize("percent", [0.4, 0.7, 1.0, 1.3])
def test_a_limit_on_unbalance(percent):
    feeder = feeders.lane(6, 15.0)
    for bus in feeder.buses:
        bus.unbalance_max = percent / 100
    result, worst, case = feeders.solved(feeder, goal="envelopes"), 0.0, build_case(feeder)
    assert result["status"] == "optimal"
    for corner in every_corner(ends_of(result)[1]) if percent == 1 else sampled(ends_of(result)[1], 3):
        values = case.quantities.values(case.power_flow(corner + 0j))
        worst = max(worst, values[case.quantities.kind == UNBALANCE].max())
    assert (0.995 * percent if percent == 1 else 0) < worst < percent * (1 + KEPT)


def test_an_island_without_a_power_flow_leaves_the_other_its_envelopes():
    feeder = feeders.lane(copies=2)
    feeder.loads[1].kva *= 1000
    result, alone = (feeders.solved(one, goal="envelopes", load_margin_percent=10) for one in (feeder, feeders.lane()))
    assert (result["status"], list(warnings_of(result))) == ("infeasible", ["no_power_flow"])
    assert list(exports(result).values()) == pytest.approx([0] * 4 + list(exports(alone).values()), rel=1e-3)


def test_where_nothing_can_move():
    result = solved(changed(street(), "devices", p_max_kw=0), goal="envelopes")
    assert (result["status"], set(exports(result).values())) == ("optimal", {0})


def test_a_limit_that_is_broken_at_rest_stays_local():
    snapshot = street()
    healthy = exports(solved(snapshot, goal="envelopes"))
    snapshot = changed(snapshot, "lines", "to-n3", i_max_a=1)
    result = solved(snapshot, goal="envelopes")
    assert (result["status"], [row["id"] for row in result["violations"]]) == ("infeasible", ["to-n3"])
    assert exports(result)["pv-n3"] == 0
    assert sum(exports(result).values()) > 0.9 * sum(healthy.values())


def test_zero_is_not_safe_within_the_margin():
    snapshot = changed(street(), "lines", "to-n3", i_max_a=3.5)
    assert solved(snapshot, goal="envelopes")["status"] == "optimal"
    result = solved(snapshot, goal="envelopes", load_margin_percent=50)
    assert (result["status"], result["within_limits"], result["violations"][0]["id"]) == ("infeasible", False, "to-n3")


def test_no_power_flow_and_no_time_give_empty_envelopes():
    for snapshot, options, code in (
        (changed(street(), "loads", p_kw=2000), {}, "no_power_flow"),
        (street(), {"time_limit_s": 1e-9}, "time_limit"),
    ):
        result = solved(snapshot, goal="envelopes", **options)
        assert (code in warnings_of(result), set(exports(result).values())) == (True, {0})


def test_envelopes_that_fail_the_check_are_given_up(monkeypatch):
    monkeypatch.setattr(search, "INSIDE", -1e-3)
    monkeypatch.setattr(search, "NO_VIOLATION", 2e-3)
    result = solved(street(), goal="envelopes")
    assert (result["status"], result["within_limits"], set(exports(result).values())) == ("stalled", True, {0})
    assert "independent check" in warnings_of(result)["stalled"]


def test_what_is_refused():
    held = changed(street(), "buses", "n3", v_min_pu=1.02, v_max_pu=1.02)
    for grid, options, words in (
        (changed(street(), "devices", "pv-n1", q_max_kvar=-1), {}, "outside the range of 'pv-n1'"),
        (held, {}, "hold a voltage"),
        (street(), {"formulation": "line_end"}, "line_end"),
        ((MATPOWER / "data" / "case9.m").read_bytes(), {}, "need a source"),
        (street(), {"goal": "setpoints", "load_margin_percent": 5}, "goal=envelopes"),
    ):
        with pytest.raises(InputError, match=words):
            solved(copy.deepcopy(grid), **{"goal": "envelopes"} | options)


@pytest.mark.parametrize("limits", [3, 30])
def test_fair_shares_meet_the_conditions_of_an_optimum(limits):
    rng = np.random.default_rng(limits)
    weight, slopes = rng.uniform(0.5, 2, 10), rng.random((limits, 10)) ** 4
    slopes /= slopes.sum(axis=1, keepdims=True)
    room, offset = rng.uniform(0.1, 0.6, limits), np.full(10, 0.01)
    shares = FairShares(weight, offset, slopes, room)
    method_of_multipliers(shares, SETTINGS, Clock(60))
    assert shares.x == pytest.approx((weight / (shares.prices @ slopes) - offset).clip(0, 1), abs=1e-5)
    assert (slopes @ shares.x - room).max() < 1e-7
    assert shares.prices @ (room - slopes @ shares.x) < 1e-6
