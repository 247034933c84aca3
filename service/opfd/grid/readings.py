"""The values that a grid's meters show."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.quantities import BUSES, DEVICES, LINES, LOADS, SITES, SOURCES, TRANSFORMERS

VOLTAGE_PU, VOLTAGE_KV, ACTIVE_POWER, REACTIVE_POWER, CURRENT_A = range(5)  # what a meter can measure
WHOLE = -1  # the phase of a value that is one number: any value of a balanced grid, a total power or a largest current
STATUSES = ("unused", "used", "rejected")  # what can become of a reading
UNUSED, USED, REJECTED = range(len(STATUSES))


class MeterField(NamedTuple):
    """A field that holds a meter's value."""

    table: int  # a position in quantities.TABLES
    name: str
    measures: int
    end: int  # 1 at the far end of a branch, and otherwise 0
    std_name: str  # the field of the same element that holds the meter's standard deviation


def _of_powers(table: int, place: str = "", end: int = 0) -> list[MeterField]:
    return [
        MeterField(table, f"measured_p{place}_kw", ACTIVE_POWER, end, "measured_std_kw"),
        MeterField(table, f"measured_q{place}_kvar", REACTIVE_POWER, end, "measured_std_kw"),
    ]


def _of_branch_end(table: int, place: str, end: int) -> list[MeterField]:
    current = MeterField(table, f"measured_i_{place}_a", CURRENT_A, end, "measured_std_a")
    return [*_of_powers(table, f"_{place}", end), current]


# A network's stored record refers to these fields by their position, so a new one must be added at the end.
METER_FIELDS = (
    MeterField(BUSES, "measured_vm_pu", VOLTAGE_PU, 0, "measured_std_pu"),
    MeterField(BUSES, "measured_v_kv", VOLTAGE_KV, 0, "measured_std_pu"),
    *_of_branch_end(LINES, "from", 0),
    *_of_branch_end(LINES, "to", 1),
    *_of_branch_end(TRANSFORMERS, "hv", 0),
    *_of_branch_end(TRANSFORMERS, "lv", 1),
    *_of_powers(SOURCES),
    *_of_powers(LOADS),
    *_of_powers(DEVICES),
    *_of_powers(SITES),
)
_IN_PER_UNIT = [one.measures for one in METER_FIELDS].index(VOLTAGE_PU)
_TABLE, _MEASURES, _END = np.array([(one.table, one.measures, one.end) for one in METER_FIELDS]).T


class Readings(NamedTuple):
    """A table with a row for each measured value. No two rows have the same field, element and phase.

    A load, device or site has only WHOLE values, because the model shares a power equally among its phases.
    """

    field: Indices  # a position in METER_FIELDS
    row: Indices  # the element's row in its table of the snapshot
    phase: Indices  # 0, 1 or 2 for the phases a, b and c, or WHOLE
    value: Floats  # in the field's unit; a current is never negative
    std: Floats  # in pu for either field of a voltage, and otherwise in the field's unit; NaN if none is given
    age_s: Floats  # how much older the value is than its snapshot or post; never negative

    @classmethod
    def none(cls) -> "Readings":
        return cls(*np.empty((3, 0), np.int64), *np.empty((3, 0)))

    def where(self, rows: Flags | Indices) -> "Readings":
        return Readings._make(column[rows] for column in self)

    def as_if_in_per_unit(self) -> "Readings":
        """Return the readings with the field in pu in place of that in kV. The values stay as they are."""
        return self._replace(field=np.where(self.measures == VOLTAGE_KV, _IN_PER_UNIT, self.field))

    @property
    def table(self) -> Indices:
        tables: Indices = _TABLE[self.field]
        return tables

    @property
    def measures(self) -> Indices:
        measured: Indices = _MEASURES[self.field]
        return measured

    @property
    def is_power(self) -> Flags:
        is_power: Flags = (self.measures == ACTIVE_POWER) | (self.measures == REACTIVE_POWER)
        return is_power

    @property
    def is_of_customer(self) -> Flags:
        """Whether each reading is that of a load or a site, which does not depend on how the grid is switched."""
        is_of_customer: Flags = (self.table == LOADS) | (self.table == SITES)
        return is_of_customer

    @property
    def end(self) -> Indices:
        ends: Indices = _END[self.field]
        return ends


class Judged(NamedTuple):
    """Some readings, and what became of each."""

    readings: Readings
    status: Indices  # a position in STATUSES

    @classmethod
    def by(cls, readings: Readings, is_used: Flags, is_rejected: Flags) -> "Judged":
        return cls(readings, np.where(is_rejected, REJECTED, np.where(is_used, USED, UNUSED)))
