"""Data from a file that the solved model leaves out, but that a conversion or a plain power flow needs."""

from dataclasses import dataclass, field
from typing import NamedTuple

from opfd.arrays import Floats, Indices
from opfd.grid.injections import Demand


class Nameplate(NamedTuple):
    """A transformer's nameplate data. The `Network` keeps only the ratio that the rated voltages and the tap give."""

    kva: float
    lv_level: float  # the rated voltage of the low-voltage side, in pu of its bus
    lv_tap: float = 1.0  # the factor by which all tap changers together change that voltage
    tap_side: str = "hv"
    tap_pos: float = 0.0
    tap_step_percent: float = 0.0
    tap_min: float | None = None  # counted from neutral, as tap_pos is
    tap_max: float | None = None
    max_loading_percent: float | None = None  # only if the file's limit is on the rated current, as a snapshot's is


@dataclass(slots=True)
class Details:
    """The data that a reader keeps beside a `Network`."""

    shunts: list[Demand] = field(default_factory=list)
    nameplates: dict[str, Nameplate] = field(default_factory=dict)  # by transformer
    inner_beside: list[int] = field(default_factory=list)  # by inner bus, the file's bus that it is next to
    set_power: dict[int, float] = field(default_factory=dict)  # by the row of a transfer, the kW that the file sets
    summed_buses: set[int] = field(default_factory=set)  # those with an element whose unequal phases are summed
    tap_dependent: list[str] = field(default_factory=list)  # transformers whose impedance depends on their tap
    set_voltage: dict[str, float] = field(default_factory=dict)  # in pu, by source or by machine that regulates it
    slack: tuple[Indices, Floats] | None = None  # the reference buses of the tool's own power flow, and their angles
