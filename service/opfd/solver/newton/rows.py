"""The inequality rows' part of a Newton step. Each function is one pass over all rows."""

from opfd.arrays import Floats
from opfd.jit.compiled import vectorised
from opfd.jit.simd import larger
from opfd.solver.newton.model import Rows

LEAST_SLACK = 1e-11  # of a row's size: no slack is driven to where rounding would swamp it
DUAL_SPREAD = 1e10  # no dual falls further than this below weight · μ / slack
RESET_DOWN, RESET_UP = 0.3, 10.0
SLACK_OVERSHOOT, FREE_SLACK, BINDING_DUAL = 0.005, 0.003, 0.1  # the first two of a row's size
OWN_SHARE = 0.9  # of the way to zero, for what stops short of a step by itself
STEEP_RHO = 1e9  # past this, a steep row stiffens with ρ again


@vectorised
def set_give(rows: Rows, rho: float, elastic_rho: float) -> None:
    fading = min(1.0, STEEP_RHO / rho)
    for j in range(len(rows.value)):
        over = 1 / elastic_rho if rows.elastic[j] else 1 / rho
        rows.give[j] = larger(rows.softness[j] * over, rows.least_give[j] * (1.0 if rows.elastic[j] else fading))


@vectorised
def condense_rows(rows: Rows, multipliers: Floats, barrier: float) -> None:
    """Sets each row's target, gain and push."""
    for j in range(len(rows.value)):
        z, soft = rows.dual[j], rows.give[j]
        target = larger(barrier * rows.weight[j], LEAST_SLACK * rows.size[j] * z)
        over = 1 / (rows.slack[j] + soft * z)
        rows.target[j], rows.gain[j] = target, z * over
        rows.push[j] = (z * (rows.value[j] - soft * (z - multipliers[j])) + target) * over


@vectorised
def step_rows(rows: Rows) -> tuple[float, float]:
    """Works out ds and dz from dg. Returns the largest share by which a full step shrinks a slack, and a dual."""
    primal = dual = 0.0
    for j in range(len(rows.value)):
        s, z = rows.slack[j], rows.dual[j]
        dz = rows.push[j] + rows.gain[j] * rows.d_dual[j]
        over = 1 / (s * z)
        dual_share = dz * s * over
        slack_share = rows.target[j] * over - dual_share - 1  # from z ds + s dz = target − s z
        rows.d_slack[j], rows.d_dual[j] = slack_share * s, dz
        primal, dual = larger(primal, -slack_share), larger(dual, -dual_share)
    return primal, dual


@vectorised
def move_slacks(rows: Rows, length: float) -> None:
    for j in range(len(rows.value)):
        rows.slack[j] += length * rows.d_slack[j]


@vectorised
def move_duals(rows: Rows, length: float) -> None:
    for j in range(len(rows.value)):
        rows.dual[j] = larger(rows.dual[j] + length * rows.d_dual[j], rows.target[j] / (DUAL_SPREAD * rows.slack[j]))


@vectorised
def crossing_lengths(rows: Rows) -> tuple[float, float]:
    """Primal and dual step lengths that let a row pass its bound by a little.

    After a small change in the data, a few limits begin or cease to bind. A step that stops at each bound finds them
    one at a time; these steps, and `cross_duals`, find them together.
    """
    primal = dual = 1.0
    for j in range(len(rows.value)):
        primal = larger(primal, -rows.d_slack[j] / (rows.slack[j] + SLACK_OVERSHOOT * rows.size[j]))
        dual = larger(dual, -rows.d_dual[j] / (rows.dual[j] + BINDING_DUAL))
    return 1 / primal, 1 / dual


@vectorised
def cross_duals(rows: Rows, length: float) -> None:
    """Moves the duals. A row whose slack has passed zero goes on as binding, and one whose dual has as free."""
    for j in range(len(rows.value)):
        s, z = rows.slack[j], rows.dual[j] + length * rows.d_dual[j]
        if s <= LEAST_SLACK * rows.size[j] / 100:
            z = larger(z, BINDING_DUAL)
            s = rows.target[j] / z
        elif z * s <= rows.target[j] / DUAL_SPREAD:
            s = larger(s, FREE_SLACK * rows.size[j])
            z = rows.target[j] / s
        rows.slack[j], rows.dual[j] = s, z


@vectorised
def stop_rows_short(rows: Rows, primal: float, dual: float) -> None:
    """Shortens the step of each slack and dual that a step of these lengths would take too near to zero."""
    for j in range(len(rows.value)):
        rows.d_slack[j] = larger(rows.d_slack[j], -OWN_SHARE / primal * rows.slack[j])
        rows.d_dual[j] = larger(rows.d_dual[j], -OWN_SHARE / dual * rows.dual[j])


@vectorised
def reset_slacks(rows: Rows, multipliers: Floats) -> None:
    """Gives a slack the value that makes its row exact, where that is near. It spares the steps that would only
    chase the curvature of limits that are far from binding."""
    for j in range(len(rows.value)):
        s = rows.slack[j]
        exact = rows.give[j] * (rows.dual[j] - multipliers[j]) - rows.value[j]
        rows.slack[j] = exact if (exact > RESET_DOWN * s) & (exact < RESET_UP * s) else s


@vectorised
def estimate_rows(rows: Rows, estimate: Floats) -> None:
    """An elastic row has no multiplier."""
    for j in range(len(rows.value)):
        estimate[j] = 0.0 if rows.elastic[j] else rows.dual[j]
