"""The storage devices of a snapshot: their defaults, their checks and their model."""

from collections.abc import Iterator

import numpy as np

from opfd.arrays import Flags, Floats
from opfd.formats.snapshot.columns import ENERGY_FIELDS, Devices, Rule
from opfd.grid.injections import Storage

NOISE = 0.02  # of the capacity


def value_by_price(table: Devices, posted: Floats) -> None:
    """Give a linear utility of weight 0 to each storage device that can charge and has no utility of its own.

    The default `log` utility does not suit a device that charges. `posted` holds the cells without their defaults.
    """
    utility = [at for column, at in table.layout.position.items() if column.startswith("utility/")]
    charges = table.has("kind", "storage") | table.has("kind", "load") | (table["p_min_kw"] < 0)
    plain = charges & np.isfinite(table["capacity_kwh"]) & ~np.isfinite(posted[utility]).any(axis=0)
    table["utility/kind"][plain] = table.layout.columns["utility/kind"].to_cell("linear")
    table["utility/weight"][plain] = 0.0


def is_beyond(energy: Floats, capacity: Floats) -> Flags:
    """Return where the energy is further below empty or above full than a meter's error explains."""
    return (capacity > 0) & ((energy < -NOISE * capacity) | (energy > (1 + NOISE) * capacity))


def rules_of_stores(table: Devices) -> Iterator[Rule]:
    """Yield the rules for storage devices. One out of service may report any energy, and is checked when it returns."""
    capacity, energy, live = table["capacity_kwh"], table["energy_kwh"], table.flag("in_service")
    if np.count_nonzero(lacking := table.energy_given[1:] & np.isnan(capacity)):
        yield from map(_needs_capacity, [table] * len(lacking), ENERGY_FIELDS[1:], lacking)
    yield Rule(
        table,
        live & (capacity == 0),
        ("capacity_kwh", "in_service"),
        lambda _: "capacity_kwh is 0, so it can hold nothing. Give its capacity, or set in_service to false.",
    )
    live = live & (capacity > 0)
    yield Rule(
        table,
        live & np.isnan(energy),
        ("energy_kwh", "capacity_kwh", "in_service"),
        lambda _: "A device with capacity_kwh needs energy_kwh. Give the energy that it holds now.",
    )
    yield Rule(
        table,
        live & is_beyond(energy, capacity),
        ("energy_kwh", "capacity_kwh", "in_service"),
        lambda i: f"energy_kwh is {energy[i]:g}. Give 0 to capacity_kwh of {capacity[i]:g}, in kWh and not in percent.",
    )
    yield _within_capacity(table, "energy_min_kwh", live)
    yield _within_capacity(table, "energy_end_kwh", live)


def _needs_capacity(table: Devices, field: str, broken: Flags) -> Rule:
    message = f"{field} is for a device that holds energy. Give capacity_kwh too, or leave it out."
    return Rule(table, broken, (field, "capacity_kwh"), lambda _: message)


def _within_capacity(table: Devices, field: str, live: Flags) -> Rule:
    capacity, least = table["capacity_kwh"], table[field]
    return Rule(
        table,
        live & (least > capacity),
        (field, "capacity_kwh", "in_service"),
        lambda i: f"{field} is {least[i]:.12g}, above capacity_kwh of {capacity[i]:.12g}. Lower it.",
    )


def storage_of(table: Devices) -> Storage | None:
    """Return the model of the storage devices, or None if there are none.

    Those that are out of service are included, because an electric car may come home within the horizon.
    """
    if not table.has_energy or not len(rows := np.flatnonzero(table["capacity_kwh"] > 0)):
        return None
    capacity, energy, least, at_end, charge, discharge = (table[field][rows] for field in ENERGY_FIELDS)
    energy = np.minimum(np.fmax(energy, 0.0), capacity)
    at_end = np.where(np.isnan(at_end), energy, np.minimum(at_end, capacity))
    return Storage(rows, capacity, energy, np.minimum(least, capacity), at_end, charge, discharge)
