"""The inequalities h ≥ 0 (5.58): voltage bands (5.50), the signs of the slacks (5.55) and capabilities (5.53).

Every row is a straight side, bound − a · x, or a circle, (s² − p² − q²) / 2s. The circles come last.
"""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.solver.limits import Limits, count_limits, split_limits
from opfd.solver.line_end.equalities import Equalities
from opfd.solver.line_end.variables import Matrix, Variables, matrix
from opfd.solver.newton.presolve import FENCE, Q_ASYMMETRY
from opfd.solver.problem import HIGH, LOW, Q_MAX, S_MAX, Q
from opfd.solver.subproblem import Place

PARALLEL = 1e-9  # a side gets no row if the unit can only move at a smaller angle to it than this
RESOLUTION = 1e-13  # no row is driven nearer to zero than this share of its bound, where rounding would swamp it


class Row(NamedTuple):
    """One inequality, which depends on at most two variables."""

    places: tuple[int, int]  # the two variables that it depends on
    slopes: tuple[float, float]  # a; zero for a circle
    bound: float  # or the radius
    weight: float  # h times its dual is driven to weight · μ
    limit: int  # where its price stands in Solution.limit_price
    price_scale: float  # the factor that turns its dual into that price
    owner: tuple[Place, int]


class Inequalities:
    """The rows of h, with their values and derivatives."""

    def __init__(self, at: Variables, equalities: Equalities) -> None:
        self._limit_count = count_limits(at.problem)
        limits = split_limits(at.problem, np.arange(self._limit_count, dtype=np.float64))
        circles = _circles(at, limits)
        rows = [*_bands(at, limits), *_slack_signs(at, equalities, limits), *_sides(at, limits), *circles]
        self.owners = [row.owner for row in rows]
        self.weight = np.array([row.weight for row in rows], np.float64)
        self._bound = np.array([row.bound for row in rows], np.float64)
        self.least: Floats = RESOLUTION * abs(self._bound)
        self._places = np.array([row.places for row in rows], np.int64).reshape(-1, 2)
        self._slopes = np.array([row.slopes for row in rows], np.float64).reshape(-1, 2)
        self._limit = np.array([row.limit for row in rows], np.int64)
        self._price_scale = np.array([row.price_scale for row in rows], np.float64)
        self._round = slice(len(rows) - len(circles), None)

    def values(self, x: Floats) -> Floats:
        h: Floats = self._bound - (self._slopes * x[self._places]).sum(axis=1)
        radius = self._bound[self._round]
        h[self._round] = (radius**2 - (x[self._places[self._round]] ** 2).sum(axis=1)) / (2 * radius)
        return h

    def derivatives(self, x: Floats, duals: Floats) -> tuple[Matrix, Matrix]:
        """Return the Jacobian of h, and the Hessian of duals · h."""
        powers, radius = self._places[self._round], self._bound[self._round, None]
        slopes = self._slopes.copy()
        slopes[self._round] = x[powers] / radius
        jacobian = matrix((len(duals), len(x)), (np.arange(len(duals))[:, None], self._places, -slopes))
        return jacobian, matrix((len(x), len(x)), (powers, powers, -duals[self._round, None] / radius))

    def prices(self, duals: Floats) -> Floats:
        """Return the limits' prices from the duals, laid out as Solution.limit_price."""
        prices = np.zeros(self._limit_count)
        prices[self._limit] = self._price_scale * duals
        return prices


def _bands(at: Variables, limits: Limits) -> list[Row]:
    band, size = at.problem.band, at.node_size
    return [
        Row((at.vm[i],) * 2, (sign, 0), sign * band[i, side], size[i], limits.band[i, side], 1, (Place.NODE, i))
        for i in np.flatnonzero(at.vm_moves).tolist()
        for side, sign in ((LOW, -1), (HIGH, 1))
        if np.isfinite(band[i, side])
    ]


def _slack_signs(at: Variables, equalities: Equalities, limits: Limits) -> list[Row]:
    kinds = (
        (at.flow_slack, equalities.flow_size, limits.flow, at.limited_flow),
        (at.angle_slack, np.ones(len(at.angle_slack)), limits.angle, at.limited_angle),
    )
    return [
        Row((slack, slack), (-1, 0), 0, size, limit, size, (Place.BRANCH, int(branch)))
        for slacks, sizes, of_kind, limited in kinds
        for slack, size, limit, branch in zip(slacks, sizes, of_kind[limited], limited.nonzero()[0], strict=True)
    ]


def _sides(at: Variables, limits: Limits) -> list[Row]:
    """Return a row for each straight side of a capability that its unit could cross."""
    problem, rows = at.problem, []
    for u, shape in enumerate(at.shapes):
        priced = (*limits.unit[u, :S_MAX], *limits.cut[problem.cut_start[u] : problem.cut_start[u + 1]])
        for side, limit in zip(shape.sides, priced, strict=True):
            length = np.hypot(*side[:2])
            crossed = abs(shape.directions @ side[:2]).max(initial=0) > PARALLEL * length
            normal, bound = side[:2] / length, min(side[2] / length, FENCE * problem.s_max[u])
            # A side outside the circle is redundant. That of the maximum q is kept all the same, so that the barrier is
            # never symmetric in q.
            if crossed and bound < (np.inf if limit == limits.unit[u, Q_MAX] else problem.s_max[u]):
                weight = min(
                    shape.width(normal) * (1 + Q_ASYMMETRY * normal[Q]), 1.0 if problem.is_source[u] else np.inf
                )
                rows.append(Row(tuple(at.power[u]), tuple(normal), bound, weight, limit, 1 / length, (Place.UNIT, u)))
    return rows


def _circles(at: Variables, limits: Limits) -> list[Row]:
    radius = at.problem.s_max
    return [
        Row(tuple(at.power[u]), (0, 0), radius[u], at.unit_size[u], limits.unit[u, S_MAX], 1, (Place.UNIT, u))
        for u in np.flatnonzero(np.isfinite(radius) & (at.unit_size > 0)).tolist()
    ]
