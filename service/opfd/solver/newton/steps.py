"""Step 1 of the method of multipliers: primal-dual barrier Newton steps on the augmented Lagrangian."""

import math

from opfd.arrays import Floats
from opfd.jit.compiled import in_place, in_place_kernel, inlined
from opfd.solver.newton.blocks import factorise, is_finite, solve
from opfd.solver.newton.costs import total_cost
from opfd.solver.newton.curves import assemble_curves, condense_curves, expand_curves, move_ties, push_curves, step_ties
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
from opfd.solver.newton.safeguard import WATCHDOG_STEPS, safe_move
from opfd.solver.newton.units import assemble_units, push_units, stop_units_short

# The verdicts after a step. SOLVED refers to the subproblem, and OPTIMAL to the whole problem.
UNFINISHED, SOLVED, OPTIMAL, FAILED = 0, 1, 2, 3

# A subproblem counts as solved when its error is at most this many times μ, so its accuracy tightens with the barrier.
INNER_TOLERANCE = 30.0
INNER_MARGIN = 10  # its error never has to be more than this many times below the tolerance
# A least-mismatch run may stop early, once its duality gap and its error are at most this share of what remains of its
# objective and its mismatch. It only has to show that the mismatch is not zero.
MISMATCH_ACCURACY = 0.05
LARGE_MISMATCH = 0.1  # in that test, a larger mismatch counts as this one

# The length of a step.
BOUNDARY_SHARE = 0.99  # a step may go this share of the way to a zero slack or dual, and further as μ falls
VOLTAGE_STEP = 0.3  # no step changes a voltage by more than this share, because the linearisation holds only nearby
SHORT_STEP, LONG_STEPS = 0.7, 12
"""A step that stops at the nearest bound finds the binding limits one at a time. So if one of a subproblem's first
LONG_STEPS steps would be cut to less than SHORT_STEP, it goes up to `stride` times as far. Each unit, slack and dual
that is in its way then stops short of its own bound."""
CROSSING_STEPS = 6
"""A warm run starts at the final barrier, where steps that stop at a bound hardly move. This many of its first steps
may cross bounds instead, so that many limits can begin or cease to bind at once. Long steps follow until the watchdog
begins."""

# The correction of a wrong inertia. See `_factorise_convex`.
FIRST_SHIFT, LARGEST_SHIFT = 1e-6, 1e20  # the smallest shift that is tried, and the one at which the step fails
# A step's first shift is the last successful one divided by SHIFT_DOWN, and each failure multiplies it by SHIFT_UP.
SHIFT_DOWN, SHIFT_UP = 4.0, 8.0
# A wrong inertia halves the bend, which drops to 0 once it is at most this. Each new step doubles it, to at least this.
LEAST_BEND = 0.2
# From this many saddles on, as behind many congested transformers, a balanced grid corrects each at its own pivot and
# takes only this small shift. One shift for all would be that of the worst place, and would hold back all the others.
MANY_SADDLES, CONVEXIFYING_SHIFT = 16, 0.03


@inlined
def _factorise_convex(model: Model) -> bool:
    """Factorise the Newton system, changing its curvature until the inertia is that of a minimum. Return success.

    Where power has a negative price, losses are a gain. Each device behind a cable of its own can cause them with Q of
    either sign, and so has a saddle point. The usual remedy is a shift, but that must be as large as the worst saddle
    needs. It then holds back the whole grid, and the steps escape the saddles one at a time.

    Two other remedies escape them all together. An unbalanced grid first takes less of the balances' curvature, and a
    balanced grid with many saddles corrects each of them at its own pivot.
    """
    control = model.control[0]
    lower = max(control.shift / SHIFT_DOWN, FIRST_SHIFT)
    shift = first = lower if control.still_shifting else 0.0
    control.bend = min(max(2 * control.bend, LEAST_BEND), 1.0)
    may_convexify = control.stride > 1 and control.inner_steps < WATCHDOG_STEPS and not control.may_flatten
    convexifies = False
    while shift < LARGEST_SHIFT:
        assemble_network(model, shift)
        assemble_units(model.units, model.sides, model.rows, model.blocks, shift)
        assemble_links(model.links, model.units, model.blocks)
        assemble_curves(model)
        saddles = factorise(model.pattern, model.blocks, convexifies) - 2 * len(model.nodes)
        if saddles == 0:
            control.shift, control.still_shifting = shift if shift > 0 else control.shift, shift > first
            return True
        if may_convexify and not convexifies and saddles >= MANY_SADDLES:
            convexifies, shift, first = True, CONVEXIFYING_SHIFT, CONVEXIFYING_SHIFT
        elif control.may_flatten and control.bend > 0:
            control.bend = control.bend / 2 if control.bend > LEAST_BEND else 0.0
        else:
            shift = lower if shift == 0 else shift * SHIFT_UP
    return False


