"""Solves the power flow for given setpoints by Newton's method, with the same blocks as the optimisation uses."""

import math

from opfd.arrays import Floats
from opfd.jit.compiled import formula, in_place, in_place_kernel, inlined
from opfd.solver.newton.blocks import Record, factorise, solve
from opfd.solver.newton.capability import pull_inside
from opfd.solver.newton.costs import total_cost
from opfd.solver.newton.curve_setup import follow_from_here
from opfd.solver.newton.curves import assemble_followers
from opfd.solver.newton.model import HELD, Model
from opfd.solver.newton.network import assemble_network, evaluate
from opfd.solver.newton.steps import longest_step
from opfd.solver.problem import P, Q

MISMATCH_TOLERANCE = 1e-9  # the steps end when no mismatch is above this share of its node's size
REUSE_SHARE = 0.2  # the factors are reused for as long as each step leaves less than this share of the mismatch
# With curves, a step that leaves more than the first share of the mismatch halves the next, down to the second share.
HOPPING_SHARE, LEAST_SHARE = 0.9, 0.1


@in_place_kernel
def place_units(model: Model, power: Floats) -> None:
    """Put the units at these powers, with each device pulled inside its capability, and clear the rows' duals.

    A device with curves follows them from then on, with this P as a cap. The model's goal must not be WELFARE.
    """
    problem = model.problem
    for u in range(len(model.units)):
        unit = model.units[u]
        p, q = power[u, P], power[u, Q]
        unit.p, unit.q = (p, q) if problem.is_source[u] else pull_inside(problem, u, p, q)
    follow_from_here(model)
    for j in range(len(model.rows.dual)):
        model.rows.gain[j] = model.rows.dual[j] = 0.0


@formula
def takes_up(node: Record) -> tuple[bool, bool]:
    """Tell whether a node takes up the mismatch in P and in Q. A reference takes both, and a held voltage only Q."""
    return node.a_hold != 0, node.a_hold != 0 or node.v_hold != 0


@inlined
def factorise_jacobian(model: Model) -> None:
    """Factorise the power flow's Jacobian, leaving out each balance whose mismatch its node takes up."""
    assemble_network(model, 0.0)
    assemble_followers(model)
    for i in range(len(model.nodes)):
        block, (takes_p, takes_q) = model.blocks[i], takes_up(model.nodes[i])
        if takes_p:
            block.pp = -HELD
        if takes_q:
            block.vv, block.qq = HELD, -HELD
    factorise(model.pattern, model.blocks, False)


@in_place_kernel
def linearise(model: Model) -> None:
    """Compute the mismatches and the blocks of the Jacobian at the iterate, without factorising them."""
    evaluate(model)
    assemble_network(model, 0.0)
    assemble_followers(model)


@in_place_kernel
def balance(model: Model, most: int) -> bool:
    """Take Newton steps with at most `most` factorisations. Return True if they converged or a step was not finite."""
    before, share = 0.0, 1.0
    while True:
        evaluate(model)
        worst = 0.0
        for i in range(len(model.nodes)):
            node, r, d = model.nodes[i], model.residual[i], model.step[i]
            takes_p, takes_q = takes_up(node)
            d.v, d.a, d.p, d.q = 0.0, 0.0, 0.0 if takes_p else -r.p, 0.0 if takes_q else -r.q
            worst = max(worst, (max(abs(d.p), abs(d.q)) - node.noise) / node.size)
        if worst <= MISMATCH_TOLERANCE:
            return True
        if not worst < REUSE_SHARE * before:
            if most == 0:
                return False
            factorise_jacobian(model)
            most -= 1
        if len(model.following.curves) and before > 0:  # full steps can hop across a curve's steep part for ever
            share = share / 2 if worst > HOPPING_SHARE * before else min(2 * share, 1.0)
        before = worst
        solve(model.pattern, model.blocks, model.step)
        length = max(share, LEAST_SHARE) * longest_step(model)
        if math.isnan(length):
            return True
        for i in range(len(model.nodes)):
            model.state[i].v += length * model.step[i].v
            model.state[i].a += length * model.step[i].a


@in_place
def _take_up(model: Model) -> None:
    """Let each node's sources share its mismatch equally.

    At a held node without a source, the devices take up as much of it as they can, one after the other.
    """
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
    """Let the units at held nodes take up the mismatch. Return the largest mismatch and excess, and the welfare.

    A power flow concerns only the grid, so the ledgers' mismatches do not count.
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
