"""Recomputes the batteries' energy in a schedule from the net powers that the result returns."""

from collections.abc import Iterator

import numpy as np

from opfd.arrays import Floats
from opfd.grid.model import Grid
from opfd.grid.quantities import Name
from opfd.grid.storage import HOUR_S, durations_s, floors_kwh, gained_kwh, usable_kwh
from opfd.report.limits import Limit

NEAR = 1e-4  # an energy limit counts as reached within this share of the usable capacity


class Energy:
    """The batteries' energy and its limits. The arrays have a row for each period and a column for each battery."""

    def __init__(self, grid: Grid, p_kw: Floats) -> None:
        """Compute the energy from `p_kw`, which has a row for each period and a column for each device."""
        assert grid.devices.storage is not None
        self._grid, self._periods, self.storage = grid, grid.periods, grid.devices.storage
        gained = gained_kwh(self.storage, p_kw[:, self.storage.row], durations_s(grid)[:, None])
        self.kwh: Floats = self.storage.energy + gained.cumsum(axis=0)
        self._bounds = np.stack(np.broadcast_arrays(floors_kwh(grid), self.storage.capacity), axis=-1)
        self._excess = (self.kwh[..., None] - self._bounds) * (-1, 1) / usable_kwh(grid)[:, None]

    def beyond(self, slack: float) -> Iterator[tuple[Limit, float, float]]:
        """Yield each broken limit with the energy there, and with its excess as a share of the usable capacity."""
        for at in np.argwhere(self._excess > slack).tolist():
            yield self._limit(*at), self.kwh.item(*at[:2]), self._excess.item(*at)

    def binding(self, prices: Floats, least_price: float) -> Iterator[tuple[Limit, float, float]]:
        """Yield each priced limit with the welfare per kWh and the capacity. `prices` are per kW and period."""
        assert self._grid.horizon is not None
        is_priced = (self._excess > -NEAR) & (prices > least_price) & (self._bounds[..., :1] <= self._bounds[..., 1:])
        for at in np.argwhere(is_priced).tolist():
            yield (
                self._limit(*at),
                prices.item(*at) * HOUR_S / self._grid.horizon.step_s,
                self.storage.capacity.item(at[1]),
            )

    def _limit(self, period: int, battery: int, side: int) -> Limit:
        bound, own = self._bounds.item(period, battery, side), self._periods[period].devices.storage
        assert own is not None
        limit = "energy_max" if side else "energy_end" if bound > own.least[battery] else "energy_min"
        return Limit(Name("devices", self._grid.devices.ids[own.row[battery]]), limit, bound, "kWh", period=period)
