"""The taps and banks of a grid as one table of choices, each of which keeps one position for a whole horizon."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.grid.model import Change, Grid
from opfd.grid.taps import nearest_posted
from opfd.studies.discrete.tap_groups import group_taps


class Choices(NamedTuple):
    """A row for each group of taps, and then one for each bank. Only `of_tap` has a row for each tap."""

    of_tap: Indices  # the choice that sets each tap
    posted: Floats
    lowest: Indices
    highest: Indices
    cost: Floats  # the welfare lost for each step moved
    family: Indices  # the choices of one family are also tried together


def choices_of(grid: Grid) -> Choices:
    """List the choices of a grid, without taps that are set already. Raises InputError."""
    none, has_taps = np.zeros(0, np.int64), grid.tap_changers and not grid.taps
    taps = Choices(*group_taps(grid)) if has_taps else Choices(none, np.zeros(0), none, none, np.zeros(0), none)
    if not (banks := grid.banks):
        return taps
    return Choices(
        taps.of_tap,
        np.append(taps.posted, [one.posted for one in banks]),
        np.append(taps.lowest, [0] * len(banks)),
        np.append(taps.highest, [one.steps for one in banks]),
        np.append(taps.cost, [one.cost for one in banks]),
        np.append(taps.family, [-1] * len(banks)),
    )


def change_to(grid: Grid, of_tap: Indices, positions: Indices) -> Change:
    """Return the change that puts the grid's taps and banks at these positions of its choices."""
    return Change(
        taps=positions[of_tap] if len(of_tap) else None,
        bank_steps=positions[-len(grid.banks) :] if grid.banks else None,
    )


def as_posted(grid: Grid) -> Change:
    """Return the change that sets each tap and bank where it was posted."""
    positions = np.append(nearest_posted(grid.tap_changers), np.array([one.posted for one in grid.banks], np.int64))
    return change_to(grid, np.arange(len(grid.tap_changers)), positions)
