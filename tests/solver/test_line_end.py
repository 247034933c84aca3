"""The reference formulation. Most tests through the pipeline run on it too."""

import numpy as np
import pytest

from opfd import pipeline
from opfd.grid.network_models import build_case
from opfd.schemas.options import Options
from opfd.schemas.problem import InputError
from opfd.solver import driver, line_end
from opfd.solver.line_end.capability import shape_of
from opfd.solver.line_end.newton import Lagrangian
from opfd.solver.line_end.subproblem import LineEndSubproblem
from opfd.solver.multipliers import method_of_multipliers
from opfd.solver.settings import Clock, Settings
from opfd.solver.subproblem import Stop
from opfd.studies.setpoints import optimum
from tests.support.grids import random_snapshot
from tests.support.snapshots import as_body, hamlet, network_of
from tests.support.solving import changed, purposes, solved, street, warm_up
from tests.support.verdicts import FAULTS, judge, peer_answer


@pytest.fixture(autouse=True)
def _missing_limits_are_infinite():
    with np.errstate(all="ignore"):
        yield


def problem_of(snapshot):
    network = network_of(snapshot)
    return build_case(network).problem


def differences(function, x, step=1e-6):
    return np.transpose([(function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(len(x))])


@pytest.mark.parametrize("limits_current", [True, False])
@pytest.mark.parametrize("group", ["equalities", "inequalities"])
def test_derivatives_against_finite_differences(limits_current, group):
    problem, rng = problem_of(hamlet()), np.random.default_rng(0)
    angle_limit = np.tile((-3.0, 3.0), (len(problem.ends), 1))
    lagrangian = Lagrangian(problem._replace(limits_current=limits_current, angle_limit=angle_limit))
    functions, x = getattr(lagrangian, group), lagrangian.variables.start(None)
    x += rng.normal(scale=0.02, size=len(x))
    weights = rng.normal(size=len(functions.values(x)))

    jacobian, hessian = functions.derivatives(x, weights)

    np.testing.assert_allclose(jacobian.toarray(), differences(functions.values, x), rtol=1e-5, atol=1e-5)
    curvature = differences(lambda x: functions.derivatives(x, weights)[0].T @ weights, x)
    np.testing.assert_allclose(hessian.toarray(), curvature, rtol=1e-5, atol=1e-4)


def test_the_derivatives_of_the_cost_against_finite_differences():
    lagrangian = Lagrangian(problem_of(hamlet()))
    cost, x, power = lagrangian.cost, lagrangian.variables.start(None), lagrangian.variables.power
    np.testing.assert_allclose(cost.at(x).slope, differences(lambda x: cost.at(x).value.sum(), x)[power], atol=1e-6)
    curve = differences(lambda x: cost.at(x).slope.ravel(), x)[np.arange(power.size), power.ravel()]
    np.testing.assert_allclose(cost.at(x).curve.ravel(), curve, atol=1e-6)


@pytest.mark.parametrize(
    ("device", "freedom"),
    [
        ({}, 2),
        ({"p_max_kw": 1e-6}, 2),
        ({"p_max_kw": 1e-6, "pf_min": None}, 2),
        ({"p_min_kw": 19.99, "p_max_kw": 20}, 2),
        ({"pf_min": 1}, 1),
        ({"p_min_kw": 18}, 1),
        ({"p_max_kw": 0, "pf_min": None}, 1),
        ({"p_max_kw": 0}, 0),
        ({"p_min_kw": 20, "p_max_kw": 20}, 0),
        ({"p_min_kw": 12, "q_min_kvar": 16, "pf_min": None}, 0),
    ],
)
def test_a_capability_is_an_area_a_line_or_a_point_and_the_start_is_inside_it(device, freedom):
    problem = problem_of(changed(street(), "devices", "pv-n1", **device))
    assert len(shape_of(problem, 0).directions) == freedom
    assert (Lagrangian(problem).first_point(0.1, None).h > 0).all()


@pytest.mark.parametrize("seed", [2, 5, 12, 31, 42, 56])
def test_random_grids_against_ipopt(seed):
    snapshot = random_snapshot(seed)
    verdict = judge(snapshot, solved(snapshot, formulation="line_end"), peer_answer(snapshot))
    assert verdict.kind not in FAULTS, verdict


def test_an_optimum_owes_nothing_to_the_compiled_subproblem(monkeypatch):
    warm_up()
    monkeypatch.setattr(driver, "BusSubproblem", None)
    result = solved(street(), formulation="line_end")
    assert (result["status"], purposes(result)) == ("optimal", ["cold"])


def test_the_line_ends_begin_apart_from_their_buses_and_the_multipliers_draw_them_in():
    early, final = (solved(street(), formulation="line_end", max_iterations=count) for count in (1, 100))
    early, final = early["residuals"]["voltage_consistency"], final["residuals"]["voltage_consistency"]
    assert early["value"] > 1e-5
    assert 0 < final["value"] < 1e-8
    assert final["table"] in ("lines", "transformers")


def test_it_can_start_from_a_solution_on_the_bounds():
    warm_up()
    problem, settings = problem_of(street()), Settings(rho_initial=1e6)
    known = optimum.optimise(driver.Driver(problem, driver.order(problem), Settings(), Clock(30)), None).solution
    subproblem = LineEndSubproblem(problem, settings, known)

    assert method_of_multipliers(subproblem, settings, Clock(60))[0] is Stop.CONVERGED
    np.testing.assert_allclose(subproblem.outcome()[0].power, known.power, atol=1e-3)


@pytest.mark.parametrize("run", [pipeline.solve, pipeline.validate])
def test_a_grid_above_the_size_limit_is_refused(run):
    warm_up()
    body = as_body(random_snapshot(0, buses=line_end.MOST_NODES + 50, oddities=[]))
    with pytest.raises(InputError, match="at most 1,000 buses") as caught:
        run(body, Options(formulation="line_end"))
    assert caught.value.status == 413
    assert run(body, Options())
