"""The power flow that given setpoints cause: Newton's method on the power balance alone, on the same blocks."""

import math

from opfd.arrays import Floats
from opfd.jit.compiled import formula, in_place, in_place_kernel, inlined
from opfd.solver.newton.blocks import Record, factorise, solve
from opfd.solver.newton.capability import pull_inside
from opfd.solver.newton.costs import total_cost
from opfd.solver.newton.model import HELD, Model
from opfd.solver.newton.network import assemble_network, evaluate
from opfd.solver.newton.steps import longest_step
from opfd.solver.problem import P, Q

BALANCED = 1e-9
OLD_FACTORS = 0.2  # the factors are used again for as long as each step leaves no more than this of the imbalance


@in_place_kernel
def place_units(model: Model, power: Floats) -> None:
    """Puts the devices at these powers, pulled inside their capabilities, on a model whose goal is not welfare."""
    problem = model.problem
    for u in range(len(model.units)):
        unit = model.units[u]
        p, q = power[u, P], power[u, Q]
        unit.p, unit.q = (p, q) if problem.is_source[u] else pull_inside(problem, u, p, q)
    for j in range(len(model.rows.dual)):
        model.rows.gain[j] = model.rows.dual[j] = 0.0


@formula
def takes_up(node: Record) -> tuple[bool, bool]:
    """A reference holds its voltage and takes up P and Q; any other held voltage takes up Q."""
    return node.a_hold != 0, node.a_hold != 0 or node.v_hold != 0


@inlined
def factorise_jacobian(model: Model) -> None:
    assemble_network(model, 0.0)
    for i in range(len(model.nodes)):
        block, (takes_p, takes_q) = model.blocks[i], takes_up(model.nodes[i])
        if takes_p:
            block.pp = -HELD
        if takes_q:
            block.vv, block.qq = HELD, -HELD
    factorise(model.pattern, model.blocks, False)


@in_place_kernel
def balance(model: Model, most: int) -> bool:
    """Newton steps, with at most this many factorisations. True once there is no more to do, for better or worse."""
    before = 0.0
    while True:
        evaluate(model)
        worst = 0.0
        for i in range(len(model.nodes)):
            node, r, d = model.nodes[i], model.residual[i], model.step[i]
            takes_p, takes_q = takes_up(node)
            d.v, d.a, d.p, d.q = 0.0, 0.0, 0.0 if takes_p else -r.p, 0.0 if takes_q else -r.q
            worst = max(worst, (max(abs(d.p), abs(d.q)) - node.noise) / node.size)
        if worst <= BALANCED:
            return True
        if not worst < OLD_FACTORS * before:
            if most == 0:
                return False
            factorise_jacobian(model)
            most -= 1
        before = worst
        solve(model.pattern, model.blocks, model.step)
        length = longest_step(model)
        if math.isnan(length):
            return True
        for i in range(len(model.nodes)):
            model.state[i].v += length * model.step[i].v
            model.state[i].a += length * model.step[i].a


@in_place
def _take_up(model: Model) -> None:
    """A node's sources share what it lacks equally. Without one, its devices take up what they can, in turn."""
    problem, count = model.problem, model.step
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
def settle(model: Model) -> tuple[float, float, float]:
    """Lets the units at held nodes take up the rest. Returns the largest imbalance and excess, and the welfare.

    A power flow is of the grid alone: the ledgers need not balance.
    """
    for _ in range(2 if len(model.links) else 1):  # what a linked unit takes up is then missing at its other node
        evaluate(model)
        _take_up(model)
    evaluate(model)

    rows, imbalance, excess = model.rows, 0.0, 0.0
    for i in range(len(model.nodes) - len(model.problem.ledger_size)):
        node, r = model.nodes[model.pattern.position[i]], model.residual[model.pattern.position[i]]
        imbalance = max(imbalance, (abs(r.p) + abs(r.q) - node.noise) / node.size)
    for j in range(len(rows.value)):
        excess = max(excess, rows.value[j] / rows.size[j] if rows.softness[j] > 0 else 0.0)
    return imbalance, excess, -total_cost(model)
