"""The power flow that given setpoints cause: Newton's method on the power balance alone, on the same blocks."""

import math

from opfd.arrays import Floats
from opfd.compiled import in_place, in_place_kernel, inlined
from opfd.solver.balanced.assembly import assemble_network
from opfd.solver.newton.blocks import factorise, solve
from opfd.solver.newton.capability import pull_inside
from opfd.solver.newton.costs import total_cost
from opfd.solver.newton.model import HELD, Model
from opfd.solver.newton.network import evaluate
from opfd.solver.newton.steps import longest_voltage_step
from opfd.solver.problem import P, Problem, Q

MOST_STEPS = 30
BALANCED = 1e-9


@inlined
def _step(model: Model) -> float:
    """One Newton step, unless the balance holds. Returns the imbalance that it found, or NaN.

    A reference holds its voltage and takes up P and Q; any other held voltage takes up Q.
    """
    evaluate(model)
    assemble_network(model, 0.0)
    worst = 0.0
    for i in range(len(model.nodes)):
        node, r, block, d = model.nodes[i], model.residual[i], model.blocks[i], model.step[i]
        d.v, d.a, d.p, d.q = 0.0, 0.0, -r.p, -r.q
        if node.a_hold != 0:
            block.pp, d.p = -HELD, 0.0
        if node.a_hold != 0 or node.v_hold != 0:
            block.vv, block.qq, d.q = HELD, -HELD, 0.0
        worst = max(worst, (max(abs(d.p), abs(d.q)) - node.noise) / node.size)
    if worst <= BALANCED:
        return worst
    factorise(model.pattern, model.blocks)
    solve(model.pattern, model.blocks, model.step)
    length = longest_voltage_step(model.state, model.step)
    if math.isnan(length):
        return math.nan
    for i in range(len(model.nodes)):
        model.state[i].v += length * model.step[i].v
        model.state[i].a += length * model.step[i].a
    return worst


@in_place
def _take_up(model: Model, problem: Problem) -> None:
    """A node's sources share what it lacks equally. Without one, its devices take up what they can, in turn."""
    count = model.step
    for i in range(len(count)):
        count[i].v = 0.0
    for u in range(len(model.units)):
        count[model.units[u].node].v += 1.0 if problem.is_source[u] else 0.0
    for u in range(len(model.units)):
        unit = model.units[u]
        node, r, sources = model.nodes[unit.node], model.residual[unit.node], count[unit.node].v
        if problem.is_source[u]:
            unit.p, unit.q = unit.p + r.p / sources, unit.q + r.q / sources
        elif sources == 0 and (node.a_hold != 0 or node.v_hold != 0):
            p, q = pull_inside(problem, u, unit.p + r.p, unit.q + r.q)
            r.p, r.q = r.p - (p - unit.p), r.q - (q - unit.q)
            unit.p, unit.q = p, q


@in_place_kernel
def power_flow(model: Model, problem: Problem, power: Floats) -> tuple[float, float, float]:
    """Puts the devices at these powers, pulled inside their capabilities, on a model whose goal is not welfare.

    Returns the largest imbalance left, the largest excess over a limit, and the welfare.
    """
    for u in range(len(model.units)):
        unit = model.units[u]
        p, q = power[u, P], power[u, Q]
        unit.p, unit.q = (p, q) if problem.is_source[u] else pull_inside(problem, u, p, q)
    rows = model.rows
    for j in range(len(rows.dual)):
        rows.gain[j] = rows.dual[j] = 0.0
    for _ in range(MOST_STEPS):
        if not _step(model) > BALANCED:
            break
    for _ in range(2 if len(model.links) else 1):  # what a linked unit takes up is then missing at its other node
        evaluate(model)
        _take_up(model, problem)
    evaluate(model)

    imbalance = excess = 0.0
    for i in range(len(model.nodes)):
        node, r = model.nodes[i], model.residual[i]
        imbalance = max(imbalance, (abs(r.p) + abs(r.q) - node.noise) / node.size)
    for j in range(len(rows.value)):
        excess = max(excess, rows.value[j] if rows.softness[j] > 0 else 0.0)
    return imbalance, excess, -total_cost(model)
