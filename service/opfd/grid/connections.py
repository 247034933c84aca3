"""A grid as a graph of buses, whatever its network model."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from opfd.arrays import Indices
from opfd.solver.graph import components

JUMPER_OHM = 2e-3  # a line of less impedance counts as a part of a busbar; an OpenDSS switch has 1.4 mΩ


class Connections(NamedTuple):
    """Each array of elements has the two buses of one element in each row."""

    bus_ids: list[str]
    bus_count: int  # with the inner points, which have no id
    couplings: Indices  # closed switches that the model makes one node of
    branches: Indices  # everything else that is connected
    lines: Indices  # those of the branches that are not transformers
    jumpers: Indices  # those of the lines that have next to no impedance
    transformer_ids: list[str]
    transformers: Indices  # those in service, with a row from the first winding to each other one
    tapped: Indices  # the transformer of each tap changer
    tap_actions: list[Hashable]  # by tap changer: alike if a step moves the same conductors' voltage the same way

    def zones(self) -> Indices:
        """Number the buses alike that have no transformer between them."""
        return components(self.bus_count, np.concatenate((self.couplings, self.lines)))

    def busbars(self) -> Indices:
        """Number the buses alike that have only closed switches and jumpers between them."""
        return components(self.bus_count, np.concatenate((self.couplings, self.jumpers)))

    def islands(self) -> Indices:
        return components(self.bus_count, np.concatenate((self.couplings, self.branches)))
