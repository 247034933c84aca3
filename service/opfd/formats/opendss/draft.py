"""The feeder while its elements are being added."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from opfd.formats.opendss.inverter_curves import Settings
from opfd.formats.opendss.values import OPEN_OHM, bus_and_nodes
from opfd.grid.banks import Bank
from opfd.grid.inverters import Behaviour
from opfd.grid.unbalanced.capacitor_control import CapacitorControl
from opfd.grid.unbalanced.feeder import (
    EARTH,
    Connection,
    End,
    Line,
    Load,
    Regulator,
    Source,
    Transformer,
    VoltageControl,
)
from opfd.schemas.options import ReadOptions
from opfd.schemas.problem import InputError
from opfd.schemas.sizes import MAX_BUSES

_SOLID_OHM = 1e-6


# Takes the kW at which a device with a volt-watt curve has settled. Returns its curves and its own kVA at that power.
Retune = Callable[[float], tuple[Behaviour, complex]]


class Moment(NamedTuple):
    """A time at which the shapes are read."""

    mode: str  # daily, yearly or duty
    hour: float
    step_h: float  # the length of the period that ends at `hour`
    checked: set[str]  # the ids of the shapes that have been followed so far. All periods share it.


class Energy(NamedTuple):
    """The energy of a storage device in kWh, and its efficiencies."""

    capacity: float
    now: float
    reserve: float
    charge_efficiency: float
    discharge_efficiency: float


class Device(NamedTuple):
    """A PV system, generator or storage device whose power the solver decides."""

    id: str
    at: Connection
    kva: float
    available_kw: float
    kvar_range: tuple[float, float]
    tan_phi: float
    output: complex  # the kVA that the script gives it
    energy: Energy | None = None  # only for a storage device, which can also charge at up to `available_kw`
    behaviour: Behaviour | None = None
    is_fixed_storage: bool = False  # a storage device that keeps its own power, and is a device only for its curves


@dataclass(slots=True)
class Draft:
    """The parts of the feeder that the elements have added so far."""

    options: ReadOptions
    band: tuple[float, float]
    moment: Moment | None = None  # None if the shapes are not followed
    bus_rows: dict[str, int] = field(default_factory=dict)
    lines: list[Line] = field(default_factory=list)
    transformers: list[Transformer] = field(default_factory=list)
    transformer_rows: dict[str, int] = field(default_factory=dict)
    loads: list[Load] = field(default_factory=list)
    devices: list[Device] = field(default_factory=list)
    running: list[Load] = field(default_factory=list)  # the devices, at the file's own output
    sources: list[tuple[str, bool, Source]] = field(default_factory=list)  # with id, and whether in service
    regulators: list[Regulator] = field(default_factory=list)
    voltage_controls: list[VoltageControl] = field(default_factory=list)
    capacitor_controls: list[CapacitorControl] = field(default_factory=list)
    inverter_settings: dict[str, Settings] = field(default_factory=dict)  # by the id of the inverter
    retunes: dict[int, Retune] = field(default_factory=dict)  # by row of `devices`
    # By the id of an element that has a switch, the end that it is at, or None if it is locked.
    switched: dict[str, int | None] = field(default_factory=dict)
    banks: list[Bank] = field(default_factory=list)
    uneven_banks: list[str] = field(default_factory=list)
    line_rows: dict[str, int] = field(default_factory=dict)
    _spare_node: int = 100_000

    def end(self, bus: str, phases: int, conductors: int, opened: tuple[int, ...] = ()) -> End:
        """Return the terminal for a bus such as `name.1.2`, and add the bus if it is new."""
        name, nodes = bus_and_nodes(bus, phases, conductors)
        if len(self.bus_rows) > MAX_BUSES:
            raise InputError(413, f"The grid has more than {MAX_BUSES:,} buses, the most that opfd takes.")
        return End(self.bus_rows.setdefault(name, len(self.bus_rows)), nodes, opened)

    def spare_node(self) -> int:
        """Return a node number that no script uses, for a conductor that is connected to nothing."""
        self._spare_node += 1
        return self._spare_node

    def add_line(self, line: Line) -> None:
        """Add a line, and open each conductor whose impedance is so large that it carries no current."""
        if max(map(abs, line.impedance.diagonal().tolist())) >= OPEN_OHM:
            own = abs(line.impedance.diagonal())
            is_open = abs(np.linalg.inv(line.impedance)).max(axis=1) <= 1 / OPEN_OHM
            if is_open.all():
                line.impedance, line.in_service = OPEN_OHM * np.eye(len(own), dtype=np.complex128), False
            elif is_open.any():
                apart = own[~is_open].max() * np.eye(len(own))  # Any value will do that keeps it invertible.
                line.impedance = np.where(is_open | is_open[:, None], apart, line.impedance)
                near, far = (
                    end._replace(open=tuple(sorted({*end.open, *is_open.nonzero()[0].tolist()}))) for end in line.ends
                )
                line.ends = near, far
        self.line_rows[line.id] = len(self.lines)
        self.lines.append(line)

    def earth_neutral(self, name: str, bus: int, node: int, ohm: complex, in_service: bool) -> None:
        """Connect a neutral to the earth, unless the resistance is negative or the impedance an open circuit."""
        if node != EARTH and ohm.real >= 0 and abs(ohm) < OPEN_OHM:
            ends, impedance = (End(bus, (node,)), End(bus, (EARTH,))), np.array([[ohm or _SOLID_OHM]], np.complex128)
            self.lines.append(Line(name, ends, impedance, in_service=in_service, is_listed=False))
