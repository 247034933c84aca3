"""The limits of one period as a single table, and the margins that their uncertainty calls for.

The rows are those of `Instant.deviations`: the quantities, then the P and the Q of each source, and then each site's
net export. Every array has a column for the lower and one for the upper bound.
"""

import numpy as np

from opfd.arrays import Floats
from opfd.grid.case import Case
from opfd.grid.quantities import ANGLE, NONE, VOLTAGE, Margins
from opfd.grid.sites import SIGNS
from opfd.grid.state import State
from opfd.solver.limits import OUTWARDS
from opfd.solver.problem import HIGH, LOW
from opfd.studies.outcome import Envelopes

MOST_MARGIN = 0.9  # margins take at most this share of a band, or of a flow's limit, so that some range is left


class Limits:
    """The limits of a case that has no margins.

    With envelopes, a site's margin does not narrow its maxima. It is the room that its envelope must leave for the
    errors of its own loads.
    """

    def __init__(self, case: Case, allowance: Floats | None, with_envelopes: bool = False) -> None:
        """List the limits. `allowance` is what the quantities need in addition to the margins for their deviations."""
        quantities, sources, sites = case.quantities, case.grid.sources, case.grid.sites
        self.count, (low, high) = len(quantities.kind), quantities.bounds.T
        is_live = case.units.live[len(case.grid.devices.ids) :][: len(sources.ids)]
        of_sources = np.stack((sources.p_range, sources.q_range), axis=1).reshape(-1, 2)
        of_sites = (SIGNS * sites.most_kw)[::-1].T if sites else np.zeros((0, 2))
        self.bounds, self.first_site = (
            np.concatenate((quantities.bounds, of_sources, of_sites)),
            self.count + len(of_sources),
        )
        self.is_enforced = np.isfinite(self.bounds)
        self.is_enforced[: self.count] &= (quantities.entries != NONE) & (low < high)[:, None]
        self.is_enforced[self.count : self.first_site] &= is_live.repeat(2)[:, None]
        self.is_enforced[self.first_site :] |= with_envelopes
        others = len(self.bounds) - self.count
        self.scale = np.concatenate((quantities.scale, np.full(others, case.base_kva)))[:, None]
        self._allowance = 0.0 if allowance is None else np.pad(allowance, ((0, others), (0, 0)))
        has_band = (quantities.kind == VOLTAGE) | (quantities.kind == ANGLE)
        room = np.where(has_band, (high - low) / 2, quantities.model_bounds[:, HIGH])
        room = np.append(room, (self.bounds[self.count :, HIGH] - self.bounds[self.count :, LOW]) / 2)
        self._most = MOST_MARGIN * room[:, None]

    def wanted(self, deviations: Floats, factor: float) -> Floats:
        """Return the margins of so many deviations."""
        return np.where(
            self.is_enforced, factor * np.nan_to_num(deviations, posinf=0.0)[:, None] + self._allowance, 0.0
        )

    def possible(self, margins: Floats) -> Floats:
        """Reduce the margins that would leave no range between the limits."""
        return np.where(self.is_enforced, np.minimum(margins, self._most), 0.0)

    def as_margins(self, margins: Floats) -> Margins:
        of_quantities, of_sources, of_sites = np.split(margins, (self.count, self.first_site))
        return Margins(of_quantities, of_sources.reshape(-1, 2, 2), of_sites.T[::-1])

    def slack(self, case: Case, state: State, envelopes: Envelopes | None, corners: list[State]) -> Floats:
        """Return how far inside each limit a state is, and all corners of any envelopes.

        It is infinite where that is unknown or irrelevant.
        """
        slack = np.full(self.bounds.shape, np.inf)
        for own, one in [(case, state), *((envelopes.case, corner) for corner in corners if envelopes)]:
            first = len(own.grid.devices.ids)
            of_sources = np.column_stack((one.p[first:], one.q[first:])).ravel()
            of_grid = own.quantities.corrected(one.values)[own.former_rows]
            values = np.concatenate((of_grid, of_sources, case.site_exports_kw(state.p)))
            np.fmin(slack, OUTWARDS * (self.bounds - values[:, None]), out=slack, where=self.is_enforced)
        if envelopes and envelopes.sites:
            slack[self.first_site :] = envelopes.sites.spare_kw[::-1].T
        return slack
