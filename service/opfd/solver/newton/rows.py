"""The inequality rows' part of a Newton step. Each function is one pass over all rows."""

from opfd.arrays import Floats
from opfd.jit.compiled import vectorised
from opfd.jit.simd import larger
from opfd.solver.newton.model import Rows

LEAST_SLACK = 1e-11  # no slack is driven below this share of its row's size, where rounding would swamp it
DUAL_SPREAD = 1e10  # a dual stays above weight · μ / slack divided by this, so that it never reaches zero
RESET_DOWN, RESET_UP = 0.3, 10.0  # `reset_slacks` changes a slack only by a factor between these two
# The first steps of a warm run may cross bounds. See `crossing_lengths`.
SLACK_OVERSHOOT = 0.005  # a slack may pass zero by this share of its row's size
FREE_SLACK = 0.003  # a row that ceases to bind gets a slack of at least this share of its size
BINDING_DUAL = 0.1  # a row that begins to bind gets at least this dual, and a dual may pass zero by as much
ZERO_SLACK_RATIO = 100  # a slack this many times below LEAST_SLACK counts as having reached zero
STOP_SHORT_SHARE = 0.9  # in a long step, a unit, slack or dual goes at most this share of the way to its bound
STEEP_RHO = 1e9  # past this ρ, a steep row's `least_give` shrinks, so that its penalty grows with ρ again


@vectorised
def set_give(rows: Rows, rho: float, elastic_rho: float) -> None:
    """Set each row's give for these penalty weights."""
    fading = min(1.0, STEEP_RHO / rho)
    for j in range(len(rows.value)):
        over = 1 / elastic_rho if rows.elastic[j] else 1 / rho
        rows.give[j] = larger(rows.softness[j] * over, rows.least_give[j] * (1.0 if rows.elastic[j] else fading))


@vectorised
def condense_rows(rows: Rows, multipliers: Floats, barrier: float) -> None:
    """Set each row's target, gain and push, which eliminates its slack and its dual from the Newton system."""
    for j in range(len(rows.value)):
        z, soft = rows.dual[j], rows.give[j]
        target = larger(barrier * rows.weight[j], LEAST_SLACK * rows.size[j] * z)
        over = 1 / (rows.slack[j] + soft * z)
        rows.target[j], rows.gain[j] = target, z * over
        rows.push[j] = (z * (rows.value[j] - soft * (z - multipliers[j])) + target) * over


@vectorised
def step_rows(rows: Rows) -> tuple[float, float]:
    """Compute ds and dz from dg. Return the largest shares by which a full step shrinks a slack and a dual."""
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
    """Move the duals along the step, but no nearer to zero than DUAL_SPREAD allows."""
    for j in range(len(rows.value)):
        rows.dual[j] = larger(rows.dual[j] + length * rows.d_dual[j], rows.target[j] / (DUAL_SPREAD * rows.slack[j]))


@vectorised
def crossing_lengths(rows: Rows) -> tuple[float, float]:
    """Return the primal and dual step lengths that let a row pass its bound by a little.

    After a small change in the data, a few limits begin or cease to bind. A step that stops at each bound finds them
    one at a time. These steps, followed by `cross_duals`, find them together.
    """
    primal = dual = 1.0
    for j in range(len(rows.value)):
        primal = larger(primal, -rows.d_slack[j] / (rows.slack[j] + SLACK_OVERSHOOT * rows.size[j]))
        dual = larger(dual, -rows.d_dual[j] / (rows.dual[j] + BINDING_DUAL))
    return 1 / primal, 1 / dual


@vectorised
def cross_duals(rows: Rows, length: float) -> None:
    """Move the duals. A row becomes binding if its slack has passed zero, and free if its dual has."""
    for j in range(len(rows.value)):
        s, z = rows.slack[j], rows.dual[j] + length * rows.d_dual[j]
        if s <= LEAST_SLACK * rows.size[j] / ZERO_SLACK_RATIO:
            z = larger(z, BINDING_DUAL)
            s = rows.target[j] / z
        elif z * s <= rows.target[j] / DUAL_SPREAD:
            s = larger(s, FREE_SLACK * rows.size[j])
            z = rows.target[j] / s
        rows.slack[j], rows.dual[j] = s, z


@vectorised
def stop_rows_short(rows: Rows, primal: float, dual: float) -> None:
    """Shorten the step of each slack and dual that a step of these lengths would take too near to zero."""
    for j in range(len(rows.value)):
        rows.d_slack[j] = larger(rows.d_slack[j], -STOP_SHORT_SHARE / primal * rows.slack[j])
        rows.d_dual[j] = larger(rows.d_dual[j], -STOP_SHORT_SHARE / dual * rows.dual[j])


@vectorised
def reset_slacks(rows: Rows, multipliers: Floats) -> None:
    """Give each slack the value that satisfies its row exactly, if that is near its present value.

    This saves the steps that would only follow the curvature of limits that are far from binding.
    """
    for j in range(len(rows.value)):
        s = rows.slack[j]
        exact = rows.give[j] * (rows.dual[j] - multipliers[j]) - rows.value[j]
        rows.slack[j] = exact if (exact > RESET_DOWN * s) & (exact < RESET_UP * s) else s


@vectorised
def estimate_rows(rows: Rows, estimate: Floats) -> None:
    """Write the rows' next multipliers to `estimate`. They are the duals, except that an elastic row has none."""
    for j in range(len(rows.value)):
        estimate[j] = 0.0 if rows.elastic[j] else rows.dual[j]
