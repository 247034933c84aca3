"""Step 1 of the method of multipliers: primal-dual barrier Newton steps on the augmented Lagrangian."""

import math

from opfd.arrays import Floats
from opfd.jit.compiled import in_place, in_place_kernel, inlined
from opfd.solver.newton.blocks import factorise, is_finite, solve
from opfd.solver.newton.costs import total_cost
from opfd.solver.newton.links import assemble_links, expand_links, push_links
from opfd.solver.newton.model import LEAST_IMBALANCE, WELFARE, Model
from opfd.solver.newton.network import assemble_network, evaluate, expand_step, largest_voltage_step, push_rows
from opfd.solver.newton.residuals import measure
from opfd.solver.newton.rows import (
    condense_rows,
    cross_duals,
    crossing_lengths,
    estimate_rows,
    move_duals,
    reset_slacks,
    set_give,
    step_rows,
    stop_rows_short,
)
from opfd.solver.newton.safeguard import PATIENCE, safe_move
from opfd.solver.newton.units import assemble_units, push_units, stop_units_short

UNFINISHED, SOLVED, OPTIMAL, FAILED = 0, 1, 2, 3  # verdicts

INNER_TOLERANCE = 30.0  # times μ: a subproblem counts as solved at this residual
BOUNDARY_SHARE = 0.99  # a step goes at least this share of the way to a zero slack or dual, and more as μ falls
VOLTAGE_STEP = 0.3  # no step changes a voltage by more than this share
FIRST_SHIFT, LARGEST_SHIFT = 1e-6, 1e20
CERTAIN = 0.05
SHIFT_DOWN, SHIFT_UP = 4.0, 8.0
LEAST_BEND = 0.2
MANY_SADDLES, MENDING_SHIFT = 16, 0.03
SHORT_STEP, STRIDING_STEPS = 0.7, 12
"""A step that stops at the nearest bound finds the binding limits one at a time. So the first steps of a subproblem go
`stride` times as far, and each unit and row that is in their way stops short by itself."""
CROSSING_STEPS = 6
"""A warm start is at the final barrier already, where steps that stop at a bound hardly move. Its first steps cross
bounds instead, and its others are long ones until the watchdog begins."""


@inlined
def _factorise_convex(model: Model) -> bool:
    """Factorises the Newton system, changing the curvature until the inertia is that of a minimum.

    Where power is worth less than nothing, losses are a gain, and each device behind a cable of its own has a saddle.
    A shift must be as large as the worst of them, holds back the whole grid, and leaves them one at a time. Less of the
    losses' curvature leaves them all together, and so does a factorisation that mends each where it is.
    """
    control = model.control[0]
    lower = max(control.shift / SHIFT_DOWN, FIRST_SHIFT)
    shift = first = lower if control.still_shifting else 0.0
    control.bend = min(max(2 * control.bend, LEAST_BEND), 1.0)
    may_mend, mends = control.stride > 1 and control.inner_steps < PATIENCE and not control.may_flatten, False
    while shift < LARGEST_SHIFT:
        assemble_network(model, shift)
        assemble_units(model.units, model.sides, model.rows, model.blocks, shift)
        assemble_links(model.links, model.units, model.blocks)
        saddles = factorise(model.pattern, model.blocks, mends) - 2 * len(model.nodes)
        if saddles == 0:
            control.shift, control.still_shifting = shift if shift > 0 else control.shift, shift > first
            return True
        if may_mend and not mends and saddles >= MANY_SADDLES:
            mends, shift, first = True, MENDING_SHIFT, MENDING_SHIFT
        elif control.may_flatten and control.bend > 0:
            control.bend = control.bend / 2 if control.bend > LEAST_BEND else 0.0
        else:
            shift = lower if shift == 0 else shift * SHIFT_UP
    return False


@inlined
def longest_step(model: Model) -> float:
    """At most 1, and NaN if the step is not finite."""
    finite = True
    for i in range(len(model.step)):
        finite &= is_finite(model.step[i])
    return VOLTAGE_STEP / max(VOLTAGE_STEP, largest_voltage_step(model)) if finite else math.nan


@inlined
def _right_hand_side(model: Model, multipliers: Floats) -> None:
    """Into `step`, with the rows and the units condensed."""
    give = model.control[0].balance_give
    for i in range(len(model.nodes)):
        x, r, out, node_give = model.state[i], model.residual[i], model.step[i], give * model.nodes[i].size
        out.v, out.a = -r.v, -r.a
        out.p = node_give * (x.p - multipliers[2 * i]) - r.p
        out.q = node_give * (x.q - multipliers[2 * i + 1]) - r.q
    push_rows(model)
    push_units(model.units, model.sides, model.rows.push, model.step)
    push_links(model.links, model.units, model.step)


