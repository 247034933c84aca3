"""Handles measured values that cannot be right: noise around zero, and readings that are impossible in this grid."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.formats.snapshot.columns import SnapshotTables
from opfd.formats.snapshot.storage import is_beyond
from opfd.formats.snapshot.unbalanced.wiring import Wiring
from opfd.schemas.inputs import LARGEST
from opfd.schemas.result import Notice
from opfd.solver.graph import components
from opfd.wording import name_some

NOISE = 0.02  # of a device's rating
MOST_OVERLOAD = 10

Column = Callable[[str], Floats]
"""Returns a field's values as posted. A value that is not given is not finite."""


class Doubt(NamedTuple):
    """The readings that are implausible, and the reason, worded to go into a warning."""

    which: Flags  # one flag for each reading
    why: str


def without_noise(tables: SnapshotTables) -> tuple[SnapshotTables, list[Notice]]:
    """Return the tables with meter noise removed from p_max_kw and energy_kwh, and the warnings about it."""
    tables, of_power = without_power_noise(tables)
    tables, of_energy = _without_energy_noise(tables)
    return tables, of_power + of_energy


def without_power_noise(tables: SnapshotTables) -> tuple[SnapshotTables, list[Notice]]:
    """Set a slightly negative p_max_kw to zero, with a warning, for the devices whose P cannot be negative.

    An inverter at zero output draws a little power, so such a reading means that no power is available.
    """
    devices = tables.devices
    most, least = devices["p_max_kw"], devices["p_min_kw"]
    if not np.count_nonzero(most < 0):
        return tables, []
    may_draw = np.where(np.isnan(least), devices.has("kind", "storage") | devices.has("kind", "load"), least < 0)
    noise = (most < 0) & (most >= -NOISE * devices["s_max_kva"]) & ~may_draw
    if not noise.any():
        return tables, []
    devices = replace(devices, cells=devices.cells.copy())
    devices["p_max_kw"][noise] = 0.0
    named = name_some([devices.ids.names[row] for row in noise.nonzero()[0].tolist()])
    notice = Notice(code="negative_p_max", message=f"p_max_kw is a little below zero, and is taken as zero: {named}.")
    return replace(tables, devices=devices), [notice]


def _without_energy_noise(tables: SnapshotTables) -> tuple[SnapshotTables, list[Notice]]:
    """Clip an energy_kwh that is slightly below zero or above the capacity, with a warning."""
    devices = tables.devices
    if not devices.has_energy:
        return tables, []
    energy, capacity = devices["energy_kwh"], devices["capacity_kwh"]
    noise = (capacity > 0) & ((energy < 0) | (energy > capacity)) & ~is_beyond(energy, capacity)
    if not noise.any():
        return tables, []
    devices = replace(devices, cells=devices.cells.copy())
    devices["energy_kwh"][noise] = energy[noise].clip(0.0, capacity[noise])
    named = name_some([devices.ids.names[row] for row in noise.nonzero()[0].tolist()])
    message = f"energy_kwh is a little outside 0 to capacity_kwh, and is taken as empty or full: {named}."
    return replace(tables, devices=devices), [Notice(code="energy_clipped", message=message)]


def _energies(tables: SnapshotTables, rows: Indices, posted: Column) -> Doubt:
    """Find the readings of energy_kwh that are outside the capacity.

    A storage device that is out of service, or goes out with this reading, is exempt, so that the reading is applied.
    """
    energy, why = posted("energy_kwh"), "of an energy_kwh outside 0 to capacity_kwh"
    if not np.count_nonzero(given := np.isfinite(energy)):
        return Doubt(given, why)
    capacity, in_service = (
        np.where(np.isfinite(posted(name)), posted(name), tables.devices[name][rows])
        for name in ("capacity_kwh", "in_service")
    )
    return Doubt(given & ((abs(energy) > LARGEST) | (is_beyond(energy, capacity) & (in_service == 1))), why)


def _loads(tables: SnapshotTables, rows: Indices, posted: Column) -> Doubt:
    """Find the load readings that are far above what the branches at their bus can carry."""
    p, q = (np.where(np.isfinite(posted(name)), posted(name), 0.0) for name in ("p_kw", "q_kvar"))
    most = np.minimum(MOST_OVERLOAD * _rated_kva(tables)[tables.loads.bus_rows["bus"][rows]], LARGEST)
    return Doubt(p * p + q * q > most * most, f"over {MOST_OVERLOAD} times what the branches at their bus can carry")


def _rated_kva(tables: SnapshotTables) -> Floats:
    """Return, for each bus, the total rating of the branches at it and at the buses that closed switches join to it.

    The total is infinite if a branch has no rating, or if the power need not come through the branches.
    """
    levels, lines, transformers, switches = tables.buses["vn_kv"], tables.lines, tables.transformers, tables.switches
    line_kva = np.fmin(math.sqrt(3) * levels[lines.bus_rows["from_bus"]] * lines["i_max_a"], np.inf)
    rated = np.zeros(len(levels))
    ends = [(buses, transformers["sn_kva"]) for buses in transformers.bus_rows.values()]
    if tables.wiring:
        line_kva, ends = _by_conductor(tables.wiring, line_kva, transformers["sn_kva"])
    for buses, kva in (*((buses, line_kva) for buses in lines.bus_rows.values()), *ends):
        rated += np.bincount(buses, kva, len(levels))
    rated[tables.sources.bus_rows["bus"]] = np.inf
    if len(switches):
        busbar = components(len(levels), np.column_stack(list(switches.bus_rows.values()))[switches.flag("closed")])
        rated[:] = np.bincount(busbar, rated)[busbar]
    return np.where(rated > 0, rated, np.inf)


def _by_conductor(wiring: Wiring, line_kva: Floats, kva: Floats) -> tuple[Floats, list[tuple[Indices, Floats]]]:
    """Return the lines' ratings scaled to their number of phases, and the bus and the rating of each winding."""
    windings = [(row, winding.bus) for row, one in enumerate(wiring.transformers) for winding in one.windings]
    rows, buses = np.array(windings, np.int64).reshape(-1, 2).T
    return line_kva * (wiring.line_phases / 3), [(buses, kva[rows])]


def _taps(tables: SnapshotTables, rows: Indices, posted: Column) -> Doubt:
    """Find the tap readings that are outside the tap's range."""
    table, position = tables.transformers, posted("tap_pos")
    field = table.layout.columns["tap_pos"]
    least, most = np.fmax(table["tap_min"][rows], field.least), np.fmin(table["tap_max"][rows], field.most)
    return Doubt(np.isfinite(position) & ((position < least) | (position > most)), "outside the range of their tap")


def _steps(tables: SnapshotTables, rows: Indices, posted: Column) -> Doubt:
    """Find the readings of a step that the bank does not have."""
    step = np.where(np.isfinite(posted("step")), posted("step"), 0.0)
    return Doubt((step < 0) | (step > tables.shunts["steps"][rows]) | (step % 1 > 0), "not a step of their bank")


JUDGES: dict[str, Callable[[SnapshotTables, Indices, Column], Doubt]] = {
    "loads": _loads,
    "transformers": _taps,
    "shunts": _steps,
    "devices": _energies,
}
"""By table, the function that finds which readings for the given rows are to be treated as invalid."""
