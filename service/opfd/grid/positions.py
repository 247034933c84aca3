"""A grid with its tap changers at chosen positions."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from opfd.arrays import Indices
from opfd.grid.network import Network
from opfd.grid.store_ranges import periods_of, with_periods
from opfd.grid.taps import Sections, Tap, TapChanger
from opfd.grid.unbalanced.feeder import Feeder

Grid = TypeVar("Grid", bound=Network | Feeder)


def nearest_posted(changers: list[TapChanger]) -> Indices:
    return np.array([min(max(round(one.posted), one.lowest), one.highest) for one in changers], np.int64)


def at_positions(grid: Grid, positions: Indices) -> Grid:
    """A copy that lists them in `taps`. It shares with the grid all that they leave alone."""
    return with_periods([_at_positions(one, grid.tap_changers, positions) for one in periods_of(grid)])


def _at_positions(grid: Grid, changers: list[TapChanger], positions: Indices) -> Grid:
    steps = [(one, position - one.lowest) for one, position in zip(changers, positions.tolist(), strict=True)]
    taps = [Tap(one.id, one.lowest + step, one.ratios.item(step)) for one, step in steps]
    moved = replace(grid, taps=[*grid.taps, *taps])
    if isinstance(moved, Feeder):
        moved.transformers = moved.transformers.copy()
        for one, step in steps:
            windings = moved.transformers[one.row].windings.copy()
            windings[one.winding] = replace(windings[one.winding], tap=one.ratios.item(step))
            moved.transformers[one.row] = replace(moved.transformers[one.row], windings=windings)
        return moved
    posted = moved.branches
    moved.branches = replace(posted, **{name: getattr(posted, name).copy() for name in (*Sections._fields, "limit")})
    for one, step in steps:
        for name in Sections._fields:
            getattr(moved.branches, name)[one.row] = getattr(one.sections, name)[step]
    is_rated = np.isfinite(posted.rating)
    moved.branches.limit[is_rated] *= moved.branches.rating[is_rated] / posted.rating[is_rated]
    return moved
