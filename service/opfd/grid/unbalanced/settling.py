"""Finds the steady state of a feeder's regulators, capacitor controls and voltage-controlling generators."""

from dataclasses import replace

import numpy as np

from opfd.arrays import Complexes
from opfd.grid.default_outputs import default_outputs
from opfd.grid.taps import Tap
from opfd.grid.unbalanced.capacitor_switching import Switching, banks_named, delay_of, switch, wanted_switchings
from opfd.grid.unbalanced.case import FeederCase
from opfd.grid.unbalanced.feeder import Feeder, Load, Regulator
from opfd.grid.unbalanced.regulators import named, tap_of, wanted_moves
from opfd.grid.unbalanced.tap_flows import TapFlows
from opfd.schemas.result import Notice
from opfd.solver.answer import Memory
from opfd.solver.driver import order

MOST_ROUNDS = 60  # regulators that still move after this many rounds are reported as hunting
MOVE_SHARE = 0.7  # as in OpenDSS, a tap moves this share of the way to its target in one round


def as_running(feeder: Feeder, running: list[Load]) -> tuple[Feeder, Complexes]:
    """Return the feeder at its file's own operating point, and the outputs of its devices for a power flow.

    `running` has a load for each device, which takes its place unless the device has curves.
    """
    devices = feeder.devices
    has_curves = np.isin(np.arange(len(devices.ids)), list(devices.behaviours))
    devices = replace(devices, in_service=devices.in_service & has_curves)
    loads = feeder.loads + [load for row, load in enumerate(running) if row not in devices.behaviours]
    return replace(feeder, loads=loads, devices=devices), default_outputs(devices)


def settle(feeder: Feeder, running: list[Load]) -> None:
    """Move the taps and switch the banks as OpenDSS would, and list the taps in `feeder.taps`."""
    if not (feeder.regulators or feeder.voltage_controls or feeder.capacitor_controls):
        return
    (at_work, outputs), flows = as_running(feeder, running), None
    most_rounds = MOST_ROUNDS + sum(len(one.impedances) for one in feeder.capacitor_controls)
    senses_to_earth = feeder.capacitor_controls or any(one.remote for one in feeder.regulators)
    seen: set[tuple[float, ...]] = set()
    while True:
        flows = flows or TapFlows(_settle_generators(feeder, FeederCase.of(at_work), outputs))
        volts, amperes = flows.solve(outputs)
        if np.isnan(volts).any() and flows.has_moved:  # Try again with equations that are built for these taps.
            flows = None
            continue
        if np.isnan(volts).any():
            message = "No power flow was found at the file's own operating point, so the regulators did not settle."
            feeder.warnings.append(Notice(code="regulators_unsettled", message=message))
            break
        state = flows.case.equations.idle.circuit, volts, amperes
        moves, switchings = wanted_moves(feeder, *state), wanted_switchings(feeder, *state)
        if not (moves or switchings):
            break
        positions = (
            *(round(tap_of(feeder, one), 9) for one in feeder.regulators),
            *(one.step - one.has_opened for one in feeder.capacitor_controls),
        )
        if positions in seen or len(seen) == most_rounds:
            feeder.warnings += _hunting_warnings(feeder, moves, switchings)
            break
        seen.add(positions)
        soonest = min([one.delay_s for one, _ in moves] + list(map(delay_of, switchings)))
        due = [switching for switching in switchings if delay_of(switching) == soonest]
        for switching in due:
            switch(feeder, switching)
        for one, steps in moves:
            if one.delay_s == soonest:
                count = min(max(int(MOVE_SHARE * abs(steps)), 1), one.most_steps)
                moved = tap_of(feeder, one) + (count if steps > 0 else -count) * one.tap_step
                winding = feeder.transformers[one.transformer].windings[one.tap_winding]
                winding.tap = min(max(moved, one.tap_range[0]), one.tap_range[1])
        if due or feeder.voltage_controls or (senses_to_earth and flows.has_floating_nodes):
            flows = None  # The equations must be built again.
    by_transformer = {one.transformer: one for one in feeder.regulators}
    feeder.taps = [
        Tap(feeder.transformers[row].id, round((tap_of(feeder, one) - 1) / one.tap_step), tap_of(feeder, one))
        for row, one in by_transformer.items()
    ]


def _hunting_warnings(feeder: Feeder, moves: list[tuple[Regulator, int]], switchings: list[Switching]) -> list[Notice]:
    messages = []
    if moves:
        messages.append(
            f"The regulators of {named(feeder, moves)} hunt and do not settle, so their taps stay at the last "
            "positions tried. Widen their band."
        )
    if switchings:
        messages.append(
            f"The controls of {banks_named(feeder, switchings)} hunt and do not settle, so their banks stay at the "
            "last steps tried. Move their on and off settings further apart."
        )
    return [Notice(code="regulators_unsettled", message=message) for message in messages]


def _settle_generators(feeder: Feeder, case: FeederCase, outputs: Complexes) -> FeederCase:
    """Give the feeder's generators the reactive power at which they settle in this case, and return that case."""
    if not feeder.voltage_controls:
        return case
    pattern = order(case.problem)
    found = case.with_settled_generators(outputs, pattern and Memory(case.problem.ends, pattern, None))
    message = "The voltage-controlling generators (model 3) did not settle at the file's own operating point."
    if found is None and (notice := Notice(code="regulators_unsettled", message=message)) not in feeder.warnings:
        feeder.warnings.append(notice)
    for one in feeder.voltage_controls:
        feeder.loads[one.load].kva = (found or case).load_kva.item(one.load)
    return found or case
