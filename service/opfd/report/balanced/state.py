"""A solution in the grid's own terms: the numbers that a result returns, and the flows that follow from them."""

from dataclasses import dataclass, replace

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.grid.network import Network
from opfd.grid.per_unit import PerUnit
from opfd.grid.topology import DEAD
from opfd.report.check import ROUNDING, allowed_imbalance
from opfd.report.injections import injected
from opfd.report.kernels.flows import flows
from opfd.solver.graph import components
from opfd.solver.problem import FROM, FROM_FROM, TO, TO_TO, Solution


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
    p, q = injected(network, grid.units, grid.base_kva, solution)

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


def node_imbalance(grid: PerUnit, state: State) -> tuple[Floats, Indices]:
    """Each node's imbalance in kVA, and the nodes where it is too large, worst first."""
    topology, shortfall = grid.topology, state.shortfall
    if topology.node_count < len(shortfall):
        shortfall = np.zeros(topology.node_count + 1, np.complex128)
        np.add.at(shortfall, topology.node, state.shortfall)
        shortfall = shortfall[:DEAD]
    imbalance: Floats = np.abs(shortfall)
    allowed = allowed_imbalance(grid.base_kva, grid.problem.source_scale)
    if imbalance.max() <= allowed:
        return imbalance, np.empty(0, np.int64)
    own = abs(grid.admittance[topology.solved][:, (FROM_FROM, TO_TO)])
    rounding = ROUNDING * np.bincount(topology.ends.ravel(), own.ravel(), topology.node_count)
    imbalance = np.nan_to_num(imbalance, nan=np.finfo(float).max)
    unbalanced = (imbalance > allowed + rounding).nonzero()[0]
    return imbalance, unbalanced[np.argsort(-imbalance[unbalanced])]
