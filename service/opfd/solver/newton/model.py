"""The *model*, which is a problem in the form that the Newton steps work on, together with the iterate.

The kernels minimise cost, the negative of welfare, divided by `Control.cost_unit`. Nodes stand in the order of
elimination. Every inequality g ≤ 0 is a row, with g + slack = 0 and slack > 0. The network's rows come first, then each
unit's straight sides and its circle.

    here        in the literature
    unit        a dispatchable injection: a device, a source, or one segment of a piecewise-linear cost
    row         an inequality constraint
    side        a linear inequality on a unit's (p, q)
    price       the Lagrange multiplier of a node's balance; `dual` is that of a row
    give        a compliance, the inverse of a stiffness: 1/ρ of a constraint, the inverse Hessian of a unit
    elastic     a constraint whose violation is minimised instead
    softness    a row's give at ρ = 1: the inverse of its weight in the penalty
    gain        a barrier's curvature, z/s, with the row's give in series
    push        a row's term of the condensed right-hand side
    shift       the inertia correction, or primal regularisation
    bend        the share of the balances' curvature that a step takes: 0 is a Gauss-Newton step
    hold        a large diagonal term that fixes a variable
"""

from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.solver.newton.blocks import Records
from opfd.solver.newton.ordering import Pattern
from opfd.solver.problem import AnyProblem


def record(**fields: str) -> np.dtype[np.void]:
    """Return an aligned structured type with these fields."""
    return np.dtype(list(fields.items()), align=True)


HELD = 1e30  # a diagonal term this large keeps its variable from moving

NO_ROW = 0  # the `circle_row` of a unit without one. Row 0 belongs to the network, so it is never a circle

UNIT = record(
    p="f8",
    q="f8",
    d_along="f8",  # the unit's step, along the direction below and across it
    d_across="f8",
    along_p="f8",  # the direction of the line that the unit moves on, or else of its most strongly binding limit
    along_q="f8",
    s_max="f8",
    size="f8",  # the larger of its extents in p and in q
    per_shift="f8",  # the curvature that a shift of 1 adds to this unit
    fair_weight="f8",
    fair_offset="f8",
    fair_alpha="f8",
    own_price="f8",  # the scale of its marginal cost
    gradient_p="f8",  # of the Lagrangian
    gradient_q="f8",
    curve_p="f8",  # of the cost
    curve_q="f8",
    give_along="f8",  # the inverse of the unit's condensed curvature: how far it moves for a change of price
    give_mixed="f8",
    give_across="f8",
    node="u4",
    freedom="u4",  # FIXED, LINE or PLANE
    first_side="u4",  # it has the sides from first_side up to end_side
    end_side="u4",
    circle_row="u4",
    ties="u4",  # a sum of the flags below
)
HAS_CURVES, Q_BY_VOLTAGE, Q_BY_P, P_BY_VOLTAGE = 1, 2, 4, 8  # the last three say which power a curve decides
FIXED, LINE, PLANE = 0, 1, 2  # whether a unit's capability is a point, a line segment or an area

SIDE = record(a="f8", b="f8", c="f8", row="u4")  # a p + b q ≤ c, with a² + b² = 1

LINK = record(  # see links.py
    by_p="f8",
    by_q="f8",
    across="f8",
    earlier="i8",  # the other link of the same unit if that comes before this one, or else NOWHERE
    unit="u4",
    node="u4",
    block="u4",  # between its node and the unit's own
    shared_block="u4",  # between its node and that of the earlier link
)

# The records of the curves. See curves.py and laws.py.
CURVE = record(
    rating="f8",
    offset="f8",
    cap="f8",  # the most P that the unit is told, or the P that it is told to take
    told_q="f8",  # in a power flow, the Q that it is told
    **{f"{name}_{power}": "f8" for name in ("missed", "dual", "d_dual", "gain", "push", "pull") for power in "pq"},
    curvature="f8",  # of the priced laws, by the voltage
    along="f8",  # the unit's move for a rise of the voltage, in its frame
    across="f8",
    rise="f8",  # of the voltage in this step
    unit="i8",
    first="i8",  # it senses the entries from `first` up to `end`
    end="i8",
    side="i8",  # the side that is its cap on P, or NOWHERE
    link="i8",  # its unit's last link, or NOWHERE
    is_chosen="?",  # whether its P has a range
)
NOWHERE = -1
LAW = record(base="f8", width="f8", x="f8", last_x="f8", value="f8", slope="f8", first="i8", end="i8")
CORNER = record(at="f8", bend="f8", side="f8", turn="f8")  # `turn` is the slope of `side` by x
SENSE = record(by="c16", slope="c16", node="i8", end="i8")  # one term of a phase, whose terms end before `end`

