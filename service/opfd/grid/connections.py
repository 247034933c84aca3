"""A grid as a graph of buses, whatever its network model."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from opfd.arrays import Indices
from opfd.solver.graph import components

JUMPER_OHM = 2e-3  # a line of less impedance counts as a part of a busbar; an OpenDSS switch has 1.4 mΩ


class Connections(NamedTuple):
    """The elements that join buses. Each array has a row for each element, which holds its two buses."""

    bus_ids: list[str]
    bus_count: int  # includes the inner points, which have no id
    couplings: Indices  # closed switches, whose two buses the model merges into one node
    branches: Indices  # everything else that is connected
    lines: Indices  # those of the branches that are not transformers
    jumpers: Indices  # those of the lines whose impedance is below JUMPER_OHM
    transformer_ids: list[str]
    transformers: Indices  # those in service, with a row from the first winding to each other one
    tapped: Indices  # the two buses of each tap changer's transformer
    tap_actions: list[Hashable]  # by tap changer: equal if a step moves the same conductors' voltage the same way

    def zones(self) -> Indices:
        """Label each bus with its zone. A zone is a set of buses that are connected without a transformer."""
        return components(self.bus_count, np.concatenate((self.couplings, self.lines)))

    def busbars(self) -> Indices:
        """Label each bus with its busbar. A busbar is a set of buses joined by closed switches and jumpers."""
        return components(self.bus_count, np.concatenate((self.couplings, self.jumpers)))

    def islands(self) -> Indices:
        """Label each bus with its island."""
        return components(self.bus_count, np.concatenate((self.couplings, self.branches)))
