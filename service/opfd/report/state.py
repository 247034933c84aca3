"""A solution in the grid's own terms: the numbers that a result returns, and the flows that follow from them."""

from dataclasses import dataclass

import numpy as np

from opfd.grid.network import Complexes, Floats, Network
from opfd.grid.per_unit import PerUnit
from opfd.grid.topology import DEAD
from opfd.solver.kernels.graph import components
from opfd.solver.problem import FROM, FROM_FROM, FROM_TO, HIGH, LOW, TO, TO_FROM, TO_TO, P, Q, Solution

AMPERES = 1 / np.sqrt(3)  # per kVA at 1 pu of 1 kV


@dataclass(frozen=True, slots=True)
class State:
    """Injections are the devices and then the sources. NaN marks what a dead bus does not have."""

    vm: Floats
    va_deg: Floats
    p: Floats  # per injection
    q: Floats
    power: Complexes  # (branches, 2) kVA into each end
    current: Floats  # (branches, 2) as kVA at 1 pu
    surplus: Complexes  # per bus: what flows in and is not accounted for; it cancels within a node


def per_bus(values: Floats, grid: PerUnit) -> Floats:
    """From a row per node to a row per bus."""
    node = grid.topology.node
    if len(values) == len(node):
        return values
    spread = values.take(node, axis=0)
    spread[node == DEAD] = np.nan
    return spread


def read_state(network: Network, grid: PerUnit, solution: Solution) -> State:
    vm, va_deg = per_bus(solution.vm, grid), np.degrees(per_bus(solution.va, grid))
    if abs(solution.va).max() > np.pi:
        va_deg = (va_deg + 180) % 360 - 180
    p, q = _injections(network, grid, solution)

    buses, branches, y = network.buses, network.branches, grid.admittance
    voltage = np.exp(np.radians(va_deg).astype(np.complex128) * 1j) * vm
    voltage[grid.topology.node == DEAD] = 0
    at_ends = voltage[branches.ends]
    at_ends[~branches.in_service] = 0
    current = np.empty_like(at_ends)
    current[:, FROM] = y[:, FROM_FROM] * at_ends[:, FROM] + y[:, FROM_TO] * at_ends[:, TO]
    current[:, TO] = y[:, TO_FROM] * at_ends[:, FROM] + y[:, TO_TO] * at_ends[:, TO]
    power = (at_ends * current.conj()).astype(np.complex128, copy=False)

    surplus = -(buses.load + buses.shunt.conj() * (vm * vm))
    np.add.at(surplus, np.concatenate((network.devices.bus, network.sources.bus)), p + 1j * q)
    np.subtract.at(surplus, branches.ends.ravel(), power.ravel())
    if grid.topology.fused.any():
        rows = grid.topology.fused.nonzero()[0]
        through = _through_fused(network, rows, np.nan_to_num(surplus))
        power[rows, FROM] += through
        power[rows, TO] -= through
        current[rows] = power[rows] / at_ends[rows]
    return State(vm, va_deg, p, q, power, np.abs(current), surplus)


def _injections(network: Network, grid: PerUnit, solution: Solution) -> tuple[Floats, Floats]:
    devices, count = network.devices, len(network.devices.ids) + len(network.sources.ids)
    p, q = solution.power[:, P] * grid.base_kva, solution.power[:, Q] * grid.base_kva
    if len(p) > count:
        p, q = (np.bincount(grid.units.owner, power, count).astype(float) for power in (p, q))
    live = grid.units.live[: len(devices.ids)]
    for power, box in ((p, devices.p_range), (q, devices.q_range)):  # undo the rounding of the change of units
        own = power[: len(live)]
        np.maximum(own, box[:, LOW], out=own, where=live)
        np.minimum(own, box[:, HIGH], out=own, where=live)
    return p + 0.0, q + 0.0  # no −0.0


def _through_fused(network: Network, rows: np.ndarray, surplus: Complexes) -> Complexes:
    """What lines of zero impedance carry, by Kirchhoff's current law. NaN where a closed switch bridges the line.

    Round a loop of such lines the law leaves a choice, and the flows are those of equal impedances.
    """
    from scipy.sparse import coo_array, diags_array
    from scipy.sparse.linalg import spsolve

    busbar = components(len(surplus), network.couplings)
    ends, count = busbar[network.branches.ends[rows]], int(busbar.max()) + 1
    total = np.zeros(count, np.complex128)
    np.add.at(total, busbar, surplus)
    signs = np.tile((1.0, -1.0), len(rows))
    incidence = coo_array((signs, (np.arange(len(rows)).repeat(2), ends.ravel())), (len(rows), count)).tocsr()
    earthed = np.zeros(count)
    earthed[np.unique(components(count, ends), return_index=True)[1]] = 1
    potential = spsolve((incidence.T @ incidence + diags_array(earthed)).tocsc(), total)
    through: Complexes = np.where(ends[:, FROM] == ends[:, TO], np.nan, incidence @ np.atleast_1d(potential))
    return through
