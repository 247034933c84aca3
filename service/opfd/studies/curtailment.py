"""Finds the grid limit that curtails each device, from the multipliers of an optimum.

A limit *charges* a device its price times its slope with respect to the device's power. The slope is taken along the
device's best move towards its available power, which also changes Q where a power factor or the rating ties it to P.
The grid curtails a device if that move gains nothing now, and would gain something without the charges.

Several limits may charge one device. Removing one of them raises the prices of the others, so the cause is the limit
whose removal would lower the device's charges most.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.case import Case
from opfd.grid.quantities import NONE
from opfd.solver.graph import components
from opfd.solver.newton.ordering import Pattern
from opfd.solver.power_flow import PowerFlow
from opfd.solver.problem import HIGH, LOW, AnyProblem, P, Q, Solution, count_nodes
from opfd.solver.slopes import Prices, Slopes

REACHED = 1e-4  # a unit is at one of its own limits within this share of its size
# A device is held by something of its own, such as a curve, if its move still gains this share of the limits' charges.
STILL_GAINING = 0.02
LEAST_CHARGE = 0.01  # charges count above this share of a device's marginal value, its price and its highest charge
LEAST_PART = 0.1  # the grid must cause at least this share of a device's curtailment
GRID_CURVATURE = 0.5  # stands for the curvature of the grid's equations, as a share of a unit's prices over its size
DAMPING = 1e-3  # keeps the prices of nearly parallel limits apart
PRICES_AT_ONCE = 80_000  # the limits' prices at the nodes are computed in batches of about this many


class _Room(NamedTuple):
    """The changes that each unit's capability allows for a change of 1 in P towards its available power."""

    can_move: Flags
    least_q: Floats
    most_q: Floats
    size: Floats
    bend: Floats  # the curvature of the edge that the unit is on


def curtailing_limits(
    case: Case, optimum: Solution, pattern: Pattern, unused_kw: Floats, limits: Indices, causes: Indices
) -> Indices:
    """Return the cause of each device's curtailment, or NONE where the grid is not the cause.

    `unused_kw` is negative for a device that could draw more. `limits` are the priced limits of the grid, and `causes`
    numbers them from 0 in rising order. Those with the same number, such as the phases of one bus, count as one.
    """
    problem, owner = case.problem, case.units.owner
    units = ((owner < len(unused_kw)) & case.units.live).nonzero()[0]
    unused, (p, q) = unused_kw[owner[units]] / case.base_kva, optimum.power[units].T
    sign = np.where(unused < 0, -1.0, 1.0)
    room = _room(problem, optimum.power, units, sign)

    flow = PowerFlow(problem, pattern, optimum)
    flow.move_to(optimum.power)
    slopes, at_nodes = Slopes(flow), Prices(np.array([optimum.node_price @ (1, 1j)], np.complex128), np.zeros(1))
    charges = _charges(problem, optimum, slopes, units, limits, causes)
    value, price = _marginal_value(problem, units, p), -slopes.by_setpoint(at_nodes, units)[0]
    gain_q = -slopes.by_setpoint(at_nodes, units, 1j)[0] - _slope(problem.q_cost[units], q)

    can_move, is_q_free = room.can_move, np.isinf(room.least_q) & np.isinf(room.most_q)
    by_q = np.where(gain_q > 0, room.most_q, room.least_q)
    by_q = np.where(can_move, np.where(np.isinf(by_q), np.clip(0.0, room.least_q, room.most_q), by_q), 0.0)
    worth, whole = np.maximum(abs(value), abs(price)), abs(charges[:, P]).sum(axis=0)
    charges[:, P] *= sign.astype(np.float32)
    charges[:, P] += charges[:, Q] * by_q.astype(np.float32)
    total, gain = charges[:, P].sum(axis=0), (value + price) * sign + gain_q * by_q

    # A marginal value that falls, as with a quadratic cost, would stop the device by itself at some point.
    headroom = np.minimum(abs(unused), problem.s_max[units] - abs(p))
    fall = sign * (value - _marginal_value(problem, units, p + sign * headroom))
    is_curtailed = can_move & (headroom > LEAST_PART * abs(unused)) & (gain < STILL_GAINING * total)
    is_curtailed &= gain + total > np.maximum(LEAST_CHARGE * worth, LEAST_PART * fall)

    # The prices respond through the units that are free to move, in P along their edge or in Q alone.
    of_grid = GRID_CURVATURE * np.maximum(worth, whole) / room.size
    own = abs(value - _marginal_value(problem, units, p + REACHED * room.size)) / (REACHED * room.size)
    curvature = own + (of_grid + np.hypot(value + price, gain_q) * room.bend) * (1 + by_q**2)
    is_marginal = can_move & (abs(gain) <= STILL_GAINING * np.maximum(worth, abs(total)))
    give = np.nan_to_num(np.concatenate((is_marginal / curvature, is_q_free / of_grid)), posinf=0.0)
    cause = main_causes(charges.reshape(len(charges), -1), give, is_curtailed.nonzero()[0])
    found = np.full(len(unused_kw), NONE)
    found[owner[units[is_curtailed]]] = cause
    return found


