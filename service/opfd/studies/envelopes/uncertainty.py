"""What varies inside the envelopes: the devices' P, and the loads within their margin."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from opfd.arrays import Floats, Indices
from opfd.grid.network import Injections, Network
from opfd.grid.per_unit import PerUnit
from opfd.grid.topology import DEAD
from opfd.grid.unbalanced.feeder import Feeder
from opfd.schemas.problem import InputError
from opfd.solver.problem import HIGH, LOW, WEIGHT, AnyProblem, Problem
from opfd.studies.relaxation import is_held
from opfd.wording import name_some

OFFSET = 0.01  # of a device's rating, as in the default utility
MOST_SLOPES = 40_000_000  # devices times limits


class Ranges(NamedTuple):
    """The devices that can move. Each has two reaches from zero: its export in row 0, and its import in row 1."""

    units: Indices
    least: Floats  # (2, k) above zero for a device that must run
    most: Floats
    rating: Floats
    weight: Floats


class Margins(NamedTuple):
    """The loads, each with a shift from −1 to 1."""

    swings: Any  # as solver.corner_flows takes them
    share: float  # of a load, at a shift of 1
    shift_of: Indices  # by load of the grid


def down_to_zero(grid: Network | Feeder) -> Network | Feeder:
    """An envelope cannot make a device run, so it holds for one that must too if that stops."""
    ends = grid.devices.p_range
    widened = np.c_[ends[:, LOW].clip(max=0), ends[:, HIGH].clip(min=0)]
    return grid if np.array_equal(ends, widened) else replace(grid, devices=replace(grid.devices, p_range=widened))


def ranges_of(problem: AnyProblem, devices: Injections, base_kva: float) -> Ranges:
    """`problem` is of the grid `down_to_zero`. A weight that is not above 0 counts as 1. Raises InputError."""
    most, weights = problem.p_range.T[::-1] * ((1,), (-1,)), devices.weight
    units = (~problem.is_source & (most > 0).any(axis=0)).nonzero()[0]
    least = (devices.p_range[units].T * ((1,), (-1,))).clip(min=0) / base_kva
    if not np.isfinite(most[:, units]).all():
        raise InputError(422, "Envelopes need a least and a greatest power, or a rating, for every device.")
    if len(units) * (limits := len(problem.band) + problem.flow_limit.size) > MOST_SLOPES:
        message = f"Envelopes are for at most {MOST_SLOPES:,} devices times limits, and this grid has {len(units):,}"
        raise InputError(413, f"{message} times {limits:,}. Send each feeder by itself.")
    rating = np.where(problem.s_max[units] < np.inf, problem.s_max[units], most[:, units].max(axis=0))
    weight = problem.fair[units, WEIGHT] if weights is None else weights[units]
    return Ranges(units, least, most[:, units], rating, np.where(weight > 0, weight, 1.0))


def refuse_unsuited(grid: Network | Feeder, problem: AnyProblem, formulation: str) -> None:
    """Raises InputError."""
    devices, cause = grid.devices, None
    if grid.tap_changers:
        cause = "cannot be combined with taps that are optimised. Add taps=held"
    elif formulation != "bus":
        cause = f"are not for formulation={formulation}. Leave it out"
    elif not problem.is_source.any():
        cause = "need a source that takes up whatever the devices do, and this grid has only generators"
    elif devices.transfers or devices.p_curves or devices.q_curves:
        cause = "are not for DC lines, or for devices with piecewise-linear costs. Use goal=setpoints"
    elif len(rows := (devices.in_service & (devices.q_range * (1, -1) > 0).any(axis=1)).nonzero()[0]):
        cause = f"are at Q = 0, which is outside the range of {name_some([devices.ids[row] for row in rows])}"
    elif isinstance(problem, Problem) and (is_held(problem) & np.isnan(problem.reference_angle)).any():
        cause = "are at Q = 0, so no device can hold a voltage. Give every bus a band of some width"
    if cause:
        raise InputError(422, f"Envelopes {cause}.")


def margins_of(grid: Network | Feeder, per_unit: Any, percent: float) -> Margins:
    share, problem = percent / 100, per_unit.problem
    if not share:
        return Margins(
            csr_array((len(problem.band if isinstance(problem, Problem) else problem.loads.port), 0)),
            0.0,
            np.empty(0, np.int64),
        )
    if isinstance(grid, Feeder):  # the parts of a load have one id, and vary together
        ids, shift_of = np.unique([load.id for load in grid.loads], return_inverse=True)
        entries = (np.arange(len(problem.loads.power)), shift_of[per_unit.load_rows])
        return Margins(csr_array((share * problem.loads.power, entries), (len(entries[0]), len(ids))), share, shift_of)
    assert isinstance(per_unit, PerUnit)
    assert grid.loads is not None
    node = per_unit.topology.node[grid.loads.bus]
    rows = (grid.loads.in_service & (node != DEAD)).nonzero()[0]
    power = share * grid.loads.power[rows] / per_unit.base_kva
    return Margins(csr_array((power, (node[rows], rows)), (len(problem.band), len(node))), share, np.arange(len(node)))


def with_loads(grid: Network | Feeder, margins: Margins, shifts: Floats) -> Network | Feeder:
    if not shifts.any():
        return grid
    more = margins.share * shifts[margins.shift_of]
    if isinstance(grid, Feeder):
        return replace(
            grid, loads=[replace(one, kva=one.kva * (1 + by)) for one, by in zip(grid.loads, more, strict=True)]
        )
    assert grid.loads is not None
    load = grid.buses.load.copy()
    np.add.at(load, grid.loads.bus, grid.loads.power * grid.loads.in_service * more)
    return replace(grid, buses=replace(grid.buses, load=load))
