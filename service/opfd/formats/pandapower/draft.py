"""The state that the parts of the pandapower conversion share: the buses so far, and what the file asks for."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.formats.pandapower.flow_options import options_of_runopp, options_of_runpp
from opfd.formats.pandapower.frame import Frame
from opfd.formats.pandapower.net import Net
from opfd.formats.text.findings import check_counts
from opfd.grid.balanced.conversion_details import Details
from opfd.grid.balanced.network import Branches, Buses
from opfd.grid.injections import Demand, Injections
from opfd.grid.switching import Switchable
from opfd.grid.taps import TapChanger
from opfd.schemas.options import Options, ReadOptions
from opfd.schemas.problem import InputError

_OPEN_BAND, _USUAL_BAND = (0.0, 2.0), (0.9, 1.1)

Rows = TypeVar("Rows", Branches, Buses, Injections)


class Draft:
    """A pandapower network while it is being converted."""

    def __init__(self, net: Net, options: ReadOptions, *, by_phase: bool = False) -> None:
        self.net, self.by_phase = net, by_phase
        self.control_sgens = options.control == "sgens"
        self.optimises_taps = options.optimises_taps
        self.optimises_switches = options.switches == "optimised"
        self.tap_changers: list[TapChanger] = []  # Their `row` is set once all branches are known.
        self.switchables: list[Switchable] = []  # So is that of the lines among these.
        self.buses = _buses(net, options.band_or(*_USUAL_BAND if self.control_sgens else _OPEN_BAND))
        self.details, self.loads = Details(), list[Demand]()
        self.following = np.zeros(len(net["sgen"]), np.bool_)  # the sgens that are devices only for their controller
        self.regulating = Injections.unlimited([], [], np.zeros(0, np.int64))  # the gens that are the first `loads`
        self._bus_rows: dict[tuple[str, str], Indices] = {}
        # A file with nothing to dispatch is read as `runpp` reads it, and any other as `runopp` does.
        self.is_power_flow = not (self._has_controllables() or self.has_priced_exchange())
        # With goal=state such a file keeps its devices, but the rest of the model is that of `runpp`.
        self.follows_runpp = self.is_power_flow or (isinstance(options, Options) and options.goal == "state")
        self.options = options_of_runpp(net) if self.follows_runpp else options_of_runopp(net)

    def _has_controllables(self) -> bool:
        kinds = ("ext_grid", "gen", "load", "storage", *(() if self.control_sgens else ("sgen",)))
        return any((controllable(self.net[kind]) & self.place(self.net[kind])[1]).any() for kind in kinds)

    def has_priced_exchange(self) -> bool:
        """Tell whether the file means its ext_grids or dclines to be dispatched.

        `runopp` dispatches them even if they are not marked as controllable. A cost shows that this is intended.
        """
        has_choice = self.place(self.net["ext_grid"])[1].sum() > 1 or self.net["dcline"].in_service.any()
        priced = {kind for name in ("poly_cost", "pwl_cost") for kind in self.net[name].words("et")}
        return bool(has_choice) and not priced.isdisjoint(("ext_grid", "dcline"))

    def place(self, frame: Frame, column: str = "bus") -> tuple[Indices, Flags]:
        """Return each element's bus, and whether both the element and the bus are in service."""
        if (frame.name, column) not in self._bus_rows:
            self._bus_rows[frame.name, column] = frame.rows_in(self.net["bus"], column)
        rows = self._bus_rows[frame.name, column]
        return rows.clip(0), frame.in_service & (rows >= 0) & self.net["bus"].in_service[rows]

    def add_inner_buses(self, beside: Indices) -> Indices:
        """Add buses with no voltage limits at the voltage levels of the buses `beside`, and return their rows."""
        first = len(self.buses.vn_kv)
        self.buses = self.buses.with_inner_points(beside)
        self.details.inner_beside += beside.tolist()
        return first + np.arange(len(beside))

    def hold_voltage(self, frame: Frame, column: str, bus: Indices, holds: Flags) -> None:
        """Fix the buses of the elements in `holds` at the voltage in `column`, and refuse conflicting setpoints."""
        if not holds.any():
            return
        wanted, held = frame.numbers(column, np.nan, positive=True), self.buses.v_held
        frame.refuse(holds & np.isnan(wanted), column, "it must be the voltage that the element holds.")
        new = holds & np.isnan(held[bus])
        held[bus[new][::-1]] = wanted[new][::-1]
        frame.refuse(
            holds & (np.abs(held[bus] - wanted) > 1e-5), column, "another element holds its bus at a different voltage."
        )


