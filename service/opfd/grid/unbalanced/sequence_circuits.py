"""Three-phase elements that are described by their zero-, positive- and negative-sequence circuits."""

import math
import re
from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Floats

WYE, DELTA = ((1, 0), (2, 0), (3, 0)), ((1, 2), (2, 3), (3, 1))  # as pairs of nodes
EARTHED = ("yn", "zn")

_GROUP = re.compile(r"(d|yn?|zn?)(d|yn?|zn?)(1[01]|0?[0-9])?")
_LAGS = np.arange(3)[:, None] - np.arange(3)
_POSITIVE = np.exp(-2j * np.pi / 3 * _LAGS) / 3  # takes the positive sequence out of three phase values
_MOST_ADMITTANCE = 1e12  # in pu of a rating
_DELTA_LEAD_DEG = 30  # of a delta coil's voltage over that of its first phase


def phase_matrix(zero: complex | Complexes, positive: complex | Complexes, negative: complex | Complexes) -> Complexes:
    """Return the 3 × 3 matrix that has these sequence values. Arrays of values give an array of matrices."""
    zeros, positives, negatives = (np.asarray(values)[..., None, None] for values in (zero, positive, negative))
    matrix: Complexes = (zeros - positives) / 3 + positives * np.eye(3) + (negatives - positives) * _POSITIVE.conj()
    return matrix


def sequence_values(matrix: Complexes) -> tuple[complex, complex]:
    """Return the zero- and the positive-sequence value of a 3 × 3 matrix."""
    return complex(matrix.sum() / 3), complex((matrix * _POSITIVE.T).sum())


def parse_vector_group(text: str) -> tuple[str, str, int | None] | None:
    """Return the two windings and the clock number of a group such as `Dyn11` or `Dyn`, or None if it is no group."""
    parts = _GROUP.fullmatch(text.strip().lower())
    return (parts[1], parts[2], int(parts[3]) if parts[3] else None) if parts else None


class SequenceCircuits(NamedTuple):
    """What the sequence circuits of a three-phase transformer with two windings add to its positive sequence.

    The negative sequence has the impedances of the positive one, and the opposite shift. The zero sequence is a T
    circuit. An earthed star connects its leg to the bus, a delta shorts it, and an unearthed star leaves it open. An
    earthed zigzag connects its leg from the bus to earth, and is open towards the other winding.

    An earthed winding has a coil from each phase to its star point, and any other has its coils in `DELTA`.
    """

    kinds: tuple[str, str]  # of the two windings: d, y, yn, z or zn
    shift_deg: float  # by which the second winding's positive sequence lags
    legs: tuple[complex, complex]  # the zero-sequence impedance on the side of each winding, in percent
    magnetising: complex | None = None  # that from the middle of the T to earth; None if it is infinite

    def zero_sequence(self) -> Complexes:
        """Return the zero sequence as a π: the series admittance and the shunt at each winding, in pu of the rating."""
        legs, kinds = np.array(self.legs, np.complex128) / 100, np.array(self.kinds)
        with np.errstate(all="ignore"):
            middle = np.complex128(0) if self.magnetising is None else 100 / np.complex128(self.magnetising)
            if "yn" in self.kinds and {*self.kinds} <= {"d", "yn"}:
                return np.asarray(np.append(1, legs[::-1] * middle) / (legs.sum() + legs.prod() * middle))
            shunts = np.select((kinds == "yn", kinds == "zn"), (1 / (legs + 1 / middle), 1 / legs), 0j)
        return np.array([0, *shunts])

    def is_usable(self) -> bool:
        """Tell whether each earthed winding has a zero-sequence impedance that is neither zero nor infinite."""
        series, *shunts = admittances = self.zero_sequence()
        has_path = all(series or shunt for shunt, kind in zip(shunts, self.kinds, strict=True) if kind in EARTHED)
        return has_path and bool((abs(admittances) < _MOST_ADMITTANCE).all())

    def turn(self) -> Floats:
        """Return the matrix that gives the second winding's coil voltages from the first's, at no load and in pu."""
        first, second = (0 if kind in EARTHED else _DELTA_LEAD_DEG for kind in self.kinds)
        positive = np.exp(1j * math.radians(second - first - self.shift_deg))
        is_reversed = round(self.shift_deg / 60) % 2  # as between two stars with the clock number 2, 6 or 10
        return phase_matrix(-1.0 if is_reversed else 1.0, positive, positive.conjugate()).real.round(15)
