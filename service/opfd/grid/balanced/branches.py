"""Changes to the data of branches that leave every flow as it is."""

import numpy as np
from numpy.typing import NDArray

from opfd.arrays import Complexes, Flags
from opfd.grid.balanced.network import Branches
from opfd.solver.problem import NO_IMPEDANCE


def without_traces(impedance: NDArray[np.inexact]) -> Complexes:
    """Return the impedances with those below NO_IMPEDANCE set to zero, since their inverse cannot be squared."""
    return np.where(np.abs(impedance) < NO_IMPEDANCE, 0j, impedance)


def turn_round(branches: Branches, rows: Flags) -> None:
    """Swap the two ends of these branches in place, and refer their data to the other side. No flow changes."""
    square = np.abs(branches.ratio[rows, None]) ** 2
    for pairs in (branches.ends, branches.impedance, branches.shunt, branches.limit, branches.rating):
        pairs[rows] = pairs[rows, ::-1]
    branches.impedance[rows] *= square
    branches.shunt[rows] /= square
    branches.ratio[rows] = 1 / branches.ratio[rows]
    branches.angle_limit[rows] = -branches.angle_limit[rows, ::-1]
