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
from opfd.grid.unbalanced.sequence_circuits import SequenceCircuits, phase_matrix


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
    For transformers with sequence circuits, the primitives are those of all three limbs, one limb after the other.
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
    leakage, shunts = np.linalg.inv(impedance).astype(np.complex128), across[..., None] * np.eye(windings)
    drop = per_volt[:, 1:] - per_volt[:, :1]
    earthing = np.array([one.earth_ppm for one in transformers])[:, None] * 1e-6 * va[:, None] / rated**2 / 2
    if circuits := [one.sequences for one in transformers if one.sequences]:
        per_volt, earthing = np.kron(np.eye(3), per_volt), np.tile(earthing, 3)
        drop, leakage, shunts = _coupled(circuits, per_volt, leakage[:, 0, 0], across)
    to_earth = Primitive(per_volt, shunts * siemens).matrix()
    to_earth -= 1j * earthing.repeat(2, axis=1)[..., None] * np.eye(to_earth.shape[1])
    every_terminal = np.broadcast_to(np.eye(to_earth.shape[1]), to_earth.shape)
    return Primitive(drop, leakage * siemens), Primitive(every_terminal, to_earth)


def _coupled(
    circuits: list[SequenceCircuits], coils: Floats, series: Complexes, across: Complexes
) -> tuple[Floats, Complexes, Complexes]:
    """Return the leakage's drops, their admittance, and the admittance across the coils, for three coupled limbs.

    `coils` gives the six coil voltages from the terminals. `series` and `across` are the positive sequence's π, in pu.
    """
    zero, turn = np.array([one.zero_sequence() for one in circuits]), np.array([one.turn() for one in circuits])
    shunts = np.zeros((len(circuits), 6, 6), np.complex128)
    for side in (0, 1):
        shunts[:, side::2, side::2] = phase_matrix(zero[:, 1 + side], across[:, side], across[:, side])
    return coils[:, 1::2] - turn @ coils[:, ::2], phase_matrix(zero[:, 0], series, series), shunts