def controllable(frame: Frame) -> Flags:
    """Return which elements are controllable.

    pandapower marks every gen as controllable by default, so a gen counts only if its table has a column of P limits.
    """
    if frame.name != "gen":
        return frame.flags("controllable", False)
    return frame.flags("controllable", True) & ("min_p_mw" in frame or "max_p_mw" in frame)


def look_up(draft: Draft, frame: Frame, dependency: str, position: str) -> tuple[Frame, Indices]:
    """Return the characteristic table of transformers or shunts, and the row for each element's present position.

    The row is −1 for an element that does not use the table.
    """
    used = frame.flags(f"{dependency}_dependency_table", False) & frame.in_service
    if not used.any():
        return frame, np.full(len(frame), -1)
    table = draft.net["shunt_characteristic_table" if frame.name == "shunt" else "trafo_characteristic_table"]
    keys = zip(table.numbers("id_characteristic").tolist(), table.numbers("step").tolist(), strict=True)
    row_of = {key: row for row, key in enumerate(keys)}
    wanted = zip(*(frame.numbers(name, np.nan).tolist() for name in ("id_characteristic_table", position)), strict=True)
    rows = np.where(used, [row_of.get(key, -1) for key in wanted], -1)
    frame.refuse(used & (rows < 0), position, f"{table.name} has no such step for its id_characteristic_table.")
    return table, rows


def select(ids: Sequence[str], chosen: Flags) -> list[str]:
    return [ids[row] for row in np.flatnonzero(chosen).tolist()]


def concatenate(parts: Sequence[Rows]) -> Rows:
    """Join tables of one kind end to end. Curves, cuts and transfers are not carried over, so add them afterwards."""
    joined: dict[str, Any] = {}
    for name in (column.name for column in fields(parts[0])):
        columns = [getattr(part, name) for part in parts]
        if isinstance(columns[0], np.ndarray):
            joined[name] = np.concatenate(columns)
        elif isinstance(columns[0], list):
            joined[name] = [entry for column in columns for entry in column]
    return type(parts[0])(**joined)


def _buses(net: Net, band: tuple[float, float]) -> Buses:
    bus = net["bus"]
    check_counts(buses=len(bus))
    if not len(bus):
        raise InputError(422, "The pandapower file has no buses.")
    buses = _plain_buses([str(number) for number in bus.index], bus.numbers("vn_kv", positive=True))
    buses.v_min = np.where(bus.in_service, bus.numbers("min_vm_pu", band[0]).clip(0), 0.0)
    buses.v_max = np.where(bus.in_service, bus.limits("max_vm_pu", band[1]), np.inf)
    bus.refuse(buses.v_max <= 0, "max_vm_pu", "it must be above 0.")
    bus.refuse((buses.v_max > 0) & (buses.v_min > buses.v_max), "min_vm_pu", "that is above max_vm_pu.")
    message = "These buses lack min_vm_pu or max_vm_pu, so a result may take their voltage far from 1 pu"
    bus.warn("limit_not_set", message, (buses.v_min == _OPEN_BAND[0]) | (buses.v_max == _OPEN_BAND[1]))
    buses.x, buses.y = net.coordinates().T
    return buses


def _plain_buses(ids: list[str], vn_kv: Floats) -> Buses:
    count = len(vn_kv)
    return Buses(
        ids=ids,
        vn_kv=vn_kv,
        v_min=np.zeros(count),
        v_max=np.full(count, np.inf),
        v_held=np.full(count, np.nan),
        load=np.zeros(count, complex),
        shunt=np.zeros(count, complex),
        x=np.full(count, np.nan),
        y=np.full(count, np.nan),
    )