@inlined
def _step(model: Model, multipliers: Floats) -> bool:
    control, rows, of_rows = model.control[0], model.rows, multipliers[2 * len(model.nodes) :]
    condense_rows(rows, of_rows, control.barrier)
    if not _factorise_convex(model):
        return False
    _right_hand_side(model, multipliers)
    solve(model.pattern, model.blocks, model.step)
    longest = longest_step(model)
    if math.isnan(longest):
        return False
    expand_links(model.links, model.units, model.step)
    expand_step(model)
    slack_shrink, dual_shrink = step_rows(rows)

    reach = max(BOUNDARY_SHARE, 1 - control.barrier)
    primal, dual = reach / max(reach, slack_shrink), reach / max(reach, dual_shrink)
    crosses = control.is_warm and control.inner_steps < CROSSING_STEPS and min(primal, dual) < 1
    strides = control.stride > 1 and control.inner_steps < (PATIENCE if control.is_warm else STRIDING_STEPS)
    if crosses:
        primal, dual = crossing_lengths(rows)
    elif strides and min(primal, dual) < SHORT_STEP:
        primal, dual = min(control.stride * primal, longest), min(control.stride * dual, 1.0)
        stop_units_short(model.units, model.sides, rows, primal)
        stop_rows_short(rows, primal, dual)
    safe_move(model, multipliers, min(primal, longest))
    for i in range(len(model.nodes)):
        model.state[i].p += dual * model.step[i].p
        model.state[i].q += dual * model.step[i].q
    if crosses:
        cross_duals(rows, dual)
    else:
        move_duals(rows, dual)
    evaluate(model)
    reset_slacks(rows, of_rows)
    return True


@in_place
def _imbalance_is_certain(model: Model) -> bool:
    """Whether the least imbalance is known well enough to be above zero: the barrier cannot account for it."""
    control, objective, gap = model.control[0], 0.0, 0.0
    for i in range(len(model.nodes)):
        r = model.residual[i]
        objective += (r.p * r.p + r.q * r.q) / (2 * control.balance_give * model.nodes[i].size)
    for j in range(len(model.rows.dual)):
        gap += model.rows.slack[j] * model.rows.dual[j]
    return bool(gap <= CERTAIN * objective and control.inner_error <= CERTAIN * min(control.imbalance, 0.1))


@inlined
def _verdict(model: Model) -> int:
    control = model.control[0]
    if math.isnan(control.inner_error):
        return FAILED
    balanced = control.imbalance <= control.feasibility_tolerance
    feasible = balanced and control.excess <= control.feasibility_tolerance
    stationary = max(control.stationarity, control.complementarity) <= control.tolerance
    if control.goal == WELFARE:
        finished = stationary and feasible
    elif control.goal == LEAST_IMBALANCE:
        finished = balanced or _imbalance_is_certain(model)
    else:  # nothing is violated, or the violation is at its least
        finished = feasible and (control.violation <= 0 or (stationary and control.inner_error <= control.tolerance))
    if finished:
        return OPTIMAL
    return (
        SOLVED if control.inner_error <= max(INNER_TOLERANCE * control.barrier, control.tolerance / 10) else UNFINISHED
    )


@in_place_kernel
def maximise(
    model: Model, multipliers: Floats, rho: float, elastic_rho: float, barrier: float, done: int, most: int
) -> tuple[int, int, float, float, float]:
    """Newton steps on one subproblem, from step number `done` up to `most`. Leaves λ + ρc in `model.estimate`.

    Returns the verdict, the steps now done, the welfare, the largest constraint residual and the price level.
    """
    control, n, verdict = model.control[0], len(model.nodes), UNFINISHED
    control.balance_give, control.barrier, control.inner_steps = 1 / rho, barrier, done
    if done == 0:
        set_give(model.rows, rho, elastic_rho)
    while verdict == UNFINISHED and control.inner_steps < most:
        verdict = FAILED
        if _step(model, multipliers):
            control.inner_steps += 1
            measure(model, multipliers)
            verdict = _verdict(model)
    for i in range(n):
        model.estimate[2 * i], model.estimate[2 * i + 1] = model.state[i].p, model.state[i].q
    estimate_rows(model.rows, model.estimate[2 * n :])
    residual = max(control.imbalance, control.excess)
    return verdict, control.inner_steps, -total_cost(model), residual, control.price_level


@in_place_kernel
def update_multipliers(multipliers: Floats, estimate: Floats, bound: float) -> float:
    """λ ← clip(estimate, −bound, bound). Returns the largest change, relative to the multiplier if that is above 1."""
    change = 0.0
    for i in range(len(multipliers)):
        updated = min(max(estimate[i], -bound), bound)
        moved, size = abs(updated - multipliers[i]), max(abs(updated), 1.0)
        if moved > change * size:
            change = moved / size
        multipliers[i] = updated
    return change
