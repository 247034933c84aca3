"""What presolve makes of a capability, and where it starts."""

import numpy as np
import pytest

from opfd.solver import driver
from opfd.solver.network_models import build_model
from opfd.solver.newton.model import FIXED, LINE, PLANE, WELFARE
from opfd.solver.power_flow import flow_at
from tests.support.problems import problem_of
from tests.support.snapshots import hamlet

LINEAR = {"utility": {"kind": "linear"}}
SHAPES = {
    "by day": ({"p_max_kw": 8, "pf_min": 0.8}, PLANE, (0, 0)),
    "one watt": ({"p_max_kw": 0.001, "pf_min": 0.8}, PLANE, (0, 0)),
    "at night": ({"p_max_kw": 0, "pf_min": 0.8}, FIXED, (0, 0)),
    "at night, with free Q": ({"p_max_kw": 0}, LINE, (0, 0)),
    "unity power factor": ({"pf_min": 1}, LINE, (0, 0)),
    "fixed P": ({"p_min_kw": 4, "p_max_kw": 4}, LINE, (4, 0)),
    "fixed at its rating": ({"p_min_kw": 10}, FIXED, (10, 0)),
    "box touches the circle": ({"p_min_kw": 8, "q_min_kvar": 6}, FIXED, (8, 6)),
    "least Q in a cone": ({"q_min_kvar": 3, "pf_min": 0.8}, PLANE, (4, 3)),
    "load in a cone": ({"kind": "load", "q_max_kvar": -3, "pf_min": 0.8} | LINEAR, PLANE, (-4, -3)),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_freedom_start_and_point_nearest_zero(shape):
    fields, freedom, nearest = SHAPES[shape]
    problem = problem_of(hamlet() | {"devices": [{"id": "it", "bus": "2", "s_max_kva": 10} | fields]})
    pattern = driver.order(problem)
    model = build_model(problem, pattern, WELFARE)
    unit = model.units[0]
    assert unit["freedom"] == freedom

    sides = model.sides[unit["first_side"] : unit["end_side"]]
    assert (sides["a"] * unit["p"] + sides["b"] * unit["q"] < sides["c"]).all()
    assert (len(sides) == 0) == (freedom == FIXED)
    per_kw = problem.s_max[0] / 10
    assert flow_at(problem, pattern, np.zeros((2, 2))).solution.power[0] / per_kw == pytest.approx(nearest, abs=1e-9)


def test_the_flat_start_follows_taps_and_phase_shifts():
    problem = problem_of(hamlet())
    model = build_model(problem, driver.order(problem), WELFARE)
    state = model.state[model.pattern.position]
    ratio = (20.5 * 0.95 / 20) / (0.41 / 0.4)
    assert state["v"] == pytest.approx([1.02] + [1.02 / ratio] * (len(state) - 1))
    assert np.degrees(state["a"]) == pytest.approx([30] + [-120] * (len(state) - 1))


@pytest.mark.parametrize(("i_max_a", "rows"), [(16.0, 2), (16.3, 0)])
def test_a_flow_limit_is_left_out_only_if_it_cannot_bind(i_max_a, rows):
    """10 kVA at the least voltage, 0.9 pu, are 16.04 A."""
    snapshot = {
        "buses": [{"id": "a", "vn_kv": 0.4}, {"id": "b", "vn_kv": 0.4}],
        "sources": [{"id": "grid", "bus": "a"}],
        "lines": [{"id": "spur", "from_bus": "a", "to_bus": "b", "r_ohm": 0.1, "x_ohm": 0.02, "i_max_a": i_max_a}],
        "loads": [{"id": "house", "bus": "b", "p_kw": 4}],
        "devices": [{"id": "car", "bus": "b", "kind": "load", "s_max_kva": 6} | LINEAR],
    }
    snapshot["buses"].reverse()  # the leaf is eliminated first
    problem = problem_of(snapshot)
    assert 2 * len(build_model(problem, driver.order(problem), WELFARE).network.flow_limits) == rows
