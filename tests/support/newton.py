"""A model of either kind at an arbitrary point, and the check of a Newton step from there."""

import numpy as np

from opfd.solver import driver
from opfd.solver.network_models import build_model
from opfd.solver.newton import start, steps
from opfd.solver.newton.model import WELFARE

RHO, BARRIER, STEP = 50.0, 0.3, 1e-6


def somewhere(problem, seed, spread=0.03):
    """A model at a point with nothing special about it."""
    rng, model = np.random.default_rng(seed), build_model(problem, driver.order(problem), WELFARE)
    free, n = model.nodes["v_hold"] == 0, len(model.nodes)
    model.state["v"] += free * rng.uniform(-spread, spread, n)
    model.state["a"] += free * rng.uniform(-spread, spread, n)
    model.state["p"], model.state["q"] = rng.uniform(0.1, 0.3, n), rng.uniform(-0.05, 0.05, n)
    if hasattr(model.network, "currents"):
        model.network.currents["is_near"] = True
    model.units["q"] += 0.05
    model.rows.dual[:] = rng.uniform(0.5, 1.5, len(model.rows.dual))
    evaluate(model)
    model.rows.slack[:] = rng.uniform(0.5, 1.5, len(model.rows.dual))
    return model


def evaluate(model):
    slack = model.rows.slack.copy()
    start.begin(model, np.empty(len(model.estimate)), 1e-300, 1e-6, 1e-6, 1.0)
    model.rows.slack[:] = slack


def conditions(model, multipliers):
    """All that is zero at the subproblem's solution."""
    evaluate(model)
    rows, n, free = model.rows, len(model.nodes), model.nodes["v_hold"] == 0
    give = model.nodes["size"] / RHO
    return np.r_[
        model.residual["v"][free],
        model.residual["a"][free],
        model.residual["p"] - give * (model.state["p"] - multipliers[0 : 2 * n : 2]),
        model.residual["q"] - give * (model.state["q"] - multipliers[1 : 2 * n : 2]),
        model.units["gradient_p"],
        model.units["gradient_q"],
        rows.value + rows.slack - np.maximum(rows.softness / RHO, rows.least_give) * (rows.dual - multipliers[2 * n :]),
        rows.slack * rows.dual - BARRIER * rows.weight,
    ]


def assert_newtons_step(problem, seed, spread=0.03):
    """Along a Newton step every condition falls at exactly its own size, which takes every second derivative."""
    stepped = somewhere(problem, seed, spread)
    multipliers = np.random.default_rng(seed).uniform(0, 1, len(stepped.estimate))
    steps.maximise(stepped, multipliers, RHO, RHO, BARRIER, 0, 1)
    assert stepped.control["shift"][0] == 0

    def moved(length):
        model, units = somewhere(problem, seed, spread), stepped.units
        for name in "vapq":
            model.state[name] += length * stepped.step[name]
        change = (units["along_p"] + 1j * units["along_q"]) * (units["d_along"] + 1j * units["d_across"])
        model.units["p"] += length * change.real
        model.units["q"] += length * change.imag
        model.rows.slack[:] += length * stepped.rows.d_slack
        model.rows.dual[:] += length * stepped.rows.d_dual
        return conditions(model, multipliers)

    np.testing.assert_allclose((moved(STEP) - moved(-STEP)) / (2 * STEP), -moved(0), rtol=1e-5, atol=2e-5)
