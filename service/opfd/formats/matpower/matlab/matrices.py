"""MATLAB's operators, functions and indexing on real matrices, within a budget of work."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from opfd.schemas.problem import InputError

Matrix = NDArray[Any]  # two-dimensional, of floats or of booleans
Subscript = Matrix | None  # None is a lone colon

MAX_CELLS = 50_000_000
CELLS_PER_STEP = 50  # what a step of the evaluator is charged, however small its matrices

_AS_IN_NUMPY = ("abs", "ceil", "cos", "exp", "floor", "isinf", "isnan", "log", "log10", "sign", "sin", "sqrt", "tan")
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("*", ".*"), np.multiply),
    **dict.fromkeys(("/", "./"), np.divide),
    **dict.fromkeys(("^", ".^", "power"), np.power),
    **dict.fromkeys(("~=", "!="), np.not_equal),
    **dict.fromkeys(("&", "&&"), np.logical_and),
    **dict.fromkeys(("|", "||"), np.logical_or),
    **{"+": np.add, "-": np.subtract, "==": np.equal, "<": np.less, "<=": np.less_equal},
    **{">": np.greater, ">=": np.greater_equal, "min": np.fmin, "max": np.fmax, "atan2": np.arctan2},
}
_OF_ONE_MATRIX: dict[str, Callable[[Matrix], Any]] = {
    **{name: getattr(np, name) for name in _AS_IN_NUMPY},
    **{"acos": np.arccos, "asin": np.arcsin, "atan": np.arctan, "deg2rad": np.radians, "rad2deg": np.degrees},
    **{"-": np.negative, "+": np.positive, "~": np.logical_not, "!": np.logical_not},
    "round": lambda x: np.trunc(x + np.copysign(0.5, x)),
    "isempty": lambda x: x.size == 0,
    "numel": lambda x: float(x.size),
    "length": lambda x: float(max(x.shape) if x.size else 0),
    "size": lambda x: np.array(x.shape, float),
    "find": lambda x: (np.flatnonzero(x.T) + 1.0).reshape((1, -1) if len(x) == 1 else (-1, 1)),
    "sum": lambda x: _down_columns(np.add, x),
    "min": lambda x: _down_columns(np.fmin, x),
    "max": lambda x: _down_columns(np.fmax, x),
    "any": lambda x: _down_columns(np.logical_or, x != 0),
    "all": lambda x: _down_columns(np.logical_and, x != 0),
}
_FILLS = {"zeros": 0.0, "ones": 1.0, "inf": np.inf, "nan": np.nan, "true": True, "false": False, "pi": np.pi}
FUNCTIONS = frozenset(name for name in (*_ELEMENTWISE, *_OF_ONE_MATRIX, *_FILLS) if name.isidentifier())


class NotEvaluated(Exception):
    """Why a statement cannot be evaluated."""


def scalar(value: Any) -> Matrix:
    return np.full((1, 1), value)


class Matrices:
    """Every matrix is paid for before it is made, so that no file can take much time or memory."""

    def __init__(self) -> None:
        self._cells = 0.0

    def spend(self, cells: float) -> None:
        self._cells += cells
        if not self._cells <= MAX_CELLS:
            raise InputError(413, f"The statements of the case compute more than {MAX_CELLS:,} numbers.")

    def call(self, name: str, arguments: Sequence[Matrix]) -> Matrix:
        """A function or an operator."""
        self.spend(sum(argument.size for argument in arguments))
        if name == "'":
            return arguments[0].T
        numbers = [argument.astype(float, copy=False) for argument in arguments]
        if name in _FILLS:
            return self._filled(_FILLS[name], numbers)
        if name == "size" and len(numbers) == 2:
            return self.pick(np.array([numbers[0].shape], float), numbers[1:])
        if len(numbers) == 1 and name in _OF_ONE_MATRIX:
            result = np.atleast_2d(_OF_ONE_MATRIX[name](numbers[0]))
        elif len(numbers) == 2 and name in _ELEMENTWISE:
            result = self._combine(name, *numbers)
        else:
            raise NotEvaluated(f"`{name}` is not known with {len(numbers)} arguments.")
        if result.size and np.isnan(result).any() and not any(np.isnan(x).any() for x in numbers):
            raise NotEvaluated(f"`{name}` does not give a real number here.")
        return result

    def count(self, first: float, step: float, last: float) -> Matrix:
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
        if len(subscripts) == 1:
            (where,), (subscript,) = self._positions([matrix.size], subscripts, inside=True), subscripts
            picked: Matrix = matrix.T.flat[where]
            if subscript is None or (matrix.size > 1 and 1 in matrix.shape and 1 in subscript.shape):
                return picked.reshape((1, -1) if subscript is not None and len(matrix) == 1 else (-1, 1))
            return picked.reshape((-1, 1) if subscript.dtype == bool else subscript.shape, order="F")
        return matrix[np.ix_(*self._positions(matrix.shape, subscripts, inside=True))]

    def put(self, matrix: Matrix, subscripts: Sequence[Subscript], value: Matrix) -> Matrix:
        """A copy of `matrix` with `value` at the subscripts, grown with zeros where they lie outside it."""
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
                raise NotEvaluated(f"A {_size(value.shape)} matrix does not fit into {_size(block)} cells.")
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

    def _combine(self, name: str, left: Matrix, right: Matrix) -> Matrix:
        if name == "*" and left.size != 1 != right.size and left.shape[1] == right.shape[0]:
            self.spend(len(left) * max(len(right), 1) * right.shape[1])
            return np.atleast_2d(left @ right)
        needs_scalar = {"*": left.size != 1 != right.size, "/": right.size != 1, "^": not left.size == right.size == 1}
        fits = all(a == b or 1 in (a, b) for a, b in zip(left.shape, right.shape, strict=True))
        if needs_scalar.get(name) or not fits:
            raise NotEvaluated(f"`{name}` cannot combine a {_size(left.shape)} and a {_size(right.shape)} matrix.")
        self.spend(max(left.shape[0], right.shape[0]) * max(left.shape[1], right.shape[1]))
        return np.atleast_2d(_ELEMENTWISE[name](left, right))

    def _filled(self, value: float, arguments: Sequence[Matrix]) -> Matrix:
        sizes = [float(size) for argument in arguments for size in argument.flat[:3]] or [1.0]
        if len(sizes) > 2 or not all(size >= 0 and size.is_integer() for size in sizes):
            raise NotEvaluated("A matrix has one or two sizes, each a whole number.")
        self.spend(sizes[0] * sizes[-1] + sum(sizes))
        return np.full((int(sizes[0]), int(sizes[-1])), value)


def _down_columns(operation: np.ufunc, matrix: Matrix) -> Any:
    if matrix.size == 0 and operation.identity is None:
        return np.zeros((0, 0))
    return operation.reduce(matrix.ravel() if len(matrix) == 1 or matrix.shape == (0, 0) else matrix)


def _size(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape))
