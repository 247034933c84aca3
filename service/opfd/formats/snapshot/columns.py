"""A snapshot as tables of columns. A table is never changed after it is made: an update makes new tables."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import repeat
from typing import Any, NamedTuple, get_args

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.formats.snapshot.horizon.forecast import Forecast
from opfd.formats.snapshot.kernels.capability import Capability, Posted, capability_of
from opfd.formats.snapshot.schema_fields import Layout, layout_of
from opfd.formats.snapshot.unbalanced.wiring import Wiring
from opfd.grid.bands import NO_REPLACEMENT, Replacement, replaced_band
from opfd.grid.inverters import Behaviour
from opfd.grid.readings import Readings
from opfd.schemas.result import Notice
from opfd.schemas.snapshot import Bus, DeviceKind, Snapshot

SNAPSHOT, BALANCED = layout_of(Snapshot), layout_of(Snapshot, balanced=True)
# The tables of the grid's elements.
TABLE_NAMES = tuple(table.name for table in SNAPSHOT.of_kind("table") if table.name not in ("load_groups", "sites"))
CHANGING_TABLES = (*TABLE_NAMES, "sites")  # these may have series, and readings that grow old
UNKNOWN = -1

Band = tuple[float, float]
BAND_FIELDS = ("v_min_pu", "v_max_pu")
USUAL_BAND: Band = (Bus.model_fields["v_min_pu"].default, Bus.model_fields["v_max_pu"].default)
ENERGY_FIELDS = (
    *("capacity_kwh", "energy_kwh", "energy_min_kwh", "energy_end_kwh"),
    *("charge_efficiency", "discharge_efficiency"),
)  # These are adjacent among the columns, so one slice selects them.

_P_RANGE = {"storage": (-1.0, 1.0), "load": (-1.0, 0.0)}  # as multiples of s_max_kva
_DEFAULT_P_RANGE = np.array([_P_RANGE.get(kind, (0.0, 1.0)) for kind in get_args(DeviceKind)])


class Ids:
    """A table's ids, with a look-up from an id to its row."""

    def __init__(self, names: list[str]) -> None:
        self.names = names

    @cached_property
    def row_of(self) -> dict[str, int]:
        return dict(zip(self.names, range(len(self.names)), strict=True))

    @cached_property
    def checksum(self) -> int:
        return zlib.crc32("\0".join(self.names).encode())

    def known_rows(self, names: list[str]) -> Indices | None:
        """Return the row of each name, or None if any name is unknown."""
        try:
            return np.fromiter(map(self.row_of.__getitem__, names), np.int64, len(names))
        except KeyError:
            return None

    def rows(self, names: list[str]) -> Indices:
        """Return the row of each name, with UNKNOWN for a name that is not in the table."""
        return np.fromiter(map(self.row_of.get, names, repeat(UNKNOWN)), np.int64, len(names))


@dataclass(eq=False)
class Table:
    """One table of a snapshot, such as its loads.

    `table["p_kw"]` is a column with the defaults filled in. It holds NaN where there is neither a value nor a default.
    """

    name: str
    layout: Layout
    ids: Ids
    bus_rows: dict[str, Indices]  # by field: `bus`, `from_bus` and so on
    cells: Floats  # (columns, rows)
    extras: dict[str, list[Any]]  # the words and lists that any row has, with None for the other rows

    def __len__(self) -> int:
        return len(self.ids.names)

    def __getitem__(self, column: str) -> Floats:
        cells: Floats = self.cells[self.layout.position[column]]
        return cells

    def flag(self, column: str) -> Flags:
        flags: Flags = self[column] == 1.0
        return flags

    def has(self, column: str, choice: str) -> Flags:
        """Return which rows have `choice` in a column of choices."""
        flags: Flags = self[column] == self.layout.columns[column].to_cell(choice)
        return flags

    def names(self, column: str) -> list[str]:
        """Return a column of choices as strings."""
        return list(map(self.layout.columns[column].choices.__getitem__, self[column].astype(np.int64).tolist()))

    def values(self, name: str) -> list[Any]:
        """Return any field other than an id or a bus as plain Python values, with None where a row has none."""
        if name in self.layout.columns:
            return list(map(self.layout.columns[name].from_cell, self[name].tolist()))
        return self.extras.get(name) or [None] * len(self)


