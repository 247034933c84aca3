"""Finds the steady state of a feeder's voltage controls: its tap regulators and its voltage-controlling generators."""

from dataclasses import replace

import numpy as np

from opfd.grid.taps import Tap
from opfd.grid.unbalanced.case import FeederCase
from opfd.grid.unbalanced.feeder import Feeder, Load
from opfd.grid.unbalanced.regulators import named, tap_of, wanted_moves
from opfd.schemas.result import Notice
from opfd.solver.answer import Memory
from opfd.solver.driver import order

MOST_ROUNDS = 60  # regulators that still move after this many rounds are reported as hunting
MOVE_SHARE = 0.7  # as in OpenDSS, a tap moves this share of the way to its target in one round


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
        if feeder.voltage_controls:
            case = _settle_generators(feeder, case, memory)
        flow = case.power_flow(np.zeros(0, np.complex128), memory)
        volts, amperes = case.equations.volts(flow), case.equations.amperes(flow)
        if np.isnan(volts).any():
            message = "No power flow was found at the file's own operating point, so the regulators did not settle."
            feeder.warnings.append(Notice(code="regulators_unsettled", message=message))
            break
        if not (moves := wanted_moves(feeder, case.equations.idle.circuit, volts, amperes)):
            break
        taps = tuple(round(tap_of(feeder, one), 9) for one in feeder.regulators)
        if taps in seen or len(seen) == MOST_ROUNDS:
            message = (
                f"The regulators of {named(feeder, moves)} hunt and do not settle, so their taps stay at the last "
                "positions tried. Widen their band."
            )
            feeder.warnings.append(Notice(code="regulators_unsettled", message=message))
            break
        seen.add(taps)
        soonest = min(one.delay_s for one, _ in moves)
        for one, steps in moves:
            if one.delay_s == soonest:
                count = min(max(int(MOVE_SHARE * abs(steps)), 1), one.most_steps)
                moved = tap_of(feeder, one) + (count if steps > 0 else -count) * one.tap_step
                winding = feeder.transformers[one.transformer].windings[one.tap_winding]
                winding.tap = min(max(moved, one.tap_range[0]), one.tap_range[1])
    by_transformer = {one.transformer: one for one in feeder.regulators}
    feeder.taps = [
        Tap(feeder.transformers[row].id, round((tap_of(feeder, one) - 1) / one.tap_step), tap_of(feeder, one))
        for row, one in by_transformer.items()
    ]


def _settle_generators(feeder: Feeder, case: FeederCase, memory: Memory | None) -> FeederCase:
    """Give the feeder's generators the reactive power at which they settle in this case, and return that case."""
    found = case.with_settled_generators(np.zeros(0, np.complex128), memory)
    message = "The voltage-controlling generators (model 3) did not settle at the file's own operating point."
    if found is None and (notice := Notice(code="regulators_unsettled", message=message)) not in feeder.warnings:
        feeder.warnings.append(notice)
    for one in feeder.voltage_controls:
        feeder.loads[one.load].kva = (found or case).load_kva.item(one.load)
    return found or case
