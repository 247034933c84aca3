"""Names the limit that narrows each reach."""

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.grid.quantities import NONE
from opfd.studies.curtailment import main_causes
from opfd.studies.envelopes.cuts import Cuts
from opfd.studies.envelopes.parties import Parties

AT_AN_END = 1e-3  # a reach counts as at its least or its most within this share of that


def limiting(parties: Parties, reaches: Floats, cuts: Cuts, priced: Cuts, prices: Floats) -> Indices:
    """Return for each reach the limit that narrows it most, or NONE if there is none.

    The prices decide. But the search slows down where curves bend the limits, and may stop a reach just short of its
    limit, which then has no price. Such a reach gets the limit that it would meet first if it grew alone.
    """
    found, is_narrowed = np.full(reaches.shape, NONE), reaches < (1 - AT_AN_END) * parties.most
    inside = (1 - AT_AN_END) * reaches  # a composite party's slopes may jump at the reaches themselves
    if len(prices):
        limits, own = np.unique(priced.limit, return_inverse=True)
        by_limit = (own == np.arange(len(limits))[:, None]) * prices
        charges = by_limit @ parties.by_reach(priced.slopes, inside).reshape(len(prices), -1)
        give = parties.give(reaches) * (is_narrowed & (reaches > (1 + AT_AN_END) * parties.least))
        found[is_narrowed] = np.append(limits, NONE)[main_causes(charges, give.ravel(), np.flatnonzero(is_narrowed))]
    if len(cuts.limit) and (is_unnamed := is_narrowed & (found == NONE)).any():
        slopes = parties.by_reach(cuts.slopes, inside)[:, is_unnamed]
        growth = np.where(slopes > 0, -cuts.values(parties, reaches)[:, None] / slopes, np.inf)
        found[is_unnamed] = np.where(growth.min(axis=0) < np.inf, cuts.limit[growth.argmin(axis=0)], NONE)
    return found
