"""Builds the model of the grid from a checked snapshot. The grid shares no array with the tables."""

from dataclasses import replace
from itertools import compress

import numpy as np

from opfd.arrays import Flags, Floats, Indices, filled
from opfd.formats.snapshot.banks import banks_of, shunt_powers, to_set
from opfd.formats.snapshot.columns import BAND_FIELDS, TABLE_NAMES, Devices, SnapshotTables, Table
from opfd.formats.snapshot.horizon.periods import in_period, out_of_time, refuse_tap_series
from opfd.formats.snapshot.inverters import behaviours_of
from opfd.formats.snapshot.kernels.costs import Utilities, device_costs
from opfd.formats.snapshot.profiles import profiles_of
from opfd.formats.snapshot.sites import sites_of
from opfd.formats.snapshot.storage import storage_of
from opfd.formats.snapshot.switching import refuse_switching_series, switchables_of
from opfd.formats.snapshot.taps import nameplates, tap_changers, to_optimise
from opfd.formats.snapshot.unbalanced.to_feeder import load_powers, to_feeder
from opfd.grid.balanced.kernels.sections import Lines, pi_sections
from opfd.grid.balanced.network import Branches, Buses, Network, Switches
from opfd.grid.injections import Demand, Injections
from opfd.grid.model import Change, Grid, Horizon
from opfd.grid.profiles import Profiles
from opfd.schemas.estimation import ESTIMATION_FIELDS
from opfd.schemas.options import ReadOptions
from opfd.schemas.result import Notice
from opfd.wording import NOT_BY_PHASE, name_some

_AS_IN_THE_FILE = ReadOptions()
_IN_A_CHANGE = {  # The columns that a `Change` can express, besides every device column but the voltage band.
    "loads": {"p_kw", "q_kvar"},
    "sources": {"vm_pu", "p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar", "price"},
    "switches": {"closed"},
}


def network_from_snapshot(tables: SnapshotTables, options: ReadOptions | None = None) -> Grid:
    """Build the grid of a snapshot that is solved once. Raises InputError."""
    return GridBuilder().build(tables, options)


class GridBuilder:
    """Builds the grids of one snapshot as its values vary, where possible by changing the previous grid."""

    def __init__(self) -> None:
        self._last: tuple[SnapshotTables, Grid] | None = None
        self._profiles: Profiles | None = None

    def build(self, tables: SnapshotTables, options: ReadOptions | None = None) -> Grid:
        """Return the grid of the current period, with the later periods as its horizon. Raises InputError."""
        forecast, options = tables.forecast, options or _AS_IN_THE_FILE
        if not forecast:
            return self._period(tables, options, to_set([tables]))
        if not forecast.left:
            alone = replace(tables, warnings=(*tables.warnings, out_of_time(forecast)))
            return self._period(alone, options, to_set([tables]))
        refuse_tap_series(tables, to_optimise(tables.transformers, options.taps))
        refuse_switching_series(tables, options.switches)
        periods = [in_period(tables, forecast, period)[0] for period in forecast.left]
        banks = to_set(periods)
        first, *later = (self._period(own, options, banks) for own in periods)
        first.warnings += tables.warnings
        first.readings = tables.readings
        first.horizon = Horizon(later, forecast.step_s, forecast.first_s, forecast.now)
        return first

    def _period(self, tables: SnapshotTables, options: ReadOptions, banks: Flags | None) -> Grid:
        """Return the grid of one period. `banks` marks the shunts that the solve sets."""
        if self._last and (change := _change_between(self._last[0], tables)):
            grid = self._last[1].changed(change)
        elif tables.wiring:
            grid = to_feeder(tables, _devices(tables.devices), _sources(tables.sources))
        else:
            grid = _network(tables)
        self._last, self._profiles = (tables, grid), profiles_of(tables, self._profiles)
        return replace(
            grid,
            timestamp=tables.timestamp,
            warnings=[*tables.warnings, *_summed_phases(tables.buses)],
            tap_changers=tap_changers(tables, options.taps),
            switchables=switchables_of(tables, options.switches),
            banks=[] if banks is None else banks_of(tables, banks),
            profiles=self._profiles,
            sites=sites_of(tables),
            readings=tables.readings,
        )


def _summed_phases(buses: Table) -> list[Notice]:
    if not np.count_nonzero(buses["phases_summed"]):
        return []
    named = name_some(list(compress(buses.ids.names, buses["phases_summed"])))
    message = f"{NOT_BY_PHASE} The snapshot has only the sum of the phases at bus {named}."
    return [Notice(code="phases_summed", message=message)]


def _change_between(before: SnapshotTables, after: SnapshotTables) -> Change | None:
    """Return what differs between two states of a snapshot, or None if a `Change` cannot express it."""
    differing = {name: _differing_columns(before[name], after[name]) for name in TABLE_NAMES}
    devices = differing.pop("devices")
    for columns in differing.values():
        columns -= ESTIMATION_FIELDS  # Only the profiles and the readings depend on these.
    is_same_band = (before.default_band, before.band_replacement) == (after.default_band, after.band_replacement)
    if not is_same_band or not devices.isdisjoint(BAND_FIELDS):
        return None
    if not all(columns.issubset(_IN_A_CHANGE.get(name, ())) for name, columns in differing.items()):
        return None
    load_kva = None
    if differing["loads"]:
        load_kva = load_powers(after.loads, after.wiring.load_terms) if after.wiring else _demand(after.loads).power
    return Change(
        load_kva=load_kva,
        devices=_devices(after.devices) if devices else None,
        sources=_sources(after.sources) if differing["sources"] else None,
        source_vm_pu=after.sources["vm_pu"] if "vm_pu" in differing["sources"] else None,
        closed=after.switches.flag("closed") if differing["switches"] else None,
    )


