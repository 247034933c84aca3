"""A unit's capability (5.53) as a centre and the directions that lead from it.

A barrier needs an interior, which PV at night and unity power factor do not have. The corners of a capability tell
whether it is a point, a line or an area, and their mean lies inside it.
"""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.solver.problem import HIGH, LOW, Problem

REACH = 15.0  # for the start and the barrier's weights, a range ends at most this far from its point nearest zero
ROUNDING = 1e-13  # the relative error that is allowed in the position of a corner
NO_WIDTH = 1e-10  # a capability has no width in a direction if that is below this share of its distance from zero

_BOX_NORMALS = np.array([(-1.0, 0.0), (1.0, 0.0), (0.0, -1.0), (0.0, 1.0)])


class Shape(NamedTuple):
    """A unit's capability: its sides and corners, a point inside it, and the directions in which it can move."""

    sides: Floats  # (4 + cuts, 3): a p + b q ≤ c, the box first
    corners: Floats  # (·, 2), with some points of the circle among them
    centre: Floats
    directions: Floats  # (0, 1 or 2, 2), of length 1

    def width(self, direction: Floats) -> float:
        return float(np.ptp(self.corners @ direction))

    def extent(self) -> list[float]:
        """Return how far the unit can move in p and in q."""
        return [self.width(axis) if (abs(self.directions @ axis) > NO_WIDTH).any() else 0.0 for axis in np.eye(2)]


def shape_of(problem: Problem, unit: int) -> Shape:
    """Return the shape of one unit's capability."""
    box = np.array([problem.p_range[unit], problem.q_range[unit]])
    cuts = problem.cuts[problem.cut_start[unit] : problem.cut_start[unit + 1]]
    nearest = np.clip(0.0, box[:, LOW], box[:, HIGH])[:, None]
    radius = float(problem.s_max[unit])
    corners = _corners(_sides(box if radius < np.inf else box.clip(nearest - REACH, nearest + REACH), cuts), radius)
    centre = corners.mean(axis=0)
    _, spread, axes = np.linalg.svd(corners - centre, full_matrices=False)
    directions = axes[spread > NO_WIDTH * abs(corners).max()]
    if len(directions) == 2:
        directions = np.eye(2)
    if np.hypot(*centre) >= radius * (1 - ROUNDING):  # the box only touches the circle
        directions = directions[:0]
    return Shape(_sides(box, cuts), corners, centre, directions)


def _sides(box: Floats, cuts: Floats) -> Floats:
    return np.vstack((np.column_stack((_BOX_NORMALS, (box * (-1, 1)).ravel())), cuts))


def _corners(sides: Floats, radius: float) -> Floats:
    """Return the corners of a capability: the points where two edges meet that lie inside all other edges."""
    length = np.hypot(sides[:, 0], sides[:, 1])
    real = np.isfinite(sides[:, 2]) & (length > 0)
    sides = sides[real] / length[real, None]
    normal, distance = sides[:, :2], sides[:, 2]

    one, other = np.triu_indices(len(sides), 1)
    crossing = np.cross(sides[one], sides[other])  # in homogeneous coordinates
    crossing = crossing[abs(crossing[:, 2]) > ROUNDING]
    found = [-crossing[:, :2] / crossing[:, 2:]]
    if radius < np.inf:
        foot, along = normal * distance[:, None], normal[:, ::-1] * (1, -1)
        half_chord = np.sqrt(np.maximum(radius**2 - distance**2, 0))[:, None] * along
        found += [foot + half_chord, foot - half_chord, -radius * normal, radius * _BOX_NORMALS]

    points = np.vstack(found)
    size = np.hypot(points[:, 0], points[:, 1])
    beyond = np.maximum((points @ normal.T - distance).max(axis=1, initial=-np.inf), size - radius)
    outside = beyond / np.maximum(size, np.finfo(float).tiny)
    corners: Floats = points[outside <= max(outside.min(), 0.0) + ROUNDING]
    return corners
