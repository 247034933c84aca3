"""The kernels' derivatives against finite differences."""

import numpy as np
import pytest

from opfd.solver.newton.grid_limits import FLOW_AT_LIMIT, FLOW_ROUNDING
from tests.support.newton import STEP, assert_newtons_step, evaluate, somewhere
from tests.support.problems import everything_problem

pytestmark = [pytest.mark.parametrize("limits_current", [True, False]), pytest.mark.parametrize("seed", range(3))]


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
    np.subtract.at(
        balance, problem.link_node, (np.c_[linked["p"], linked["q"], linked["p"]] * problem.link_factor) @ (1, 1j, 1j)
    )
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


def test_the_condensed_step_is_newtons_step_on_all_the_conditions(seed, limits_current):
    assert_newtons_step(everything_problem(seed, limits_current), seed)
