"""The sites in a result: their net power, and the limits of theirs that are broken or that cost welfare."""

from collections.abc import Iterator

import numpy as np

from opfd.arrays import Floats
from opfd.grid.case import Case
from opfd.grid.description import Table
from opfd.grid.quantities import Name
from opfd.grid.sites import DIRECTIONS, NO_SITE, SIGNS, Sites
from opfd.grid.state import State
from opfd.report.limits import Limit
from opfd.solver.limits import split_limits
from opfd.solver.problem import P_MAX, P_MIN, Solution
from opfd.studies.outcome import SiteEnvelopes

INSIDE_RANGE = 1e-4  # a device is held by a guarantee only if it is this share of its rating from its own limit


def site_limit(sites: Sites, direction: int, row: int, is_guarantee: bool = False) -> Limit:
    """Return a site's maximum or its guarantee as a `Limit`."""
    end, bounds = ("min", sites.guaranteed_kw) if is_guarantee else ("max", sites.most_kw)
    return Limit(Name("sites", sites.ids[row]), f"{DIRECTIONS[direction]}_{end}", bounds.item(direction, row), "kW")


def beyond_maxima(case: Case, kw: Floats, slack: float) -> Iterator[tuple[Limit, float, float]]:
    """Yield each maximum that these exports and imports break, with the power and its excess as a share."""
    sites = case.grid.sites
    assert sites is not None
    excess = (kw - sites.most_kw) / case.site_sizes_kw(kw)
    for direction, row in np.argwhere(excess > slack).tolist():
        yield site_limit(sites, direction, row), kw.item(direction, row), excess.item(direction, row)


def unkept_guarantees(sites: Sites, envelopes: SiteEnvelopes) -> Iterator[tuple[Limit, float, float]]:
    """Yield each guarantee that breaks a limit of the grid, with the power that the grid could give."""
    for direction, row in np.argwhere(envelopes.possible_kw < sites.guaranteed_kw).tolist():
        yield site_limit(sites, direction, row, True), envelopes.possible_kw.item(direction, row), 0.0


def priced_limits(
    case: Case, state: State, optimum: Solution, least: float
) -> Iterator[tuple[Limit, float, float, float]]:
    """Yield the sites' limits that have a price, each with the welfare per kW, its size and its margin."""
    if (sites := case.grid.sites) is None:
        return
    devices, margins = case.grid.devices, case.grid.margins
    prices = split_limits(case.problem, optimum.limit_price).unit[:, (P_MIN, P_MAX)].T
    of_maxima, of_guarantees = np.zeros((2, *sites.most_kw.shape))
    of_maxima[:, case.limited_sites] = prices[:, len(case.units.node) :]
    # A guarantee is kept by a bound on each device's P, which the ranges in the result do not show.
    p = state.p[: len(devices.ids)]
    headroom = np.minimum(SIGNS * (p - devices.p_range.T), SIGNS * p)
    is_held = (headroom > INSIDE_RANGE * devices.s_max) & (sites.of_device != NO_SITE) & (devices.step is None)
    direction, row = is_held.nonzero()
    np.maximum.at(of_guarantees, (direction, sites.of_device[row]), prices[direction, row])
    for is_guarantee, own in ((False, of_maxima), (True, of_guarantees)):
        for direction, row in np.argwhere(own > least).tolist():
            limit = site_limit(sites, direction, row, is_guarantee)
            margin = margins.of_sites.item(direction, row) if margins and not is_guarantee else 0.0
            yield limit, own.item(direction, row), limit.bound, margin


def site_table(case: Case, state: State) -> Table:
    """Return a row for each site, with the active power that it draws."""
    assert case.grid.sites is not None
    drawn = (0.0 - case.site_exports_kw(state.p)).tolist()
    return [{"id": name, "p_kw": p} for name, p in zip(case.grid.sites.ids, drawn, strict=True)]


def site_envelope_table(sites: Sites, kw: Floats) -> Table:
    """Return a row for each site. `kw` is by direction and site, and then by period if there are several."""
    columns = zip(sites.ids, *kw.tolist(), sites.csip_group.tolist(), strict=True)
    return [
        {"id": name, "export_kw": export, "import_kw": drawn} | ({"csip_group_id": int(group)} if group >= 0 else {})
        for name, export, drawn, group in columns
    ]
