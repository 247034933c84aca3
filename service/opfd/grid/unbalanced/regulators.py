"""Tells whether a state of the grid would make a voltage regulator move."""

import numpy as np

from opfd.arrays import Complexes
from opfd.grid.unbalanced.capacitor_switching import switching_warnings
from opfd.grid.unbalanced.circuit import Circuit
from opfd.grid.unbalanced.feeder import Feeder, Regulator
from opfd.schemas.result import Notice
from opfd.wording import name_some

TAP_ROUNDING = 1e-9  # a tap ratio within this of an end of its range is at that end


def moving_warnings(feeder: Feeder, circuit: Circuit, volts: Complexes, currents: Complexes) -> list[Notice]:
    """Return warnings if these voltages and currents would make a regulator move its tap, or a bank switch."""
    of_banks = switching_warnings(feeder, circuit, volts, currents)
    if not feeder.taps or feeder.tap_changers or not (moves := wanted_moves(feeder, circuit, volts, currents)):
        return of_banks
    message = (
        f"With these setpoints the regulators of {named(feeder, moves)} would move. The result holds for the "
        "positions in `taps`; solve again once they have moved."
    )
    return [Notice(code="regulator_would_move", message=message), *of_banks]


def named(feeder: Feeder, moves: list[tuple[Regulator, int]]) -> str:
    """List the transformers of these moves, for a message."""
    return name_some([feeder.transformers[one.transformer].id for one, _ in moves])


def tap_of(feeder: Feeder, regulator: Regulator) -> float:
    return feeder.transformers[regulator.transformer].windings[regulator.tap_winding].tap


def wanted_moves(
    feeder: Feeder, circuit: Circuit, volts: Complexes, currents: Complexes
) -> list[tuple[Regulator, int]]:
    """Return the regulators that would move, each with the number of steps that takes it to its target."""
    moves = []
    for one in feeder.regulators:
        if feeder.transformers[one.transformer].in_service and one.most_steps:
            steps, tap = _steps_wanted(feeder, one, circuit, volts, currents), tap_of(feeder, one)
            if (steps > 0 and tap < one.tap_range[1] - TAP_ROUNDING) or (
                steps < 0 and tap > one.tap_range[0] + TAP_ROUNDING
            ):
                moves.append((one, steps))
    return moves


def _steps_wanted(feeder: Feeder, one: Regulator, circuit: Circuit, volts: Complexes, currents: Complexes) -> int:
    """Return the signed number of steps that takes a regulator to its target, or 0 if it is inside its band."""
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
