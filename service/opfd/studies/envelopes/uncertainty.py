"""What varies inside the envelopes: the devices' P, and the loads within their margin."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from opfd.arrays import Complexes, Floats, Indices
from opfd.grid.case import Case
from opfd.grid.installed import as_installed, least_caps
from opfd.grid.model import Change
from opfd.schemas.problem import InputError
from opfd.solver.network_models import held_by_devices, load_powers
from opfd.solver.power_flow import Sparse
from opfd.solver.problem import HIGH, LOW, WEIGHT
from opfd.wording import name_some

# A reach r is worth weight · s · ln(1 + r / (OFFSET · s)), where s is the device's rating. This is the offset of the
# default utility.
OFFSET = 0.01
MOST_SLOPES = 40_000_000  # the most devices times limits, because the screen keeps a slope for each pair in memory


class Ranges(NamedTuple):
    """The devices that can move. Each has two reaches from zero: its export in row 0, and its import in row 1."""

    units: Indices
    least: Floats  # (2, k) the smallest envelope, which is above zero for a device that must run
    most: Floats
    rating: Floats
    weight: Floats


class Margins(NamedTuple):
    """The loads, each with a shift from −1 to 1 inside its margin."""

    swings: Sparse  # a column for each load: what a shift of 1 adds to the problem's `load_powers`
    kva: Complexes  # by row of `Grid.demand()`
    share: float  # the share by which a shift of 1 changes a load
    shift_of: Indices  # by row; the parts of one load vary together

    def load_kva(self, shifts: Floats) -> Complexes | None:
        """Return the grid's loads at these shifts, or None if that changes nothing."""
        return self.kva * (1 + self.share * shifts[self.shift_of]) if shifts.any() else None


def margins_of(case: Case, percent: float) -> Margins:
    """Return how the problem's loads change when each varies by up to this percentage."""
    loads, (entry, row, share), count = case.grid.demand(), case.load_shares(), len(load_powers(case.problem))
    if not percent:
        return Margins(csr_array((count, 0)), loads.power, 0.0, row[:0])
    ids, shift_of = np.unique(loads.ids, return_inverse=True)
    swings = percent / 100 * loads.power[row] * share / case.base_kva
    return Margins(csr_array((swings, (entry, shift_of[row])), (count, len(ids))), loads.power, percent / 100, shift_of)


def down_to_zero(case: Case) -> Case:
    """Widen every device's range to include zero, because its owner may switch it off."""
    devices = as_installed(case.grid.devices)
    widened = np.c_[devices.p_range[:, LOW].clip(max=0), devices.p_range[:, HIGH].clip(min=0)]
    is_same = np.array_equal(devices.p_range, widened)
    free = {
        own: own._replace(controllable=True, p_steps=own.p_steps * own.controllable)
        for own in set(devices.behaviours.values())
    }
    behaviours = {row: free[own] for row, own in devices.behaviours.items()}
    return case if is_same else case.changed(Change(devices=replace(devices, p_range=widened, behaviours=behaviours)))


def ranges_of(posted: Case, widened: Case) -> Ranges:
    """Return the ranges of the devices that can move. A weight that is not above 0 counts as 1. Raises InputError."""
    problem, devices, base_kva = widened.problem, as_installed(posted.grid.devices), posted.base_kva
    most, weights = problem.p_range.T[::-1] * ((1,), (-1,)), devices.weight
    units = (~problem.is_source & (most > 0).any(axis=0)).nonzero()[0]
    least = np.array((least_caps(posted.grid.devices), -devices.p_range[:, HIGH]))[:, units].clip(min=0) / base_kva
    if not np.isfinite(most[:, units]).all():
        raise InputError(422, "Envelopes need a minimum and a maximum power, or a rating, for every device.")
    if len(units) * (limits := len(problem.band) + problem.flow_limit.size) > MOST_SLOPES:
        message = f"For envelopes, the number of devices times the number of limits may be at most {MOST_SLOPES:,}"
        raise InputError(413, f"{message}. This grid has {len(units):,} times {limits:,}. Send each feeder by itself.")
    rating = np.where(problem.s_max[units] < np.inf, problem.s_max[units], most[:, units].max(axis=0))
    weight = problem.fair[units, WEIGHT] if weights is None else weights[units]
    return Ranges(units, least, most[:, units], rating, np.where(weight > 0, weight, 1.0))


def refuse_unsuited(case: Case, formulation: str) -> None:
    """Raise an InputError if envelopes cannot be computed for this case."""
    problem, devices, cause = case.problem, as_installed(case.grid.devices), None
    if case.grid.tap_changers:
        cause = "cannot be combined with taps that are optimised. Add taps=held"
    elif formulation != "bus":
        cause = f"cannot be computed with formulation={formulation}. Leave that option out"
    elif not problem.is_source.any():
        cause = "need a source that balances whatever the devices do, and this grid has only generators"
    elif devices.transfers or devices.p_curves or devices.q_curves:
        cause = "cannot be computed for DC lines, or for devices with piecewise-linear costs. Use goal=setpoints"
    elif len(rows := (devices.in_service & (devices.q_range * (1, -1) > 0).any(axis=1)).nonzero()[0]):
        cause = f"assume Q = 0, which is outside the range of {name_some([devices.ids[row] for row in rows])}"
    elif held_by_devices(problem).any():
        cause = "assume Q = 0, so no device can hold a voltage. Give every bus a band of some width"
    if cause:
        raise InputError(422, f"Envelopes {cause}.")
