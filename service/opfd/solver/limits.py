"""The layout of a problem's limits.

Prices, excesses and sets of limits are flat arrays with an entry for each limit. The entries of each kind of limit
stand together, in the order of the fields of `Limits`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from opfd.solver.problem import AnyProblem

OUTWARDS = np.array([-1.0, 1.0])  # the direction in which a lower and an upper bound are relaxed
BAND, FLOW, ANGLE_DIFFERENCE, UNIT, CUT = range(5)  # the kinds of limit


class Limits(NamedTuple):
    """Views of a flat array, one for each kind of limit."""

    band: NDArray[Any]  # shaped as Problem.band
    flow: NDArray[Any]  # shaped as Problem.flow_limit; its prices refer to a relative change of the limit
    angle: NDArray[Any]  # shaped as Problem.angle_limit
    unit: NDArray[Any]  # (units, 5), with the columns P_MIN to S_MAX
    cut: NDArray[Any]  # (cuts,)


def _shapes(problem: AnyProblem) -> tuple[tuple[int, ...], ...]:
    """Return the numbers of rows and columns of each kind of limit."""
    of_grid = problem.band.shape, problem.flow_limit.shape, problem.angle_limit.shape
    return *of_grid, (len(problem.unit_node), 5), (len(problem.cuts), 1)


def count_limits(problem: AnyProblem) -> int:
    return sum(rows * columns for rows, columns in _shapes(problem))


def split_limits(problem: AnyProblem, flat: NDArray[Any]) -> Limits:
    """Split an array with an entry for each limit by kind. Writing to a part writes to the array."""
    parts, end = [], 0
    for rows, columns in _shapes(problem):
        parts.append(flat[end : (end := end + rows * columns)].reshape(rows, columns))
    return Limits(*parts)._replace(cut=parts[CUT][:, 0])


def limit_entries(problem: AnyProblem) -> Limits:
    """Return the position of each limit in the flat array."""
    return split_limits(problem, np.arange(count_limits(problem)))


def locate_limit(problem: AnyProblem, entry: int) -> tuple[int, int, int]:
    """Return the kind, the row and the column of an entry of the flat array."""
    for kind, (rows, columns) in enumerate(_shapes(problem)):
        if entry < rows * columns:
            return kind, *divmod(entry, columns)
        entry -= rows * columns
    return CUT, entry, 0  # a problem without limits still has a worst one, at entry 0
