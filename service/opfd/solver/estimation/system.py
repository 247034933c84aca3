"""The linear system of one Gauss-Newton step, and the variances that its inverse holds.

    [ HᵀWH     Jᵀ     C_x ] [ dx ]          H: the meters' slopes, and W: their weights
    [  J     −BΣBᵀ    C_y ] [ y  ]          J and B: the equations' slopes by the variables and by the inputs
    [ C_xᵀ    C_yᵀ     D  ] [ g  ]          Σ: the variances of the inputs' own errors

The upper left part has the pattern of the grid, and the same form as the solver's Newton system. The *shared* errors g,
such as that of a group of loads, reach many nodes each. They are few, so they form a dense border.
"""

from functools import cached_property

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.solver.driver import ORDERING_WORK
from opfd.solver.estimation import kernels
from opfd.solver.newton.ordering import Pattern, find_pattern
from opfd.solver.problem import Forms

WORK_FACTOR = 16  # the ordering may take this many times a solve's work, because an outlook has two copies of the grid


class TooMeshedError(Exception):
    """The factors of the system would take too much memory."""


def pattern_of(count: int, pairs: list[Indices], *rows: Forms) -> Pattern:
    """Return the pattern that has these pairs of nodes, and every pair within one of the rows."""
    joined = np.concatenate((*pairs, *map(kernels.pairs_within, rows)))
    pattern, is_valid = find_pattern(count, joined, WORK_FACTOR * ORDERING_WORK)
    if not is_valid:
        raise TooMeshedError
    return pattern


def products(rows: Forms, half: int, vectors: Floats) -> Floats:
    """Return the product of each of the vectors with each row, with the shape (vectors, rows)."""
    out = np.empty((len(vectors), len(rows.start) - 1))
    kernels.multiply(rows, half, vectors, out)
    return out


class System:
    """A system that is first assembled, through `cells`, `add_squares` and `border`, and then factorised."""

    def __init__(self, pattern: Pattern, shared: int) -> None:
        self.pattern = pattern
        self.cells = np.zeros((len(pattern.order) + len(pattern.column) + 2, 4, 4))
        self.border = self.vectors(shared)

    def vectors(self, count: int) -> Floats:
        return np.zeros((count, len(self.pattern.order), 4))

    def add_squares(self, rows: Forms, half: int, weights: Floats) -> None:
        kernels.add_squares(self.pattern, self.cells, rows, half, weights)

    def factorise(self, corner: Floats) -> None:
        """Factorise the sparse part, and eliminate it from the border. `corner` is D."""
        kernels.factorise_blocks(self.pattern, kernels.as_blocks(self.cells))
        self._responses = self.border.copy()
        kernels.solve_each(self.pattern, kernels.as_blocks(self.cells), self._responses)
        reduced = corner - _flat(self.border) @ _flat(self._responses).T
        self.covariance = np.asarray(np.linalg.inv(reduced) if np.isfinite(reduced).all() else reduced, float)  # of g

    def solve(self, vectors: Floats, of_shared: Floats) -> Floats:
        """Replace each right-hand side in `vectors` by its dx and y, and return its g."""
        kernels.solve_each(self.pattern, kernels.as_blocks(self.cells), vectors)
        shared: Floats = (of_shared - _flat(vectors) @ _flat(self.border).T) @ self.covariance
        _flat(vectors)[:] -= shared @ _flat(self._responses)
        return shared

    @cached_property
    def _inverse(self) -> Floats:
        inverse = np.empty_like(self.cells)
        kernels.invert_on_pattern(self.pattern, self.cells, kernels.as_blocks(inverse), inverse)
        return inverse

    def inverse_forms(self, rows: Forms, half: int, of_shared: Floats | float = 0.0) -> Floats:
        """Return rᵀ K⁻¹ r for each row r, where K is the whole matrix. For a row of variables, that is its variance.

        `of_shared` continues each row into g, and has the shape (shared errors, rows).
        """
        own = np.empty(len(rows.start) - 1)
        kernels.quadratic_forms(self.pattern, self._inverse, rows, half, own)
        through = of_shared - products(rows, half, self._responses)
        total: Floats = own + np.einsum("ki,ki->i", self.covariance @ through, through)
        return total


def _flat(vectors: Floats) -> Floats:
    return vectors.reshape(len(vectors), 4 * vectors.shape[1])
