"""Piecewise-linear costs, as the lines that `Injections.p_curves` holds."""

import numpy as np

from opfd.arrays import Floats

# A slope may fall by this share of the steepest one and still count as convex, because files round their points.
CONVEXITY_TOLERANCE = 1e-4


def segment_lines(x: Floats, y: Floats) -> Floats:
    """Return the (slope, intercept) of each segment between consecutive points."""
    slope = np.diff(y) / np.diff(x)
    return np.column_stack([slope, y[:-1] - slope * x[:-1]])


def is_convex(lines: Floats) -> bool:
    """Tell whether the slopes of the segments never fall, apart from rounding."""
    return bool((np.diff(lines[:, 0]) >= -CONVEXITY_TOLERANCE * np.abs(lines[:, 0]).max()).all())


def segments(lines: Floats, low: float, high: float) -> list[tuple[float, float, float, float]]:
    """Return the segments of the lines' maximum between `low` and `high`, each as (from, to, slope, intercept)."""
    hull: list[tuple[float, float, float]] = []  # from, slope, intercept
    for slope, intercept in sorted(map(tuple, lines.tolist())):
        begin = -np.inf
        while hull:
            if slope > hull[-1][1]:
                begin = (hull[-1][2] - intercept) / (slope - hull[-1][1])
                if begin > hull[-1][0]:
                    break
            hull.pop()
            begin = -np.inf
        hull.append((begin, slope, intercept))
    ends = [begin for begin, _, _ in hull[1:]] + [np.inf]
    spans = [(max(begin, low), min(end, high), *line) for (begin, *line), end in zip(hull, ends, strict=True)]
    touched = [(begin, end, slope, intercept) for begin, end, slope, intercept in spans if begin <= end]
    return [span for span in touched if span[0] < span[1]] or touched[:1]
