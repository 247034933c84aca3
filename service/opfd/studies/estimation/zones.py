"""The errors of the model that voltage meters can reveal, when they agree with each other and not with the loads.

A *zone* is a set of buses that are connected without a transformer. Each zone can have two errors:

- An offset of all its voltages, from a wrong tap position or source voltage.
- A common factor on its cables' impedances, which scales each voltage's distance from that of the zone's busbar.

Both carry on into the zones that it feeds. They become unknowns of the estimate only where the meters call for them.
"""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.case import Case
from opfd.grid.error_spread import along_wires
from opfd.grid.quantities import CURRENT, NONE, Correction
from opfd.wording import name_some, quoted

OFFSET, IMPEDANCE = 0, 1
PRIOR_STD = (0.05, 0.3)  # of an offset in pu, and of the impedances as a share


class Suspects(NamedTuple):
    """The zones whose model the meters have shown to be wrong. The field names are part of the stored record."""

    bus: Floats  # the busbar of each
    time: Floats  # when the meters last showed it, in seconds since 1970

    @classmethod
    def none(cls) -> "Suspects":
        return cls(np.zeros(0), np.zeros(0))


class Zones:
    """The tree of a grid's zones, with a source's zone at each root."""

    def __init__(self, case: Case, bus_of_quantity: Indices) -> None:
        self._case, self._points, self._bus = case, case.meter_points, bus_of_quantity
        connections, sources = self._points.connections, case.grid.sources
        self.of_bus = zone = connections.zones()
        # By zone: the bus at which it is fed, and the bus on the other side of the transformer that feeds it.
        self.busbar, self._feeder = np.full((2, zone.max() + 1), NONE)
        self.busbar[zone[sources.bus[sources.in_service]]] = sources.bus[sources.in_service]
        self._levels, ends = [], np.concatenate((connections.transformers, connections.transformers[:, ::-1]))
        while len(outwards := ends[(self.busbar[zone[ends]] != NONE) @ (1, 2) == 1]):
            fed = zone[outwards[:, 1]]
            self._feeder[fed], self.busbar[fed] = outwards.T
            self._levels.append(np.unique(fed))

    def path(self, zone: int) -> list[int]:
        """Return a zone and those that feed it, ending with that of the source."""
        path = [zone] if self.busbar[zone] != NONE else []
        while path and self._feeder[path[-1]] != NONE:
            path.append(int(self.of_bus[self._feeder[path[-1]]]))
        return path

    def _carried_on(self, zone: int, by_bus: Floats) -> Floats:
        """Keep a zone's own rows of `by_bus`, and give each zone behind it the mean value at the bus that feeds it."""
        effect, of_zone = np.where((self.of_bus == zone)[:, None], by_bus, 0.0), np.zeros(len(self.busbar))
        for fed in self._levels:
            feeder = self._feeder[fed]
            of_zone[fed] = of_zone[self.of_bus[feeder]] + _mean_of_phases(effect[feeder])
        everywhere: Floats = np.nan_to_num(effect) + of_zone[self.of_bus, None]
        return everywhere

    def effects(self, zone: int, values: Floats) -> Floats:
        """Return what one deviation of each of a zone's two errors adds to the buses' voltages and to the currents.

        `values` has those of all quantities, and so has each of the two rows of the result.
        """
        points, is_voltage = self._points, self._points.of_rows < self._points.voltage_count
        rows, at = points.rows[is_voltage], points.of_rows[is_voltage]
        level = np.full((len(self.of_bus), points.phases), np.nan)
        level.reshape(-1)[at] = values[rows]
        start = level[self.busbar[zone]]
        drop = level - np.where(np.isnan(start), _mean_of_phases(start[None]), start)
        offset, effects = self._carried_on(zone, np.ones(level.shape)), np.zeros((2, len(values)))
        effects[OFFSET, rows], effects[IMPEDANCE, rows] = offset.ravel()[at], self._carried_on(zone, drop).ravel()[at]
        is_current = self._case.quantities.kind == CURRENT  # the same power takes less current at a higher voltage
        effects[OFFSET, is_current] = -np.nan_to_num(values[is_current]) * offset[self._bus[is_current], 0]
        effects *= np.array(PRIOR_STD)[:, None]
        return effects

    def on_all_voltages(self, effects: Floats) -> Floats:
        """Extend `effects` from the buses' voltages to those across the loads and the devices."""
        points, extended = self._points, effects.copy()
        is_voltage = points.of_rows < points.voltage_count
        for effect in extended:
            at_points = np.full(points.voltage_count, np.nan)
            at_points[points.of_rows[is_voltage]] = effect[points.rows[is_voltage]]
            effect[: len(points.metering.nodes)] = along_wires(points, at_points)
        return extended

    def calibration(self, zones: list[int], effects: Floats, errors: Floats, values: Floats) -> Correction:
        """Return the correction for these errors of these zones, in deviations. It follows the setpoints.

        `effects` and `errors` have two rows for each zone, and `values` are those that the effects were computed at.
        """
        values, factor, voltages = np.nan_to_num(values), np.ones(len(values)), len(self._points.metering.nodes)
        for zone, error in zip(zones, errors[IMPEDANCE::2], strict=True):
            is_inside: Flags = self.of_bus[self._bus[:voltages]] == zone
            factor[:voltages][is_inside] = max(1 + error * PRIOR_STD[IMPEDANCE], _LEAST_FACTOR)
        added, is_current = errors @ effects, (self._case.quantities.kind == CURRENT) & (values > 0)
        factor[is_current] = 1 / (1 - added[is_current] / values[is_current]).clip(min=_LEAST_FACTOR)
        return Correction(factor, np.where(is_current, 0.0, added - (factor - 1) * values))

    def described(self, zone: int, errors: Floats, is_clear: Flags) -> str:
        """Say in words what is wrong with a zone. `is_clear` tells for each of its two errors whether it is certain."""
        connections, sources = self._points.connections, self._case.grid.sources
        (offset, share), is_clear = errors * PRIOR_STD, is_clear | ~is_clear.any()
        ends = self.of_bus[connections.transformers]
        is_feeding = (ends == zone).any(axis=1) & (ends == self.of_bus[self._feeder[zone]]).any(axis=1)
        taps = [connections.transformer_ids[row] for row in is_feeding.nonzero()[0].tolist()]
        is_upstream = sources.in_service & (self.of_bus[sources.bus] == self.path(zone)[-1])
        causes = [f"the tap_pos of {name_some(list(dict.fromkeys(taps)))}"] if self._feeder[zone] != NONE else []
        causes.append(f"the vm_pu of the source {name_some([sources.ids[row] for row in is_upstream.nonzero()[0]])}")
        findings = (
            f"all voltages are {abs(offset):.3f} pu {'higher' if offset > 0 else 'lower'} than in the model",
            f"the voltage changes {abs(share):.0%} {'more' if share > 0 else 'less'} along the cables than modelled",
        )
        checks = (" and ".join(causes), "the impedances of the lines")
        found, advice = (" and ".join(np.compress(is_clear, words)) for words in (findings, checks))
        where = quoted(connections.bus_ids[min(self.busbar[zone], len(connections.bus_ids) - 1)])
        return f"The voltage meters behind bus {where} agree that {found}. They are believed. Check {advice}."


_LEAST_FACTOR = 0.3  # no correction shrinks the effect of the setpoints on a quantity below this share


def _mean_of_phases(levels: Floats) -> Floats:
    mean: Floats = np.nansum(levels, axis=1) / np.isfinite(levels).sum(axis=1).clip(min=1)
    return mean
