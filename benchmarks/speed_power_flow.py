"""The limit of a solve's speed: one power flow of the same grid by power-grid-model, at opfd's setpoints."""

import time
from typing import NamedTuple

import numpy as np
from power_grid_model import PowerGridModel

from benchmarks.speed_solvers import Timed, median_run
from tests.support.pgm_grids import as_arrays, tables_of


class PowerFlow(NamedTuple):
    seconds: float
    apart_pu: float  # the most that a voltage differs from opfd's


def time_power_flow(snapshot: dict, result: dict) -> PowerFlow:
    """Newton-Raphson on a new model, with its ordering, as a cold solve has. Making the model is not counted."""
    is_balanced, data, voltages = "nodes" not in result, as_arrays(tables_of(snapshot, result["setpoints"])), []

    def run() -> Timed:
        model, began = PowerGridModel(data), time.perf_counter()
        nodes = model.calculate_power_flow(symmetric=is_balanced, error_tolerance=1e-6, output_component_types=["node"])
        voltages[:] = nodes["node"]["u_pu"].ravel()
        return Timed("converged", time.perf_counter() - began)

    seconds = median_run(run, run()).seconds
    ours = [row["vm_pu"] for row in result["buses" if is_balanced else "nodes"]]
    return PowerFlow(seconds, float(abs(np.subtract(ours, voltages)).max()))
