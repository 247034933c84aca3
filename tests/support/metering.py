"""Draws a true state from a snapshot's uncertainty, and reads it with noisy meters.

The true state is a power flow of power-grid-model, so no reading comes from opfd.
"""

from typing import NamedTuple

import numpy as np
from power_grid_model import PowerGridModel

from tests.support.pgm_grids import State, Tables, as_arrays, is_balanced, state_of, tables_of

STD_FIELDS = {"pu": "measured_std_pu", "kw": "measured_std_kw", "kvar": "measured_std_kw", "a": "measured_std_a"}


class Meter(NamedTuple):
    """A meter of some fields of one element, which have the names that they have in a result."""

    table: str
    row: int
    fields: tuple[str, ...]
    std: float


def unit_of(field: str) -> str:
    return field.rpartition("_")[2]


def voltage_meter(row: int, std_pu: float) -> Meter:
    return Meter("buses", row, ("vm_pu",), std_pu)


def power_meter(table: str, row: int, std_kw: float, end: str = "") -> Meter:
    return Meter(table, row, (f"p_{end}_kw", f"q_{end}_kvar") if end else ("p_kw", "q_kvar"), std_kw)


def current_meter(table: str, row: int, std_a: float, end: str) -> Meter:
    return Meter(table, row, (f"i_{end}_a",), std_a)


def smart_meters(snapshot: dict, std_pu: float, share: float) -> list[Meter]:
    """Return meters of P, Q and V for every load. A power's deviation is `share` times that of the load's profile."""
    loads, at_loads = snapshot["loads"], {load["bus"] for load in snapshot["loads"]}
    voltages = [voltage_meter(row, std_pu) for row, bus in enumerate(snapshot["buses"]) if bus["id"] in at_loads]
    return voltages + [power_meter("loads", row, share * load["p_std_kw"]) for row, load in enumerate(loads)]


def exact_outputs(snapshot: dict) -> list[Meter]:
    return [power_meter("devices", row, 0.0) for row in range(len(snapshot["devices"]))]


def with_uncertain_loads(snapshot: dict, share: float) -> dict:
    """Return the snapshot with deviations that are a share of each load's P and Q."""
    loads = [
        load | {"p_std_kw": share * abs(load["p_kw"]), "q_std_kvar": share * abs(load["q_kvar"])}
        for load in snapshot["loads"]
    ]
    return snapshot | {"loads": loads}


def drawn(snapshot: dict, rng: np.random.Generator) -> dict:
    """Return the snapshot with loads and source voltages that are drawn from their distributions."""
    loads = [
        one | {"p_kw": rng.normal(one["p_kw"], one["p_std_kw"]), "q_kvar": rng.normal(one["q_kvar"], one["q_std_kvar"])}
        for one in snapshot["loads"]
    ]
    sources = [one | {"vm_pu": rng.normal(one["vm_pu"], one.get("vm_std_pu", 0))} for one in snapshot["sources"]]
    return snapshot | {"loads": loads, "sources": sources}


def as_metered(state: State, table: str, field: str) -> np.ndarray:
    """Return a column as meters read it. Loads and devices are read in total, and everything else by phase."""
    values = state[table, field]
    return values.sum(axis=1) if values.ndim > 1 and table in ("loads", "devices") else values


def power_flow(snapshot: dict, outputs: list[dict]) -> State:
    model = PowerGridModel(as_arrays(tables_of(snapshot, outputs)))
    return state_of(snapshot, model.calculate_power_flow(symmetric=is_balanced(snapshot), error_tolerance=1e-7))


def readings_of(snapshot: dict, meters: list[Meter], truth: State, rng: np.random.Generator) -> Tables:
    """Return the meters' readings as the tables of a post."""
    values, readings = {key: as_metered(truth, *key) for key in truth}, {}
    for table, row, fields, std in meters:
        reading = {"id": snapshot[table][row]["id"]}
        for field in fields:
            reading[f"measured_{field}"] = np.round(rng.normal(values[table, field][row], std), 7).tolist()
            reading |= {STD_FIELDS[unit_of(field)]: std} if std else {}
        readings.setdefault(table, []).append(reading)
    return readings


def with_readings(document: dict, readings: Tables) -> dict:
    """Return a snapshot or a post with the readings merged into its rows."""
    merged = dict(document)
    for table, own in readings.items():
        rows = {row["id"]: row for row in document.get(table, ())}
        for reading in own:
            rows[reading["id"]] = rows.get(reading["id"], {}) | reading
        merged[table] = list(rows.values())
    return merged
