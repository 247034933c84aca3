"""The nodes and branches of a balanced grid while it is solved. Its rows stand in this order:

2i, 2i + 1      node i's least and greatest voltage
…               per branch, where it has them: the flow at its two ends; its least and greatest angle
"""

from typing import NamedTuple

from opfd.solver.newton.blocks import Records
from opfd.solver.newton.model import record

NODE = record(
    load="c16",
    shunt="c16",  # conjugated: it consumes shunt · V²
    own="c16",  # that, plus the own admittance of each branch's end here
    v_min="f8",
    v_max="f8",
    v_hold="f8",  # HELD on the diagonal keeps the variable where it is; else 0
    a_hold="f8",
    v_start="f8",  # the flat start
    a_start="f8",
    size="f8",  # at most 1: the power that counts as large here, which is less on a weak feeder or under a fine limit
    noise="f8",  # the imbalance that rounding the voltages alone causes
    gradient_noise="f8",  # likewise in the gradient, per unit of price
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

ANGLE_LIMIT = record(least="f8", most="f8", branch="u4", row="u4")  # of the near angle less the far one


class Balanced(NamedTuple):
    """Model.network. Most branches of a distribution grid have no limit that can bind, so limits are listed apart."""

    branches: Records
    flow_limits: Records
    angle_limits: Records
    drawn: Records
    """A VECTOR per node, of its shunt and branches at the iterate: the current in `p` and `q`, and the slope of the
    priced power by the voltage in `v` and by the angle, over the voltage, in `a`."""
