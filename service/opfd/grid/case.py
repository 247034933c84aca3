"""A grid that is ready to solve, in either network model."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.grid.base_power import LEEWAY
from opfd.grid.curves import Sensing, corrected, curves_of, following
from opfd.grid.error_spread import spread
from opfd.grid.metering import Metering, MeterPoints
from opfd.grid.model import Change, Grid, Horizon
from opfd.grid.phasors import Phasors
from opfd.grid.quantities import Correction, Margins, Name, Quantities
from opfd.grid.sites import SIGNS
from opfd.grid.solver_units import Units
from opfd.grid.state import State
from opfd.schemas.problem import InputError
from opfd.schemas.result import Notice
from opfd.solver.answer import Memory
from opfd.solver.bare_nodes import with_limited_sums
from opfd.solver.driver import recall
from opfd.solver.islands import Part, joined_solution, search_islands
from opfd.solver.limits import OUTWARDS
from opfd.solver.network_models import held_by_devices
from opfd.solver.newton.ordering import Pattern
from opfd.solver.power_flow import PowerFlow, flow_at
from opfd.solver.problem import NO_CURVES, P_MIN, AnyProblem, Curves, P, Q, Solution
from opfd.solver.slopes import Slopes

SHARE_ROUNDING = 1e-9  # two shares of a load that differ by less than this are the same

Posed = TypeVar("Posed", bound=AnyProblem)


class LoadShares(NamedTuple):
    """The share of each row of `Grid.demand()` that goes to each entry of the problem's `load_powers`."""

    entry: Indices
    row: Indices
    share: Floats


