"""How the loads vary inside the envelopes: each within a margin around its value."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from opfd.arrays import Complexes, Floats, Indices
from opfd.grid.case import Case
from opfd.solver.network_models import load_powers
from opfd.solver.slopes import Sparse


class LoadMargins(NamedTuple):
    """The loads, each with a shift from −1 to 1 inside its margin."""

    swings: Sparse  # a column for each load: what a shift of 1 adds to the problem's `load_powers`
    kva: Complexes  # by row of `Grid.demand()`
    share: float  # the share by which a shift of 1 changes a load
    shift_of: Indices  # by row; the parts of one load vary together

    def load_kva(self, shifts: Floats) -> Complexes | None:
        """Return the grid's loads at these shifts, or None if that changes nothing."""
        return self.kva * (1 + self.share * shifts[self.shift_of]) if shifts.any() else None


def load_margins(case: Case, percent: float) -> LoadMargins:
    """Return how the problem's loads change when each varies by up to this percentage."""
    (entry, row, share), count = case.load_shares(), len(load_powers(case.problem))
    if not percent:
        return LoadMargins(csr_array((count, 0)), np.zeros(0, np.complex128), 0.0, row[:0])
    loads = case.grid.demand()
    ids, shift_of = np.unique(loads.ids, return_inverse=True)
    swings = percent / 100 * loads.power[row] * share / case.base_kva
    return LoadMargins(
        csr_array((swings, (entry, shift_of[row])), (count, len(ids))), loads.power, percent / 100, shift_of
    )
