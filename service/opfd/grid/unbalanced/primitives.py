"""The primitive admittance of each passive element, as two factors: its voltage drops, and their admittance.

    currents into the terminals = dropᵀ · admittance · drop · volts at the terminals

The factors are kept apart so that the drop across a micro-ohm switch is computed before it is multiplied by 10⁶ S.
"""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Floats
from opfd.grid.unbalanced.feeder import Transformer


class Primitive(NamedTuple):
    """The two factors of one element. With an extra first axis, they are those of many elements of the same size."""

    drop: Floats  # (drops, terminals)
    admittance: Complexes  # (drops, drops) in S

    def matrix(self) -> Complexes:
        matrix: Complexes = np.swapaxes(self.drop, -1, -2) @ self.admittance @ self.drop
        return matrix


@cache
def series_drop(conductors: int) -> Floats:
    """Return a line's `drop` matrix. Its terminals are the conductors at the from end, then those at the to end."""
    return np.hstack((np.eye(conductors), -np.eye(conductors)))


def limb_primitives(transformers: list[Transformer]) -> tuple[Primitive, Primitive]:
    """Return the leakage and the shunt primitives of one limb of each transformer.

    The transformers must all have the same number of windings. A limb's terminals are the two ends of its coil in each
    winding, in turn. The leakage's drops are each further coil's voltage minus the first's, referred to the first.
    """
    count, windings = len(transformers), len(transformers[0].windings)
    rated, tap, r = np.array([[(1e3 * w.kv, w.tap, w.r_percent) for w in one.windings] for one in transformers]).T
    rated, volts, r = rated.T, (rated * tap).T, r.T / 100
    va = np.array([1e3 * one.kva / len(one.windings[0].coils) for one in transformers])
    iron = np.array([one.iron_percent for one in transformers], np.complex128).conj() / 100

    between = np.zeros((count, windings, windings), np.complex128)
    x = np.array([one.x_percent for one in transformers]) / 100
    for column, (i, j) in enumerate(combinations(range(windings), 2)):
        between[:, i, j] = between[:, j, i] = r[:, i] + r[:, j] + 1j * x[:, column]
    impedance = (between[:, :1, 1:] + between[:, 1:, :1] - between[:, 1:, 1:]) / 2

    across = np.zeros((count, windings), np.complex128)
    for k, one in enumerate(transformers):
        if one.iron_winding is None:  # the T circuit as a π
            factor = 1 + impedance[k, 0, 0] * iron[k] / 4
            across[k], impedance[k] = iron[k] / (2 * factor), impedance[k] * factor
        else:
            across[k, one.iron_winding] = iron[k]

    per_volt = np.kron(np.eye(windings), (1.0, -1.0)) * (volts[:, :1] / volts)[..., None]
    siemens = (va / volts[:, 0] ** 2)[:, None, None]
    leakage = Primitive(per_volt[:, 1:] - per_volt[:, :1], np.linalg.inv(impedance) * siemens)
    shunts = Primitive(per_volt, across[..., None] * np.eye(windings) * siemens).matrix()
    earthing = np.array([one.earth_ppm for one in transformers])[:, None] * 1e-6 * va[:, None] / rated**2 / 2
    shunts -= 1j * earthing.repeat(2, axis=1)[..., None] * np.eye(2 * windings)
    return leakage, Primitive(np.broadcast_to(np.eye(2 * windings), shunts.shape), shunts)
