"""The settings and the state of a control that switches a capacitor bank."""

from dataclasses import dataclass
from typing import NamedTuple

from opfd.arrays import Complexes

Phase = int | str  # a phase counted from 0, or "avg", "max" or "min" of all


class Sensor(NamedTuple):
    """A terminal at which a control measures. Currents and powers are those into the element."""

    bus: int
    nodes: tuple[int, ...]  # of the element's phases
    is_transformer: bool
    row: int  # of Feeder.transformers or Feeder.lines; −1 for another element, of which only the voltage is known
    side: int  # the winding, or the end


@dataclass(slots=True, kw_only=True)
class CapacitorControl:
    """A control that adds a step when its reading passes `on`, and removes one when it passes `off`.

    A low voltage or power factor adds a step, and so does a high current or reactive power. Power factors run from 0
    to 2, and a leading one counts as 2 minus its size.
    """

    line: int  # the bank's row of Feeder.lines
    impedances: list[Complexes | None]  # of that line, by the number of steps that are on; None if it is open
    step: int  # the number of steps that are on
    kind: str  # what it reads: voltage, current, kvar or pf
    on: float
    off: float
    voltage: Sensor
    flow: Sensor
    pt_ratio: float
    ct_ratio: float
    pt_phase: Phase
    ct_phase: Phase
    phases: int  # of the bank
    is_delta: bool  # if so, a single `pt_phase` is measured against the next phase, and otherwise against the earth
    least_kvar: tuple[float, float]  # the flow that a power factor control needs to close the bank, and to add a step
    override: tuple[float, float]  # below these volts it closes the bank, and above them it removes a step
    override_bus: int | None  # where that voltage is measured, if not at `voltage`
    on_delay_s: float  # of the controls that need to act, those with the shortest delay go first
    off_delay_s: float
    dead_time_s: float  # is added to `on_delay_s` once it has opened the bank
    has_opened: bool = False  # whether it has removed the last step and has added none since
