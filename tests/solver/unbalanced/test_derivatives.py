"""The unbalanced kernels' derivatives against finite differences."""

import numpy as np
import pytest

from opfd.grid.network_models import build_case
from tests.support.feeders import everything
from tests.support.newton import STEP, assert_newtons_step, evaluate, somewhere

SPREAD = 0.003

pytestmark = pytest.mark.parametrize("seed", range(3))


def lagrangian(model):
    """But for the costs, which no voltage enters."""
    evaluate(model)
    balances = model.state["p"] @ model.residual["p"] + model.state["q"] @ model.residual["q"]
    return balances + model.rows.dual @ model.rows.value


def test_the_gradient_of_the_lagrangian(seed):
    problem = build_case(everything()).problem
    assert len(problem.divisors) == 3
    assert (problem.weight > 1).sum() == 4
    model = somewhere(problem, seed, SPREAD)
    claimed, measured = np.r_[model.residual["v"], model.residual["a"]], []
    for values in (model.state["v"], model.state["a"]):
        for i, value in enumerate(values.copy()):
            values[i] = value + STEP / 10
            above = lagrangian(model)
            values[i] = value - STEP / 10
            measured.append((above - lagrangian(model)) / (2 * STEP / 10))
            values[i] = value
    np.testing.assert_allclose(claimed, measured, rtol=1e-6, atol=1e-5)


def test_the_condensed_step_is_newtons_step_on_all_the_conditions(seed):
    feeder = everything()
    feeder.buses[3].unbalance_max = np.inf  # a ratio's own curvature is left out
    assert_newtons_step(build_case(feeder).problem, seed, SPREAD)
