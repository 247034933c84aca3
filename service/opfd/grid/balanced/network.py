"""The balanced model of a grid, whatever format it came in. Each quantity is a column with a row per element.

Voltages are per unit of each bus's own level, angles are radians, and powers are kW, kvar and kVA. Impedances and
admittances are per unit on a base of 1 kVA, so an admittance is the kVA that it takes at 1 pu. A missing limit is
±inf. Elements that are out of service keep their row, so that a result lists everything in the order posted.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.grid.balanced.conversion_details import Details
from opfd.grid.connections import JUMPER_OHM, Connections
from opfd.grid.injections import Demand
from opfd.grid.model import Change, Grid
from opfd.grid.quantities import NONE
from opfd.grid.switching import Edges, Switchable
from opfd.grid.taps import Sections
from opfd.solver.problem import FROM


@dataclass(slots=True)
class Buses:
    """The table of buses, of which the first `len(ids)` rows are the file's own.

    Any further rows are inner points that are not reported: the open end of a line, or the star point of a
    three-winding transformer.
    """

    ids: list[str]
    vn_kv: Floats  # NaN where the file does not say; currents in A are then not reported
    v_min: Floats  # 0 for no limit
    v_max: Floats
    v_held: Floats  # NaN, or the magnitude that a source or a voltage controller holds, whatever the band says
    load: Complexes  # constant power consumed, P + jQ, summed over the loads in service
    shunt: Complexes  # admittance to earth, G + jB: it consumes (G − jB) V²
    x: Floats  # NaN where not given
    y: Floats

    def ids_of(self, rows: Iterable[int]) -> list[str]:
        """Return the ids of these rows, and leave out the inner points."""
        return [self.ids[row] for row in rows if row < len(self.ids)]

    def with_inner_points(self, beside: Indices) -> Self:
        """Return a copy with an inner point, which has no limits, at the voltage level of each of these buses."""
        fills = {"v_min": 0.0, "v_max": np.inf, "v_held": np.nan, "load": 0j, "shunt": 0j, "x": np.nan, "y": np.nan}
        more: dict[str, Any] = {name: np.full(len(beside), fill) for name, fill in fills.items()}
        more["vn_kv"] = self.vn_kv[beside]
        columns: dict[str, Any] = {name: np.concatenate((getattr(self, name), own)) for name, own in more.items()}
        return replace(self, **columns)


@dataclass(slots=True)
class Branches:
    """The table of lines and transformers. Each is a π section behind an ideal transformer at its from end.

    Columns 0 and 1 are the from and the to end:

    I_from = ((V_from / ratio − V_to) / impedance[0] + shunt[0] V_from / ratio) / conj(ratio)
    I_to   =  (V_to − V_from / ratio) / impedance[1] + shunt[1] V_to

    A transformer's from end is reported as its high-voltage side. A zero impedance merges the two buses.
    """

    ids: list[str]  # unique among the lines, and among the transformers
    is_transformer: Flags
    in_service: Flags
    ends: Indices  # (m, 2) rows of Buses
    impedance: Complexes  # (m, 2): the same twice, unless the branch is not reciprocal
    shunt: Complexes  # (m, 2)
    ratio: Complexes  # off-nominal ratio times exp(j shift); 1 for a line
    limit: Floats  # (m, 2) kVA: on |S|, or on |I| at 1 pu, as Network.limits_current says
    rating: Floats  # (m, 2) what counts as 100% loading, in the terms of `limit`; inf if there is none
    angle_limit: Floats  # (m, 2) minimum and maximum of the from bus's angle minus the to bus's


class Switches(NamedTuple):
    """The table of switches. A closed switch merges its two buses into one node."""

    ids: list[str]
    ends: Indices  # (s, 2) rows of Buses
    closed: Flags


@dataclass(slots=True, kw_only=True)
class Network(Grid):
    """A balanced grid."""

    buses: Buses
    branches: Branches
    limits_current: bool  # whether Branches.limit bounds the current; otherwise it bounds the apparent power
    switches: Switches
    loads: Demand  # `Buses.load` has their sum at each bus
    reference_bus: Indices  # where an angle is held; an island without one is dead
    reference_angle: Floats
    details: Details | None = None  # None for a snapshot, which needs no converting
    posted_shunt: Complexes | None = None  # `Buses.shunt` with the banks at their posted steps, once any are set

    @property
    def couplings(self) -> Indices:
        """The two buses of each closed switch."""
        return self.switches.ends[self.switches.closed]

    def as_operated(self) -> Self:
        grid = Grid.as_operated(self)
        if self.details and self.details.slack:
            grid.reference_bus, grid.reference_angle = self.details.slack
        return grid

    def demand(self) -> Demand:
        return self.loads

    def source_voltages(self) -> Floats:
        return self.buses.v_held[self.sources.bus]

    def connections(self) -> Connections:
        branches, changers, ends = self.branches, self.tap_changers, self.branches.ends
        is_line, rows = branches.in_service & ~branches.is_transformer, branches.in_service & branches.is_transformer
        ohms = abs(branches.impedance[:, 0]) * 1e3 * self.buses.vn_kv[ends[:, 1]] ** 2
        return Connections(
            bus_ids=self.buses.ids,
            bus_count=len(self.buses.load),
            couplings=self.couplings,
            branches=ends[branches.in_service],
            lines=ends[is_line],
            jumpers=ends[is_line & (ohms < JUMPER_OHM)],
            transformer_ids=list(compress(branches.ids, rows.tolist())),
            transformers=ends[rows],
            tapped=ends[[one.row for one in changers]],
            tap_actions=[one.sections and abs(one.sections.ratio[-1]) > abs(one.sections.ratio[0]) for one in changers],
        )

    def edges(self) -> Edges:
        branches, switches, first_switch = self.branches, self.switches, len(self.branches.ids)
        chosen = np.array([one.row + first_switch * (one.table == "switches") for one in self.switchables], np.int64)
        is_fixed = np.concatenate((branches.in_service, switches.closed))
        is_fixed[chosen] = False
        rows = np.concatenate((chosen, is_fixed.nonzero()[0]))
        ends, is_branch = np.concatenate((branches.ends, switches.ends))[rows], rows < first_switch
        ends[: len(chosen)] = [one.ends for one in self.switchables]
        return Edges(
            bus_count=len(self.buses.load),
            ends=ends,
            impedance=np.append(branches.impedance[:, FROM], 0j)[rows.clip(max=first_switch)],
            element=np.where(is_branch, len(self.buses.ids) + rows, NONE),
            transformers=np.append(branches.is_transformer, False)[rows.clip(max=first_switch)].nonzero()[0],
            roots=self.reference_bus,
        )

    def _operate(self, operated: list[Switchable]) -> None:
        ends, in_service = self.branches.ends.copy(), self.branches.in_service.copy()
        closed, beside = self.switches.closed.copy(), list[int]()
        for one in operated:
            if one.table == "switches":
                closed[one.row] = not one.posted
            elif not one.posted or one.opens_at is None:
                ends[one.row], in_service[one.row] = one.ends, not one.posted
            else:  # the line stays charged from its other end
                ends[one.row, one.opens_at] = len(self.buses.load) + len(beside)
                beside.append(one.ends[one.opens_at])
        self.buses = self.buses.with_inner_points(np.array(beside, np.int64))
        self.branches = replace(self.branches, ends=ends, in_service=in_service)
        self.switches = self.switches._replace(closed=closed)

    def _apply(self, change: Change) -> None:
        if change.load_kva is not None:
            self.loads = self.loads._replace(power=change.load_kva)
            self.buses = replace(self.buses, load=self.loads.by_bus(len(self.buses.load)))
        if change.source_vm_pu is not None:
            self.buses, live = replace(self.buses, v_held=self.buses.v_held.copy()), self.sources.in_service
            self.buses.v_held[self.sources.bus[live]] = change.source_vm_pu[live]
        if change.closed is not None:
            self.switches = self.switches._replace(closed=change.closed)
        if change.taps is not None:
            posted = self.branches
            moved = replace(posted, **{name: getattr(posted, name).copy() for name in (*Sections._fields, "limit")})
            for one, position in zip(self.tap_changers, change.taps.tolist(), strict=True):
                for name in Sections._fields:
                    getattr(moved, name)[one.row] = getattr(one.sections, name)[position - one.lowest]
            is_rated = np.isfinite(posted.rating)
            moved.limit[is_rated] *= moved.rating[is_rated] / posted.rating[is_rated]
            self.branches = moved
        if change.bank_steps is not None:
            self.posted_shunt = self.buses.shunt if self.posted_shunt is None else self.posted_shunt
            self.buses = replace(self.buses, shunt=self.posted_shunt.copy())
            for bank, step in zip(self.banks, change.bank_steps.tolist(), strict=True):
                self.buses.shunt[bank.row] += bank.admittance * (step - bank.posted) / bank.steps


def compact(network: Network) -> Network:
    """Make every column contiguous and writable, in place. Any other array would make the kernels compile again."""
    for part in (network, network.buses, network.branches, network.devices, network.sources):
        for column in fields(part):
            if isinstance(values := getattr(part, column.name), np.ndarray):
                setattr(part, column.name, np.require(values, requirements=("C", "W")))
    return network
