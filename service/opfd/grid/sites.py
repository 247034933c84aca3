"""The sites of a grid. A site is one connection point, with the loads and devices behind it."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats, Indices

NO_SITE = -1
EXPORT, IMPORT = 0, 1  # the rows of an array that has a value for each direction
DIRECTIONS = ("export", "import")
SIGNS = np.array([[1.0], [-1.0]])  # by direction, the factor on an injection


class Sites(NamedTuple):
    """A table of the sites. No limit is negative, and each guarantee is at most its maximum."""

    ids: list[str]
    of_load: Indices  # by row of `Grid.demand()`, its site or NO_SITE
    of_device: Indices
    most_kw: Floats  # (2, sites) infinite where there is no limit
    guaranteed_kw: Floats  # (2, sites)
    csip_group: Floats  # NaN where none is given

    def sum_of_loads(self, values: Floats) -> Floats:
        """Add up a value of each row of `Grid.demand()` by site."""
        return self._sums(self.of_load, values)

    def sum_of_devices(self, values: Floats) -> Floats:
        """Add up a value of each device by site."""
        return self._sums(self.of_device, values)

    def at_devices(self, values: Floats) -> Floats:
        """Give each device the value of its site, and 0 to a device that has no site."""
        return np.where(self.of_device == NO_SITE, 0.0, values[..., self.of_device])

    def _sums(self, site: Indices, values: Floats) -> Floats:
        """Add up the last axis of `values` by site."""
        sums = np.zeros((len(self.ids) + 1, *values.shape[:-1]))
        np.add.at(sums, site, values.T)
        return sums[:NO_SITE].T
