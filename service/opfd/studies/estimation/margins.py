"""The limits of one period as a single table, and the margins that their uncertainty calls for.

The rows are those of `Instant.deviations`: the quantities, and then the P and the Q of each source. Every array has a
column for the lower and one for the upper bound.
"""

from collections.abc import Iterable

import numpy as np

from opfd.arrays import Floats
from opfd.grid.case import Case
from opfd.grid.quantities import ANGLE, NONE, VOLTAGE, Margins
from opfd.grid.state import State
from opfd.solver.limits import OUTWARDS
from opfd.solver.problem import HIGH, LOW

MOST_MARGIN = 0.9  # margins take at most this share of a band, or of a flow's limit, so that some range is left


class Limits:
    """The limits of a case that has no margins."""

    def __init__(self, case: Case, allowance: Floats | None) -> None:
        """List the limits. `allowance` is what the quantities need in addition to the margins for their deviations."""
        quantities, sources = case.quantities, case.grid.sources
        self.count, (low, high) = len(quantities.kind), quantities.bounds.T
        is_live = case.units.live[len(case.grid.devices.ids) :][: len(sources.ids)]
        of_sources = np.stack((sources.p_range, sources.q_range), axis=1).reshape(-1, 2)
        self.bounds = np.concatenate((quantities.bounds, of_sources))
        is_enforced = (quantities.entries != NONE) & (low < high)[:, None]
        self.is_enforced = np.isfinite(self.bounds) & np.concatenate((is_enforced, is_live.repeat(4).reshape(-1, 2)))
        self.scale = np.concatenate((quantities.scale, np.full(len(of_sources), case.base_kva)))[:, None]
        self._allowance = 0.0 if allowance is None else np.concatenate((allowance, np.zeros(of_sources.shape)))
        has_band = (quantities.kind == VOLTAGE) | (quantities.kind == ANGLE)
        room = np.where(has_band, (high - low) / 2, quantities.model_bounds[:, HIGH])
        self._most = MOST_MARGIN * np.concatenate((room, (of_sources[:, HIGH] - of_sources[:, LOW]) / 2))[:, None]

    def wanted(self, deviations: Floats, factor: float) -> Floats:
        """Return the margins of so many deviations."""
        return np.where(
            self.is_enforced, factor * np.nan_to_num(deviations, posinf=0.0)[:, None] + self._allowance, 0.0
        )

    def possible(self, margins: Floats) -> Floats:
        """Reduce the margins that would leave no range between the limits."""
        return np.where(self.is_enforced, np.minimum(margins, self._most), 0.0)

    def as_margins(self, margins: Floats) -> Margins:
        return Margins(margins[: self.count], margins[self.count :].reshape(-1, 2, 2))

    def slack(self, case: Case, states: Iterable[State]) -> Floats:
        """Return how far inside each limit all these states are. It is infinite where that is unknown or irrelevant."""
        slack, first = np.full(self.bounds.shape, np.inf), len(case.grid.devices.ids)
        for state in states:
            of_sources = np.column_stack((state.p[first:], state.q[first:])).ravel()
            values = np.concatenate((case.quantities.corrected(state.values), of_sources))
            np.fmin(slack, OUTWARDS * (self.bounds - values[:, None]), out=slack, where=self.is_enforced)
        return slack
