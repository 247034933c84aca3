"""`taps=optimised`: a transformer at each position of its range is the one that the file gives at that position."""

import json

import numpy as np
import pandas as pd
import pytest
from pandapower.control.util.characteristic import SplineCharacteristic

from opfd.formats.load import convert
from opfd.schemas.options import ReadOptions
from tests.support.pandapower_nets import QUIET, feeder, file_of, put, saved, tables_of, with_three_windings
from tests.support.snapshots import network_of, refusal_of

pytestmark = QUIET

RANGE = {"tap_min": 1, "tap_neutral": 2, "tap_max": 4, "tap_pos": 3}
SECOND = {"tap2_min": 1, "tap2_neutral": 2, "tap2_max": 4, "tap2_pos": 3, "tap2_side": "lv", "tap2_step_percent": 1.0}
SECOND |= {"tap2_changer_type": "Ratio"}
TABLED = {"tap_dependency_table": True, "id_characteristic_table": 0, "tap_changer_type": "Tabular"}


@pytest.fixture(scope="module")
def tables():
    net = with_three_windings()
    put(net.trafo3w, 0, tap_step_degree=0.0)
    steps = np.arange(1, 5)
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": steps, "voltage_ratio": [0.97, 1, 1.01, 1.05], "angle_deg": steps / 2}
        | {"vk_percent": 10.0 + steps}
    )
    return tables_of(net)


def changed(tables, name, **cells):
    table = tables[name]
    row = dict(zip(table["columns"], table["data"][0], strict=True)) | cells
    return tables | {name: table | {"columns": list(row), "data": [list(row.values())]}}


def assert_as_read_at_each_position(tables, name, branch, column="tap_pos"):
    changer = {one.id: one for one in network_of(file_of(tables), taps="optimised").tap_changers}[branch]
    assert (changer.lowest, changer.posted, changer.highest) == (-1, 1, 2)
    assert changer.ratios[1] == pytest.approx(1)
    assert len(set(changer.sections.ratio)) == 4
    for at in range(4):
        branches = network_of(file_of(changed(tables, name, **{column: at + 1}))).branches
        assert branches.ids[changer.row] == branch
        assert branches.is_transformer[changer.row]
        for field, values in changer.sections._asdict().items():
            np.testing.assert_allclose(values[at], getattr(branches, field)[changer.row], rtol=1e-12)


@pytest.mark.parametrize(
    "cells",
    [
        {},
        {"tap_side": "lv"},
        {"tap_step_degree": 30.0, "tap_changer_type": "Symmetrical"},
        {"tap_step_degree": 2.0, "tap_step_percent": 0.0, "tap_changer_type": "Ideal"},
        SECOND | {"tap2_max": 1},
        TABLED,
    ],
    ids=str,
)
def test_two_windings(tables, cells):
    assert_as_read_at_each_position(changed(tables, "trafo", **RANGE | cells), "trafo", "0")


def test_a_second_changer_alone(tables):
    tables = changed(tables, "trafo", tap_min=None, tap_pos=2, **SECOND)
    assert_as_read_at_each_position(tables, "trafo", "0", "tap2_pos")
    assert "second_tap" in [one.code for one in network_of(file_of(tables), taps="optimised").warnings]


@pytest.mark.parametrize(
    "cells", [{"tap_side": "hv"}, {"tap_side": "lv", "tap_at_star_point": True}, {"tap_side": "mv"} | TABLED], ids=str
)
def test_three_windings(tables, cells):
    tables = changed(tables, "trafo3w", **RANGE | cells)
    assert_as_read_at_each_position(tables, "trafo3w", f"trafo3w 0 {cells['tap_side']}")


def test_a_spline():
    net = feeder()
    del net.trafo["tap_dependency_table"]
    curve = SplineCharacteristic(net, [1, 3, 5, 8], [9, 12, 13, 18])
    cells = RANGE | {"tap_dependent_impedance": True, "vk_percent_characteristic": int(curve.index)}
    assert_as_read_at_each_position(changed(tables_of(net), "trafo", **cells), "trafo", "0")


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (SECOND, "this has two"),
        ({"tap_max": 300}, "at most 201"),
        ({"tap_min": -80}, "takes the voltage to zero"),
        ({"tap_neutral": 0.5}, "a whole number"),
        (RANGE | TABLED | {"tap_max": 5}, "has no such step"),
    ],
)
def test_what_cannot_be_optimised_is_refused_by_name(tables, cells, words):
    file = file_of(changed(tables, "trafo", **cells))
    assert not network_of(file).tap_changers
    (fault,) = refusal_of(file, taps="optimised").faults
    assert fault.id == "trafo 0"
    assert words in fault.message


def test_a_table_that_changes_all_three_windings_is_refused(tables):
    table = tables["trafo_characteristic_table"]
    table = table | {"columns": [name.replace("vk_", "vk_hv_") for name in table["columns"]]}
    file = file_of(changed(tables, "trafo3w", **RANGE | TABLED) | {"trafo_characteristic_table": table})
    assert "several windings" in refusal_of(file, taps="optimised").faults[0].message


@pytest.mark.parametrize("cells", [{"in_service": False}, {"tap_side": None}, {"tap_max": None}, {"tap_neutral": None}])
def test_a_tap_without_range_or_effect_stays(tables, cells):
    network = network_of(file_of(changed(tables, "trafo", **cells)), taps="optimised")
    assert [one.id for one in network.tap_changers] == ["trafo3w 0 hv"]


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_the_snapshot_has_the_same_changers(side):
    net = with_three_windings(tap_side=side)
    put(net.trafo, 0, tap_side=side, **RANGE)
    want = network_of(saved(net), taps="optimised").tap_changers
    marked, plain = (convert(saved(net), ReadOptions(taps=taps))[0] for taps in ("optimised", "file"))
    assert not network_of(plain).tap_changers
    for got in (network_of(marked).tap_changers, network_of(plain, taps="optimised").tap_changers):
        assert [one[:1] + one[2:4] for one in got] == [one[:1] + one[2:4] for one in want]
        for one, other in zip(got, want, strict=True):
            np.testing.assert_allclose(one.sections.ratio, other.sections.ratio)
            np.testing.assert_allclose(one.sections.impedance, other.sections.impedance)


def test_the_converter_names_a_tap_that_a_snapshot_cannot_move(tables):
    file = json.dumps(file_of(changed(tables, "trafo", **RANGE | TABLED))).encode()
    snapshot, warnings = convert(file, ReadOptions(taps="optimised"))
    assert [one["id"] for one in snapshot["transformers"] if one.get("tap_controllable")] == ["trafo3w 0 hv"]
    assert "tap_held" in [one.code for one in warnings]
