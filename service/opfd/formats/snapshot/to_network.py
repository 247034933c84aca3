"""A checked snapshot to the model of the grid. The network shares no array with the tables."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from opfd.arrays import Complexes, Floats, Indices, filled
from opfd.formats.controls import needs_loads
from opfd.formats.snapshot.columns import TABLE_NAMES, Devices, SnapshotTables, Table
from opfd.formats.snapshot.horizon.periods import in_period, out_of_time, refuse_tap_series
from opfd.formats.snapshot.kernels.costs import Utilities, device_costs
from opfd.formats.snapshot.stores import stores_of
from opfd.formats.snapshot.taps import nameplates, tap_changers, to_optimise
from opfd.formats.snapshot.unbalanced.to_feeder import to_feeder
from opfd.grid.details import Demand
from opfd.grid.kernels.sections import Lines, pi_sections
from opfd.grid.network import Branches, Buses, Injections, Network
from opfd.grid.stores import Horizon
from opfd.grid.unbalanced.feeder import Feeder
from opfd.schemas.options import ReadOptions

_Scalar = TypeVar("_Scalar", bound=np.generic)


def network_from_snapshot(tables: SnapshotTables, options: ReadOptions | None = None) -> Network | Feeder:
    """With a horizon, it is the current period. Of the options, `taps` and the load margin count. Raises InputError."""
    if not (forecast := tables.forecast):
        return _instant(tables, options)
    if not forecast.left:
        return _instant(replace(tables, warnings=(*tables.warnings, out_of_time(forecast))), options)
    refuse_tap_series(tables, to_optimise(tables.transformers, options.taps if options else "file"))
    first, *later = (_instant(in_period(tables, forecast, period)[0], options) for period in forecast.left)
    first.warnings += tables.warnings
    first.horizon = Horizon[Any](later, forecast.step_s, forecast.first_s, forecast.now)
    return first


def _instant(tables: SnapshotTables, options: ReadOptions | None) -> Network | Feeder:
    network: Network | Feeder
    if tables.wiring:
        network = to_feeder(tables, _devices(tables.devices), _sources(tables.sources))
    else:
        network = _network(tables)
        network.loads = _demand(tables.loads) if needs_loads(options) else None
    network.tap_changers = tap_changers(tables, options.taps if options else "file")
    return network


def _network(tables: SnapshotTables) -> Network:
    branches = _branches(tables)
    open_ends = _detach_open_ends(tables.lines, branches, len(tables.buses))
    live, closed = tables.sources.flag("in_service"), tables.switches.flag("closed")
    return Network(
        format="snapshot",
        network_id=tables.network_id,
        timestamp=tables.timestamp,
        buses=_buses(tables, open_ends),
        branches=branches,
        limits_current=True,
        couplings=_pairs(tables.switches.bus_rows["from_bus"], tables.switches.bus_rows["to_bus"])[closed],
        devices=_devices(tables.devices),
        sources=_sources(tables.sources),
        reference_bus=tables.sources.bus_rows["bus"][live],
        reference_angle=np.radians(tables.sources["va_deg"][live]),
        counts={name: len(tables[name]) for name in TABLE_NAMES},
        warnings=list(tables.warnings),
    )


def _buses(tables: SnapshotTables, open_ends: Indices) -> Buses:
    """`open_ends` has, for each inner bus, the bus that it is detached from."""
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
        load=_power_by_bus(tables.loads, count),
        shunt=_power_by_bus(tables.shunts, count).conj(),
        x=column(table["x"], np.nan),
        y=column(table["y"], np.nan),
    )


def _power_by_bus(table: Table, count: int) -> Complexes:
    power = np.zeros(count, np.complex128)
    if len(table):
        bus, live = table.bus_rows["bus"], table["in_service"]
        power.real = np.bincount(bus, table["p_kw"] * live, count)
        power.imag = np.bincount(bus, table["q_kvar"] * live, count)
    return power


def _demand(table: Table) -> Demand:
    power = table["p_kw"] + 1j * table["q_kvar"]
    return Demand(list(table.ids.names), table.bus_rows["bus"].copy(), table.flag("in_service"), power)


def _branches(tables: SnapshotTables) -> Branches:
    """The lines, then the transformers."""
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
    """Moves each open end to an inner bus of its own, and returns the buses that they were at."""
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
    if np.count_nonzero(live) < len(live):  # their limits are not checked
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
        stores=stores_of(table),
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


def _pairs(first: NDArray[_Scalar], second: NDArray[_Scalar]) -> NDArray[_Scalar]:
    pairs = np.empty((len(first), 2), first.dtype)
    pairs[:, 0], pairs[:, 1] = first, second
    return pairs
