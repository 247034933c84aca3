"""A grid's voltages and currents as linear forms of its problem's variables, from which the estimator takes slopes."""

from typing import NamedTuple

from opfd.arrays import Floats, Indices
from opfd.solver.problem import Forms


class SourcePhases(NamedTuple):
    """A row for each conductor that a source drives. Its power is voltage · conj(current), in kVA."""

    source: Indices
    number: Indices  # of the conductor at the source's bus
    voltage: Indices  # a form
    current: Indices  # a form; it leaves out any load or device that is connected to an ideal source directly


class Phasors(NamedTuple):
    """The forms of a grid. Form r is the phasor of quantity r in the result's units, and any other forms follow.

    The columns are by quantity. With a flow's phasor I, `to_unit` · `terminal` · conj(I) is its power in kVA.
    """

    forms: Forms
    bus: Indices  # the bus that the quantity is at
    terminal: Indices  # the form of its conductor's voltage to earth; for an angle, of the voltage at the far end
    neutral: Indices  # for a flow, the form of the neutral's voltage at that end, or NONE
    to_unit: Floats  # for a voltage, the factor that turns `terminal` into kV
    nominal: Floats  # the kV of a voltage of 1 pu, or the kVA that a flow of 1 carries at 1 pu
    source_voltage: Indices  # by source, a form that the power in its balance is proportional to, or ONE
    source_phases: SourcePhases
