"""The values that a grid's loads and source voltages are expected to have, and how far off those may be."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Floats, Indices


class Profiles(NamedTuple):
    """The loads of a snapshot with their standard deviations, and those of its sources' voltages.

    A complex column holds the value for P in its real part, and the value for Q in its imaginary part.
    """

    load_ids: list[str]
    load_kva: Complexes  # by load
    load_std: Complexes  # by load, in kW and kvar; 0 where none is given
    load_group: Indices  # by load, a position in `group_std`, or −1
    group_std: Floats  # by group, as a share of each load's power
    source_std: Floats  # by source, in pu
    load_of_part: Indices  # by row of `Grid.demand()`, the load that it is a part of
    share_of_part: Complexes  # by row of `Grid.demand()`, its shares of that load's P and Q

    @property
    def is_uncertain(self) -> bool:
        if np.count_nonzero(self.load_std) or np.count_nonzero(self.source_std):
            return True
        return bool(len(self.group_std) and self.group_std[self.load_group[self.load_group >= 0]].any())
