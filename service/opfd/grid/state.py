"""The voltages and flows of a solution, computed from Ohm's and Kirchhoff's laws independently of the solver."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, NoReturn

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.installed import as_reachable
from opfd.grid.model import Grid
from opfd.grid.quantities import Name, Quantities
from opfd.grid.solver_units import Units
from opfd.grid.switching import Switchable
from opfd.schemas.result import Notice
from opfd.solver.problem import HIGH, LOW, P, Q, Solution
from opfd.wording import name_some

# The mismatch that a node may have, as a share of the base power. Where a source has a small limit, it is scaled down
# with `Problem.source_scale`, but by no more than the factor below.
BALANCE_SLACK = 1e-5
LEAST_SLACK_SCALE = 0.1
ROUNDING = 2e-14  # the mismatch that rounding a node's voltage may cause, as a share of the admittance there


class Columns(NamedTuple):
    """One of a result's tables of buses, conductors or branches."""

    ids: list[str]
    numbers: Floats  # (columns, rows) the columns that every network model has, in the order of the result's fields
    more: dict[str, Floats | list[Any]]  # the columns that this network model adds
    shown: Indices  # the quantity whose voltage or loading each row shows, or NONE


class State(ABC):
    """The voltages, flows and mismatches of one solution.

    A value is NaN at a dead bus, and throughout an island whose voltages are not a power flow solution.
    """

    p: Floats  # the kW of the devices and then of the sources
    q: Floats
    values: Floats  # of the quantities, without their corrections
    mismatch: Floats  # in kVA, by node
    failing: Indices  # the nodes whose mismatch is too large, worst first

    @abstractmethod
    def node_name(self, node: int) -> Name:
        """Name the element at a node of `mismatch`."""

    @abstractmethod
    def buses(self, optimum: Solution | None) -> Columns:
        """Return each bus's voltage and angle, and its prices of P and Q if there is an optimum."""

    @abstractmethod
    def branches(self) -> tuple[Columns, Flags]:
        """Return P and Q at each end, the two currents, the loading and the loss, and which rows are transformers."""

    def conductors(self) -> Columns | None:
        """Return the voltage of each conductor, if the model has conductors."""
        return None

    def degrees_across(self, switchables: list[Switchable]) -> Floats:
        """Return the angle between the voltages that each line or switch would join, or NaN where one is unknown."""
        ends = self.buses(None).numbers[1][np.array([one.ends for one in switchables])]
        apart: Floats = abs((ends[:, 1] - ends[:, 0] + 180) % 360 - 180)
        return apart

    def warnings(self) -> list[Notice]:
        return []

    @abstractmethod
    def likely_cause(self) -> str:
        """Return the likely reason why there is no power flow, judged from the node with the largest mismatch."""


class UnknownState(State):
    """The state of a period for which no power flow was run. The devices are at zero, and all else is NaN."""

    def __init__(self, grid: Grid, quantities: Quantities) -> None:
        self.p = self.q = np.append(np.zeros(len(grid.devices.ids)), np.full(len(grid.sources.ids), np.nan))
        self.values = np.broadcast_to(np.nan, len(quantities.kind))
        self.mismatch, self.failing = np.zeros(0), np.zeros(0, np.int64)

    def _unknown(self, *_: object, **__: object) -> NoReturn:
        raise LookupError("Only the first period has tables, and that is always solved.")

    node_name = buses = branches = likely_cause = _unknown


def allowed_mismatch(base_kva: float, source_scale: float) -> float:
    """Return the largest mismatch in kVA at which a node still counts as balanced."""
    return BALANCE_SLACK * base_kva * max(source_scale, LEAST_SLACK_SCALE)


def injected(grid: Grid, units: Units, base_kva: float, solution: Solution) -> tuple[Floats, Floats]:
    """Return the kW and kvar of the devices and then of the sources."""
    devices, count = as_reachable(grid.devices), len(grid.devices.ids) + len(grid.sources.ids)
    p, q = solution.power[: len(units.node), P] * base_kva, solution.power[: len(units.node), Q] * base_kva
    if grid.is_operated:
        return p + 0.0, q + 0.0
    if len(p) > count:
        on_grid = units.node < units.grid_nodes
        p, q = (np.bincount(units.owner, power * on_grid, count).astype(float) for power in (p, q))
    live = units.live[: len(devices.ids)]
    for row, (other, factor, _) in devices.transfers.items():
        p[other] += factor * p[row] * (units.node[row] != units.node[other]) * live[other]
    for power, box in ((p, devices.p_range), (q, devices.q_range)):  # undo the rounding of the change of units
        own = power[: len(live)]
        np.maximum(own, box[:, LOW], out=own, where=live)
        np.minimum(own, box[:, HIGH], out=own, where=live)
    return p + 0.0, q + 0.0  # no −0.0


def overloaded(ids: list[str], size: Floats, rated: float, name: str) -> str:
    """Return a message that says why the grid cannot carry its load.

    `size` is each bus's load, `rated` is the rating of the branches at the sources, and `name` is the element with the
    largest mismatch.
    """
    largest = int(size.argmax())
    hint = "check its unit: a value typed in watts is 1,000 times too large."
    if size[largest] > size.sum() / 2 and np.count_nonzero(size) > 2:
        return (
            f"Bus {name_some(ids[largest : largest + 1])} alone takes {size[largest]:.6g} kVA, more than all others "
            f"together; {hint}"
        )
    if size.sum() > 2 * rated > 0:
        return (
            f"The load is {size.sum():.6g} kVA, {size.sum() / rated:.3g} times what the branches at the sources are "
            f"rated for; {hint}"
        )
    causes = "Check for powers typed in watts, impedances given per km or in mΩ, and wrong voltage levels."
    if not size.any():
        return f"The grid has no load, and its power mismatch is largest at {name[:60]!r}. {causes}"
    return (
        f"The grid cannot carry its load of {size.sum():.6g} kVA and its fixed generation. The power mismatch is "
        f"largest at {name[:60]!r}. {causes}"
    )
