"""Sets up the units that follow curves, either for an optimisation or for a power flow."""

import math

import numpy as np

from opfd.arrays import Indices
from opfd.jit.compiled import formula, in_place, subroutine
from opfd.solver.newton.blocks import Record, Records
from opfd.solver.newton.capability import p_interval
from opfd.solver.newton.laws import set_law
from opfd.solver.newton.model import (
    CORNER,
    CURVE,
    HAS_CURVES,
    LAW,
    NOWHERE,
    P_BY_VOLTAGE,
    Q_BY_P,
    Q_BY_VOLTAGE,
    SENSE,
    Following,
    Model,
)
from opfd.solver.newton.ordering import Pattern
from opfd.solver.problem import GIVES, NO_TABLE, TAKES, VOLT_VAR, VOLT_WATT, WATT_VAR, AnyProblem, Curves

NO_POWER = 1e-9  # a power or a range below this share of the rating counts as none


@formula
def _length(curves: Curves, table: int) -> int:
    return 0 if table == NO_TABLE else int(curves.start[table + 1] - curves.start[table])


@formula
def _cap_at(curves: Curves, c: int, p: float, law: Record, corners: Records) -> None:
    """Set the law of P to what the device gives if it is told p, which may be infinite."""
    scale = math.copysign(curves.rating[c], p)
    set_law(law, corners, curves, curves.table[c, GIVES if scale > 0 else TAKES], p / scale, scale)


@subroutine
def add_curves(problem: AnyProblem, pattern: Pattern, units: Records) -> Following:
    """Build the records of the curves for an optimisation, and mark their units."""
    curves, sensed, count = problem.curves, problem.curves.sensed, 0
    records, laws = np.zeros(len(curves.unit), CURVE), np.zeros(2 * len(curves.unit), LAW)
    for c in range(len(records)):
        laws[2 * c].first = count
        for column in range(VOLT_WATT, TAKES + 1):
            count = max(count, laws[2 * c].first + 2 * _length(curves, curves.table[c, column]))
        laws[2 * c + 1].first = count
        count += _length(curves, max(curves.table[c, VOLT_VAR], curves.table[c, WATT_VAR]))
    own = Following(records, laws, np.zeros(count, CORNER), np.zeros(len(sensed.node), SENSE))
    for phase in range(len(sensed.start) - 1):
        for e in range(sensed.start[phase], sensed.start[phase + 1]):
            sense = own.senses[e]
            sense.node, sense.by, sense.end = pattern.position[sensed.node[e]], sensed.by[e], sensed.start[phase + 1]
    for c in range(len(records)):
        _add_curve(problem, c, records[c], laws[2 * c], laws[2 * c + 1], own.corners, units[curves.unit[c]])
    return own


@in_place
def _add_curve(
    problem: AnyProblem, c: int, curve: Record, of_p: Record, of_q: Record, corners: Records, unit: Record
) -> None:
    """Fill one curve's record and its two laws. A unit whose P is fixed is capped there, and follows its curves."""
    curves, rating, table = problem.curves, problem.curves.rating[c], problem.curves.table
    curve.unit, curve.rating, curve.offset = curves.unit[c], rating, curves.offset[c]
    curve.first, curve.end = curves.sensed.start[curves.phases[c]], curves.sensed.start[curves.phases[c + 1]]
    curve.side = curve.link = NOWHERE
    of_p.width = of_q.width = curves.width[c]
    set_law(of_q, corners, curves, max(table[c, VOLT_VAR], table[c, WATT_VAR]), math.inf, rating)
    unit.ties = HAS_CURVES + Q_BY_VOLTAGE * (table[c, VOLT_VAR] != NO_TABLE) + Q_BY_P * (table[c, WATT_VAR] != NO_TABLE)
    low, high = p_interval(problem, curve.unit)
    curve.cap, curve.is_chosen = high, high - low > NO_POWER * rating
    if curve.is_chosen:
        set_law(of_p, corners, curves, table[c, VOLT_WATT], high / rating, rating)
    else:
        _cap_at(curves, c, high, of_p, corners)
        unit.ties += P_BY_VOLTAGE * (abs(high) > NO_POWER * rating and (of_p.end > of_p.first or of_p.base != high))


@in_place
def join_curves(own: Following, units: Records, sides: Records, last_links: Indices) -> None:
    """Give each curve its unit's last link, and the side that is its cap on P. The units must be complete."""
    for c in range(len(own.curves)):
        curve, law = own.curves[c], own.laws[2 * c]
        unit = units[curve.unit]
        curve.link = last_links[curve.unit] if len(last_links) else NOWHERE
        if not unit.ties & P_BY_VOLTAGE and (law.end > law.first or law.base < curve.cap - NO_POWER * curve.rating):
            for k in range(unit.first_side, unit.end_side):
                if curve.side == NOWHERE and sides[k].a > 0 and sides[k].b == 0:
                    curve.side = k


@in_place
def follow_from_here(model: Model) -> None:
    """Make the units follow their curves in a power flow, each with its present P as a cap."""
    own = model.following
    model.control[0].is_flow = True
    for c in range(len(own.curves)):
        curve = own.curves[c]
        curve.cap, curve.told_q = model.units[curve.unit].p, model.units[curve.unit].q
        # A setpoint that was chosen lies under the rounded curve already, so its own corner is left sharp.
        rounded_at = math.copysign(math.inf, curve.cap) if curve.is_chosen else curve.cap
        _cap_at(model.problem.curves, c, rounded_at, own.laws[2 * c], own.corners)
