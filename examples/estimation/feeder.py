"""The real grid and its meters. The grid is opfd's plain power flow at the real loads, with nothing uncertain."""

import cmath
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import opfd
from examples.estimation.posts import Tables, as_tables
from examples.estimation.village import VILLAGE, Conditions

_VOLTAGE_METERS = ("station", "green-4", "mill-4", "pond-2")
_SMART_METERS = ("school", "inn")
_STREETS = [line for line in VILLAGE["lines"] if line["from_bus"] == "station"]
_VOLTAGE_STD_PU, _STREET_STD_KW, _CUSTOMER_STD_KW = 0.002, 0.2, 0.05
_PHASES = (1, 2, 3)


def outputs_kva(setpoints_kva: NDArray[np.complex128], real: Conditions) -> NDArray[np.complex128]:
    """Return what the inverters make of their setpoints: no more than the sun gives."""
    return np.asarray(np.minimum(setpoints_kva.real, real.available_kw) + 1j * setpoints_kva.imag)


def power_flow(real: Conditions, outputs: NDArray[np.complex128]) -> opfd.Result:
    tables = as_tables(real)
    for device, kva in zip(tables["devices"], outputs.tolist(), strict=True):
        device |= {"measured_p_kw": kva.real, "measured_q_kvar": kva.imag}
    changed = {name: [old | new for old, new in zip(VILLAGE[name], tables[name], strict=True)] for name in tables}
    return opfd.solve(VILLAGE | changed, goal="state")


def read_meters(flow: opfd.Result, random: np.random.Generator) -> Tables:
    """Return the noisy readings of the substation, the inverters and a few customers."""
    nodes = {(node.bus, node.node): node for node in flow.nodes or []}

    def voltage(bus: str) -> dict[str, Any]:
        values = [random.normal(nodes[bus, phase].vm_pu or 0, _VOLTAGE_STD_PU) for phase in _PHASES]
        return {"id": bus, "measured_vm_pu": values, "measured_std_pu": _VOLTAGE_STD_PU}

    def phasor_kv(bus: str, phase: int) -> complex:
        return cmath.rect(nodes[bus, phase].v_kv or 0, math.radians(nodes[bus, phase].va_deg or 0))

    def street(line: dict[str, Any]) -> dict[str, Any]:
        # A result has only a line's total power, so that of each phase comes from its voltage drop.
        near, far = (np.array([phasor_kv(line[end], phase) for phase in _PHASES]) for end in ("from_bus", "to_bus"))
        kva = 1e3 * near * np.conj((near - far) / complex(line["r_ohm"], line["x_ohm"]))
        p, q = random.normal([kva.real, kva.imag], _STREET_STD_KW).tolist()
        return {"id": line["id"], "measured_p_from_kw": p, "measured_q_from_kvar": q, "measured_std_kw": _STREET_STD_KW}

    def customer(row: Any) -> dict[str, Any]:
        p, q = random.normal([row.p_kw, row.q_kvar], _CUSTOMER_STD_KW).tolist()
        return {"id": row.id, "measured_p_kw": p, "measured_q_kvar": q, "measured_std_kw": _CUSTOMER_STD_KW}

    return {
        "buses": [voltage(bus) for bus in _VOLTAGE_METERS],
        "lines": [street(line) for line in _STREETS],
        "loads": [customer(load) for load in flow.loads or [] if load.id in _SMART_METERS],
        "devices": [customer(output) for output in flow.setpoints],
    }
