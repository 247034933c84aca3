"""Voltage regulators: where their taps come to rest, and whether a state of the grid would move one."""

from dataclasses import replace

import numpy as np

from opfd.arrays import Complexes
from opfd.grid.taps import Tap
from opfd.grid.unbalanced.circuit import Circuit
from opfd.grid.unbalanced.feeder import Feeder, Load, Regulator
from opfd.grid.unbalanced.flow import power_flow
from opfd.schemas.result import Notice
from opfd.wording import name_some

MOST_ROUNDS = 60
CAUTION = 0.7  # as in OpenDSS, a tap goes this share of the way at a time


def settle(feeder: Feeder, running: list[Load]) -> None:
    """Moves the taps as OpenDSS would, with `running` in place of the devices, and lists them in `feeder.taps`."""
    if not feeder.regulators:
        return
    idle = replace(feeder.devices, in_service=np.zeros_like(feeder.devices.in_service))
    at_work, memory = replace(feeder, loads=feeder.loads + running, devices=idle), None
    seen: set[tuple[float, ...]] = set()
    while True:
        flow = power_flow(at_work, memory=memory)
        if flow is None:
            message = "No power flow was found at the file's own operating point, so the regulators did not settle."
            feeder.warnings.append(Notice(code="regulators_unsettled", message=message))
            break
        wishes, memory = _wishes(feeder, flow.grid.idle.circuit, flow.volts), flow.memory
        if not wishes:
            break
        taps = tuple(round(_tap_of(feeder, one), 9) for one in feeder.regulators)
        if taps in seen or len(seen) == MOST_ROUNDS:
            message = (
                f"The regulators of {_named(feeder, wishes)} hunt, and stay where they were left. Widen their band."
            )
            feeder.warnings.append(Notice(code="regulators_unsettled", message=message))
            break
        seen.add(taps)
        soonest = min(one.delay_s for one, _ in wishes)
        for one, steps in wishes:
            if one.delay_s == soonest:
                count = min(max(int(CAUTION * abs(steps)), 1), one.most_steps)
                moved = _tap_of(feeder, one) + (count if steps > 0 else -count) * one.tap_step
                winding = feeder.transformers[one.transformer].windings[one.tap_winding]
                winding.tap = min(max(moved, one.tap_range[0]), one.tap_range[1])
    by_transformer = {one.transformer: one for one in feeder.regulators}
    feeder.taps = [
        Tap(feeder.transformers[row].id, round((_tap_of(feeder, one) - 1) / one.tap_step), _tap_of(feeder, one))
        for row, one in by_transformer.items()
    ]


def moving_warnings(feeder: Feeder, circuit: Circuit, volts: Complexes) -> list[Notice]:
    if not feeder.taps or feeder.tap_changers or not (wishes := _wishes(feeder, circuit, volts)):
        return []
    message = (
        f"With these setpoints the regulators of {_named(feeder, wishes)} would move. The result holds for the "
        "positions in `taps`; solve again once they have moved."
    )
    return [Notice(code="regulator_would_move", message=message)]


def _named(feeder: Feeder, wishes: list[tuple[Regulator, int]]) -> str:
    return name_some([feeder.transformers[one.transformer].id for one, _ in wishes])


def _tap_of(feeder: Feeder, regulator: Regulator) -> float:
    return feeder.transformers[regulator.transformer].windings[regulator.tap_winding].tap


def _wishes(feeder: Feeder, circuit: Circuit, volts: Complexes) -> list[tuple[Regulator, int]]:
    """The regulators that can move and want to, with the steps that would take each to its target."""
    currents, wishes = circuit.pole_currents(volts), []
    for one in feeder.regulators:
        if feeder.transformers[one.transformer].in_service and one.most_steps:
            steps, tap = _steps_wanted(feeder, one, circuit, volts, currents), _tap_of(feeder, one)
            if (steps > 0 and tap < one.tap_range[1] - 1e-9) or (steps < 0 and tap > one.tap_range[0] + 1e-9):
                wishes.append((one, steps))
    return wishes


def _steps_wanted(feeder: Feeder, one: Regulator, circuit: Circuit, volts: Complexes, currents: Complexes) -> int:
    winding, poles = feeder.transformers[one.transformer].windings[one.sensing_winding], circuit.poles
    own, sensed = (
        volts[circuit.node_of(bus, pairs)] @ (1, -1) / one.pt_ratio
        for bus, pairs in ((winding.bus, winding.coils), one.remote or (winding.bus, winding.coils))
    )
    limb = one.limb if isinstance(one.limb, int) else (np.argmax if one.limb == "max" else np.argmin)(abs(sensed))
    seen = sensed[limb]
    if one.remote is None:
        pole = (poles.element == len(feeder.lines) + one.transformer) & (poles.side == one.sensing_winding)
        seen += one.compensation * currents[pole & (poles.number == winding.coils[limb][0])].sum() / one.ct_a
    local = abs(own[0 if one.remote else limb])
    if local > one.most_volts:
        boost = one.most_volts - local
    elif abs(one.volts - abs(seen)) > one.band / 2:
        boost = one.volts - abs(seen)
    else:
        return 0
    steps: int = round(boost * one.pt_ratio / (1e3 * winding.kv) / one.tap_step)
    return steps if one.tap_winding == one.sensing_winding else -steps
