"""How good one period's envelopes are, and how that changes with the positions of the taps and banks."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.grid.case import Case
from opfd.solver.problem import Solution
from opfd.studies.envelopes.corners import Corners
from opfd.studies.envelopes.cuts import NO_CORNER, Cuts
from opfd.studies.envelopes.search import Search
from opfd.studies.envelopes.sharing import LEAST_PRICE

# Breaking any voltage limit costs as much as the widest envelopes are worth, and so does breaking any other limit. Each
# pu by which a voltage limit is broken costs this many times as much again, which leads the taps back into the band.
COST_PER_PU = 20.0
FAILURE_COST = 3.0  # of finding no envelopes, on the same scale


class Score(NamedTuple):
    """The utility of the envelopes, less a cost for the limits that are broken."""

    value: float
    violation: float  # that cost as a share of what the widest envelopes are worth; infinite if there are no envelopes
    case: Case
    optima: Callable[[], Iterator[Solution]]  # power flows with multipliers, whose slopes add up to those of `value`


def score_of(case: Case, corners: Corners, search: Search, reaches: Floats | None) -> Score:
    """Return the score of a search that has found these reaches, or none."""
    parties, broken = corners.parties, search.broken
    stake = max(parties.worth(parties.most), 1.0)
    if reaches is None:
        return Score(-FAILURE_COST * stake * case.base_kva, np.inf, case, lambda: iter(()))
    is_voltage = broken.limit < corners.problem.band.size
    prices = np.where(is_voltage, COST_PER_PU * stake, 0.0)
    cost = stake * (int(is_voltage.any()) + int(not is_voltage.all())) + prices @ broken.values(parties, parties.least)

    def optima() -> Iterator[Solution]:
        at_corners = partial(_priced_corners, corners, search)
        yield from at_corners(search.cuts.where(np.arange(len(search.cut_prices))), search.cut_prices, reaches)
        yield from at_corners(broken, prices, parties.least)

    return Score(float(parties.worth(reaches) - cost) * case.base_kva, float(cost / stake), case, optima)


def _priced_corners(
    corners: Corners, search: Search, cuts: Cuts, prices: Floats, reaches: Floats
) -> Iterator[Solution]:
    """Yield the power flow at the corner of each cut that has a price, with the multipliers of the cuts there."""
    aims = np.where(cuts.corner == NO_CORNER, cuts.before, cuts.corner)
    for aim in np.unique(aims[(prices > LEAST_PRICE) & (aims != NO_CORNER)]).tolist():
        if corner := search.corner_of(aim, reaches):
            by_limit = np.bincount(cuts.limit, prices * (aims == aim), len(corner.excess)).astype(np.float64)
            limits = (by_limit > LEAST_PRICE).nonzero()[0]
            at_nodes = by_limit[limits] @ corners.prices(limits, corner).at_nodes
            yield corner.flow._replace(node_price=np.column_stack((at_nodes.real, at_nodes.imag)), limit_price=by_limit)
