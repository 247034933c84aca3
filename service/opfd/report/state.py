"""A solution in the grid's own terms: the numbers that a result returns, and the flows that follow from them."""

from dataclasses import dataclass, replace

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.grid.network import Network
from opfd.grid.per_unit import PerUnit
from opfd.grid.topology import DEAD
from opfd.report.kernels.flows import flows
from opfd.solver.graph import components
from opfd.solver.problem import FROM, HIGH, LOW, TO, P, Q, Solution


@dataclass(frozen=True, slots=True)
class State:
    """Injections are the devices and then the sources. NaN marks what a dead bus does not have."""

    vm: Floats
    va_deg: Floats
    p: Floats  # per injection
    q: Floats
    power: Complexes  # (branches, 2) kVA into each end
    current: Floats  # (branches, 2) as kVA at 1 pu
    flow: Floats  # (branches, 2) what the limits bound: that current, or the apparent power
    shortfall: Complexes  # per bus: what it gives off less what is injected there; it cancels within a node


def per_bus(values: Floats, grid: PerUnit) -> Floats:
    """From a row per node to a row per bus."""
    node, values = grid.topology.node, values[: grid.topology.node_count]
    if len(values) == len(node):
        return values
    spread = values.take(node, axis=0)
    spread[node == DEAD] = np.nan
    return spread


def read_state(network: Network, grid: PerUnit, solution: Solution) -> State:
    vm, va_deg = per_bus(solution.vm, grid), np.degrees(per_bus(solution.va, grid))
    va_deg -= 360 * np.rint(va_deg / 360)
    p, q = _injections(network, grid, solution)

    buses, branches = network.buses, network.branches
    power, current, shortfall = flows(
        vm, va_deg, buses.load, buses.shunt, branches.ends, branches.in_service, grid.admittance
    )
    np.subtract.at(shortfall, grid.units.bus[: len(p)], p + 1j * q)
    if len(rows := grid.topology.fused.nonzero()[0]):
        through = _through_fused(network, rows, -np.nan_to_num(shortfall))
        power[rows, FROM] += through
        power[rows, TO] -= through
        current[rows] = abs(power[rows]) / vm[branches.ends[rows]]
    return State(vm, va_deg, p, q, power, current, current if network.limits_current else np.abs(power), shortfall)


def without_buses(network: Network, grid: PerUnit, state: State, buses: Flags) -> State:
    """With no voltage at these buses, and no flow or source's power that follows from one."""
    branches = buses[network.branches.ends].any(axis=1, keepdims=True)
    sources = buses[grid.units.bus[: len(state.p)]] & (np.arange(len(state.p)) >= len(network.devices.ids))
    columns = ((buses, ("vm", "va_deg")), (sources, ("p", "q")), (branches, ("power", "current", "flow")))
    return replace(
        state, **{name: getattr(state, name) * np.where(rows, np.nan, 1) for rows, names in columns for name in names}
    )


def _injections(network: Network, grid: PerUnit, solution: Solution) -> tuple[Floats, Floats]:
    devices, count = network.devices, len(network.devices.ids) + len(network.sources.ids)
    p, q = solution.power[:, P] * grid.base_kva, solution.power[:, Q] * grid.base_kva
    if len(p) > count:
        on_grid = grid.units.node < grid.topology.node_count
        p, q = (np.bincount(grid.units.owner, power * on_grid, count).astype(float) for power in (p, q))
    live = grid.units.live[: len(devices.ids)]
    for row, (other, factor, _) in devices.transfers.items():
        p[other] += factor * p[row] * (grid.units.node[row] != grid.units.node[other]) * live[other]
    for power, box in ((p, devices.p_range), (q, devices.q_range)):  # undo the rounding of the change of units
        own = power[: len(live)]
        np.maximum(own, box[:, LOW], out=own, where=live)
        np.minimum(own, box[:, HIGH], out=own, where=live)
    return p + 0.0, q + 0.0  # no −0.0


def _through_fused(network: Network, rows: Indices, surplus: Complexes) -> Complexes:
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
