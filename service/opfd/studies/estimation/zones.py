"""The two errors of the model that a zone can have, and their effects on the grid's quantities.

A *zone* is a set of buses that are connected without a transformer. Its errors are:

- An offset of all its voltages, from a wrong tap position or source voltage.
- A common factor on its cables' impedances, which scales each voltage's distance from that of the zone's busbar.

Both carry on into the zones that it feeds.
"""

from functools import cached_property

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.case import Case
from opfd.grid.error_spread import along_wires
from opfd.grid.quantities import BUSES, CURRENT, NONE, VOLTAGE, Correction
from opfd.wording import name_some, quoted

OFFSET, IMPEDANCE = 0, 1
PRIOR_STD = np.array([0.05, 0.3])  # of an offset in pu, and of the impedances as a share
LEAST_FACTOR = 0.3  # no correction shrinks the effect of the setpoints on a quantity below this share


def topology_of(case: Case) -> bytes:
    """Return a key that is the same for two cases of one grid if they have the same quantities and zones."""
    return case.islands.tobytes() + case.quantities.element.tobytes() + case.grid.connections().zones().tobytes()


class Zones:
    """The tree of a grid's zones, with a source's zone at each root."""

    def __init__(self, case: Case, bus_of_quantity: Indices) -> None:
        self._case, self._bus, self._connections = case, bus_of_quantity, case.grid.connections()
        self.of_bus = self._connections.zones()

    @cached_property
    def topology(self) -> bytes:
        return topology_of(self._case)

    @cached_property
    def _tree(self) -> tuple[Indices, Indices, list[Indices]]:
        """By zone, the bus at which it is fed and the bus across that transformer, or NONE; and the zones by depth."""
        zone, transformers, sources = self.of_bus, self._connections.transformers, self._case.grid.sources
        (busbar, feeder), levels = np.full((2, zone.max() + 1), NONE), []
        busbar[zone[sources.bus[sources.in_service]]] = sources.bus[sources.in_service]
        ends = np.concatenate((transformers, transformers[:, ::-1]))
        while len(outwards := ends[(busbar[zone[ends[:, 0]]] != NONE) & (busbar[zone[ends[:, 1]]] == NONE)]):
            fed = zone[outwards[:, 1]]
            feeder[fed], busbar[fed] = outwards.T
            levels.append(fed)
        return busbar, feeder, levels

    @property
    def busbar(self) -> Indices:
        return self._tree[0]

    def path(self, zone: int) -> list[int]:
        """Return a zone and those that feed it, ending with that of the source. A dead zone has no path."""
        path, feeder = [zone] if self.busbar[zone] != NONE else [], self._tree[1]
        while path and feeder[path[-1]] != NONE:
            path.append(int(self.of_bus[feeder[path[-1]]]))
        return path

    @cached_property
    def _is_of_bus(self) -> Flags:
        """Which quantities are the voltages of buses."""
        quantities = self._case.quantities
        is_of_bus: Flags = (quantities.kind == VOLTAGE) & (quantities.table[quantities.element] == BUSES)
        is_of_bus &= quantities.island != NONE
        return is_of_bus

    def drops(self, values: Floats) -> tuple[Floats, Floats]:
        """Return how far each quantity that is a bus's voltage is above the same phase of its busbar, and each bus."""
        rows, count = self._is_of_bus.nonzero()[0], len(self.of_bus)
        bus, phase = self._bus[rows], self._case.quantities.conductors[rows, 0].clip(1, 3) - 1
        level, phases = np.full((count, 3), np.nan), np.maximum(np.bincount(bus, minlength=count), 1)
        level[bus, phase], busbar = values[rows], self.busbar[self.of_bus[bus]]
        start = np.where(
            np.isnan(own := level[busbar, phase]), (np.bincount(bus, values[rows], count) / phases)[busbar], own
        )
        drop = np.zeros(len(values))
        drop[rows] = np.where((start > 0) & np.isfinite(values[rows]), values[rows] - start, 0.0)
        return drop, np.bincount(bus, drop[rows], count) / phases

    def effects(self, zones: list[int], values: Floats, rows: Indices) -> Floats:
        """Return what one deviation of each error of these zones adds to some quantities, with two rows for a zone.

        `values` has those of all quantities. Only the buses' voltages and the currents are affected.
        """
        (drop, of_bus), (_, feeder, levels), zone = self.drops(values), self._tree, self.of_bus[self._bus[rows]]
        is_own = np.array(zones)[:, None] == np.arange(len(feeder))
        offset, behind = is_own + 0.0, np.zeros(is_own.shape)
        for fed in levels:
            above = self.of_bus[feeder[fed]]
            offset[:, fed] += offset[:, above]
            behind[:, fed] = behind[:, above] + is_own[:, above] * of_bus[feeder[fed]]
        # The same power takes less current at a higher voltage.
        is_voltage, is_current = self._is_of_bus[rows], self._case.quantities.kind[rows] == CURRENT
        effects = np.empty((len(zones), 2, len(rows)))
        effects[:, OFFSET] = offset[:, zone] * np.where(is_current & (values[rows] > 0), -values[rows], is_voltage)
        effects[:, IMPEDANCE] = behind[:, zone] * is_voltage + is_own[:, zone] * drop[rows]
        effects *= PRIOR_STD[:, None]
        return effects.reshape(2 * len(zones), len(rows))

    def all_effects(self, zones: list[int], values: Floats) -> Floats:
        """Return the `effects` on all quantities, including the voltages across the loads and the devices."""
        points, effects = self._case.meter_points, self.effects(zones, values, np.arange(len(values)))
        is_voltage = points.of_rows < points.voltage_count
        for effect in effects:
            at_points = np.full(points.voltage_count, np.nan)
            at_points[points.of_rows[is_voltage]] = effect[points.rows[is_voltage]]
            effect[: len(points.metering.nodes)] = along_wires(points, at_points)
        return effects

    def calibration(self, zones: list[int], errors: Floats, values: Floats) -> Correction:
        """Return the correction for these errors, in deviations, at quantities that have these values.

        It scales the changes of the quantities too, and so still holds at other setpoints.
        """
        added, values, kind = (
            errors @ self.all_effects(zones, values),
            np.nan_to_num(values),
            self._case.quantities.kind,
        )
        of_zone, is_current = np.ones(len(self.busbar)), (kind == CURRENT) & (values > 0)
        of_zone[zones] = np.maximum(1 + errors[IMPEDANCE::2] * PRIOR_STD[IMPEDANCE], LEAST_FACTOR)
        factor = np.where(kind == VOLTAGE, of_zone[self.of_bus[self._bus]], 1.0)
        factor[is_current] = 1 / np.maximum(1 - added[is_current] / values[is_current], LEAST_FACTOR)
        return Correction(factor, np.where(is_current, 0.0, added - (factor - 1) * values))

    def described(self, zone: int, errors: Floats, is_clear: Flags) -> str:
        """Say in words what is wrong with a zone. `is_clear` tells for each of its two errors whether it is certain."""
        connections, sources, feeder = self._connections, self._case.grid.sources, self._tree[1][zone]
        ends, (offset, share) = self.of_bus[connections.transformers], errors * PRIOR_STD
        is_feeding = (ends == zone).any(axis=1) & (ends == self.of_bus[feeder]).any(axis=1)
        taps = list(dict.fromkeys(connections.transformer_ids[row] for row in is_feeding.nonzero()[0].tolist()))
        is_upstream = sources.in_service & (self.of_bus[sources.bus] == self.path(zone)[-1])
        causes = [f"the tap_pos of {name_some(taps)}"] if feeder != NONE else []
        causes.append(f"the vm_pu of the source {name_some([sources.ids[row] for row in is_upstream.nonzero()[0]])}")
        findings = (
            f"all voltages are {abs(offset):.3f} pu {'higher' if offset > 0 else 'lower'} than modelled",
            f"the voltage changes {abs(share):.0%} {'more' if share > 0 else 'less'} along the cables than modelled",
        )
        checks, named = (", ".join(causes), "the impedances of the lines"), is_clear | ~is_clear.any()
        found, advice = (" and ".join(np.compress(named, words)) for words in (findings, checks))
        where = quoted(connections.bus_ids[min(self.busbar[zone], len(connections.bus_ids) - 1)])
        return f"The voltage readings behind bus {where} show that {found}. They are believed. Check {advice}."
