"""Finds where a feeder's voltage regulators come to rest: those of its taps, and those of its generators."""

from dataclasses import replace
from functools import partial

import numpy as np

from opfd.arrays import Complexes
from opfd.grid.taps import Tap
from opfd.grid.unbalanced.case import FeederCase
from opfd.grid.unbalanced.feeder import Feeder, Load
from opfd.grid.unbalanced.regulators import named, tap_of, wanted_moves
from opfd.grid.unbalanced.voltage_control import hold_voltages
from opfd.schemas.result import Notice
from opfd.solver.answer import Memory
from opfd.solver.driver import order

MOST_ROUNDS = 60
CAUTION = 0.7  # as in OpenDSS, a tap goes this share of the way at a time


def settle(feeder: Feeder, running: list[Load]) -> None:
    """Move the taps as OpenDSS would, with `running` in place of the devices, and list them in `feeder.taps`."""
    if not (feeder.regulators or feeder.voltage_controls):
        return
    idle = replace(feeder.devices, in_service=np.zeros_like(feeder.devices.in_service))
    at_work, memory = replace(feeder, loads=feeder.loads + running, devices=idle), None
    seen: set[tuple[float, ...]] = set()
    while True:
        case = FeederCase.of(at_work)
        memory = memory or ((pattern := order(case.problem)) and Memory(case.problem.ends, pattern, None))
        volts = hold_voltages(feeder, case.equations.idle.circuit, case.base_kva, partial(_volts, case, memory))
        if np.isnan(volts).any():
            message = "No power flow was found at the file's own operating point, so the regulators did not settle."
            feeder.warnings.append(Notice(code="regulators_unsettled", message=message))
            break
        if not (moves := wanted_moves(feeder, case.equations.idle.circuit, volts)):
            break
        taps = tuple(round(tap_of(feeder, one), 9) for one in feeder.regulators)
        if taps in seen or len(seen) == MOST_ROUNDS:
            message = f"The regulators of {named(feeder, moves)} hunt, and stay where they were left. Widen their band."
            feeder.warnings.append(Notice(code="regulators_unsettled", message=message))
            break
        seen.add(taps)
        soonest = min(one.delay_s for one, _ in moves)
        for one, steps in moves:
            if one.delay_s == soonest:
                count = min(max(int(CAUTION * abs(steps)), 1), one.most_steps)
                moved = tap_of(feeder, one) + (count if steps > 0 else -count) * one.tap_step
                winding = feeder.transformers[one.transformer].windings[one.tap_winding]
                winding.tap = min(max(moved, one.tap_range[0]), one.tap_range[1])
    by_transformer = {one.transformer: one for one in feeder.regulators}
    feeder.taps = [
        Tap(feeder.transformers[row].id, round((tap_of(feeder, one) - 1) / one.tap_step), tap_of(feeder, one))
        for row, one in by_transformer.items()
    ]


def _volts(case: FeederCase, memory: Memory | None) -> Complexes:
    """Return the voltages of the power flow at the present power of the case's loads."""
    if case.grid.voltage_controls:
        case = FeederCase.of(case.grid, case, np.inf)
    return case.equations.volts(case.power_flow(np.zeros(0, np.complex128), memory))
