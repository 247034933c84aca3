"""Finds the levels that promise the most, given all that the multipliers of the trials so far have shown.

The multipliers of a trial give a *plane*: a sum with one term for each device's level. The plane of an optimum bounds
the welfare at all other levels, and that of a least violation rules out the levels that cannot remove it. Both allow
for what free reactive power, continuous devices and batteries can do. This is a generalised Benders decomposition.
"""

import numpy as np

from opfd.arrays import Floats, Indices

# The grid is not convex, so a plane may be a little too low. Each term of a violation's plane is raised by this share.
LEEWAY = 0.15
BEAM = 1500  # the most partial choices that are followed at once; with fewer than this, the search is exact


class Planes:
    """The planes of one position of the taps and banks. Each table has a row for each device."""

    def __init__(self, costs: Floats) -> None:
        """Begin without planes. `costs` is the cost of taking each level, which is infinite if it is not offered."""
        self._costs, self._tried = costs, set[bytes]()
        self._of_welfare: list[Floats] = []
        self._of_headroom: list[Floats] = []

    def add_optimum(self, welfare: float, gains: Floats) -> None:
        """Add the plane of an optimum with this welfare, where each level promises these gains."""
        self._of_welfare.append(gains - self._costs + welfare / len(gains))

    def add_violation(self, relief: Floats) -> None:
        """Add the plane of a violation, which each level relieves by this share."""
        plane = relief + LEEWAY * abs(relief) - 1 / len(relief)
        self._of_headroom.append(np.where(self._costs < np.inf, plane, -np.inf))

    def exclude(self, levels: Indices) -> None:
        """Rule out levels that have been tried."""
        self._tried.add(levels.tobytes())

    def most_promising(self, to_beat: float) -> Indices | None:
        """Return the untried levels with the highest bound, or None if no bound is above `to_beat`."""
        planes, count = np.stack(self._of_welfare + self._of_headroom, axis=-1), len(self._of_welfare)
        needed = np.where(np.arange(planes.shape[2]) < count, to_beat, 0.0)
        best = planes.max(axis=1)
        losses = planes - best[:, None]
        spans = np.where(losses > -np.inf, -losses, 0.0).max(axis=1)
        order = (-spans[:, count:].sum(axis=1) if self._of_headroom else -spans[:, 0]).argsort(kind="stable")
        bounds, levels = best.sum(axis=0)[None], np.zeros((1, len(planes)), np.int64)
        levels[0] = planes[..., 0].argmax(axis=1)
        for device in order[np.count_nonzero(planes[order, :, 0] > -np.inf, axis=1) > 1].tolist():
            longer = bounds[:, None] + losses[device]
            partial, level = (longer > needed).all(axis=2).nonzero()
            bounds = longer[partial, level]
            kept = (-bounds[:, :count].min(axis=1)).argsort(kind="stable")[:BEAM]
            bounds, levels = bounds[kept], levels[partial[kept]]
            levels[:, device] = level[kept]
        return next((one for one in levels[(bounds > needed).all(axis=1)] if one.tobytes() not in self._tried), None)
