"""The limits that a battery's energy puts on its power, and the ledgers that track that energy over a horizon."""

from dataclasses import replace

import numpy as np

from opfd.arrays import Floats
from opfd.grid.injections import Storage
from opfd.grid.model import Grid
from opfd.schemas.result import Notice
from opfd.solver.ledgers import Ledgers
from opfd.solver.problem import HIGH, LOW
from opfd.wording import name_some

HOUR_S = 3600.0
SHORTEST_FIRST_PERIOD = 1e-3  # what is left of the first period counts as at least this share of a whole period


def durations_s(grid: Grid) -> Floats:
    """Return the length of each period of the grid's horizon."""
    assert grid.horizon is not None
    step_s = grid.horizon.step_s
    return np.array([max(grid.horizon.first_s, SHORTEST_FIRST_PERIOD * step_s)] + [step_s] * len(grid.horizon.later))


def within_energy(grid: Grid, valid_for_s: float, is_scheduled: bool) -> Grid:
    """Narrow each battery's range so that no setpoint empties or overfills it while the setpoint is valid.

    A schedule already ensures this for the length of its first period. If every power in a range would empty or
    overfill the battery, the range is widened towards zero.
    """
    if (storage := grid.devices.storage) is None:
        return grid
    periods = grid.periods
    ranges = np.stack([one.devices.p_range[storage.row] for one in periods])
    posted, scheduled_s = ranges.copy(), 0.0
    if is_scheduled and grid.horizon:
        scheduled_s = durations_s(grid)[0]
        _widen_forced_ranges(grid, storage, ranges)
    elif grid.horizon:
        valid_for_s = max(valid_for_s, grid.horizon.first_s)
    if valid_for_s > scheduled_s:
        ranges[0] = ranges[0].clip(*_allowed(storage, storage.energy, storage.least, valid_for_s)[..., None])
    for t in (ranges != posted).any(axis=(1, 2)).nonzero()[0].tolist():
        p_range = periods[t].devices.p_range.copy()
        p_range[storage.row] = ranges[t]
        periods[t] = replace(periods[t], devices=replace(periods[t].devices, p_range=p_range))
    left = (ranges[..., LOW] < posted[..., LOW]) | (ranges[..., HIGH] > posted[..., HIGH])
    if left.any():
        named = name_some([grid.devices.ids[row] for row in storage.row[left.any(axis=0)].tolist()])
        message = (
            "These storage devices run nearer to zero than their p_min_kw or p_max_kw allows, because they would "
            f"otherwise run empty or overfill: {named}."
        )
        periods[0] = replace(periods[0], warnings=[*grid.warnings, Notice(code="store_stops_short", message=message)])
    return replace(periods[0], horizon=grid.horizon._replace(later=periods[1:])) if grid.horizon else periods[0]


def _allowed(storage: Storage, energy: Floats, least: Floats, seconds: float) -> Floats:
    """Return the minimum and maximum power that each battery can sustain for this many seconds."""
    headroom, spare = (storage.capacity - energy).clip(min=0), (energy - least).clip(min=0)
    hours = seconds / HOUR_S
    return np.stack(
        (0.0 - headroom / (storage.charge_efficiency * hours), spare * storage.discharge_efficiency / hours)
    )


def _least(periods: list[Grid]) -> Floats:
    """Return each battery's minimum energy in each period, as the input gives it."""
    return np.stack([one.devices.storage.least for one in periods if one.devices.storage])


def _widen_forced_ranges(grid: Grid, storage: Storage, ranges: Floats) -> None:
    """Widen, in place, the `ranges` that would force a battery past an energy limit, so that it can stop there."""
    if not ((ranges[..., LOW] > 0) | (ranges[..., HIGH] < 0)).any():
        return
    ledgers = ledgers_of(grid, ranges, 1.0)
    (low, high), least = ledgers.reach(), _least(grid.periods)
    is_stuck = ((low > ledgers.full) | ((high < ledgers.least) & (ranges[..., LOW] > 0))).any(axis=0)
    energy = storage.energy
    for t, seconds in enumerate(durations_s(grid).tolist()):
        p = np.clip(0.0, *ranges[t].T).clip(*_allowed(storage, energy, least[t], seconds))
        energy = energy + gained_kwh(storage, p, seconds)
        ranges[t, is_stuck] = np.c_[np.minimum(ranges[t, :, LOW], p), np.maximum(ranges[t, :, HIGH], p)][is_stuck]


def gained_kwh(storage: Storage, p_kw: Floats, seconds: float | Floats) -> Floats:
    """Return the energy that each battery gains at this power in this time. It is negative for a discharge."""
    return -p_kw * np.where(p_kw < 0, storage.charge_efficiency, 1 / storage.discharge_efficiency) * (seconds / HOUR_S)


def floors_kwh(grid: Grid) -> Floats:
    """Return each battery's minimum energy at the end of each period. It is 0 for one that is never in service."""
    periods, storage = grid.periods, grid.devices.storage
    assert storage is not None
    least = _least(periods)
    least[-1] = np.maximum(least[-1], storage.at_end)
    floors: Floats = least * np.any([one.devices.in_service[storage.row] for one in periods], axis=0)
    return floors


def usable_kwh(grid: Grid) -> Floats:
    """Return each capacity, or the energy that the battery could move over the horizon if that is less."""
    storage = grid.devices.storage
    assert storage is not None
    rating = np.max([one.devices.s_max[storage.row] for one in grid.periods], axis=0)
    moved = rating * durations_s(grid).sum() / HOUR_S
    return np.where(moved > 0, np.minimum(storage.capacity, moved), storage.capacity)


def ledgers_of(grid: Grid, p_range: Floats, base_kva: float) -> Ledgers:
    """Make the ledgers of a horizon. `p_range` is that of each battery in each period, on this base."""
    storage, horizon = grid.devices.storage, grid.horizon
    assert storage is not None
    assert horizon is not None
    per_kwh = HOUR_S / (horizon.step_s * base_kva)
    return Ledgers(
        p_range,
        durations_s(grid)[:, None] / horizon.step_s,
        storage.charge_efficiency,
        storage.discharge_efficiency,
        -storage.energy * per_kwh,
        (storage.capacity - storage.energy) * per_kwh,
        (floors_kwh(grid) - storage.energy) * per_kwh,
        usable_kwh(grid) * per_kwh,
    )
