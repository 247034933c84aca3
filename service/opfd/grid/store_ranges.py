"""The power that a store's energy leaves it."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from opfd.arrays import Floats
from opfd.grid.network import Network
from opfd.grid.stores import Stores
from opfd.grid.unbalanced.feeder import Feeder
from opfd.schemas.result import Notice
from opfd.solver.ledgers import Ledgers
from opfd.solver.problem import HIGH, LOW
from opfd.wording import name_some

Grid = TypeVar("Grid", bound=Network | Feeder)

HOUR_S = 3600.0
SHORTEST = 1e-3  # of a whole period: what is left of the first counts as at least this


def periods_of(grid: Grid) -> list[Grid]:
    return [grid, *grid.horizon.later] if grid.horizon else [grid]


def with_periods(periods: list[Grid]) -> Grid:
    first = periods[0]
    return replace(first, horizon=replace(first.horizon, later=periods[1:])) if first.horizon else first  # type: ignore[arg-type]


def durations_s(grid: Network | Feeder) -> Floats:
    assert grid.horizon is not None
    step_s = grid.horizon.step_s
    return np.array([max(grid.horizon.first_s, SHORTEST * step_s)] + [step_s] * len(grid.horizon.later))


def within_energy(grid: Grid, valid_for_s: float, is_scheduled: bool) -> Grid:
    """With no power that would empty or overfill a store while the setpoints are valid. A schedule sees to that by
    itself for as long as its first period lasts. A range that leaves no other choice gives way towards zero."""
    if (stores := grid.devices.stores) is None:
        return grid
    periods = periods_of(grid)
    ranges = np.stack([one.devices.p_range[stores.row] for one in periods])
    posted, scheduled_s = ranges.copy(), 0.0
    if is_scheduled and grid.horizon:
        scheduled_s = durations_s(grid)[0]
        _give_way(grid, stores, ranges)
    elif grid.horizon:
        valid_for_s = max(valid_for_s, grid.horizon.first_s)
    if valid_for_s > scheduled_s:
        ranges[0] = ranges[0].clip(*_allowed(stores, stores.energy, stores.least, valid_for_s)[..., None])
    for t in (ranges != posted).any(axis=(1, 2)).nonzero()[0].tolist():
        p_range = periods[t].devices.p_range.copy()
        p_range[stores.row] = ranges[t]
        periods[t] = replace(periods[t], devices=replace(periods[t].devices, p_range=p_range))
    left = (ranges[..., LOW] < posted[..., LOW]) | (ranges[..., HIGH] > posted[..., HIGH])
    if left.any():
        named = name_some([grid.devices.ids[row] for row in stores.row[left.any(axis=0)].tolist()])
        message = f"Their p_min_kw or p_max_kw would empty or overfill these stores, so they stop short of it: {named}."
        periods[0] = replace(periods[0], warnings=[*grid.warnings, Notice(code="store_stops_short", message=message)])
    return with_periods(periods)


def _allowed(stores: Stores, energy: Floats, least: Floats, seconds: float) -> Floats:
    room, spare = (stores.capacity - energy).clip(min=0), (energy - least).clip(min=0)
    hours = seconds / HOUR_S
    return np.stack((0.0 - room / (stores.charge_efficiency * hours), spare * stores.discharge_efficiency / hours))


def _least(periods: list[Grid]) -> Floats:
    return np.stack([one.devices.stores.least for one in periods if one.devices.stores])


def _give_way(grid: Grid, stores: Stores, ranges: Floats) -> None:
    """For the stores that must run until they pass a limit, `ranges` come to take in what they do at rest."""
    if not ((ranges[..., LOW] > 0) | (ranges[..., HIGH] < 0)).any():
        return
    ledgers = ledgers_of(grid, ranges, 1.0)
    (low, high), least = ledgers.reach(), _least(periods_of(grid))
    is_stuck = ((low > ledgers.full) | ((high < ledgers.least) & (ranges[..., LOW] > 0))).any(axis=0)
    energy = stores.energy
    for t, seconds in enumerate(durations_s(grid).tolist()):
        p = np.clip(0.0, *ranges[t].T).clip(*_allowed(stores, energy, least[t], seconds))
        energy = energy + gained_kwh(stores, p, seconds)
        ranges[t, is_stuck] = np.c_[np.minimum(ranges[t, :, LOW], p), np.maximum(ranges[t, :, HIGH], p)][is_stuck]


def gained_kwh(stores: Stores, p_kw: Floats, seconds: float | Floats) -> Floats:
    return -p_kw * np.where(p_kw < 0, stores.charge_efficiency, 1 / stores.discharge_efficiency) * (seconds / HOUR_S)


def floors_kwh(grid: Network | Feeder) -> Floats:
    """The least energy at the end of each period. A store that is never in service is asked for none."""
    periods, stores = periods_of(grid), grid.devices.stores
    assert stores is not None
    least = _least(periods)
    least[-1] = np.maximum(least[-1], stores.at_end)
    floors: Floats = least * np.any([one.devices.in_service[stores.row] for one in periods], axis=0)
    return floors


def usable_kwh(grid: Network | Feeder) -> Floats:
    """The capacities, or what the stores could move over the horizon if that is less. Tolerances are shares of it."""
    stores = grid.devices.stores
    assert stores is not None
    rating = np.max([one.devices.s_max[stores.row] for one in periods_of(grid)], axis=0)
    moved = rating * durations_s(grid).sum() / HOUR_S
    return np.where(moved > 0, np.minimum(stores.capacity, moved), stores.capacity)


def ledgers_of(grid: Network | Feeder, p_range: Floats, base_kva: float) -> Ledgers:
    """`p_range` is that of each store in each period, on this base."""
    stores, horizon = grid.devices.stores, grid.horizon
    assert stores is not None
    assert horizon is not None
    per_kwh = HOUR_S / (horizon.step_s * base_kva)
    return Ledgers(
        p_range,
        durations_s(grid)[:, None] / horizon.step_s,
        stores.charge_efficiency,
        stores.discharge_efficiency,
        -stores.energy * per_kwh,
        (stores.capacity - stores.energy) * per_kwh,
        (floors_kwh(grid) - stores.energy) * per_kwh,
        usable_kwh(grid) * per_kwh,
    )
