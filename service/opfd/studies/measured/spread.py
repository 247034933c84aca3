"""Corrections for the places that have no meter."""

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.solver.problem import FROM, TO

LEAST_LIMIT = 1e-3  # of itself: a current limit is never moved to zero
_IMPEDANCE_SPAN = 1e9  # the least that counts is the largest divided by this


def at_both_ends(current: Floats, rating: Floats) -> Floats:
    """Both are (branches, 2). An end without a meter is off by the same share of its rating as the other."""
    both: Floats = np.nan_to_num(np.where(np.isnan(current), (current / rating)[:, ::-1] * rating, current))
    return both


def interpolated(known: Floats, ends: Indices, impedance: Floats) -> Floats:
    """Each NaN becomes the mean of its neighbours, weighted by admittance: linear between two meters, level beyond."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    is_free = np.isnan(known)
    if not (count := int(is_free.sum())):
        return known
    weight = np.tile(1 / np.maximum(impedance / (impedance.max() or 1.0), 1 / _IMPEDANCE_SPAN), 2)
    near, far = np.concatenate((ends[:, FROM], ends[:, TO])), np.concatenate((ends[:, TO], ends[:, FROM]))
    own = np.bincount(near, weight, len(known))[is_free]
    pull = np.bincount(near, weight * np.nan_to_num(known)[far], len(known))[is_free]
    row, between, diagonal = is_free.cumsum() - 1, is_free[near] & is_free[far], np.arange(count)
    places = np.concatenate((diagonal, row[near[between]])), np.concatenate((diagonal, row[far[between]]))
    laplacian = csc_array((np.concatenate((own, -weight[between])), places), (count, count))
    values = known.copy()
    values[is_free] = splu(laplacian, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=1).solve(pull)
    return values