ORIGIN = record(limit="i8", scale="f8")  # a row's dual, times scale, is Solution.limit_price[limit]

CONTROL = record(
    # The problem.
    goal="i8",
    limits_current="?",
    is_polar="?",  # whether a node's variables are a magnitude and an angle
    is_flow="?",  # whether the units follow their curves from given setpoints, and are not optimised
    may_flatten="?",  # whether a wrong inertia is corrected by less `bend` before any `shift`
    cost_unit="f8",  # the cost that the kernels count as 1
    cost_scale="f8",  # 1 / cost_unit, or 0 when only the violation counts
    tolerance="f8",
    feasibility_tolerance="f8",
    stride="f8",  # as Settings.stride
    is_warm="?",  # whether the run began next to an optimum, at the final barrier
    # The subproblem.
    balance_give="f8",  # 1 / ρ of the power balance
    barrier="f8",  # μ
    # Measured at the iterate.
    imbalance="f8",  # the largest mismatch, relative to its node's size
    excess="f8",  # the largest excess of a row that must hold
    violation="f8",  # the largest excess of an elastic row
    stationarity="f8",
    complementarity="f8",
    inner_error="f8",  # the largest error in the subproblem's own optimality conditions
    price_level="f8",  # at most 1: the lowest price that some unit's setpoint depends on
    worst_gradient="i8",  # where stationarity is worst: a node, or the number of nodes plus a unit
    # Kept from step to step.
    shift="f8",  # the last multiple of the identity that corrected the inertia
    bend="f8",
    still_shifting="?",  # whether the last step needed a larger shift than it tried first
    inner_steps="i8",  # the steps taken on the present subproblem
)
WELFARE, LEAST_VIOLATION, LEAST_IMBALANCE = 0, 1, 2  # the goals, which are the objectives that a run can have
# The watchdog compares a step with the worst of this many merit values, so a single step may worsen it.
MERIT_MEMORY = 6


class Rows(NamedTuple):
    """The inequality constraints, as arrays with one entry for each row."""

    value: Floats  # g
    slack: Floats
    dual: Floats  # z
    weight: Floats  # slack · dual is driven to weight · μ
    size: Floats  # what counts as a large g
    softness: Floats  # 0 for a device's own limits
    elastic: Floats  # 1 where the square of the row's violation is the objective, and 0 where the row must hold
    least_give: Floats  # a floor on the give of a steep row, whose slope² / give would swamp all other curvature
    give: Floats  # softness / ρ: g + slack may miss zero by give · (z − λ)
    gain: Floats  # in a Newton step, dz = push + gain · dg
    push: Floats
    target: Floats  # what slack · dual aims at in this step
    d_slack: Floats
    d_dual: Floats  # holds dg until the step in the rows is worked out


class Following(NamedTuple):
    """The records of the units that follow curves. Curve c has the laws 2c for its P and 2c + 1 for its Q."""

    curves: Records
    laws: Records
    corners: Records
    senses: Records


class Model(NamedTuple):
    """Everything that the kernels work on. They take it pinned, as jit/pinning.py describes."""

    control: Records  # one CONTROL
    problem: AnyProblem
    pattern: Pattern
    nodes: Records  # the network model's own records; the shared code reads their sizes, noise and holds
    network: Any  # the network model's own named tuple, whose class picks its equations
    units: Records
    sides: Records
    links: Records
    following: Following
    rows: Rows
    origins: Records
    state: Records  # a VECTOR per node: V, φ and the multipliers of its balance
    residual: Records  # the Lagrangian's gradient with respect to V and φ, and the mismatch in P and Q
    step: Records
    blocks: Records
    estimate: Floats  # the next multipliers λ + ρc: first y, with two entries for each node, and then z
    merits: Floats  # the last MERIT_MEMORY values of the merit function
