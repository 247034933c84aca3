"""The benchmark's grids with uncertain loads, and with noisy readings of a true state that is drawn from them."""

import functools

import numpy as np
import orjson
from scipy.cluster.hierarchy import DisjointSet

from benchmarks import speed_grids as grids
from opfd import pipeline
from opfd.schemas.options import Options
from tests.support import metering
from tests.support.metering import Meter, power_meter, voltage_meter
from tests.support.pgm_grids import Tables, by_phase

THIN, SMART = METERINGS = ("thin", "smart")
LOAD_STD = 0.3  # as a share of the load
VOLTAGE_STD_PU = 0.002
FLOW_STD = 0.003  # as a share of the transformer's rating
SMART_METER_STD = 0.1  # as a share of the deviation of the load's profile
LOADS_PER_VOLTAGE_METER = 50
BUS_FIELDS = ("bus", "from_bus", "to_bus", "hv_bus", "lv_bus")
AT_BUSES = ("lines", "transformers", "loads", "devices")


@functools.cache
def exact(name: str, is_by_phase: bool = False) -> dict:
    """Return a SimBench grid. By phase, a three-phase load becomes three loads, each with its own error."""
    grid = _without_switches(grids.midday(name))
    if not is_by_phase:
        return grid
    grid = by_phase(grid)
    grid["loads"] = [
        load
        | {"id": f"{load['id']} {phase}", "phases": phase}
        | {field: load[field] / len(load["phases"]) for field in ("p_kw", "q_kvar")}
        for load in grid["loads"]
        for phase in load["phases"]
    ]
    return grid


def _without_switches(grid: dict) -> dict:
    """Merge the buses that closed switches join, because power-grid-model's estimator cannot factorise its links."""
    merged = DisjointSet(bus["id"] for bus in grid["buses"])
    for switch in grid.get("switches", ()):
        if switch["closed"]:
            merged.merge(switch["from_bus"], switch["to_bus"])
    tables = {
        table: [row | {key: merged[row[key]] for key in BUS_FIELDS if key in row} for row in grid[table]]
        for table in ("sources", *AT_BUSES)
    }
    return grid | tables | {"buses": [bus for bus in grid["buses"] if merged[bus["id"]] == bus["id"]], "switches": []}


def uncertain(grid: dict) -> dict:
    return metering.with_uncertain_loads(grid, LOAD_STD)


def meters_of(grid: dict, kind: str) -> list[Meter]:
    """Return the meters of an uncertain grid.

    Every transformer has P, Q and V on its low-voltage side, and every device reports its exact output. Thin metering
    adds the voltage at one load in fifty, and smart metering adds P, Q and V at every load.
    """
    row_of = {bus["id"]: row for row, bus in enumerate(grid["buses"])}
    meters = metering.exact_outputs(grid)
    for row, one in enumerate(grid["transformers"]):
        meters.append(power_meter("transformers", row, FLOW_STD * one["sn_kva"], "lv"))
        meters.append(voltage_meter(row_of[one["lv_bus"]], VOLTAGE_STD_PU))
    if kind == SMART:
        meters += metering.smart_meters(grid, VOLTAGE_STD_PU, SMART_METER_STD)
    else:
        meters += [
            voltage_meter(row_of[one["bus"]], VOLTAGE_STD_PU) for one in grid["loads"][::LOADS_PER_VOLTAGE_METER]
        ]
    return list(dict.fromkeys(meters))


def readings_at(grid: dict, kind: str, setpoints: list[dict], rng: np.random.Generator) -> Tables:
    """Draw the true loads of an uncertain grid, and return its readings with the devices at these setpoints."""
    truth = metering.power_flow(metering.drawn(grid, rng), setpoints)
    return metering.readings_of(grid, meters_of(grid, kind), truth, rng)


def metered(name: str, kind: str, is_by_phase: bool = False, copies: int = 1) -> dict:
    """Return a snapshot that is read at the exact grid's optimum. Each copy has its own true loads and noise."""
    grid = exact(name, is_by_phase)
    setpoints = pipeline.solve(orjson.dumps(grid), Options(time_limit_s=600)).result["setpoints"]
    grid = uncertain(side_by_side(grid, copies))
    return metering.with_readings(grid, readings_at(grid, kind, copies * setpoints, np.random.default_rng(0)))


def side_by_side(grid: dict, copies: int) -> dict:
    """Return copies of a grid that share its sources and their buses."""
    shared, joined = {source["bus"] for source in grid["sources"]}, dict(grid)

    def renamed(row: dict, copy: int) -> dict:
        fields = ["id", *(key for key in BUS_FIELDS if key in row and row[key] not in shared)]
        return row | {key: f"{row[key]} #{copy}" for key in fields}

    for table in ("buses", *AT_BUSES):
        own = [row for row in grid[table] if table != "buses" or row["id"] not in shared]
        joined[table] = grid[table] + [renamed(row, copy) for copy in range(1, copies) for row in own]
    return joined
