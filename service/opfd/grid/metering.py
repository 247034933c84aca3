"""The points of a grid at which a meter can measure a voltage or a current."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.connections import Connections
from opfd.grid.model import Grid
from opfd.grid.quantities import (
    BUSES,
    CURRENT,
    LINES,
    NONE,
    TABLES,
    TRANSFORMERS,
    VOLTAGE,
    Name,
    Quantities,
    is_neutral,
)
from opfd.grid.readings import CURRENT_A, VOLTAGE_PU, Readings
from opfd.solver.problem import HIGH

MEASURED_VOLTAGE = "measured_vm_pu"
MEASURED_CURRENTS = {
    LINES: ("measured_i_from_a", "measured_i_to_a"),
    TRANSFORMERS: ("measured_i_hv_a", "measured_i_lv_a"),
}


class Metering(NamedTuple):
    """The data that a network model supplies about the points where meters can be."""

    phases: int  # the number of voltage meters that a bus can have
    band: Floats  # (buses, 2) the bus's voltage band, or that of its customers if it has none
    rating: Floats  # (branches, 2) in A
    branch_buses: Indices  # (branches, 2)

    # The graph along which errors in the voltage build up:
    node_count: int
    ends: Indices  # (links, 2)
    impedance: Floats  # by link
    sources: Indices  # the nodes whose voltage is known unless a meter says otherwise
    nodes: Indices  # (voltages, 2) for each voltage among the quantities, or NONE
    weights: Floats  # (voltages, 2) the share that each voltage takes of the error at each of those nodes


class MeterPoints:
    """Every point that can have a meter: each phase of each bus, in pu, and then each end of each branch, in A.

    No reading changes the points, and a network's stored readings refer to its meters by their position here.
    """

    def __init__(self, grid: Grid, quantities: Quantities, metering: Metering) -> None:
        self.grid, self.phases = grid, metering.phases
        self.quantities, self.metering, buses = quantities, metering, len(metering.band)
        self.voltage_count = first = metering.phases * buses
        self.count = first + metering.rating.size
        self.bounds = np.concatenate(
            (metering.band.repeat(metering.phases, 0), np.tile((-np.inf, np.inf), (self.count - first, 1)))
        )
        self.centre = np.zeros(self.count)  # the value that is farthest from the limits
        self.centre[:first] = np.nan_to_num(self.bounds[:first].mean(axis=1), posinf=1.0)
        self.rating = np.concatenate((np.ones(first), metering.rating.ravel()))

        # `current_ends` has the branch end of each of the `current_rows`, and `of_rows` the point of each of `rows`.
        element, kind, number = quantities.element, quantities.kind, quantities.conductors[:, 0]
        self.current_rows = ((kind == CURRENT) & (element < buses + len(metering.rating))).nonzero()[0]
        point = np.where((kind == VOLTAGE) & (quantities.table[element] == BUSES) & (number <= 3), 0, NONE)
        point += (point == 0) * (metering.phases * element + (number - 1).clip(min=0))
        self.current_ends = 2 * (element[self.current_rows] - buses) + quantities.end[self.current_rows]
        point[self.current_rows] = np.where(is_neutral(number[self.current_rows]), NONE, first + self.current_ends)
        self.rows = ((point != NONE) & (quantities.island != NONE)).nonzero()[0]
        self.of_rows = point[self.rows]
        self.island = np.full(self.count, NONE)
        self.island[self.of_rows] = quantities.island[self.rows]
        of_currents = self.of_rows >= first
        np.minimum.at(self.bounds[:, HIGH], self.of_rows[of_currents], quantities.bounds[self.rows[of_currents], HIGH])

    @cached_property
    def connections(self) -> Connections:
        return self.grid.connections()

    @property
    def is_modelled(self) -> Flags:
        """Whether the model computes a value at each point. It does not at a dead bus, for example."""
        is_modelled: Flags = self.island != NONE
        return is_modelled

    def measured(self, readings: Readings) -> Floats:
        """Arrange the voltages in pu and the currents by point, with NaN where there is none.

        Of a current that is given by phase, the largest phase counts.
        """
        values, own = np.full(self.count, np.nan), readings.where(np.isin(readings.measures, (VOLTAGE_PU, CURRENT_A)))
        np.fmax.at(values, self.of_readings(own), own.value)
        return values

    def of_readings(self, readings: Readings) -> Indices:
        """Return the point of each reading, or NONE for a power."""
        points, tables = np.full(len(readings.row), NONE), self.quantities.table[len(self.metering.band) :]
        own = readings.table == BUSES
        points[own] = self.phases * readings.row[own] + readings.phase[own].clip(min=0)
        for table in MEASURED_CURRENTS:
            own = (readings.measures == CURRENT_A) & (readings.table == table)
            points[own] = self.voltage_count + 2 * (tables == table).nonzero()[0][readings.row[own]] + readings.end[own]
        return points

    def read(self, values: Floats) -> Floats:
        """Return what each meter would show at these values. A current meter shows the highest phase current."""
        shown = np.zeros(self.count)
        np.maximum.at(shown, self.of_rows, values[self.rows])
        return shown

    def name(self, point: int) -> tuple[Name, str]:
        """Return the name of a point's element, and the field in which its measured value is posted."""
        ids, phases = self.quantities.ids, self.metering.phases
        if point < self.voltage_count:
            return Name("buses", ids[point // phases], "abc"[point % phases] if phases > 1 else None), MEASURED_VOLTAGE
        element, end = divmod(point - self.voltage_count + 2 * len(self.metering.band), 2)
        table = self.quantities.table.item(element)
        return Name(TABLES[table], ids[element]), MEASURED_CURRENTS[table][end]
