"""Changes to branches that change no flow."""

import numpy as np
from numpy.typing import NDArray

from opfd.arrays import Complexes, Flags
from opfd.grid.balanced.network import Branches
from opfd.solver.problem import NO_IMPEDANCE


def without_traces(impedance: NDArray[np.inexact]) -> Complexes:
    """An impedance too small for its inverse to be squared counts as none."""
    return np.where(np.abs(impedance) < NO_IMPEDANCE, 0j, impedance)


def turn_round(branches: Branches, rows: Flags) -> None:
    """Swaps the ends of these branches and refers them to the other side, which changes no flow."""
    square = np.abs(branches.ratio[rows, None]) ** 2
    for pairs in (branches.ends, branches.impedance, branches.shunt, branches.limit, branches.rating):
        pairs[rows] = pairs[rows, ::-1]
    branches.impedance[rows] *= square
    branches.shunt[rows] /= square
    branches.ratio[rows] = 1 / branches.ratio[rows]
    branches.angle_limit[rows] = -branches.angle_limit[rows, ::-1]
