"""Piecewise-linear laws with rounded corners, such as a device's Q by its voltage.

A law is a constant plus a hinge for each corner. Within `width` of its corner, a hinge is a parabola.

An optimum often lies in a corner. Newton steps would hop across it for ever, because they see no curvature on either
side. Each corner therefore keeps the `side` that the last step expected to land on, from −1 to 1. If the step landed on
the other side, the next one gets the curvature that stops it at the corner. This is the primal-dual Newton method for
total variation, of Chan, Golub and Mulet.
"""

import math

from opfd.jit.compiled import formula, in_place
from opfd.solver.newton.blocks import Record, Records
from opfd.solver.problem import NO_TABLE, Curves

LEAST_BEND = 1e-9  # a smaller change of slope is no corner


@formula
def _add_corner(law: Record, corners: Records, at: float, bend: float, scale: float) -> None:
    if abs(bend) > LEAST_BEND:
        corner = corners[law.end]
        corner.at, corner.bend = at, bend * scale
        law.end += 1


@in_place
def set_law(law: Record, corners: Records, curves: Curves, table: int, cap: float, scale: float) -> None:
    """Make the law `scale` times the lesser of a table and `cap`. Its corners begin at `law.first`."""
    law.end, law.last_x, law.base = law.first, math.nan, scale * cap
    if table == NO_TABLE:
        return
    points, last, before = curves.points, curves.start[table + 1] - 1, 0.0
    law.base = scale * min(points[curves.start[table], 1], cap)
    for k in range(curves.start[table], last + 1):
        x, y, following = points[k, 0], points[k, 1], points[min(k + 1, last), 1]
        rise = (following - y) / (points[k + 1, 0] - x) if k < last else 0.0
        is_below = y < cap or (y == cap and rise < 0)
        slope = rise if is_below else 0.0
        _add_corner(law, corners, x, slope - before, scale)
        before = slope
        if min(y, following) < cap < max(y, following):
            before = rise - slope
            _add_corner(law, corners, x + (cap - y) / rise, before - slope, scale)


@in_place
def evaluate_law(law: Record, corners: Records, x: float) -> None:
    """Set the law's value and slope at x."""
    value, slope = law.base, 0.0
    for k in range(law.first, law.end):
        corner = corners[k]
        past = x - corner.at
        if past >= law.width:
            value, slope = value + corner.bend * past, slope + corner.bend
        elif past > -law.width:
            share = (past + law.width) / (2 * law.width)
            value, slope = value + corner.bend * law.width * share * share, slope + corner.bend * share
    law.x, law.value, law.slope = x, value, slope


@in_place
def curvature_for_step(law: Record, corners: Records, price: float) -> float:
    """Return the curvature of `price` times the law for the next step, without the corners that would lower it."""
    total = 0.0
    for k in range(law.first, law.end):
        corner = corners[k]
        past = law.x - corner.at
        distance = max(abs(past), law.width)
        side = expected = past / distance
        if not math.isnan(law.last_x):
            expected = min(max(corner.side + corner.turn * (law.x - law.last_x), -1.0), 1.0)
        is_convex = price * corner.bend > 0
        corner.side, corner.turn = side, (1.0 if abs(side) < 1 else 1 - expected * side) / distance * is_convex
        total += price * corner.bend * corner.turn / 2
    law.last_x = law.x
    return total
