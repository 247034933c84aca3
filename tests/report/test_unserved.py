"""Load that no source reaches is counted, in both network models."""

import pytest

from tests.grid.test_case import open_phase
from tests.promises.combinations import network
from tests.support.loop import Loop
from tests.support.solving import changed, solved

MODELS = pytest.mark.parametrize("model", [[], ["unbalanced"]])


@MODELS
def test_a_blackout_is_counted_until_supply_is_back(model):
    loop = Loop(network(model))
    assert loop.post().unserved_kw == 0
    assert loop.post(lines=[{"id": "to-two", "in_service": False}]).unserved_kw == 4
    assert loop.post(loads=[{"id": "two", "in_service": False}]).unserved_kw == 2
    assert loop.post(switches=[{"id": "ring", "closed": True}]).unserved_kw == 0


@MODELS
def test_generation_on_a_dead_island_hides_no_load(model):
    grid = changed(changed(network(model), "lines", "to-two", open_end="to"), "loads", "two", p_kw=-30)
    assert solved(grid)["unserved_kw"] == 2


@MODELS
def test_each_period_has_its_own(model):
    grid = network([*model, "horizon"])
    grid["horizon"]["lines"] = [{"id": "to-spur", "in_service": [True, False, True]}]
    result = solved(grid)
    assert (result["unserved_kw"], [one["unserved_kw"] for one in result["periods"]]) == (0, [0, 6, 0])


def test_only_the_open_phases_of_a_load_count():
    assert solved(open_phase())["unserved_kw"] == 2
    assert solved(changed(open_phase(), "loads", "three", phases="abc", p_kw=9))["unserved_kw"] == pytest.approx(3)
