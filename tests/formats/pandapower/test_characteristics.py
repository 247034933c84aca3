"""The splines by which pandapower 2.x lets a transformer's impedance go with its tap."""

import json

import numpy as np
import pytest
from pandapower.control.util.characteristic import Characteristic, LogSplineCharacteristic, SplineCharacteristic

from opfd.formats.load import convert
from opfd.schemas.options import ReadOptions
from tests.support.matpower_cases import assert_same_grid, read, refusal
from tests.support.pandapower_nets import (
    QUIET,
    assert_as_runpp,
    feeder,
    file_of,
    put,
    saved,
    tables_of,
    warned,
    with_three_windings,
)

pytestmark = QUIET

STEPS, PERCENTS = [1, 3, 5, 8], [9, 12, 13, 18]


def splined(kind=SplineCharacteristic, position=4, **settings):
    net = feeder()
    del net.trafo["tap_dependency_table"]
    curve = kind(net, np.array(STEPS), PERCENTS, **settings)
    put(net.trafo, 0, tap_pos=position, tap_dependent_impedance=True, vk_percent_characteristic=curve.index)
    net.trafo["tap_dependent_impedance"] = True
    return net


@pytest.mark.parametrize("position", [4, 9])
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (Characteristic, {}),
        (SplineCharacteristic, {}),
        (SplineCharacteristic, {"interpolator_kind": "Pchip"}),
        (LogSplineCharacteristic, {"fill_value": (1.0, 1.2)}),
    ],
)
def test_the_impedance_is_that_at_the_tap_position(kind, settings, position):
    assert_as_runpp(splined(kind, position, **settings))


def test_a_spline_on_three_windings():
    net = with_three_windings(vk_lv_percent_characteristic=0)
    del net.trafo3w["tap_dependency_table"]
    net.trafo3w["tap_dependent_impedance"] = True
    SplineCharacteristic(net, STEPS, PERCENTS)
    assert_as_runpp(net)


def test_beside_the_column_of_3x_a_spline_has_no_effect():
    net = splined()
    net.trafo["tap_dependency_table"] = False
    assert "ignored_column" in warned(assert_as_runpp(net))


def test_a_snapshot_keeps_the_present_impedance_and_says_so():
    snapshot, warnings = convert(saved(splined(position=5)), ReadOptions())
    assert snapshot["transformers"][0]["vk_percent"] == pytest.approx(13)
    assert "impedance_held" in [warning.code for warning in warnings]


@pytest.fixture(scope="module")
def tables():
    return tables_of(splined())


def with_curve(tables, name="SplineCharacteristic", **state):
    cell = {"_class": name, "_object": json.dumps({"x_vals": STEPS, "y_vals": PERCENTS} | state)}
    return json.dumps(file_of(tables | {"characteristic": {"columns": ["object"], "index": [0], "data": [[cell]]}}))


def test_early_releases_kept_the_kind_on_the_object(tables):
    early = with_curve(tables, kind="linear", fill_value="extrapolate")
    assert_same_grid(read(early), read(with_curve(tables, "Characteristic")))


@pytest.mark.parametrize(
    "state",
    [
        {"name": "MyOwnCurve"},
        {"x_vals": [1, 1, 1, 1]},
        {"x_vals": None},
        {"y_vals": ["a", {}, 1, 2]},
        {"y_vals": [1]},
        {"kwargs": {"kind": 900}},
        {"kwargs": 5},
        {"x_vals": [5, 6, 7, 8], "kwargs": {"fill_value": float("nan")}},
    ],
    ids=str,
)
def test_a_curve_that_gives_no_value_is_refused_by_name(tables, state):
    assert [fault.pointer for fault in refusal(with_curve(tables, **state)).faults] == [
        "/trafo/0/vk_percent_characteristic"
    ]
