"""Evaluates pandapower's `Characteristic` objects from the points and settings that a file holds for them."""

from typing import Any

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.formats.pandapower.frame import Frame
from opfd.formats.pandapower.net import class_of, plain
from opfd.schemas.problem import InputError

MAX_CURVES = 20_000

_KINDS = ("linear", "nearest", "nearest-up", "zero", "slinear", "quadratic", "cubic", "previous", "next", *range(6))


def evaluate(frame: Frame, column: str, x: Floats, used: Flags, table: Frame, objects: str) -> Floats:
    """Return, for each `used` row, the value at `x` of the curve in `table` that `column` refers to. Others get NaN."""
    values = np.full(len(frame), np.nan)
    if not used.any():
        return values
    curve = frame.rows_in(table, column, used)
    users: dict[int, list[int]] = {}
    for row in np.flatnonzero(used & (curve >= 0)).tolist():
        users.setdefault(curve[row], []).append(row)
    if len(users) > MAX_CURVES:
        raise InputError(413, f"The table {frame.name} uses more than {MAX_CURVES:,} characteristics.")
    cells, unreadable = table.cells(objects), np.zeros(len(frame), np.bool_)
    for at, rows in users.items():
        try:
            values[rows] = _curve_at(cells[at], x[rows])
        except (ValueError, TypeError, LookupError, ArithmeticError):
            unreadable[rows] = True
    frame.refuse(unreadable, column, f"that {table.name} is not a line or a spline that opfd can evaluate.")
    return values


def _curve_at(cell: Any, x: Floats) -> Floats:
    kind, state = class_of(cell), plain(cell)
    if kind == "characteristic":
        return np.asarray(np.interp(x, _points(state["x_vals"]), _points(state["y_vals"])))
    if kind == "splinecharacteristic":
        return _spline(state, _points(state["x_vals"]), _points(state["y_vals"]), x)
    if kind == "logsplinecharacteristic":
        return 10 ** _spline(state, _points(state["_x_vals"]), _points(state["_y_vals"]), np.log10(x))
    raise ValueError


def _points(values: Any) -> Floats:
    """Return the points of a list, an array or a pandas Series as a vector."""
    points = np.array(values["data"] if isinstance(values, dict) else values, float)
    if points.ndim != 1:
        raise ValueError
    return points


def _spline(state: dict[str, Any], known_x: Floats, known_y: Floats, x: Floats) -> Floats:
    from scipy.interpolate import PchipInterpolator, interp1d  # slow to import, and seldom needed

    settings = dict(state.get("kwargs", state))  # early releases kept `kind` and `fill_value` on the object
    method, kind = state.get("interpolator_kind", "interp1d"), settings.get("kind", "quadratic")
    if method == "Pchip":
        return np.asarray(PchipInterpolator(known_x, known_y, extrapolate=settings.get("extrapolate"))(x))
    if method != "interp1d" or kind not in _KINDS:
        raise ValueError
    beyond = settings.get("fill_value", "extrapolate")
    beyond = tuple(beyond) if isinstance(beyond, list) else beyond
    return np.asarray(interp1d(known_x, known_y, kind, bounds_error=False, fill_value=beyond)(x))
