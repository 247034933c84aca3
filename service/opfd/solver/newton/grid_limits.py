"""The rows of a grid's voltage bands and flow limits, each scaled to its own size."""

import math

from opfd.jit.compiled import formula
from opfd.solver.newton.blocks import Records
from opfd.solver.newton.model import WELFARE, Rows
from opfd.solver.newton.presolve import add_row

FAR = 100.0  # stands in for a missing bound on a voltage or an angle, because a slack must be finite
VOLTAGE_SOFTNESS = 0.01  # makes 0.01 pu outside a band weigh as much as 10% over a flow limit
# The flow through a small impedance has a steep slope, and ρ · slope² would swamp all other curvature. So the ρ of a
# flow's row stops rising where that product reaches STIFFEST, but not before ρ has reached 1 / STEEP_GIVE.
STIFFEST = 1e12
STEEP_GIVE = 1e-5
# A node's size is at most the power that moves its voltage by this many pu. That tightens a weak feeder's tolerance.
WEAK_FEEDER = 0.1
ROUNDING = 4e-15  # the mismatch that rounding a node's voltage may cause, as a share of the node's admittance
FLOW_ROUNDING = 0.3
"""A flow limit is smoothed to g = sqrt(x² + r²) − sqrt(1 + r²), with x = |flow| / limit and this r. Unlike x − 1, it
has a derivative at x = 0, which is the flat start. Unlike x² − 1, it is nearly linear where the limit is broken."""
FLOW_AT_LIMIT = math.sqrt(1 + FLOW_ROUNDING**2)  # the smoothed flow at x = 1


@formula
def weak_size(impedance: float) -> float:
    """Return the power that counts as large behind this impedance, which is at most 1."""
    return WEAK_FEEDER / max(impedance, WEAK_FEEDER)


@formula
def add_band(rows: Rows, origins: Records, j: int, goal: int, size: float, first_limit: int) -> None:
    """Add the lower and the upper limit of a voltage band as the rows j and j + 1."""
    softness = VOLTAGE_SOFTNESS / (size if goal == WELFARE else 1.0)
    for side in range(2):
        add_row(rows, origins, j + side, size, softness, first_limit + side, 1.0)


@formula
def add_flow_limit(rows: Rows, origins: Records, j: int, goal: int, flow: float, steepness: float, limit: int) -> int:
    """Add the limit `flow` as row j, and return the next free row. `steepness` is the admittance divided by `flow`."""
    size = min(flow, 1.0)
    add_row(rows, origins, j, size, 1 / size if goal == WELFARE else 1.0, limit, 1 / FLOW_AT_LIMIT)
    rows.least_give[j] = min(steepness * steepness / STIFFEST, STEEP_GIVE)
    return j + 1
