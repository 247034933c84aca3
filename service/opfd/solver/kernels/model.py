"""The layout of a problem while it is solved: what presolve makes of it, and the iterate.

The kernels minimise cost, the negative of welfare, divided by `Control.cost_unit`. Nodes stand in the order of
elimination. Every inequality g ≤ 0 is a row, with g + slack = 0 and slack > 0. Rows stand in this order:

    2i, 2i + 1      node i's least and greatest voltage
    …               per branch, where it has them: the flow at its two ends; its least and greatest angle
    …               per unit: its straight sides, then its circle
"""

from typing import NamedTuple

import numpy as np

from opfd.solver.kernels.blocks import Records
from opfd.solver.kernels.ordering import Pattern
from opfd.solver.problem import Floats


def _record(**fields: str) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


NODE = _record(
    load="c16",
    shunt="c16",  # conjugated: it consumes shunt · V²
    v_min="f8",
    v_max="f8",
    v_hold="f8",  # HELD on the diagonal keeps the variable where it is; else 0
    a_hold="f8",
    v_start="f8",  # the flat start
    a_start="f8",
    size="f8",  # at most 1: the power that counts as large here, which is less on a weak feeder
    noise="f8",  # the imbalance that rounding the voltages alone causes
    gradient_noise="f8",  # likewise in the gradient, per unit of price
    stiffness="f8",  # the admittance by which a price error here shows in the gradient
)
HELD = 1e30

BRANCH = _record(
    # Conjugated admittances. `near` is the end that is eliminated first.
    near_own="c16",
    near_mutual="c16",
    far_own="c16",
    far_mutual="c16",
    turn="c16",  # exp(j (near angle − far angle)) at the iterate
    near_scale="f8",  # 1 / limit²
    far_scale="f8",
    # The gradients of the two flow rows by the near voltage, the far voltage and the angle between them.
    near_by_near="f8",
    near_by_far="f8",
    near_by_angle="f8",
    far_by_near="f8",
    far_by_far="f8",
    far_by_angle="f8",
    angle_min="f8",
    angle_max="f8",
    near="u4",
    far="u4",
    block="u4",
    flow_row="u4",  # NO_ROW, or the first of two
    angle_row="u4",
)
NO_ROW = 0

UNIT = _record(
    p="f8",
    q="f8",
    d_along="f8",  # the step, along that direction and across it
    d_across="f8",
    along_p="f8",  # a direction: of the line that the unit moves on, or along the limit that holds it hardest
    along_q="f8",
    s_max="f8",
    size="f8",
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
    first_side="u4",
    end_side="u4",
    circle_row="u4",
)
FIXED, LINE, PLANE = 0, 1, 2

SIDE = _record(a="f8", b="f8", c="f8", row="u4")  # a p + b q ≤ c, with a² + b² = 1

ORIGIN = _record(limit="i8", scale="f8")  # a row's dual, times scale, is Solution.limit_price[limit]

CONTROL = _record(
    # The problem.
    goal="i8",
    limits_current="?",
    cost_unit="f8",
    cost_scale="f8",  # 1 / cost_unit, or 0 when only the violation counts
    tolerance="f8",
    feasibility_tolerance="f8",
    # The subproblem.
    balance_give="f8",  # 1 / ρ of the power balance
    barrier="f8",  # μ
    # Measured at the iterate.
    imbalance="f8",
    excess="f8",
    stationarity="f8",
    complementarity="f8",
    inner_error="f8",
    price_level="f8",  # at most 1: the lowest price that some unit's setpoint depends on
    worst_gradient="i8",  # where stationarity is worst: a node, or the number of nodes plus a unit
    # Kept from step to step.
    shift="f8",  # the last multiple of the identity that mended the inertia
    still_shifting="?",  # whether the last step needed more than its first try
    crossing_steps="i8",  # how many more steps may cross a limit; see rows.py
    inner_steps="i8",
)
WELFARE, LEAST_VIOLATION, LEAST_IMBALANCE = 0, 1, 2  # goals
MERIT_MEMORY = 6


class Rows(NamedTuple):
    value: Floats  # g
    slack: Floats
    dual: Floats  # z
    weight: Floats  # slack · dual is driven to weight · μ
    size: Floats  # what counts as a large g
    softness: Floats  # 0 for a device's own limits
    least_give: Floats  # of a steep row, whose slope² / give would swamp all other curvature
    give: Floats  # softness / ρ: g + slack may miss zero by give · (z − λ)
    gain: Floats  # in a Newton step, dz = push + gain · dg
    push: Floats
    target: Floats  # what slack · dual aims at in this step
    d_slack: Floats
    d_dual: Floats  # holds dg until the step in the rows is worked out


class Model(NamedTuple):
    control: Records  # one CONTROL
    pattern: Pattern
    nodes: Records
    branches: Records
    units: Records
    sides: Records
    p_cost: Floats
    q_cost: Floats
    rows: Rows
    origins: Records
    state: Records  # a VECTOR per node: V, φ and the multipliers of its balance
    residual: Records  # the Lagrangian's gradient by V and φ, and the imbalance in P and Q
    step: Records
    blocks: Records
    estimate: Floats  # y, two a node, then z: what λ + ρc is at the subproblem's solution
    merits: Floats  # the last MERIT_MEMORY values of the merit function
