"""The kernels' derivatives against finite differences."""

import numpy as np
import pytest

from opfd.solver import driver
from opfd.solver.balanced.presolve import build_model
from opfd.solver.newton import start, steps
from opfd.solver.newton.grid_limits import FLOW_AT_LIMIT, FLOW_ROUNDING
from opfd.solver.newton.model import WELFARE
from tests.support.problems import everything_problem

RHO, BARRIER, STEP = 50.0, 0.3, 1e-6

pytestmark = [pytest.mark.parametrize("limits_current", [True, False]), pytest.mark.parametrize("seed", range(3))]


def somewhere(problem, seed):
    """A model at a point with nothing special about it."""
    rng, model = np.random.default_rng(seed), build_model(problem, driver.order(problem), WELFARE)
    free, n = model.nodes["v_hold"] == 0, len(model.nodes)
    model.state["v"] += free * rng.uniform(-0.03, 0.03, n)
    model.state["a"] += free * rng.uniform(-0.03, 0.03, n)
    model.state["p"], model.state["q"] = rng.uniform(0.1, 0.3, n), rng.uniform(-0.05, 0.05, n)
    model.units["q"] += 0.05
    model.rows.dual[:] = rng.uniform(0.5, 1.5, len(model.rows.dual))
    evaluate(model)
    model.rows.slack[:] = rng.uniform(0.5, 1.5, len(model.rows.dual))
    return model


def evaluate(model):
    slack = model.rows.slack.copy()
    start.begin(model, np.empty(len(model.estimate)), 1e-300, 1e-6, 1e-6)
    model.rows.slack[:] = slack


def balance_and_flows(problem, model):
    """From the problem's own definition, in complex numbers."""
    state = model.state[model.pattern.position]
    voltage = state["v"] * np.exp(1j * state["a"])
    at_ends = voltage[problem.ends]
    current = np.einsum("kij,kj->ki", problem.admittance.reshape(-1, 2, 2), at_ends)
    balance = problem.load + problem.shunt.conj() * state["v"] ** 2
    np.add.at(balance, problem.ends, at_ends * current.conj())
    np.subtract.at(balance, problem.unit_node, model.units["p"] + 1j * model.units["q"])
    linked = model.units[problem.link_unit]
    np.subtract.at(balance, problem.link_node, (np.c_[linked["p"], linked["q"]] * problem.link_factor) @ (1, 1j))
    return balance[model.pattern.order], abs(current if problem.limits_current else current * at_ends)


def cost(problem, p, q):
    total = sum(np.polyval(c[::-1], x) for c, x in zip([*problem.p_cost, *problem.q_cost], [*p, *q], strict=True))
    for (weight, offset, alpha), s, x in zip(problem.fair, problem.s_max, p, strict=True):
        if weight:
            share = offset + x / s
            total -= weight * s * (np.log(share) if alpha == 1 else share ** (1 - alpha) / (1 - alpha))
    return total


def lagrangian(problem, model):
    evaluate(model)
    balance, _ = balance_and_flows(problem, model)
    scaled = model.control["cost_scale"][0] * cost(problem, model.units["p"], model.units["q"])
    return (
        scaled + model.state["p"] @ balance.real + model.state["q"] @ balance.imag + model.rows.dual @ model.rows.value
    )


def test_the_balance_and_the_flow_limits_are_those_of_the_problem(seed, limits_current):
    problem = everything_problem(seed, limits_current)
    model = somewhere(problem, seed)
    balance, flows = balance_and_flows(problem, model)
    np.testing.assert_allclose(model.residual["p"] + 1j * model.residual["q"], balance, atol=1e-12)

    end = model.origins["limit"][: len(model.rows.value)] - 2 * len(problem.band)
    is_flow = (end >= 0) & (end < flows.size)
    assert is_flow.sum() >= 10
    expected = np.hypot(flows / problem.flow_limit, FLOW_ROUNDING) - FLOW_AT_LIMIT
    np.testing.assert_allclose(model.rows.value[is_flow], expected.ravel()[end[is_flow]], atol=1e-12)


def test_the_gradient_of_the_lagrangian(seed, limits_current):
    problem = everything_problem(seed, limits_current)
    model = somewhere(problem, seed)
    variables = [model.state["v"], model.state["a"], model.units["p"], model.units["q"]]
    claimed = np.r_[model.residual["v"], model.residual["a"], model.units["gradient_p"], model.units["gradient_q"]]
    measured = []
    for values in variables:
        for i, value in enumerate(values.copy()):
            values[i] = value + STEP
            above = lagrangian(problem, model)
            values[i] = value - STEP
            measured.append((above - lagrangian(problem, model)) / (2 * STEP))
            values[i] = value
    np.testing.assert_allclose(claimed, measured, rtol=1e-6, atol=1e-6)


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
        rows.value + rows.slack - rows.softness / RHO * (rows.dual - multipliers[2 * n :]),
        rows.slack * rows.dual - BARRIER * rows.weight,
    ]


def test_the_condensed_step_is_newtons_step_on_all_the_conditions(seed, limits_current):
    """Along a Newton step every condition falls at exactly its own size, which takes every second derivative."""
    problem = everything_problem(seed, limits_current)
    stepped = somewhere(problem, seed)
    multipliers = np.random.default_rng(seed).uniform(0, 1, len(stepped.estimate))
    steps.maximise(stepped, multipliers, RHO, RHO, BARRIER, 0, 1)
    assert stepped.control["shift"][0] == 0

    def moved(length):
        model, units = somewhere(problem, seed), stepped.units
        for name in "vapq":
            model.state[name] += length * stepped.step[name]
        change = (units["along_p"] + 1j * units["along_q"]) * (units["d_along"] + 1j * units["d_across"])
        model.units["p"] += length * change.real
        model.units["q"] += length * change.imag
        model.rows.slack[:] += length * stepped.rows.d_slack
        model.rows.dual[:] += length * stepped.rows.d_dual
        return conditions(model, multipliers)

    np.testing.assert_allclose((moved(STEP) - moved(-STEP)) / (2 * STEP), -moved(0), rtol=1e-5, atol=2e-5)