class Case(ABC):
    """One period of a grid as a per-unit problem, with all that is needed to read its solutions in the grid's terms."""

    grid: Grid
    problem: AnyProblem
    base_kva: float
    units: Units
    warnings: list[Notice]
    limited_sites: Indices = np.zeros(0, np.int64)  # those whose maxima are the ranges of the problem's last units
    former_rows: Flags | slice = slice(None)  # of the quantities, those that it had before it was `extended`
    _spread: Correction | None = None  # the grid's corrections in full, by quantity
    _posed: AnyProblem  # before corrections and margins have moved its limits
    later: "tuple[Self, ...]" = ()  # the other periods of a horizon, on the same base

    @classmethod
    def of(cls, grid: Grid, like: Self | None = None, leeway: float = LEEWAY) -> Self:
        """Build the case of a grid and of its later periods. Raises InputError where sources contradict each other.

        The parts of the earlier case `like` that are still valid are reused. So is its base power, if that is within a
        factor of `leeway` of the best one.
        """
        periods, known = grid.periods, {id(one.grid): one for one in like.later} if like else {}
        ratings = [one.devices.s_max[one.devices.in_service].sum() for one in periods] if grid.horizon else [0.0]
        largest = ratings.index(max(ratings))  # this period decides the base power
        cases = {largest: (last := cls(periods[largest], like, leeway)._adjusted(like))}
        for at, period in enumerate(periods):
            try:
                if at != largest:
                    cases[at] = last = known.get(id(period)) or cls(period, last, np.inf)._adjusted(last)
            except InputError as error:
                raise InputError(error.status, f"In period {at}: {error.detail}", error.faults) from None
        cases[0].later = tuple(cases[at] for at in range(1, len(periods)))
        return cases[0]

    def _adjusted(self, like: Self | None) -> Self:
        """Give this new case its curves, and move its limits by its grid's corrections and margins, in place."""
        grid = self.grid
        if is_moved := bool(grid.corrections is not None or grid.calibration or grid.margins):
            self.quantities = self.quantities._replace(correction=self._correction(like))
        if grid.devices.behaviours:
            self.problem = self.problem._replace(curves=self._curves(grid.is_operated))
        self._posed = self.problem
        if is_moved:
            self._move_limits()
        return self

    def _curves(self, at_meters: bool) -> Curves:
        """Return the devices' curves. With `at_meters`, a power that is measured does not follow them."""
        devices = self.grid.devices
        if not (groups := following(devices, self.units.live, at_meters)):
            return NO_CURVES
        sensing = self.sensing(np.sort(np.concatenate([rows for _, rows in groups])))
        correction = corrected(devices, sensing, self.quantities.correction)
        return curves_of(groups, devices.s_max / self.base_kva, sensing, correction)

    def sensed_voltages(self, values: Floats) -> Floats:
        """Return the voltage that each device with curves senses at these uncorrected values of the quantities."""
        devices, sensing = self.grid.devices, self.sensing(self.problem.curves.unit)
        factor, added = corrected(devices, sensing, self.quantities.correction)
        return sensing.voltages(factor * values[sensing.quantity] + added, len(devices.ids))

    def _correction(self, like: Self | None) -> Correction | None:
        """Spread the meters' errors over all quantities, on top of the grid's calibration.

        A case that has the same errors and topology as `like`, as after a tap has moved, reuses its corrections.
        """
        errors, calibration = self.grid.corrections, self.grid.calibration
        if errors is None:
            return calibration
        is_alike = like and like.grid.corrections is errors and like.grid.switching == self.grid.switching
        if like and like._spread and is_alike and np.array_equal(like.islands, self.islands):
            self._spread = like._spread
        else:
            self._spread = spread(self.meter_points, np.where(self.meter_points.is_modelled, errors, np.nan))
        return self._spread.faded(self.grid.correction_share).after(calibration)

    def _with_sites(self, problem: Posed) -> Posed:
        """Add the maxima of the sites that have devices to a new problem. The case must have its units and loads."""
        if (sites := self.grid.sites) is None or self.grid.is_operated:
            return problem
        has_devices = sites.sum_of_devices(np.ones(len(sites.of_device))) > 0
        self.limited_sites = rows = ((sites.most_kw < np.inf).any(axis=0) & has_devices).nonzero()[0]
        if not len(members := np.isin(sites.of_device, rows).nonzero()[0]):
            return problem
        ranges = (SIGNS * sites.most_kw + self.site_loads_kw)[::-1, rows].T / self.base_kva
        return cast(Posed, with_limited_sums(problem, members, rows.searchsorted(sites.of_device[members]), ranges))

    def _move_limits(self) -> None:
        """Set the problem to the one that was posed, with the limits that keep the real grid inside its own."""
        margins, first = self.grid.margins, len(self.grid.devices.ids)
        self.quantities = self.quantities._replace(margin=margins and margins.of_quantities)
        self.problem = self.quantities.with_moved_limits(self._posed)
        if margins and margins.of_sources.any():
            ranges = np.stack((self.problem.p_range, self.problem.q_range))
            for source, axis, side in np.argwhere(margins.of_sources).tolist():
                unit = self.units.last_piece.get((first + source, P_MIN + 2 * axis + side), first + source)
                ranges[axis, unit, side] -= OUTWARDS[side] * margins.of_sources[source, axis, side] / self.base_kva
            self.problem = self.problem._replace(p_range=ranges[P], q_range=ranges[Q])
        if margins and len(self.limited_sites):
            p_range = self.problem.p_range.copy()
            p_range[len(self.units.node) :] -= OUTWARDS * margins.of_sites[:, self.limited_sites].T / self.base_kva
            self.problem = self.problem._replace(p_range=p_range)

    @property
    def periods(self) -> "tuple[Self, ...]":
        return self, *self.later

    def changed(self, change: Change) -> Self:
        """Return the case with other loads, devices, corrections, taps or switch states, on the same base power."""
        return self.of(self.grid.changed(change), self, np.inf)

    def changed_by_period(self, changes: Sequence[Change]) -> Self:
        """Return the case with a change of its own in each period."""
        first, *later = (one.changed(change) for one, change in zip(self.grid.periods, changes, strict=True))
        first.horizon = first.horizon and first.horizon._replace(later=later)
        return self.of(first, self, np.inf)

    def extended(self, grid: Grid) -> Self:
        """Return the case of a grid that is this period's with further devices, as `with_devices_like` adds them.

        Those may bring quantities of their own, which get no calibration and no margin.
        """
        case = type(self)(grid, self, np.inf)
        case.former_rows = rows = case.quantities.element < len(self.quantities.ids)

        def spread_out(values: Floats, default: float) -> Floats:
            whole = np.full((len(rows), *values.shape[1:]), default)
            whole[rows] = values
            return whole

        if calibration := grid.calibration:
            grid.calibration = Correction(spread_out(calibration.factor, 1.0), spread_out(calibration.added, 0.0))
        if margins := grid.margins:
            grid.margins = margins._replace(of_quantities=spread_out(margins.of_quantities, 0.0))
        if self._spread:
            case._spread = Correction(spread_out(self._spread.factor, 1.0), spread_out(self._spread.added, 0.0))
        return case._adjusted(case)

    def with_margins(self, by_period: Sequence[Margins]) -> Self:
        """Return the case with these margins in place of any others. Nothing else is rebuilt."""
        first, *later = cases = [copy(one) for one in self.periods]
        for case, margins in zip(cases, by_period, strict=True):
            case.grid = replace(case.grid, margins=margins)
            case._move_limits()
        first.later, horizon = tuple(later), first.grid.horizon
        first.grid.horizon = horizon and horizon._replace(later=[one.grid for one in later])
        return first

    def showing(self, **columns: Any) -> Self:
        """Return a copy of a solved case whose devices show other columns. Its problem stays as it was solved."""
        shown = copy(self)
        shown.grid = replace(self.grid, devices=replace(self.grid.devices, **columns))
        return shown

    def within(self, horizon: Horizon | None) -> Self:
        """Return a copy of this period without the later cases, whose grid has this horizon."""
        alone = copy(self)
        alone.grid, alone.later = replace(self.grid, horizon=horizon), ()
        return alone

    @cached_property
    def served(self) -> Floats:
        """The share of each row of `Grid.demand()` that is in service and reached by a source."""
        shares = self.load_shares()
        return np.bincount(shares.row, shares.share, len(self.grid.demand().ids)).astype(np.float64)

    @property
    def unserved_kw(self) -> float:
        """The load that no source reaches. Generation that is given as a negative load does not offset it."""
        loads, lost = self.grid.demand(), defaultdict[str, float](float)
        cut_off = loads.in_service - self.served
        for row in (cut_off > SHARE_ROUNDING).nonzero()[0].tolist():
            lost[loads.ids[row]] += cut_off.item(row) * loads.power.item(row).real
        return sum((kw for kw in lost.values() if kw > 0), 0.0)

    @cached_property
    def site_loads_kw(self) -> Floats:
        """What the loads of each site draw, at a voltage of 1 pu."""
        sites = self.grid.sites
        return sites.sum_of_loads(self.served * self.grid.demand().power.real) if sites else np.zeros(0)

    def site_exports_kw(self, p_kw: Floats) -> Floats:
        """Return each site's net export if the devices inject these powers. Any further entries are ignored."""
        sites = self.grid.sites
        return sites.sum_of_devices(p_kw[: len(sites.of_device)]) - self.site_loads_kw if sites else np.zeros(0)

    def site_sizes_kw(self, net_kw: Floats) -> Floats:
        """Return the power that each site's excess over a maximum is measured against, at this net power."""
        sizes: Floats = np.maximum(abs(net_kw) + abs(self.site_loads_kw), self.base_kva * self.problem.source_scale)
        return sizes

    def unit_name(self, unit: int) -> Name:
        """Name the device, source or site that a unit of the problem stands for."""
        grid, count = self.grid, len(self.grid.devices.ids)
        if grid.sites and unit >= len(self.units.node):
            return Name("sites", grid.sites.ids[self.limited_sites[unit - len(self.units.node)]])
        row = self.units.owner.item(unit)
        return Name("devices", grid.devices.ids[row]) if row < count else Name("sources", grid.sources.ids[row - count])

    @property
    def is_passive(self) -> bool:
        """Whether only sources hold voltages and each device is one unit, so that `as_operated` has the same flows."""
        is_plain = self.grid.devices.vm_set is None and not self.units.links and not self.units.last_piece
        is_plain &= not self.grid.devices.behaviours
        return is_plain and not held_by_devices(self.problem).any()

    def as_operated(self) -> Self:
        """Return the present period as a plain power flow sees it, on the same base power and with the same nodes.

        The devices' capabilities do not constrain its problem, and each device and source is one unit. The machines of
        a MATPOWER or pandapower file hold their set voltages, and a slack generator takes the balance.
        """
        return self if self.grid.is_operated else self.of(self.grid.as_operated(), self, np.inf)

    def responding_to(self, point: Solution, memory: Memory | None) -> Self | None:
        """Return the case after its voltage-controlling generators have responded to these setpoints.

        Returns None if no generator would change its reactive power.
        """
        return None

    @cached_property
    def quantities(self) -> Quantities:
        return self._quantities()

    @cached_property
    def meter_points(self) -> MeterPoints:
        return MeterPoints(self.grid, self.quantities, self._metering())

    @property
    def islands(self) -> Indices:
        """The island of each quantity. It is negative where the model has no value of its own."""
        return self.quantities.island

    @cached_property
    def balancing(self) -> Flags:
        """Which P and which Q of each unit a power flow decides. All others are given."""
        return self.problem.is_source[:, None].repeat(2, axis=1)

    def fixed_at(self, outputs: Complexes) -> tuple[AnyProblem, Floats]:
        """Return the problem with each device fixed at this output in kVA, and the units' powers in per unit.

        A device with curves is only capped there, unless its output is measured.
        """
        problem, power = self.problem, np.zeros((len(self.problem.unit_node), 2))
        power[: len(outputs)] = np.column_stack((outputs.real, outputs.imag)) / self.base_kva
        power[: len(self.units.live)][~self.units.live] = 0.0
        p_range, q_range = np.where(self.balancing.T[..., None], (problem.p_range, problem.q_range), power.T[..., None])
        fixed = problem._replace(p_range=p_range, q_range=q_range, s_max=np.full(len(power), np.inf))
        fixed = fixed._replace(cut_start=0 * problem.cut_start, cuts=problem.cuts[:0], fair=problem.fair * (0, 1, 1))
        if self.grid.devices.is_measured is not None and not self.grid.is_operated:
            fixed = fixed._replace(curves=self._curves(at_meters=True))
        return fixed, power

    def shared_out(self, point: Solution) -> Solution:
        """Return the power flow with each node's reactive power shared among the machines that hold its voltage."""
        return point

    def power_flow(self, outputs: Complexes, memory: Memory | None = None) -> Solution:
        """Solve the power flow with each device at this output in kVA, even outside its capability.

        The solution is NaN in every island that has no power flow. `memory` only saves time.
        """
        self.load_kernels()
        fixed, power = self.fixed_at(outputs)

        def attempt(part: Part) -> Solution | None:
            pattern = recall(part.problem, memory)[0]
            flow = pattern and flow_at(part.problem, pattern, power[part.units])
            return flow.solution if flow and flow.converged else None

        found = [(part, flow) for part, flow in search_islands(Part.whole(fixed), attempt) if flow]
        return self.shared_out(joined_solution(self.problem, [part for part, _ in found], [flow for _, flow in found]))

    def slopes(self, point: Solution, pattern: Pattern) -> tuple[Floats, Floats]:
        """Return the slopes of all quantities at a power flow, with respect to each device's kW and kvar."""
        flow, live = PowerFlow(self.problem, pattern, point), self.units.live[: len(self.grid.devices.ids)]
        flow.move_to(point.power)
        by_p, by_q = (
            self.quantities.slopes(point, Slopes(flow).responses(point, np.arange(len(live)), kva=kva))
            for kva in (1, 1j)
        )
        return by_p * live[:, None] / self.base_kva, by_q * live[:, None] / self.base_kva

    def bank_slopes(self, optimum: Solution) -> Floats:
        """Return the welfare that a step up of each of `Grid.banks` gains, from the multipliers of an optimum.

        That is the slope of the Lagrangian at fixed voltages: the power that one step takes, at the prices there.
        """
        steps = np.array([bank.admittance / bank.steps for bank in self.grid.banks])
        slopes: Floats = -(steps * self._costs_at_banks(optimum)).real
        return slopes

    @staticmethod  # noqa: B027
    def load_kernels() -> None:
        """Load or compile the network model's kernels now, so that this does not count against a time limit."""

    @abstractmethod
    def __init__(self, grid: Any, like: Any, leeway: float) -> None:
        """Build one period, without its corrections. Use `of` instead."""

    @abstractmethod
    def state(self, point: Solution, load_kva: Complexes | None = None) -> State:
        """Compute the voltages, flows and mismatches of a solution. `load_kva` replaces the loads, as in a `Change`."""

    @abstractmethod
    def load_shares(self) -> LoadShares:
        """Return how the grid's loads are divided among the loads of the problem."""

    @abstractmethod
    def sensing(self, devices: Indices) -> Sensing:
        """Return the voltages across the phases of these devices, which must be live and in rising order."""

    @abstractmethod
    def phasors(self, problem: AnyProblem) -> Phasors:
        """Return the quantities as linear forms. `problem` is this case's own, perhaps with `padded` impedances."""

    @abstractmethod
    def tap_slopes(self, positions: Indices, optimum: Solution) -> Floats:
        """Return the welfare that a step up of each tap gains, from the multipliers of an optimum at these positions.

        That is the slope of the Lagrangian at fixed voltages. Only the transformer's own terms change:
        the power that it takes at each end, at the price there, and its loading, at the price of its limit.
        """

    @abstractmethod
    def node_name(self, node: int) -> Name | None:
        """Name the element that a node of the problem stands for."""

    @abstractmethod
    def energised_buses(self) -> Flags:
        """Tell for each bus and inner point whether a source reaches it."""

    @abstractmethod
    def _costs_at_banks(self, optimum: Solution) -> Complexes:
        """Return c for each bank, such that an admittance y in its place costs Re(c · y)."""

    @abstractmethod
    def _quantities(self) -> Quantities: ...

    @abstractmethod
    def _metering(self) -> Metering: ...
