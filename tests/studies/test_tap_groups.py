"""Taps in parallel, or in a named group, move together in both network models."""

import copy

import pytest

import opfd
from tests.promises.combinations import network
from tests.support.loop import Loop
from tests.support.solving import solved
from tests.support.taps import at_every_position

MODELS = pytest.mark.parametrize("model", [[], ["unbalanced"]])


def station(model, first=None, **second):
    """An export cap makes losses a gain, so taps that are free to do so go apart and circulate reactive power."""
    grid = network([*model, "taps"])
    grid["sources"][0] |= {"p_min_kw": -10, "price": 0}
    grid["transformers"][0] |= {"sn_kva": 400, "vkr_percent": 2, "tap_pos": 0}
    grid["transformers"].append(copy.deepcopy(grid["transformers"][0]) | {"id": "beside"} | second)
    grid["transformers"][0] |= first or {}
    return grid


def positions(result):
    return [tap["tap_pos"] for tap in result["taps"]]


@MODELS
@pytest.mark.parametrize("second", [{}, {"tap_pos": 2}, {"sn_kva": 250, "tap_min": -1}])
def test_parallel_transformers_take_the_best_common_position(model, second):
    result, every = solved(grid := station(model, **second)), at_every_position(grid)
    assert positions(result)[0] == positions(result)[1]
    assert result["welfare"] == pytest.approx(max(value for at, value in every.items() if at[0] == at[1]), rel=1e-4)


@MODELS
def test_they_are_parallel_across_a_closed_switch_and_not_across_an_open_one(model):
    grid = station(model, lv_bus="second", tap_pos=1)
    grid["buses"].append({"id": "second", "vn_kv": 0.4})
    grid["switches"].append({"id": "coupler", "from_bus": "busbar", "to_bus": "second", "closed": True})
    assert len(set(positions(solved(grid)))) == 1
    grid["switches"][-1]["closed"] = False
    grid["buses"][-1]["v_max_pu"], grid["buses"][1]["v_min_pu"] = 0.98, 1.0
    first, second = positions(solved(grid))
    assert first < second


@MODELS
def test_taps_in_different_groups_or_with_different_steps_move_apart(model):
    for grid in (
        station(model, {"tap_group": "a"}, tap_group="b", tap_pos=1),
        station(model, tap_step_percent=2, tap_pos=1),
    ):
        assert len(set(positions(solved(grid)))) == 2


@MODELS
def test_a_named_group_moves_together_wherever_its_taps_are(model):
    grid = station(model, {"tap_group": "both"}, tap_group="both", lv_bus="far", tap_pos=-2)
    grid["buses"].append({"id": "far", "vn_kv": 0.4})
    assert len({tap.tap_pos for tap in Loop(grid).post().taps}) == 1


def test_a_group_without_a_common_position_is_refused():
    grid = station([], {"tap_group": "g", "tap_max": 0}, tap_group="g", tap_min=1, tap_pos=1)
    for ask in (opfd.solve, opfd.validate):
        with pytest.raises(opfd.InputError, match="tap_group 'g' have no position in common: 'station', 'beside'"):
            ask(grid)
