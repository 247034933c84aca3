"""MATLAB's operators and functions on real matrices."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from opfd.formats.matpower.matlab.matrices import Matrices, Matrix, NotEvaluated, size_in_words

_AS_IN_NUMPY = (
    *("abs", "ceil", "cos", "exp", "fliplr", "flipud", "floor", "isfinite", "isinf", "isnan", "log", "log10", "log2"),
    *("sign", "sin", "sqrt", "tan"),
)
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("*", ".*"), np.multiply),
    **dict.fromkeys(("/", "./"), np.divide),
    **dict.fromkeys(("^", ".^", "power"), np.power),
    **dict.fromkeys(("~=", "!="), np.not_equal),
    **dict.fromkeys(("&", "&&"), np.logical_and),
    **dict.fromkeys(("|", "||"), np.logical_or),
    **{"+": np.add, "-": np.subtract, "==": np.equal, "<": np.less, "<=": np.less_equal},
    **{">": np.greater, ">=": np.greater_equal, "min": np.fmin, "max": np.fmax, "atan2": np.arctan2},
    **{"hypot": np.hypot, "rem": np.fmod, "mod": lambda x, y: np.where(y == 0, x, np.mod(x, y))},
}
_OF_ONE_MATRIX: dict[str, Callable[[Matrix], Any]] = {
    **{name: getattr(np, name) for name in _AS_IN_NUMPY},
    **{"acos": np.arccos, "asin": np.arcsin, "atan": np.arctan, "deg2rad": np.radians, "rad2deg": np.degrees},
    **{"-": np.negative, "+": np.positive, "~": np.logical_not, "!": np.logical_not},
    **{"double": np.positive, "fix": np.trunc, "logical": lambda x: x != 0},
    "sind": lambda x: np.sin(np.radians(x)),
    "cosd": lambda x: np.cos(np.radians(x)),
    "tand": lambda x: np.tan(np.radians(x)),
    "asind": lambda x: np.degrees(np.arcsin(x)),
    "acosd": lambda x: np.degrees(np.arccos(x)),
    "atand": lambda x: np.degrees(np.arctan(x)),
    "round": lambda x: np.trunc(x + np.copysign(0.5, x)),
    "isempty": lambda x: x.size == 0,
    "numel": lambda x: float(x.size),
    "nnz": lambda x: float(np.count_nonzero(x)),
    "length": lambda x: float(max(x.shape) if x.size else 0),
    "size": lambda x: np.array(x.shape, float),
    "find": lambda x: _lying_as(x, np.flatnonzero(x.T) + 1.0),
    "unique": lambda x: _lying_as(x, np.unique(x, equal_nan=False)),
}
_ALONG_AN_AXIS: dict[str, Callable[..., Any]] = {
    **{name: partial(getattr(np, name), keepdims=True) for name in ("all", "any", "prod", "sum")},
    **{"min": partial(np.fmin.reduce, keepdims=True), "max": partial(np.fmax.reduce, keepdims=True)},
    **{"cumsum": np.cumsum, "sort": np.sort},
    "mean": lambda x, axis: x.sum(axis, keepdims=True) / x.shape[axis],
}
_FILLS = {"zeros": 0.0, "ones": 1.0, "inf": np.inf, "nan": np.nan, "true": True, "false": False, "pi": np.pi}
_FILLS["eps"] = 2.0**-52


def call(matrices: Matrices, name: str, arguments: Sequence[Matrix]) -> Matrix:
    """Apply a function or an operator, and charge the work to the budget of `matrices`."""
    matrices.spend(sum(argument.size for argument in arguments))
    if name in _ARRANGING:
        counts, arrange = _ARRANGING[name]
        if len(arguments) in counts:
            return arrange(matrices, *arguments)
    numbers = [argument.astype(float, copy=False) for argument in arguments]
    if name in _FILLS and not (name == "eps" and numbers):
        return np.full(_shape(matrices, numbers), _FILLS[name])
    if name == "size" and len(numbers) == 2:
        return matrices.pick(np.array([numbers[0].shape], float), numbers[1:])
    if len(numbers) == 1 and name in _OF_ONE_MATRIX:
        result = np.atleast_2d(_OF_ONE_MATRIX[name](numbers[0]))
    elif len(numbers) == 2 and name in _ELEMENTWISE:
        result = _combine(matrices, name, *numbers)
    elif name in _ALONG_AN_AXIS and len(numbers) in (1, 3 if name in _ELEMENTWISE else 2):
        result = _along_an_axis(matrices, name, *numbers)
    else:
        raise NotEvaluated(f"`{name}` is not known with {len(numbers)} arguments.")
    if result.size and np.isnan(result).any() and not any(np.isnan(x).any() for x in numbers):
        raise NotEvaluated(f"`{name}` does not give a real number here.")
    return result


def _combine(matrices: Matrices, name: str, left: Matrix, right: Matrix) -> Matrix:
    """Apply a binary operator: a matrix product, or an element-wise operation with broadcasting."""
    if name == "*" and left.size != 1 != right.size and left.shape[1] == right.shape[0]:
        matrices.spend(len(left) * max(len(right), 1) * right.shape[1])
        return np.atleast_2d(left @ right)
    needs_scalar = {"*": left.size != 1 != right.size, "/": right.size != 1, "^": not left.size == right.size == 1}
    fits = all(a == b or 1 in (a, b) for a, b in zip(left.shape, right.shape, strict=True))
    if needs_scalar.get(name) or not fits:
        sizes = f"a {size_in_words(left.shape)} and a {size_in_words(right.shape)}"
        raise NotEvaluated(f"`{name}` cannot combine {sizes} matrix.")
    matrices.spend(max(left.shape[0], right.shape[0]) * max(left.shape[1], right.shape[1]))
    return np.atleast_2d(_ELEMENTWISE[name](left, right))


def _along_an_axis(matrices: Matrices, name: str, matrix: Matrix, *rest: Matrix) -> Matrix:
    """Apply a function along one dimension, as in `sum(x)`, `sum(x, 2)` and `max(x, [], 2)`."""
    matrices.spend(sum(matrix.shape))
    if rest and (rest[-1].tolist() not in ([[1]], [[2]]) or any(between.size for between in rest[:-1])):
        raise NotEvaluated(f"`{name}` works along the dimension 1 or 2.")
    if matrix.size == 0 and name in ("min", "max", "cumsum", "sort"):
        return np.zeros((0, 0))
    if not rest and matrix.shape == (0, 0):
        matrix = matrix.reshape(0, 1)
    return np.atleast_2d(_ALONG_AN_AXIS[name](matrix, axis=int(rest[-1].item() - 1 if rest else len(matrix) == 1)))


def _lying_as(matrix: Matrix, values: Matrix) -> Matrix:
    """Return `values` as a row if `matrix` is a row, and otherwise as a column."""
    return values.reshape((1, -1) if len(matrix) == 1 else (-1, 1))


def _shape(matrices: Matrices, arguments: Sequence[Matrix], block: Sequence[int] = (1, 1)) -> tuple[int, int]:
    """Return the rows and columns given as `n`, `m, n` or `[m n]`, and charge that many blocks to the budget."""
    sizes = [float(size) for argument in arguments for size in argument.flat[:3]] or [1.0]
    if len(sizes) > 2 or not all(size >= 0 and size.is_integer() for size in sizes):
        raise NotEvaluated("A matrix has one or two sizes, each a whole number.")
    rows, columns = sizes[0] * max(block[0], 1), sizes[-1] * max(block[1], 1)
    matrices.spend(rows * columns + rows + columns)
    return int(sizes[0]), int(sizes[-1])


def _repeat(matrices: Matrices, matrix: Matrix, *times: Matrix) -> Matrix:
    down, across = _shape(matrices, times, matrix.shape)
    rows, columns = matrix.shape
    blocks = np.broadcast_to(matrix[None, :, None, :], (down, rows, across, columns))
    return blocks.reshape(down * rows, across * columns)


def _reshape(matrices: Matrices, matrix: Matrix, *sizes: Matrix) -> Matrix:
    """Evaluate `reshape`. One size may be `[]`, and is then computed from the other."""
    given = [size.item() for size in sizes if size.size == 1]
    if len(given) == 1 and given[0]:
        sizes = tuple(size if size.size else np.array([[matrix.size / given[0]]]) for size in sizes)
    shape = _shape(matrices, sizes)
    if shape[0] * shape[1] != matrix.size:
        raise NotEvaluated(f"A {size_in_words(matrix.shape)} matrix does not fit into {size_in_words(shape)} cells.")
    return matrix.reshape(shape, order="F")


def _spaced(matrices: Matrices, first: Matrix, last: Matrix, count: Matrix | None = None) -> Matrix:
    if first.size != 1 or last.size != 1:
        raise NotEvaluated("`linspace` runs between single numbers.")
    length = 100 if count is None else _shape(matrices, [np.ones((1, 1)), count])[1]
    return np.linspace(float(last.item() if length == 1 else first.item()), float(last.item()), length).reshape(1, -1)


def _kronecker(matrices: Matrices, left: Matrix, right: Matrix) -> Matrix:
    _shape(matrices, [np.array([left.shape])], right.shape)
    return np.kron(left.astype(float), right)


# By name: the numbers of arguments allowed, and the function. Those that only move cells keep a boolean matrix boolean.
_ARRANGING: dict[str, tuple[range, Callable[..., Matrix]]] = {
    **dict.fromkeys(("'", "transpose"), (range(1, 2), lambda _, matrix: matrix.T)),
    "horzcat": (range(1000), lambda matrices, *parts: matrices.join(parts, axis=1)),
    "vertcat": (range(1000), lambda matrices, *parts: matrices.join(parts, axis=0)),
    "repmat": (range(2, 4), _repeat),
    "reshape": (range(2, 4), _reshape),
    "eye": (range(3), lambda matrices, *sizes: np.eye(*_shape(matrices, sizes))),
    "linspace": (range(2, 4), _spaced),
    "kron": (range(2, 3), _kronecker),
    "ismember": (range(2, 3), lambda _, matrix, among: np.isin(matrix, among)),
}
FUNCTIONS = frozenset(
    name for name in (*_ELEMENTWISE, *_OF_ONE_MATRIX, *_ALONG_AN_AXIS, *_FILLS, *_ARRANGING) if name.isidentifier()
)
