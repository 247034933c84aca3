"""MATLAB's ranges, joining and indexing of real matrices, within a budget of work."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from opfd.schemas.problem import InputError

Matrix = NDArray[Any]  # two-dimensional, of floats or of booleans
Subscript = Matrix | None  # None is a lone colon

MAX_CELLS = 50_000_000
CELLS_PER_STEP = 50  # what a step of the evaluator is charged, however small its matrices


class NotEvaluated(Exception):
    """A statement cannot be evaluated. The message, if there is one, says why."""


def scalar(value: Any) -> Matrix:
    return np.full((1, 1), value)


class Matrices:
    """Matrix operations that charge each result to a budget first, so that no file can take much time or memory."""

    def __init__(self) -> None:
        self._cells = 0.0

    def spend(self, cells: float) -> None:
        """Charge cells to the budget. Raises InputError once it is used up."""
        self._cells += cells
        if not self._cells <= MAX_CELLS:
            raise InputError(413, f"The statements of the case compute more than {MAX_CELLS:,} numbers.")

    def count(self, first: float, step: float, last: float) -> Matrix:
        """Return the range `first:step:last` as a row."""
        steps = np.floor(np.divide(last - first, step) + 1e-10) + 1 if step else 0.0
        self.spend(max(steps, 0))
        return (first + step * np.arange(int(max(steps, 0)), dtype=float)).reshape(1, -1)

    def join(self, parts: Sequence[Matrix], axis: int) -> Matrix:
        parts = [part for part in parts if part.size]
        self.spend(sum(part.size for part in parts))
        if len({part.shape[1 - axis] for part in parts}) > 1:
            raise NotEvaluated("The parts of the table do not fit together.")
        return np.concatenate(parts, axis) if parts else np.zeros((0, 0))

    def pick(self, matrix: Matrix, subscripts: Sequence[Subscript]) -> Matrix:
        """Return the cells that one or two subscripts select, in the shape that MATLAB gives them."""
        if len(subscripts) == 1:
            (where,), (subscript,) = self._positions([matrix.size], subscripts, inside=True), subscripts
            picked: Matrix = matrix.T.flat[where]
            if subscript is None or (matrix.size > 1 and 1 in matrix.shape and 1 in subscript.shape):
                return picked.reshape((1, -1) if subscript is not None and len(matrix) == 1 else (-1, 1))
            return picked.reshape((-1, 1) if subscript.dtype == bool else subscript.shape, order="F")
        return matrix[np.ix_(*self._positions(matrix.shape, subscripts, inside=True))]

    def put(self, matrix: Matrix, subscripts: Sequence[Subscript], value: Matrix) -> Matrix:
        """Return a copy of `matrix` with `value` at the subscripts, padded with zeros if they lie outside it."""
        if len(subscripts) == 1:
            if min(matrix.shape) > 1:
                self._positions([matrix.size], subscripts, inside=True)
                flat = self.put(matrix.reshape(-1, 1, order="F"), subscripts, value)
                return flat.reshape(matrix.shape, order="F")
            subscripts = [scalar(1.0), subscripts[0]] if len(matrix) <= 1 else [subscripts[0], scalar(1.0)]
        rows, columns = self._positions(matrix.shape if matrix.size else value.shape, subscripts, inside=False)
        block = (len(rows), len(columns))
        if value.size != 1:
            if value.shape != block and not (1 in block and 1 in value.shape and value.size == block[0] * block[1]):
                raise NotEvaluated(
                    f"A {size_in_words(value.shape)} matrix does not fit into {size_in_words(block)} cells."
                )
            value = value.reshape(block)
        shape = [max(size, int(at.max(initial=-1)) + 1) for size, at in zip(matrix.shape, (rows, columns), strict=True)]
        self.spend(shape[0] * shape[1] + sum(shape))
        result = np.zeros(shape, np.result_type(matrix, value))
        result[: matrix.shape[0], : matrix.shape[1]] = matrix
        result[np.ix_(rows, columns)] = value
        return result

    def delete(self, matrix: Matrix, subscripts: Sequence[Subscript]) -> Matrix:
        if len(subscripts) != 2 or sum(subscript is None for subscript in subscripts) != 1:
            raise NotEvaluated("Only whole rows or whole columns can be deleted.")
        self.spend(matrix.size)
        axis = int(subscripts[0] is None)
        return np.delete(matrix, self._positions(matrix.shape, subscripts, inside=True)[axis], axis)

    def _positions(self, shape: Sequence[int], subscripts: Sequence[Subscript], inside: bool) -> list[Matrix]:
        """Return each subscript as indices from 0. With `inside`, they must lie within `shape`."""
        if len(subscripts) != len(shape):
            raise NotEvaluated("A table takes one or two subscripts.")
        positions = []
        for size, subscript in zip(shape, subscripts, strict=True):
            self.spend(size if subscript is None else subscript.size)
            if subscript is None:
                numbers = np.arange(1.0, size + 1)
            else:
                numbers = np.flatnonzero(subscript.T) + 1.0 if subscript.dtype == bool else subscript.ravel("F")
            greatest = size if inside else MAX_CELLS
            wrong = ~((numbers >= 1) & (numbers <= greatest) & (numbers == np.floor(numbers)))
            if wrong.any():
                raise NotEvaluated(f"The subscript {numbers[wrong][0]:g} is not a whole number from 1 to {greatest}.")
            positions.append(numbers.astype(np.int64) - 1)
        self.spend(len(positions[0]) * len(positions[-1]) if len(positions) == 2 else 0)
        return positions


def size_in_words(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))
