"""Devices that hold energy, and a grid over several periods."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from opfd.arrays import Floats, Indices

Grid = TypeVar("Grid")


class Stores(NamedTuple):
    """In kWh. An hour at P adds −P · charge_efficiency while P < 0, and takes P / discharge_efficiency while P > 0."""

    row: Indices  # among the devices, rising
    capacity: Floats  # above 0
    energy: Floats  # now, from 0 to `capacity`
    least: Floats  # at the end of this period; at most `capacity`
    at_end: Floats  # the least at the end of a horizon; at most `capacity`
    charge_efficiency: Floats  # above 0, and at most 1
    discharge_efficiency: Floats


@dataclass(slots=True)
class Horizon(Generic[Grid]):
    """What follows the grid that has it, which is the first period.

    Every period has the same elements in the same rows. Of its stores, only `least` may differ.
    """

    later: list[Grid]
    step_s: float
    first_s: float  # what is left of the first period: above 0, and at most `step_s`
    now_s: float  # when what is left begins, in seconds since 1970; NaN if nothing says
