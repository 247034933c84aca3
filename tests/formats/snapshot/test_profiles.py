"""The standard deviations of loads and sources, and the profiles that a grid gets from them."""

from unittest import mock

import numpy as np
import pytest

from opfd.formats.snapshot.measurements import apply_measurements, dump_readings, to_document, with_readings
from opfd.formats.snapshot.reader import read_snapshot
from opfd.formats.snapshot.to_network import GridBuilder, network_from_snapshot
from opfd.grid.model import Change, Grid
from tests.support.phases import suburb
from tests.support.snapshots import as_body, assert_same, hamlet, network_of, refusal_of


def uncertain(snapshot):
    snapshot["load_groups"] = [{"id": "sun", "std_percent": 35}, {"id": 7, "std_percent": 20, "meta": {"a": 1}}]
    snapshot["loads"][0] |= {"p_std_kw": 1, "q_std_kvar": 0.5, "group": 7}
    snapshot["loads"][2] |= {"group": "sun"}
    snapshot["sources"][0]["vm_std_pu"] = 0.01
    return snapshot


def post(tables, **parts):
    return apply_measurements(tables, as_body({"timestamp": "2026-06-21T12:00:05Z"} | parts)).tables


def test_the_profiles_hold_what_the_snapshot_says():
    grid = network_of(uncertain(hamlet()))
    ids, *columns = grid.profiles
    assert ids == ["house", "17", "pump"]
    expected = [[3 + 1j, 1.5, 9], [1 + 0.5j, 0, 0], [1, -1, 0], [0.35, 0.2], [0.01], [0, 1, 2], [1 + 1j] * 3]
    assert [column.tolist() for column in columns] == expected
    assert grid.counts == network_of(hamlet()).counts


def test_a_plain_snapshot_has_profiles_without_deviations():
    profiles = network_of(hamlet()).profiles
    assert [*profiles.load_std, *profiles.source_std, *profiles.group_std] == [0] * 4
    assert profiles.load_group.tolist() == [-1] * 3


def test_the_parts_of_the_loads_are_the_grids_demand():
    snapshot = uncertain(suburb())
    snapshot["loads"][1]["voltage_terms"] = [{"p_share": 0.25, "q_share": 0.5}, {"p_share": 0.75, "q_share": 0.5}]
    grid = network_of(snapshot)
    own, demand = grid.profiles, grid.demand()
    kva, share = own.load_kva[own.load_of_part], own.share_of_part
    assert [own.load_ids[load] for load in own.load_of_part] == demand.ids != own.load_ids
    np.testing.assert_allclose(kva.real * share.real + 1j * kva.imag * share.imag, demand.power)


def test_each_period_has_its_own_profiles():
    loads = [{"id": "house", "p_kw": [4, 5], "p_std_kw": [None, 2], "q_std_kvar": [0, 3]}]
    horizon = {"step_s": 60, "loads": loads, "sources": [{"id": "grid", "vm_std_pu": [0, 0.02]}]}
    periods = [grid.profiles for grid in network_of(uncertain(hamlet()) | {"horizon": horizon}).periods]
    found = [(one.load_kva[0], one.load_std[0], one.source_std[0]) for one in periods]
    assert found == [(4 + 1j, 1, 0), (5 + 1j, 2 + 3j, 0.02)]
    loads[0]["p_std_kw"] = [1, -1]
    assert refusal_of(hamlet() | {"horizon": horizon}).faults[0].pointer == "/horizon/loads/0/p_std_kw/1"


@pytest.mark.parametrize("make", [hamlet, suburb])
def test_posted_deviations_are_kept_and_do_not_rebuild_the_grid(make):
    snapshot, builder = uncertain(make()), GridBuilder()
    stored = read_snapshot(as_body(snapshot))
    before = builder.build(stored).profiles
    changes = {
        "buses": {"measured_std_pu": 0.01},
        "sources": {"vm_std_pu": 0.02, "measured_std_kw": 1},
        "lines": {"measured_std_a": 1, "measured_std_kw": 2},
        "transformers": {"measured_std_kw": 2},
        "loads": {"p_std_kw": 3, "q_std_kvar": 4},
        "load_groups": {"std_percent": 50},
    }
    tables = post(stored, **{name: [{"id": snapshot[name][0]["id"]} | own] for name, own in changes.items()})
    with mock.patch.object(Grid, "changed", autospec=True, side_effect=Grid.changed) as changed:
        after = builder.build(tables).profiles
    assert changed.call_args.args[1] == Change()
    assert (before.load_std[0], before.group_std[0], before.source_std[0]) == (1 + 0.5j, 0.35, 0.01)
    assert (after.load_std[0], after.group_std[0], after.source_std[0]) == (3 + 4j, 0.5, 0.02)
    restored = with_readings(stored, dump_readings(tables))
    assert_same(network_from_snapshot(restored).profiles, after)
    assert_same(network_of(to_document(restored)).profiles, after)


@pytest.mark.parametrize(
    ("groups", "pointer", "words"),
    [
        ([{"id": "Suns", "std_percent": 1}], "/loads/0/group", "Did you mean 'Suns'?"),
        (None, "/loads/0/group", "Add it to load_groups"),
        ([{"id": "sun", "std_percent": -1}], "/load_groups/0/std_percent", "at least 0"),
        ([{"id": "sun"}], "/load_groups/0/std_percent", "required"),
        ([{"std_percent": 1}], "/load_groups/0/id", "required"),
        ([{"id": "sun", "std_percent": 1}] * 2, "/load_groups/1/id", "already used"),
        ([{"id": name, "std_percent": 1} for name in ["sun", *range(100)]], "/load_groups", "at most 100"),
    ],
)
def test_faults_of_groups(groups, pointer, words):
    snapshot = hamlet() | {"load_groups": groups}
    snapshot["loads"][0]["group"] = "sun"
    (fault,) = refusal_of(snapshot).faults
    assert fault.pointer == pointer
    assert words in fault.message
