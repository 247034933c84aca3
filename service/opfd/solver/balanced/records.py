"""The records of a balanced grid's nodes and branches during a solve. The limits' rows are in this order:

2i, 2i + 1      node i's least and greatest voltage
…               per branch, where it has them: the flow at its two ends; its least and greatest angle
"""

from typing import NamedTuple

from opfd.solver.newton.blocks import Records
from opfd.solver.newton.model import record

NODE = record(
    load="c16",
    shunt="c16",  # conjugated: it consumes shunt · V²
    own="c16",  # the shunt, plus the own admittance of each branch end at this node
    v_min="f8",
    v_max="f8",
    v_hold="f8",  # HELD on the diagonal keeps the variable where it is; else 0
    a_hold="f8",
    v_start="f8",  # the flat start
    a_start="f8",
    size="f8",  # the power that counts as large here: 1, or less on a weak feeder or with a small source limit
    noise="f8",  # the mismatch that rounding the voltages alone causes
    gradient_noise="f8",  # the error that rounding causes in the gradient, per unit of price
    stiffness="f8",  # the admittance by which a price error here shows in the gradient
)

BRANCH = record(
    # Conjugated admittances. `near` is the end that is eliminated first.
    near_own="c16",
    near_mutual="c16",
    far_own="c16",
    far_mutual="c16",
    near_cross="c16",  # at the iterate; see equations.py
    far_cross="c16",
    near="u4",
    far="u4",
    block="u4",
)

FLOW_LIMIT = record(
    near_scale="f8",  # 1 / limit²
    far_scale="f8",
    # The gradients of its two rows by the near voltage, the far voltage and the angle between them.
    near_by_near="f8",
    near_by_far="f8",
    near_by_angle="f8",
    far_by_near="f8",
    far_by_far="f8",
    far_by_angle="f8",
    branch="u4",
    row="u4",  # the first of two
)

ANGLE_LIMIT = record(least="f8", most="f8", branch="u4", row="u4")  # of the near angle minus the far one


class Balanced(NamedTuple):
    """The `Model.network` of a balanced grid.

    The limits have tables of their own, because most branches of a distribution grid have none that can bind.
    """

    branches: Records
    flow_limits: Records
    angle_limits: Records
    drawn: Records
    """A VECTOR per node, with sums over its shunt and branches at the iterate. `p` and `q` hold the current. `v` holds
    the slope of the priced power with respect to the voltage, and `a` its slope by the angle divided by the voltage."""
