"""Tells whether a state of the grid would make a control switch its capacitor bank, and switches the bank."""

from dataclasses import replace

import numpy as np

from opfd.arrays import Complexes, Floats
from opfd.grid.unbalanced.capacitor_control import CapacitorControl, Phase
from opfd.grid.unbalanced.circuit import Circuit
from opfd.grid.unbalanced.feeder import Feeder
from opfd.schemas.result import Notice
from opfd.wording import name_some

Switching = tuple[CapacitorControl, int]  # a control, and 1 if it adds a step or −1 if it removes one


def switching_warnings(feeder: Feeder, circuit: Circuit, volts: Complexes, currents: Complexes) -> list[Notice]:
    """Return a warning if these voltages and currents would make a control switch its bank."""
    if not (switchings := wanted_switchings(feeder, circuit, volts, currents)):
        return []
    message = (
        f"With these setpoints the controls of {banks_named(feeder, switchings)} would switch a step. The result "
        "holds for the steps at which they settle at the file's own operating point; solve again once they have "
        "switched."
    )
    return [Notice(code="regulator_would_move", message=message)]


def banks_named(feeder: Feeder, switchings: list[Switching]) -> str:
    """List the banks of these switchings, for a message."""
    return name_some([feeder.lines[one.line].id for one, _ in switchings])


def delay_of(switching: Switching) -> float:
    one, direction = switching
    return one.on_delay_s + one.dead_time_s * one.has_opened if direction > 0 else one.off_delay_s


def switch(feeder: Feeder, switching: Switching) -> None:
    """Add or remove a step of a bank, in place."""
    one, direction = switching
    one.step += direction
    one.has_opened = one.step == 0
    feeder.held_banks[:] = [
        bank._replace(posted=one.step) if bank.row == one.line else bank for bank in feeder.held_banks
    ]
    line, impedance = feeder.lines[one.line], one.impedances[one.step]
    if impedance is None:
        feeder.lines[one.line] = replace(line, in_service=False)
    else:
        feeder.lines[one.line] = replace(line, impedance=impedance, in_service=True)


def wanted_switchings(feeder: Feeder, circuit: Circuit, volts: Complexes, currents: Complexes) -> list[Switching]:
    """Return the controls that would switch a step, each with its direction."""
    found = []
    for one in feeder.capacitor_controls:
        voltage = _voltage(one, circuit, volts)
        adds, removes, kvar = _demands(feeder, one, circuit, volts, currents, voltage)
        is_low, is_high = voltage < one.override[0], voltage > one.override[1]
        # As in OpenDSS, a bank without a step on counts as closed until its control has had a reason to open it.
        if one.has_opened or (one.step == 0 and (removes or is_high)):
            direction = int(is_low or (adds and (one.kind != "pf" or kvar > one.least_kvar[0])))
        elif removes or is_high:
            direction = -1
        else:
            direction = int(adds and (one.kind != "pf" or kvar > one.least_kvar[1]))
        if direction and one.step + direction < len(one.impedances):
            found.append((one, direction))
    return found


def _demands(
    feeder: Feeder, one: CapacitorControl, circuit: Circuit, volts: Complexes, currents: Complexes, voltage: float
) -> tuple[bool, bool, float]:
    """Return whether the reading has passed `on`, whether it has passed `off`, and the sensed flow in kvar."""
    if one.kind == "voltage":
        return voltage < one.on, voltage > one.off, 0.0
    sensor, poles = one.flow, circuit.poles
    own = (poles.element == sensor.row + len(feeder.lines) * sensor.is_transformer) & (poles.side == sensor.side)
    kva = complex(volts[poles.node[own]] @ currents[own].conj()) / 1e3
    if one.kind == "pf":
        pf = abs(kva.real) / abs(kva) if kva else 1.0
        pf = 2 - pf if kva.imag < 0 else pf
        return pf < one.on, pf > one.off, kva.imag
    reading = kva.imag
    if one.kind == "current":
        amperes = np.array([abs(currents[own & (poles.number == node)].sum()) for node in sensor.nodes])
        reading = _of_phase(amperes if isinstance(one.ct_phase, int) else amperes[: one.phases], one.ct_phase)
        reading /= one.ct_ratio
    return reading > one.on, reading < one.off, kva.imag


def _voltage(one: CapacitorControl, circuit: Circuit, volts: Complexes) -> float:
    """Return the voltage that the control senses, in volts behind its transformer."""
    bus, nodes = one.voltage.bus, np.array(one.voltage.nodes)
    if one.override_bus is not None:
        bus = one.override_bus
        nodes = np.resize(circuit.conductor_number[circuit.conductor_bus == bus], len(nodes))
    phasors = volts[circuit.node_of(bus, nodes)]
    if one.is_delta and isinstance(one.pt_phase, int):
        following = one.pt_phase + 1 if one.pt_phase + 1 < min(one.phases, len(nodes)) else 0
        phasors = phasors - phasors[following]
    return _of_phase(np.abs(phasors), one.pt_phase) / one.pt_ratio


def _of_phase(sizes: Floats, phase: Phase) -> float:
    if isinstance(phase, int):
        return float(sizes[phase])
    return float(sizes.max() if phase == "max" else sizes.min() if phase == "min" else sizes.mean())
