"""What the stores hold in a schedule, counted again from the net powers that are returned."""

from typing import Any

import numpy as np

from opfd.arrays import Floats
from opfd.grid.network import Network
from opfd.grid.store_ranges import HOUR_S, durations_s, floors_kwh, gained_kwh, periods_of, usable_kwh
from opfd.grid.unbalanced.feeder import Feeder
from opfd.report.check import GRID_SLACK, Violation

NEAR = 1e-4  # of a capacity


class Energy:
    """Arrays have a row a period and a column a store."""

    def __init__(self, network: Network | Feeder, p_kw: Floats) -> None:
        """`p_kw` has a column a device."""
        assert network.devices.stores is not None
        self._network, self.stores = network, network.devices.stores
        gained = gained_kwh(self.stores, p_kw[:, self.stores.row], durations_s(network)[:, None])
        self.kwh: Floats = self.stores.energy + gained.cumsum(axis=0)
        self._bounds = np.stack(np.broadcast_arrays(floors_kwh(network), self.stores.capacity), axis=-1)
        self._excess = (self.kwh[..., None] - self._bounds) * (-1, 1) / usable_kwh(network)[:, None]

    def violations(self) -> list[tuple[float, Violation]]:
        """With their excess, as a share of the usable capacity."""
        return [
            (self._excess.item(*at), self._limit(*at) | {"value": self.kwh.item(*at[:2])})
            for at in np.argwhere(self._excess > GRID_SLACK).tolist()
        ]

    def binding(self, prices: Floats, least_price: float) -> list[dict[str, Any]]:
        """`prices` are of the least and the most energy, per kW and period."""
        assert self._network.horizon is not None
        is_priced = (self._excess > -NEAR) & (prices > least_price) & (self._bounds[..., :1] <= self._bounds[..., 1:])
        per_kwh = prices * (HOUR_S / self._network.horizon.step_s)
        per_percent = per_kwh * self.stores.capacity[:, None] / 100
        return [
            self._limit(*at) | {"shadow_price": per_kwh.item(*at), "welfare_per_percent": per_percent.item(*at)}
            for at in np.argwhere(is_priced).tolist()
        ]

    def _limit(self, period: int, store: int, side: int) -> dict[str, Any]:
        bound, own = self._bounds.item(period, store, side), periods_of(self._network)[period].devices.stores
        assert own is not None
        return {
            "table": "devices",
            "id": self._network.devices.ids[self.stores.row[store]],
            "limit": "energy_max" if side else "energy_end" if bound > own.least[store] else "energy_min",
            "bound": bound,
            "unit": "kWh",
            "period": period,
        }