def _differing_columns(before: Table, after: Table) -> set[str]:
    if before is after:
        return set()
    differs = (before.cells.view(np.int64) != after.cells.view(np.int64)).any(axis=1)  # by bits, so NaN equals NaN
    return set(compress(before.layout.columns, differs.tolist()))


def _network(tables: SnapshotTables) -> Network:
    """Build the balanced network."""
    branches = _branches(tables)
    open_ends = _detach_open_ends(tables.lines, branches, len(tables.buses))
    live, switches, loads = tables.sources.flag("in_service"), tables.switches, _demand(tables.loads)
    switch_ends = np.column_stack((switches.bus_rows["from_bus"], switches.bus_rows["to_bus"]))
    return Network(
        format="snapshot",
        network_id=tables.network_id,
        timestamp=tables.timestamp,
        buses=_buses(tables, open_ends, loads),
        branches=branches,
        limits_current=True,
        switches=Switches(list(switches.ids.names), switch_ends, switches.flag("closed")),
        loads=loads,
        devices=_devices(tables.devices),
        sources=_sources(tables.sources),
        reference_bus=tables.sources.bus_rows["bus"][live],
        reference_angle=np.radians(tables.sources["va_deg"][live]),
        counts={name: len(tables[name]) for name in TABLE_NAMES},
        warnings=list(tables.warnings),
    )


def _buses(tables: SnapshotTables, open_ends: Indices, loads: Demand) -> Buses:
    """Return the buses, followed by an inner bus for each open line end. `open_ends` has the bus each was at."""
    table, sources = tables.buses, tables.sources
    count = len(table) + len(open_ends)

    def column(own: Floats, inner: float | Floats) -> Floats:
        values = np.empty(count)
        values[: len(table)], values[len(table) :] = own, inner
        return values

    live, (v_min, v_max) = sources.flag("in_service"), tables.band
    v_held = filled(count, np.nan)
    v_held[sources.bus_rows["bus"][live]] = sources["vm_pu"][live]
    return Buses(
        ids=list(table.ids.names),
        vn_kv=column(table["vn_kv"], table["vn_kv"][open_ends]),
        v_min=column(v_min, 0.0),
        v_max=column(v_max, np.inf),
        v_held=v_held,
        load=loads.by_bus(count),
        shunt=_demand(tables.shunts)._replace(power=shunt_powers(tables.shunts)).by_bus(count).conj(),
        x=column(table["x"], np.nan),
        y=column(table["y"], np.nan),
    )


def _demand(table: Table) -> Demand:
    power = table["p_kw"] + 1j * table["q_kvar"]
    return Demand(list(table.ids.names), table.bus_rows["bus"].copy(), table.flag("in_service"), power)


def _branches(tables: SnapshotTables) -> Branches:
    """Return the lines and then the transformers, as π sections."""
    lines, transformers = tables.lines, tables.transformers
    sections = pi_sections(
        Lines(lines.bus_rows["from_bus"], lines.bus_rows["to_bus"], *map(lines.__getitem__, Lines._fields[2:])),
        nameplates(transformers),
        tables.buses["vn_kv"],
    )
    return Branches(
        ids=lines.ids.names + transformers.ids.names,
        is_transformer=np.arange(len(sections.ratio)) >= len(lines),
        in_service=np.concatenate((lines["in_service"], transformers["in_service"])) == 1.0,
        **sections._asdict(),
    )


def _detach_open_ends(lines: Table, branches: Branches, bus_count: int) -> Indices:
    """Move each open line end to an inner bus of its own, and return the buses that the ends were at."""
    rows = (lines.flag("in_service") & ~lines.has("open_end", "none")).nonzero()[0]
    if not len(rows):
        return rows
    end = lines.has("open_end", "to")[rows].astype(np.int64)
    left: Indices = branches.ends[rows, end]
    branches.ends[rows, end] = bus_count + np.arange(len(rows))
    return left


def _devices(table: Devices) -> Injections:
    capability, live = table.capability, table.flag("in_service")
    p_range, q_range = capability.p_range.copy(), capability.q_range.copy()
    if np.count_nonzero(live) < len(live):  # The limits of a device that is out of service have not been checked.
        p_range[~live] = q_range[~live] = 0.0
    parameters = (table[f"utility/{name}"] for name in Utilities._fields[2:])
    utilities = Utilities(table.has("utility/kind", "quadratic"), table.alpha, *parameters)
    return Injections(
        ids=list(table.ids.names),
        kinds=table.names("kind"),
        in_service=live,
        bus=table.bus_rows["bus"].copy(),
        p_range=p_range,
        q_range=q_range,
        s_max=capability.s_max.copy(),
        tan_phi=capability.tan_phi.copy(),
        q_per_p=filled(len(table), np.nan),
        weight=table["utility/weight"].copy(),
        storage=storage_of(table),
        behaviours=behaviours_of(table),
        p_max_known=table.flag("p_max_known"),
        **device_costs(utilities, table["eta"], capability.s_max, live)._asdict(),
    )


def _sources(table: Table) -> Injections:
    sources = Injections.unlimited(list(table.ids.names), ["source"] * len(table), table.bus_rows["bus"].copy())
    sources.in_service = table.flag("in_service")
    for bounds, least, most in (
        (sources.p_range, "p_min_kw", "p_max_kw"),
        (sources.q_range, "q_min_kvar", "q_max_kvar"),
    ):
        np.fmax(table[least], -np.inf, out=bounds[:, 0])
        np.fmin(table[most], np.inf, out=bounds[:, 1])
    sources.p_cost[:, 1] = table["price"]
    return sources
