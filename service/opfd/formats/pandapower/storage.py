"""The energy of the storage units that are devices. pandapower's solvers ignore it, so no value is an input error."""

import numpy as np

from opfd.arrays import Floats
from opfd.formats.pandapower.draft import Draft, controllable, select
from opfd.formats.pandapower.frame import SMALLEST, Frame, to_float
from opfd.grid.injections import Injections, Storage

_LARGEST_MWH = 1e9
_ROUNDING_PERCENT = 2


def read_stores(draft: Draft, devices: Injections) -> Storage | None:
    """Return the storage devices whose capacity and state of charge are known. The file gives no losses for them."""
    storage = draft.net["storage"]
    if not (chosen := controllable(storage)).any():
        return None
    most, least, percent = (_known(storage, column) for column in ("max_e_mwh", "min_e_mwh", "soc_percent"))
    least = np.fmax(least, 0.0)
    chosen = chosen & (most > SMALLEST) & (most < _LARGEST_MWH) & ~np.isnan(percent)
    odd = (percent < -_ROUNDING_PERCENT) | (percent > 100 + _ROUNDING_PERCENT) | (least > most)
    message = "soc_percent is not from 0 to 100, or min_e_mwh is above max_e_mwh, so no energy is counted for"
    storage.warn("ignored_column", message, chosen & odd)
    if not (chosen := chosen & ~odd).any():
        return None
    rows = np.flatnonzero(np.isin(devices.ids, select(storage.ids, chosen)))
    capacity = 1e3 * most[chosen]
    energy = capacity * (percent[chosen] / 100).clip(0.0, 1.0)
    return Storage(rows, capacity, energy, 1e3 * least[chosen], energy.copy(), np.ones(len(rows)), np.ones(len(rows)))


def _known(storage: Frame, column: str) -> Floats:
    """Return a column with NaN for every cell that is not a number."""
    return np.array([to_float(cell) for cell in storage.cells(column)], np.float64)
