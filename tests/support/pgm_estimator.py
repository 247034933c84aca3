"""States a metered snapshot as a problem for power-grid-model's Newton-Raphson state estimator.

That estimator ignores the specified powers and the source's voltage, so each of them becomes a sensor. It merges the
sensors of one object by their inverse variances, adds up the appliances of a node, and takes a node without appliances
as an exact zero injection. It takes no current without an angle. The errors of a load's phases are independent there,
while they are one error in opfd, so the two problems are the same only if each uncertain load has one phase.

In version 1.12, its asymmetric estimate misses the minimum of the weighted squares if a line whose phases are coupled
has a power sensor.
"""

import math

import numpy as np
from power_grid_model import CalculationMethod, MeasuredTerminalType, PowerGridModel

from tests.support.pgm_grids import ENDS, State, as_arrays, is_balanced, kind_of, shares_of, state_of, tables_of

# A deviation must be positive, so these stand in for zero. With smaller ones it finds its matrix singular.
EXACT_KW, EXACT_PU = 1e-3, 1e-6


def estimator_input(snapshot: dict) -> dict[str, np.ndarray]:
    """Return the grid and its sensors. Every device must have a measured output."""
    tables = tables_of(snapshot, [{"p_kw": 0, "q_kvar": 0}] * len(snapshot["devices"]))
    ids = {name: array["id"] for name, array in as_arrays(tables).items()}
    loads, devices = np.split(ids[kind_of(snapshot, "load")], [len(snapshot["loads"])])
    powers = [*_injection_sensors(snapshot, loads, devices), *_flow_sensors(snapshot, ids)]
    tables[kind_of(snapshot, "voltage_sensor")] = list(_voltage_sensors(snapshot))
    tables[kind_of(snapshot, "power_sensor")] = powers
    return as_arrays(tables)


def run_estimator(model: PowerGridModel, symmetric: bool, tolerance: float, **more) -> dict:
    method = CalculationMethod.newton_raphson
    return model.calculate_state_estimation(
        symmetric=symmetric, error_tolerance=tolerance, calculation_method=method, **more
    )


def pgm_estimate(snapshot: dict) -> State:
    return state_of(snapshot, run_estimator(PowerGridModel(estimator_input(snapshot)), is_balanced(snapshot), 1e-9))


def _voltage_sensors(snapshot: dict):
    """Yield the sensors of the sources' voltages and of the buses' meters. An asymmetric one measures to earth."""
    node = {bus["id"]: number for number, bus in enumerate(snapshot["buses"])}
    per_kv, phases = (1e3, 1.0) if is_balanced(snapshot) else (1e3 / math.sqrt(3), np.ones(3))

    def sensor(bus: str, vm_pu, std_pu: float) -> dict:
        volts = per_kv * snapshot["buses"][node[bus]]["vn_kv"]
        return {"measured_object": node[bus], "u_measured": volts * phases * vm_pu, "u_sigma": volts * std_pu}

    for source in snapshot["sources"]:
        yield sensor(source["bus"], source["vm_pu"], source.get("vm_std_pu") or EXACT_PU)
    for bus in snapshot["buses"]:
        if "measured_vm_pu" in bus:
            yield sensor(bus["id"], bus["measured_vm_pu"], bus["measured_std_pu"])


def _injection_sensors(snapshot: dict, loads: np.ndarray, devices: np.ndarray):
    """Yield the sensors of the loads' profiles, and of the meters of loads and devices."""
    terminal = MeasuredTerminalType.load
    for number, load in zip(loads, snapshot["loads"], strict=True):
        profile = [load.get(field, 0) for field in ("p_kw", "q_kvar", "p_std_kw", "q_std_kvar")]
        yield _power_sensor(number, terminal, *np.multiply.outer(profile, shares_of(load)))
    for numbers, table, sign in ((loads, "loads", 1), (devices, "devices", -1)):
        for number, one in zip(numbers, snapshot[table], strict=True):
            if "measured_p_kw" in one:
                std = one.get("measured_std_kw", 0)
                reading = sign * one["measured_p_kw"], sign * one["measured_q_kvar"], std, std
                yield _power_sensor(number, terminal, *np.multiply.outer(reading, shares_of(one)))


def _flow_sensors(snapshot: dict, ids: dict[str, np.ndarray]):
    """Yield the sensors of the meters of sources and branches."""
    places = [("sources", "source", "", MeasuredTerminalType.source)]
    for table, component in (("lines", "line"), ("transformers", "transformer")):
        terminals = MeasuredTerminalType.branch_from, MeasuredTerminalType.branch_to
        places += [(table, component, f"_{end}", one) for end, one in zip(ENDS[table], terminals, strict=True)]
    for table, component, end, terminal in places:
        for number, one in zip(ids[component], snapshot[table], strict=True):
            if f"measured_p{end}_kw" in one:
                p, q = np.array([one[f"measured_p{end}_kw"], one[f"measured_q{end}_kvar"]])
                std = np.full(np.shape(p), one["measured_std_kw"])
                yield _power_sensor(number, terminal, p, q, std, std)


def _power_sensor(number: int, terminal: MeasuredTerminalType, p_kw, q_kvar, p_std_kw, q_std_kvar) -> dict:
    """Return a sensor with `p_sigma` and `q_sigma`, because `power_sigma` is the deviation of the complex power."""
    return {
        "measured_object": number,
        "measured_terminal_type": terminal,
        "p_measured": 1e3 * p_kw,
        "q_measured": 1e3 * q_kvar,
        "p_sigma": 1e3 * np.maximum(p_std_kw, EXACT_KW),
        "q_sigma": 1e3 * np.maximum(q_std_kvar, EXACT_KW),
    }