@inlined
def longest_step(model: Model) -> float:
    """Return the longest step length, at most 1, that VOLTAGE_STEP allows. Return NaN if the step is not finite."""
    finite = True
    for i in range(len(model.step)):
        finite &= is_finite(model.step[i])
    return VOLTAGE_STEP / max(VOLTAGE_STEP, largest_voltage_step(model)) if finite else math.nan


@inlined
def _right_hand_side(model: Model, multipliers: Floats) -> None:
    """Write the Newton system's right-hand side to `step`, with the rows and the units condensed into it."""
    give = model.control[0].balance_give
    for i in range(len(model.nodes)):
        x, r, out, node_give = model.state[i], model.residual[i], model.step[i], give * model.nodes[i].size
        out.v, out.a = -r.v, -r.a
        out.p = node_give * (x.p - multipliers[2 * i]) - r.p
        out.q = node_give * (x.q - multipliers[2 * i + 1]) - r.q
    push_rows(model)
    push_units(model.units, model.sides, model.rows.push, model.step)
    push_links(model.links, model.units, model.step)
    push_curves(model.following, model.units, model.step)


@inlined
def _step(model: Model, multipliers: Floats) -> bool:
    """Take one Newton step. Return False if the system cannot be factorised or the step is not finite."""
    control, rows, of_rows = model.control[0], model.rows, multipliers[2 * len(model.nodes) :]
    condense_rows(rows, of_rows, control.barrier)
    condense_curves(model)
    if not _factorise_convex(model):
        return False
    _right_hand_side(model, multipliers)
    solve(model.pattern, model.blocks, model.step)
    longest = longest_step(model)
    if math.isnan(longest):
        return False
    expand_links(model.links, model.units, model.step)
    expand_curves(model.following, model.units, model.step)
    expand_step(model)
    step_ties(model)
    slack_shrink, dual_shrink = step_rows(rows)

    reach = max(BOUNDARY_SHARE, 1 - control.barrier)
    primal, dual = reach / max(reach, slack_shrink), reach / max(reach, dual_shrink)
    crosses = control.is_warm and control.inner_steps < CROSSING_STEPS and min(primal, dual) < 1
    strides = control.stride > 1 and control.inner_steps < (WATCHDOG_STEPS if control.is_warm else LONG_STEPS)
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
    move_ties(model.following, dual)
    if crosses:
        cross_duals(rows, dual)
    else:
        move_duals(rows, dual)
    evaluate(model)
    reset_slacks(rows, of_rows)
    return True


@in_place
def _mismatch_is_certain(model: Model) -> bool:
    """Tell whether the least mismatch is certainly above zero, because the barrier is too small to account for it."""
    control, objective, gap = model.control[0], 0.0, 0.0
    for i in range(len(model.nodes)):
        r = model.residual[i]
        objective += (r.p * r.p + r.q * r.q) / (2 * control.balance_give * model.nodes[i].size)
    for j in range(len(model.rows.dual)):
        gap += model.rows.slack[j] * model.rows.dual[j]
    return bool(
        gap <= MISMATCH_ACCURACY * objective
        and control.inner_error <= MISMATCH_ACCURACY * min(control.imbalance, LARGE_MISMATCH)
    )


@inlined
def _verdict(model: Model) -> int:
    """Judge the iterate by its residuals and the run's goal."""
    control = model.control[0]
    if math.isnan(control.inner_error):
        return FAILED
    balanced = control.imbalance <= control.feasibility_tolerance
    feasible = balanced and control.excess <= control.feasibility_tolerance
    stationary = max(control.stationarity, control.complementarity) <= control.tolerance
    if control.goal == WELFARE:
        finished = stationary and feasible
    elif control.goal == LEAST_IMBALANCE:
        finished = balanced or _mismatch_is_certain(model)
    else:  # nothing is violated, or the violation is at its least
        finished = feasible and (control.violation <= 0 or (stationary and control.inner_error <= control.tolerance))
    if finished:
        return OPTIMAL
    return (
        SOLVED
        if control.inner_error <= max(INNER_TOLERANCE * control.barrier, control.tolerance / INNER_MARGIN)
        else UNFINISHED
    )


@in_place_kernel
def maximise(
    model: Model, multipliers: Floats, rho: float, elastic_rho: float, barrier: float, done: int, most: int
) -> tuple[int, int, float, float, float]:
    """Take Newton steps on one subproblem, from step number `done` up to `most`, and leave λ + ρc in `model.estimate`.

    Returns the verdict, the steps done so far, the welfare, the largest constraint residual and the price level.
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
    """Set λ to clip(estimate, −bound, bound). Return the largest change, which is relative for a multiplier above 1."""
    change = 0.0
    for i in range(len(multipliers)):
        updated = min(max(estimate[i], -bound), bound)
        moved, size = abs(updated - multipliers[i]), max(abs(updated), 1.0)
        if moved > change * size:
            change = moved / size
        multipliers[i] = updated
    return change
