"""The data that a grid has in either network model, and the changes that can be made to it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.grid.banks import Bank, SetBank
from opfd.grid.connections import Connections
from opfd.grid.injections import Demand, Injections
from opfd.grid.profiles import Profiles
from opfd.grid.quantities import Correction, Margins
from opfd.grid.readings import Readings
from opfd.grid.sites import Sites
from opfd.grid.switching import Edges, Operation, Switchable
from opfd.grid.taps import Tap, TapChanger
from opfd.schemas.result import Notice

Names = Mapping[str, dict[str, str]]
"""The names that a file gives its elements beside their ids, by table and then by id."""


class Horizon(NamedTuple):
    """The periods that follow a grid, which is itself the first period.

    Every period has the same elements in the same rows. In their `Storage` tables, only `least` may differ.
    """

    later: "list[Grid]"
    step_s: float
    first_s: float  # what is left of the first period: above 0, and at most `step_s`
    now_s: float  # when that remainder begins, in seconds since 1970; NaN if the input does not say


class Change(NamedTuple):
    """New values for some of a grid's columns. A field that is None leaves its column as it is.

    Taps, banks and operations hold for every period of a horizon, and everything else for the first period alone.
    """

    load_kva: Complexes | None = None  # by row of `Grid.demand()`
    devices: Injections | None = None
    sources: Injections | None = None  # with the same rows in service
    source_vm_pu: Floats | None = None  # by source
    closed: Flags | None = None  # by switch
    taps: Indices | None = None  # the position of each of `Grid.tap_changers`
    bank_steps: Indices | None = None  # the step of each of `Grid.banks`
    operations: Indices | None = None  # the rows of `Grid.switchables` to operate, in order; the others become fixed
    corrections: Floats | None = None  # as `Grid.corrections`
    correction_share: float | None = None  # as `Grid.correction_share`
    calibration: Correction | None = None  # as `Grid.calibration`
    warnings: Sequence[Notice] = ()  # these are added to the grid's own


@dataclass(slots=True, kw_only=True)
class Grid(ABC):
    """A grid that a reader has checked: every index is valid, and no range or capability is empty."""

    format: str
    network_id: str | None
    timestamp: str | None
    devices: Injections  # these always stay inside their limits
    sources: Injections  # their limits are limits of the grid, which an infeasible result may violate
    counts: dict[str, int]  # elements by table, as a validation reports them
    warnings: list[Notice]
    tap_changers: list[TapChanger] = field(default_factory=list)  # the taps that opfd is to set
    taps: list[Tap] = field(default_factory=list)  # the taps that opfd has set
    banks: list[Bank] = field(default_factory=list)  # the banks that opfd is to set
    set_banks: list[SetBank] = field(default_factory=list)  # the banks that opfd has set
    held_banks: list[Bank] = field(default_factory=list)  # a file's other banks with steps, for a conversion
    uneven_banks: list[str] = field(default_factory=list)  # the ids of those whose steps a `Bank` cannot describe
    switchables: list[Switchable] = field(default_factory=list)  # the lines and switches that opfd is to set
    switching: list[Operation] | None = None  # once it has set them, the operations that it takes
    corrections: Floats | None = None  # by meter point, how far the real grid is above the model; NaN if unmetered
    correction_share: float = 1.0  # how much of the corrections applies, which is less in a far period
    calibration: Correction | None = None  # by quantity, for errors of the model that an estimate has found
    margins: Margins | None = None  # how far inside each limit the expected values must stay
    horizon: Horizon | None = None
    is_operated: bool = False  # whether the devices' outputs are given and not chosen; see `Case.as_operated`
    profiles: Profiles | None = None  # None for the formats that have no standard deviations
    sites: Sites | None = None
    names: Names = field(default_factory=dict, repr=False)
    readings: Readings | None = None  # the meters of a snapshot that is solved once; None if it has none

    @property
    def periods(self) -> "list[Grid]":
        return [self, *self.horizon.later] if self.horizon else [self]

    def as_operated(self) -> Self:
        """Return the present period as a plain power flow sees it."""
        return replace(self, is_operated=True, horizon=None)

    def changed(self, change: Change) -> Self:
        """Return a copy with the change applied. The copy shares everything else with this grid."""
        grid = replace(self, devices=change.devices or self.devices, sources=change.sources or self.sources)
        grid.warnings = [*self.warnings, *change.warnings]
        grid.corrections = self.corrections if change.corrections is None else change.corrections
        grid.correction_share = self.correction_share if change.correction_share is None else change.correction_share
        grid.calibration = change.calibration or self.calibration
        if change.taps is not None:
            moved = zip(self.tap_changers, change.taps.tolist(), strict=True)
            grid.taps = [*self.taps, *(Tap(one.id, at, one.ratios.item(at - one.lowest)) for one, at in moved)]
        if change.bank_steps is not None:
            grid.set_banks = list(map(SetBank, (one.id for one in self.banks), change.bank_steps.tolist()))
        if change.operations is not None:
            operated, grid.switchables = [self.switchables[row] for row in change.operations.tolist()], []
            grid.switching = [Operation(one.table, one.id, not one.posted) for one in operated]
            if operated:
                grid.calibration = grid.margins = None  # these belong to the quantities of the posted topology
                grid._operate(operated)
        if self.horizon and not (change.taps is None and change.bank_steps is None and change.operations is None):
            lasting = Change(taps=change.taps, bank_steps=change.bank_steps, operations=change.operations)
            grid.horizon = self.horizon._replace(later=[one.changed(lasting) for one in self.horizon.later])
        grid._apply(change)
        return grid

    def with_devices_like(self, customers: Indices) -> Self:
        """Return a copy with further devices that have no limit and no cost, each connected as one of these customers.

        The *customers* are the rows of `demand()`, followed by the devices.
        """
        return replace(self, devices=self.devices.with_unlimited(Grid.places(self)[customers]))

    def places(self) -> Indices:
        """Return a number for each of the customers, which is the same for those that are connected alike."""
        return np.concatenate((self.demand().bus, self.devices.bus))

    def load_extremes(self) -> Floats:
        """Return for each row of `demand()` the shares of its P that it draws at both ends of its voltage band."""
        return np.ones((2, len(self.demand().ids)))

    @abstractmethod
    def demand(self) -> Demand:
        """Return the loads as a table. The parts of one load have a row each, and share its id."""

    @abstractmethod
    def source_voltages(self) -> Floats:
        """Return the voltage that each source in service is set to, in pu."""

    @abstractmethod
    def connections(self) -> Connections:
        """Return the buses and the elements that join them."""

    @abstractmethod
    def edges(self) -> Edges:
        """Return the graph in which the switchable lines and switches are chosen."""

    @abstractmethod
    def _operate(self, operated: list[Switchable]) -> None:
        """Put these lines and switches of this new copy into the opposite of their posted states, in place."""

    @abstractmethod
    def _apply(self, change: Change) -> None:
        """Apply the parts of the change that depend on the network model to this new copy, in place."""