class Rule(NamedTuple):
    """A check on a table: which rows break it, and the error message for each."""

    table: Table
    broken: Flags
    fields: tuple[str, ...]  # the fields that the rule depends on; the error points at the first
    message: Callable[[int], str]  # returns the message for a row


class Members(NamedTuple):
    """The row of `sites` that each load and each device belongs to, or UNKNOWN."""

    loads: Indices
    devices: Indices


class Settings(NamedTuple):
    """The curves and output steps of the devices, which no measurement changes. Powers are shares of the rating."""

    behaviours: dict[int, Behaviour]  # by row, for those that have any; the column `controllable` is not yet applied
    least_cap: Floats  # the lowest point of each `volt_watt`, or NaN
    top_step: Floats  # the highest of each `p_steps`, or NaN


@dataclass(eq=False)
class Devices(Table):
    """The table of devices, with the quantities that are derived from its columns."""

    settings: Settings | None = None  # None if no device has a curve or steps

    @cached_property
    def energy_given(self) -> Flags:
        """Whether each of ENERGY_FIELDS differs from its default, shaped (fields, rows)."""
        first = self.layout.position[ENERGY_FIELDS[0]]
        cells = self.cells[part := slice(first, first + len(ENERGY_FIELDS))]
        given: Flags = np.isfinite(cells) & (cells != self.layout.defaults[part])
        return given

    @cached_property
    def has_energy(self) -> bool:
        return bool(np.count_nonzero(self.energy_given))

    @cached_property
    def posted(self) -> Posted:
        return Posted(*map(self.__getitem__, Posted._fields))

    @cached_property
    def capability(self) -> Capability:
        return capability_of(self.posted, _DEFAULT_P_RANGE)

    @cached_property
    def alpha(self) -> Floats:
        """The exponent α of each utility: 1 for `log`, and 0 for the polynomial kinds."""
        return np.where(self.has("utility/kind", "alpha_fair"), self["utility/alpha"], self.has("utility/kind", "log"))


@dataclass(frozen=True, eq=False)
class SnapshotTables:
    """A checked snapshot, with any measurements that have been applied to it."""

    network_id: str | None
    timestamp: str | None
    buses: Table
    sources: Table
    lines: Table
    transformers: Table
    switches: Table
    shunts: Table
    loads: Table
    load_groups: Table
    devices: Devices
    sites: Table
    text: bytes = field(repr=False)  # the snapshot as posted, in UTF-8
    measured: frozenset[tuple[str, str]] = frozenset()  # the (table, column) pairs that may differ from `text`
    warnings: tuple[Notice, ...] = ()  # from reading the snapshot; a post of measurements has its own
    wiring: Wiring | None = None  # only for an unbalanced grid
    default_band: Band = USUAL_BAND  # for the buses that give no voltage band, whose cells are NaN
    band_replacement: Replacement = NO_REPLACEMENT  # overrides the cells, which keep the file's own band
    forecast: Forecast | None = None
    load_group: Indices | None = None  # by load, a row of `load_groups` or UNKNOWN; None if no load names a group
    members: Members | None = None  # None if there are no sites
    readings: Readings | None = None  # the measured values in `text`; None if it has none, or once `is_updated`
    is_updated: bool = False  # whether a post has been applied

    @cached_property
    def band(self) -> tuple[Floats, Floats]:
        """The lower and the upper voltage limit of each bus."""
        low, high = replaced_band(self.buses["v_min_pu"], self.buses["v_max_pu"], self.band_replacement)
        if not np.count_nonzero(np.isnan(low + high)):
            return low, high
        return np.where(np.isnan(low), self.default_band[0], low), np.where(np.isnan(high), self.default_band[1], high)

    def band_across(self, table: Table) -> tuple[Floats, Floats]:
        """Return the voltage band of each load or device of an unbalanced grid, which by default is its bus's."""
        (low, high), bus, least, most = self.band, table.bus_rows["bus"], table["v_min_pu"], table["v_max_pu"]
        least, most = np.where(np.isnan(least), low[bus], least), np.where(np.isnan(most), high[bus], most)
        return replaced_band(least, most, self.band_replacement)

    def __getitem__(self, name: str) -> Table:
        table: Table = getattr(self, name)
        return table
