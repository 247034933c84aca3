"""Turns regulators into tap changers for the solver to optimise."""

import math

import numpy as np

from opfd.grid.taps import MOST_POSITIONS, TapChanger
from opfd.grid.unbalanced.feeder import Feeder, Regulator
from opfd.schemas.problem import InputError
from opfd.wording import clipped

_DIGITS = 6  # of a position


def tap_changers(feeder: Feeder) -> list[TapChanger]:
    """Return a tap changer for each transformer in service that has a regulator. Raises InputError."""
    chosen: dict[int, Regulator] = {}
    for one in feeder.regulators:
        transformer = feeder.transformers[one.transformer]
        if transformer.in_service and chosen.setdefault(one.transformer, one).tap_winding != one.tap_winding:
            message = f"RegControls move two windings of {clipped(transformer.id)}, and taps=optimised sets only one."
            raise InputError(422, f"{message} Disable one of them.")
    return [_changer(feeder, regulator) for regulator in chosen.values()]


def _changer(feeder: Feeder, regulator: Regulator) -> TapChanger:
    """Return the tap changer of a regulator. Its position 0 has the ratio 1."""
    transformer, winding = feeder.transformers[regulator.transformer], regulator.tap_winding
    ratios = (transformer.windings[winding].tap, *regulator.tap_range)
    posted, least, most = (round((ratio - 1) / regulator.tap_step, _DIGITS) for ratio in ratios)
    lowest, highest = math.ceil(least), math.floor(most)
    if not 0 <= highest - lowest < MOST_POSITIONS:
        message = f"{clipped(transformer.id)} has {highest - lowest + 1:,} tap positions, and taps=optimised takes"
        raise InputError(422, f"{message} from 1 to {MOST_POSITIONS}. Change its numtaps.")
    at_each = 1 + regulator.tap_step * np.arange(lowest, highest + 1)
    return TapChanger(transformer.id, regulator.transformer, posted, lowest, at_each, winding=winding)
