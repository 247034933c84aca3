"""Turns the curves of other tools into the few points that a device's curve may have."""

from collections.abc import Callable, Sequence

import numpy as np

from opfd.arrays import Floats
from opfd.grid.inverters import Points

MOST_POINTS = 20
VOLTAGES = (0.0, 2.0)  # in pu: the range over which a curve of the voltage is kept
EXACT = 1e-9  # a curve that is nowhere further than this share of the rating from its points needs no more of them
NOTICEABLE = 2e-3  # a reader warns if the points are further than this share of the rating from the curve
_SAMPLES = 401  # of a curve that is not linear between its points
_DIGITS = 9  # of an x, so that two which differ only by rounding become one


def clipped_points(xs: Floats, ys: Floats, least: float, most: float) -> tuple[Points, float]:
    """Return the points of a piecewise-linear curve that is cut to a range of y, and their largest error."""
    corners = [xs]
    for level in (least, most):
        at = np.flatnonzero((ys[:-1] - level) * (ys[1:] - level) < 0)
        corners.append(xs[at] + (level - ys[at]) / (ys[at + 1] - ys[at]) * (xs[at + 1] - xs[at]))
    x = np.unique(np.concatenate(corners).round(_DIGITS))
    return _fewest(x, np.interp(x, xs, ys).clip(least, most), [])


def sampled_points(
    share_at: Callable[[Floats], Floats], corners: Floats, kept: Sequence[float]
) -> tuple[Points, float]:
    """Return points of a function of P from 0 to the rating, and their largest error.

    The function may bend at `corners`. Each x in `kept` becomes a point, so that the result is exact there.
    """
    x = np.unique(np.concatenate((np.linspace(0, 1, _SAMPLES), corners, kept)).clip(0, 1).round(_DIGITS))
    return _fewest(x, share_at(x).clip(-1, 1), [int(abs(x - one).argmin()) for one in kept])


def _fewest(x: Floats, y: Floats, kept: list[int]) -> tuple[Points, float]:
    """Start from the ends, and add the point with the largest error until none is left or there are enough."""
    if np.ptp(y) <= EXACT:
        return ((0.0, y.item(0) + 0.0), (1.0, y.item(0) + 0.0)), 0.0
    first, last = (int((abs(side - side[0]) > EXACT).argmax()) - 1 for side in (y, y[::-1]))  # the flat ends
    rows = sorted({first, len(x) - 1 - last, *kept})
    while (errors := abs(np.interp(x, x[rows], y[rows]) - y)).max() > EXACT and len(rows) < MOST_POINTS:
        rows = sorted([*rows, int(errors.argmax())])
    for row in rows[1:-1]:  # The search may have taken a point in the middle of a straight piece.
        others = [other for other in rows if other != row]
        if row not in kept and abs(np.interp(x[row], x[others], y[others]) - y[row]) <= EXACT:
            rows = others
    return tuple(zip(x[rows].tolist(), (y[rows] + 0.0).tolist(), strict=True)), float(errors.max())