def main_causes(charges: NDArray[np.floating], give: Floats, wanted: Indices) -> Indices:
    """Return for each wanted column of the charges the row whose removal would lower that column's sum most.

    A row is a limit, and a column is a power. `give` is how far each power moves for each unit of its charges.
    """
    own = charges.take(wanted, axis=1)
    is_candidate = own > LEAST_CHARGE * own.max(axis=0)
    count = is_candidate.sum(axis=0)
    found = np.where(count > 0, is_candidate.argmax(axis=0), NONE)
    if (is_shared := count > 1).any():
        weighted = charges.compress(give > 0, axis=1) * np.sqrt(give[give > 0])
        coupling = weighted @ weighted.T
        diagonal = coupling.diagonal()
        inverse = np.linalg.inv(coupling + np.diag(np.where(diagonal > 0, DAMPING * diagonal, 1.0)))
        relief = inverse @ own[:, is_shared] / inverse.diagonal()[:, None]
        found[is_shared] = np.where(is_candidate[:, is_shared], relief, -np.inf).argmax(axis=0)
    return found


def _room(problem: AnyProblem, power: Floats, units: Indices, sign: Floats) -> _Room:
    """Return how these units can move, if their P changes in the direction of `sign`."""
    (p, q), p_range, q_range, rating = (
        power[units].T,
        problem.p_range[units],
        problem.q_range[units],
        problem.s_max[units],
    )
    apparent = np.hypot(p, q)
    size = np.where(rating < np.inf, rating, np.maximum(apparent, 1.0))
    near = REACHED * size
    least, most = np.where(q - q_range[:, LOW] < near, 0.0, -np.inf), np.where(q_range[:, HIGH] - q < near, 0.0, np.inf)

    # The rating's tangent and the cuts are straight limits a p + b q ≤ c, so each that is reached bounds the change.
    place = np.full(len(power), NONE)
    place[units] = np.arange(len(units))
    of_cut = place.repeat(np.diff(problem.cut_start))
    row = np.concatenate((place[units], of_cut[of_cut != NONE]))
    a, b, c = np.vstack((np.column_stack((p, q, rating * apparent)), problem.cuts[of_cut != NONE])).T
    length = np.hypot(a, b)
    is_reached, is_upright = c - a * p[row] - b * q[row] < near[row] * length, abs(b) <= REACHED * length
    bound, is_sloped = -a * sign[row] / b, is_reached & ~is_upright
    np.maximum.at(least, row, np.where(is_sloped & (b < 0), bound, -np.inf))
    np.minimum.at(most, row, np.where(is_sloped & (b > 0), bound, np.inf))

    is_stopped = np.where(sign > 0, p_range[:, HIGH] - p, p - p_range[:, LOW]) < near
    is_stopped[row[is_reached & is_upright & (a * sign[row] > 0)]] = True
    return _Room(~is_stopped & (least <= most + REACHED), least, most, size, is_reached[: len(units)] / size)


def _marginal_value(problem: AnyProblem, units: Indices, p: Floats) -> Floats:
    """Return the slope of these units' own welfare with respect to P, at these powers."""
    weight, offset, alpha = problem.fair[units].T
    utility = np.where(weight != 0, weight * (offset + p / problem.s_max[units]) ** -alpha, 0.0)
    value: Floats = utility - _slope(problem.p_cost[units], p)
    return value


def _slope(polynomials: Floats, at: Floats) -> Floats:
    powers = np.arange(1, polynomials.shape[1])
    slopes: Floats = (polynomials[:, 1:] * powers * at[:, None] ** (powers - 1)).sum(axis=1)
    return slopes


def _charges(
    problem: AnyProblem, optimum: Solution, slopes: Slopes, units: Indices, limits: Indices, causes: Indices
) -> NDArray[np.float32]:
    """Return what each cause charges each of these units for P and for Q, shaped (causes, 2, units)."""
    each, displaced = np.empty((len(limits), 2, len(units)), np.float32), _displaced_nodes(problem, optimum, units)
    at_once = max(PRICES_AT_ONCE // count_nodes(problem), 1)
    for batch in (slice(first, first + at_once) for first in range(0, len(limits), at_once)):
        prices = slopes.prices(limits[batch], np.zeros(len(limits[batch])))
        each[batch, P], each[batch, Q] = slopes.by_setpoint(prices, units), slopes.by_setpoint(prices, units, 1j)
        if displaced is not None:
            each[batch, P] += np.where(displaced == NONE, 0.0, prices.at_nodes[:, displaced].real)
    each *= optimum.limit_price[limits, None, None].astype(np.float32)
    is_merged = causes[-1] + 1 < len(causes)
    return np.add.reduceat(each, causes.searchsorted(np.arange(causes[-1] + 1))) if is_merged else each


def _displaced_nodes(problem: AnyProblem, optimum: Solution, units: Indices) -> Indices | None:
    """Return the node whose generation each unit's further power would replace, or None if sources take it up.

    In an island without a source, that is the node of the dearest generator that is between its limits.
    """
    if problem.is_source.any():
        return None
    p, node, island = optimum.power[:, P], problem.unit_node, components(count_nodes(problem), problem.ends)
    marginal = node[np.minimum(p - problem.p_range[:, LOW], problem.p_range[:, HIGH] - p) > REACHED]
    marginal = marginal[optimum.node_price[marginal, P].argsort()]
    dearest = np.full(len(island), NONE)
    dearest[island[marginal]] = marginal  # the last of each island remains
    displaced: Indices = dearest[island[node[units]]]
    return displaced
