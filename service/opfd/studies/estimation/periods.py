"""Applies the errors of the model that the present shows to any period, also to one with another topology."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes, Floats
from opfd.grid.case import Case
from opfd.grid.quantities import Correction
from opfd.solver.limits import OUTWARDS
from opfd.studies.estimation.zones import Zones, topology_of


class Errors(NamedTuple):
    """Errors of some zones, and the power flow at which their effects are worked out."""

    tree: Zones
    values: Floats  # of the quantities
    zones: list[int]
    sizes: Floats  # two for each zone, in deviations


class Periods:
    """The errors that have been estimated, and those that a rejected meter leaves possible."""

    def __init__(self, estimated: Errors | None, possible: list[Errors], outputs: Complexes) -> None:
        self._estimated, self._possible, self._outputs = estimated, possible, outputs
        self._by_topology: dict[bytes, tuple[Zones, Floats]] = {}

    @property
    def are_estimated(self) -> bool:
        return self._estimated is not None

    def calibration(self, case: Case) -> Correction | None:
        """Return the correction of a period's quantities for the estimated errors, if there are any."""
        if not self._estimated:
            return None
        [(tree, values, zones, sizes)] = self._in(case, [self._estimated])
        return tree.calibration(zones, sizes, values)

    def effects(self, case: Case, values: Floats) -> Floats:
        """Return what one deviation of each estimated error adds to a period's quantities, which have these values."""
        if not self._estimated:
            return np.zeros((0, len(values)))
        [errors] = self._in(case, [self._estimated])
        return errors.tree.all_effects(errors.zones, values)

    def allowance(self, case: Case) -> Floats | None:
        """Return the margins that keep a period's limits under each of the possible errors, if there are any."""
        if not self._possible:
            return None
        margins = np.zeros(case.quantities.bounds.shape)
        for tree, values, zones, sizes in self._in(case, self._possible):
            factor, added = (column[:, None] for column in tree.calibration(zones, sizes, values))
            bounds = case.quantities.bounds
            np.fmax(margins, OUTWARDS * (bounds - (bounds - added) / factor), out=margins)
        return margins

    def _in(self, case: Case, errors: list[Errors]) -> list[Errors]:
        """Return errors of the present for the quantities of a period. Each stays with the zone of its busbar."""
        present = errors[0].tree
        if (topology := topology_of(case)) == present.topology:
            return errors
        if topology not in self._by_topology:
            values = case.quantities.evaluate(case.power_flow(self._outputs))
            self._by_topology[topology] = Zones(case, case.phasors(case.problem).bus), values
        tree, values = self._by_topology[topology]
        return [Errors(tree, values, tree.of_bus[present.busbar[one.zones]].tolist(), one.sizes) for one in errors]
