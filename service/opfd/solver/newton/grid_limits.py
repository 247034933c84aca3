"""The rows of a grid's voltage bands and flow limits, each scaled to its own size."""

import math

from opfd.jit.compiled import formula
from opfd.solver.newton.blocks import Records
from opfd.solver.newton.model import WELFARE, Rows
from opfd.solver.newton.presolve import add_row

FAR = 100.0  # stands in for a missing bound on a voltage or an angle
VOLTAGE_SOFTNESS = 0.01  # 0.01 pu outside a band weighs as much as 10% over a flow limit
STIFFEST = 1e12  # the ρ of a flow row stops rising where ρ · slope² reaches this,
STEEP_GIVE = 1e-5  # but not while it is below the inverse of this
WEAK_FEEDER = 0.1  # a node's size is at most the power that moves its voltage by this much
ROUNDING = 4e-15  # of a node's admittance: the imbalance that rounding its voltage may cause
FLOW_ROUNDING = 0.3
"""A flow limit is g = sqrt(x² + r²) − sqrt(1 + r²) with x = |flow| / limit and this r. Unlike x − 1 it has a
derivative at x = 0, and unlike x² − 1 it is nearly linear where the limit is broken."""
FLOW_AT_LIMIT = math.sqrt(1 + FLOW_ROUNDING**2)


@formula
def weak_size(impedance: float) -> float:
    """The power that counts as large behind this impedance: at most 1."""
    return WEAK_FEEDER / max(impedance, WEAK_FEEDER)


@formula
def add_band(rows: Rows, origins: Records, j: int, goal: int, size: float, first_limit: int) -> None:
    """Rows j and j + 1."""
    softness = VOLTAGE_SOFTNESS / (size if goal == WELFARE else 1.0)
    for side in range(2):
        add_row(rows, origins, j + side, size, softness, first_limit + side, 1.0)


@formula
def add_flow_limit(rows: Rows, origins: Records, j: int, goal: int, flow: float, steepness: float, limit: int) -> int:
    """`steepness` is the admittance over the most `flow`."""
    size = min(flow, 1.0)
    add_row(rows, origins, j, size, 1 / size if goal == WELFARE else 1.0, limit, 1 / FLOW_AT_LIMIT)
    rows.least_give[j] = min(steepness * steepness / STIFFEST, STEEP_GIVE)
    return j + 1
