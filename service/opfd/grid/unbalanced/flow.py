"""A feeder's power flow at given outputs of its devices."""

from typing import NamedTuple

import numpy as np

from opfd.arrays import Complexes
from opfd.grid.unbalanced.feeder import Feeder
from opfd.grid.unbalanced.per_unit import FeederPerUnit, feeder_per_unit
from opfd.grid.unbalanced.warm_up import warm_up
from opfd.solver.answer import Memory
from opfd.solver.driver import recall
from opfd.solver.flows import flow_at


class FeederFlow(NamedTuple):
    grid: FeederPerUnit
    volts: Complexes  # by node of `grid.idle.circuit`, with the earth
    memory: Memory  # for the next power flow of a like feeder


def power_flow(feeder: Feeder, kva: Complexes | None = None, memory: Memory | None = None) -> FeederFlow | None:
    """`kva` is by device; each is pulled inside its capability, and by default is at its point nearest zero.

    None if no power flow is found. Raises InputError where sources contradict each other.
    """
    warm_up()
    with np.errstate(all="ignore"):
        grid = feeder_per_unit(feeder)
        pattern = recall(grid.problem, memory)[0]
        if pattern is None:
            return None
        power = np.zeros((len(grid.units.node), 2))
        if kva is not None:
            power[: len(kva)] = np.c_[kva.real, kva.imag] / grid.base_kva
        flow = flow_at(grid.problem, pattern, power)
    return (
        FeederFlow(grid, grid.volts(flow.solution), Memory(grid.problem.ends, pattern, None)) if flow.balanced else None
    )
