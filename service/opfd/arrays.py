"""The kinds of array that every layer passes on."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]


def filled(count: int, value: float) -> Floats:
    """As np.full, in a third of its time for a short array."""
    column = np.empty(count)
    column.fill(value)
    return column
