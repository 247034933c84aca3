"""A case that has been changed is the case of the changed grid, in both network models."""

import copy

import numpy as np
import pytest

from opfd.grid.model import Change
from opfd.grid.network_models import build_case
from opfd.grid.quantities import VOLTAGE
from opfd.grid.unbalanced import case as unbalanced
from opfd.solver.driver import order
from tests.promises import combinations, releases
from tests.support.loop import Loop
from tests.support.phases import suburb
from tests.support.snapshots import hamlet, network_of
from tests.support.solving import by_id, solved, warm_up


def four_wire():
    return combinations.network(["unbalanced"])


def open_phase():
    """One house is behind an open conductor, where only its load decides the voltage."""
    grid = four_wire()
    own = {"r_matrix_ohm": np.eye(3).tolist(), "x_matrix_ohm": np.eye(3).tolist(), "to_open": [3]}
    grid["lines"][2] = {"id": "to-three", "from_bus": "two", "to_bus": "three", **own}
    return grid


GRIDS = {"balanced": hamlet, "four-wire": four_wire, "every field": suburb, "open phase": open_phase}


def random_post(snapshot, rng):
    """Readings of one to three kinds, which are also written into the snapshot."""
    ranges = {
        ("loads", "p_kw"): lambda row: float(rng.choice([0, 1, 1]) * rng.uniform(0, 5)),
        ("devices", "p_max_kw"): lambda row: rng.uniform(0, row["s_max_kva"]),
        ("devices", "in_service"): lambda row: bool(rng.random() < 0.7),
        ("sources", "vm_pu"): lambda row: rng.uniform(0.99, 1.02),
        ("sources", "va_deg"): lambda row: rng.uniform(-30, 30),
        ("switches", "closed"): lambda row: bool(rng.random() < 0.5),
        ("lines", "i_max_a"): lambda row: rng.uniform(100, 200),
    }
    post = {}
    for at in rng.choice(len(ranges), rng.integers(1, 4), replace=False):
        (table, field), draw = list(ranges.items())[at]
        for row in snapshot.get(table, ()):
            row[field] = draw(row)
            post.setdefault(table, []).append({"id": row["id"], field: row[field]})
    return post


@pytest.mark.parametrize("name", GRIDS)
def test_a_post_gives_the_answer_of_the_whole_snapshot(name):
    snapshot, rng = GRIDS[name](), np.random.default_rng(1)
    loop = Loop(copy.deepcopy(snapshot))
    for _ in range(25):
        kept = loop.post(**random_post(snapshot, rng)).model_dump()
        fresh = solved(snapshot)
        same = ("status", "warnings", "welfare") if fresh["within_limits"] else ("status", "warnings")
        voltages = [{"id": bus["id"], "vm_pu": bus["vm_pu"]} for bus in fresh["buses"]]
        fresh = {part: fresh[part] for part in same} | {"buses": voltages}
        assert releases.differences(kept, fresh) == []


def test_loads_sun_and_the_sources_voltage_do_not_rebuild_a_feeder(monkeypatch):
    warm_up()
    unbalanced.FeederCase.load_kernels()
    built, equations = [], unbalanced.Equations
    monkeypatch.setattr(unbalanced, "Equations", lambda *given: built.append(1) or equations(*given))
    loop = Loop(combinations.network(["unbalanced"]))
    for post in combinations.posts(["unbalanced", "meters"]):
        assert loop.post(**{name: rows for name, rows in post.items() if name != "timestamp"}).model_errors
    assert len(built) == 1


def test_a_source_outside_its_band_is_noticed_in_a_kept_feeder():
    loop = Loop(four_wire())
    assert not loop.post().warnings
    assert "source_outside_band" in [one.code for one in loop.post(sources=[{"id": "grid", "vm_pu": 1.11}]).warnings]


@pytest.mark.parametrize("features", [[], ["unbalanced"]])
def test_slopes_are_those_of_the_power_flow(features):
    warm_up()
    case, outputs = build_case(network_of(combinations.network(features))), np.array([8 - 2j, 5, 10 + 1j])
    by_p, by_q = case.slopes(case.power_flow(outputs), order(case.problem))
    for device, step in enumerate(1e-2 * np.eye(3)):
        for slopes, move in ((by_p, step), (by_q, 1j * step)):
            up, down = (case.quantities.values(case.power_flow(outputs + way * move)) for way in (1, -1))
            rows = (case.islands >= 0) & ((case.quantities.kind == VOLTAGE) | (abs(slopes[device]) > 0.1) & (up > 5))
            assert abs(slopes[device, rows]).max() > 0.01
            np.testing.assert_allclose(slopes[device, rows], (up - down)[rows] / 2e-2, rtol=0.01, atol=1e-5)


@pytest.mark.parametrize("features", [[], ["unbalanced"]])
def test_a_change_can_close_a_switch(features):
    snapshot = combinations.network(features)
    del snapshot["lines"][4]
    case = build_case(network_of(snapshot))
    assert not case.energised_buses()[list(by_id(snapshot["buses"])).index("tie")]
    assert case.changed(Change(closed=np.array([True]))).energised_buses().all()


def test_a_balanced_model_has_the_ids_of_its_switches():
    assert network_of(hamlet()).switches.ids == ["tie"]


@pytest.mark.parametrize("features", [["horizon", "meters"], ["unbalanced", "horizon", "meters"]])
def test_the_first_period_is_summed_up_with_its_corrections(features):
    snapshot = combinations.network(features)
    del snapshot["horizon"]["start"]
    result = Loop(snapshot).post(**combinations.meters(features))
    voltages = [row.vm_pu for row in result.nodes or result.buses if row.vm_pu]
    loadings = [row.loading_percent for row in result.lines + result.transformers if row.loading_percent]
    assert result.model_errors
    assert (result.periods[0].vm_max_pu, result.periods[0].loading_percent) == pytest.approx(
        (max(voltages), max(loadings))
    )
