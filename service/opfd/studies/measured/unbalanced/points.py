"""The points of a Feeder: the phases a, b and c of each bus, then the fullest phase at each end of each branch."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.grid.unbalanced.feeder import EARTH, NO_BAND, Feeder, Transformer
from opfd.grid.unbalanced.flow import FeederFlow, power_flow
from opfd.grid.unbalanced.per_unit import FeederPerUnit, feeder_per_unit
from opfd.grid.unbalanced.ports import NEUTRAL
from opfd.solver.answer import Memory
from opfd.studies.measured.points import CURRENTS, MOST_CURRENT_ERROR, MOST_VOLTAGE_ERROR, VOLTAGE, Name

PHASES = "abc"
_MOST_ISLANDS = 16  # that are tried one by one


class FeederPoints:
    """As studies.measured.points.Points. A voltage is that of `nodes` in a result."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self.voltage_count = len(PHASES) * len(feeder.buses)
        self.branch_count = len(feeder.lines) + len(feeder.transformers)

    @cached_property
    def grid(self) -> FeederPerUnit:
        return feeder_per_unit(self.feeder)

    @cached_property
    def rating(self) -> Floats:
        """(branches, 2) A."""
        lines = [(line.i_max_a, line.i_max_a) for line in self.feeder.lines]
        return np.array(lines + list(map(_rated_amperes, self.feeder.transformers))).reshape(-1, 2)

    @cached_property
    def most_error(self) -> Floats:
        return self._joined(MOST_VOLTAGE_ERROR, MOST_CURRENT_ERROR * self.rating)

    @cached_property
    def easiest(self) -> Floats:
        feeder = self.feeder
        places = feeder.device_connections + [load.at for load in feeder.loads]
        of_customers = {at.bus: at.band for at in places if at.band != NO_BAND}
        bands = [
            of_customers.get(k, NO_BAND) if bus.band == NO_BAND else bus.band for k, bus in enumerate(feeder.buses)
        ]
        return self._joined(np.nan_to_num(np.mean(bands, axis=1, keepdims=True), posinf=1.0), 0.0)

    @cached_property
    def modelled(self) -> Flags:
        modelled: Flags = ~np.isnan(self._read(self.grid, self.grid.idle.volts))
        return modelled

    def measured(self, metered: Mapping[str, Floats]) -> Floats:
        current = np.full((self.branch_count, 2), np.nan)
        for table, first in (("lines", 0), ("transformers", len(self.feeder.lines))):
            for end, field in enumerate(CURRENTS[table]):
                if field in metered:
                    current[first : first + len(metered[field]), end] = abs(metered[field])
        return self._joined(metered.get(VOLTAGE, np.nan), current)

    def flow(self, outputs: Complexes, memory: Memory | None) -> Floats:
        feeder = _at_outputs(self.feeder, outputs)
        if found := power_flow(feeder, outputs, memory):
            self.grid = found.grid  # of which only the wiring is used
            return np.nan_to_num(self._read(found.grid, found.volts))
        values = np.where(self.modelled, np.nan, 0.0)
        for part in filter(None, self._by_islands(feeder, outputs)):
            values = np.fmax(values, self._read(part.grid, part.volts))
        return values

    def names(self, points: Indices) -> list[Name]:
        feeder, names = self.feeder, []
        for point in points.tolist():
            if point < self.voltage_count:
                bus, phase = divmod(point, len(PHASES))
                names.append(Name("buses", feeder.buses[bus].id, VOLTAGE, "pu", PHASES[phase]))
                continue
            row, end = divmod(point - self.voltage_count, 2)
            table = "lines" if row < len(feeder.lines) else "transformers"
            branch = feeder.lines[row] if table == "lines" else feeder.transformers[row - len(feeder.lines)]
            names.append(Name(table, branch.id, CURRENTS[table][end], "A"))
        return names

    def _by_islands(self, feeder: Feeder, outputs: Complexes) -> list[FeederFlow | None]:
        idle = self.grid.idle
        drives, island = idle.circuit.drives, np.full(len(feeder.source_circuits), -1)
        island[drives.source] = idle.island[np.minimum(drives.node, drives.star)]
        islands = np.unique(island[drives.source])[:_MOST_ISLANDS]
        parts = [replace(feeder, sources=replace(feeder.sources, in_service=island == one)) for one in islands]
        return [power_flow(part, outputs) for part in parts] if len(parts) > 1 else []

    def _read(self, grid: FeederPerUnit, volts: Complexes) -> Floats:
        """NaN at the points that are dead or not there."""
        spans, circuit = grid.ports.spans, grid.idle.circuit
        rows, at = metered_spans(grid)
        values = np.full(self.voltage_count + 2 * self.branch_count, np.nan)
        values[at] = abs(volts[spans.nodes[rows, 0]] - volts[spans.nodes[rows, 1]]) / spans.volts[rows]
        poles, is_live = circuit.poles, np.r_[grid.idle.live, False]
        phases = (poles.element < self.branch_count) & ~np.isin(poles.number, (EARTH, NEUTRAL)) & is_live[poles.node]
        end = self.voltage_count + 2 * poles.element + (poles.side > 0)
        np.fmax.at(values, end[phases], abs(circuit.pole_currents(volts))[phases])
        return values

    def _joined(self, of_phases: Floats | float, of_ends: Floats | float) -> Floats:
        values = np.empty(self.voltage_count + 2 * self.branch_count)
        values[: self.voltage_count].reshape(-1, len(PHASES))[:] = of_phases
        values[self.voltage_count :].reshape(-1, 2)[:] = of_ends
        return values


def metered_spans(grid: FeederPerUnit) -> tuple[Indices, Indices]:
    """The spans that are a phase of a bus, and the point of each."""
    spans, first = grid.ports.spans, len(grid.idle.customers.row)
    rows = first + (spans.numbers[first:, 0] <= len(PHASES)).nonzero()[0]
    return rows, len(PHASES) * spans.bus[rows] + spans.numbers[rows, 0] - 1


def _at_outputs(feeder: Feeder, outputs: Complexes) -> Feeder:
    """With capabilities that have these outputs in them."""
    devices, count = feeder.devices, len(outputs)
    rating = np.maximum(devices.s_max, 2 * abs(outputs))
    wide, free = np.c_[-rating, rating], np.full(count, np.inf)
    devices = replace(
        devices, s_max=rating, p_range=wide, q_range=wide.copy(), tan_phi=free, fair_weight=np.zeros(count)
    )
    return replace(feeder, devices=devices)


def _rated_amperes(transformer: Transformer) -> tuple[float, float]:
    """Of the first winding, and of the others. One that has no limit goes by the transformer's rating."""
    amperes: list[float] = []
    for winding in transformer.windings[:2]:
        coils = [coil for other in transformer.windings[1:] if other.bus == winding.bus for coil in other.coils]
        count = len(coils) if amperes else len(winding.coils)  # the halves of a split phase share its power
        is_delta = len({node for coil in winding.coils for node in coil}) == len(winding.coils) == 3
        rated = winding.rated_a or winding.i_max_a
        amperes.append(
            rated if rated < math.inf else transformer.kva / count / winding.kv * (3**0.5 if is_delta else 1)
        )
    return amperes[0], amperes[1]
