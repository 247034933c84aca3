"""The state of a balanced grid: the voltages and powers that a result returns, and the flows that follow from them."""

from typing import TYPE_CHECKING

import numpy as np

from opfd.arrays import Complexes, Flags, Floats, Indices
from opfd.grid.balanced.kernels.flows import branch_columns, flows
from opfd.grid.balanced.network import Network
from opfd.grid.balanced.quantities import bus_voltages, flow_unit, per_bus, values_at
from opfd.grid.quantities import Name
from opfd.grid.solver_units import DEAD
from opfd.grid.state import ROUNDING, Columns, State, allowed_mismatch, injected, overloaded
from opfd.solver.graph import components
from opfd.solver.problem import FROM, FROM_FROM, HIGH, LOW, TO, TO_TO, Solution

if TYPE_CHECKING:
    from opfd.grid.balanced.case import NetworkCase


class NetworkState(State):
    """The `State` of a balanced grid."""

    def __init__(self, case: "NetworkCase", point: Solution, load: Complexes) -> None:
        """Compute the flows and mismatches at `point`. `load` is the load at each bus, in kVA."""
        network, topology, branches = case.grid, case.topology, case.grid.branches
        vm, va_deg = bus_voltages(topology, point)
        self._case, (self.p, self.q) = case, injected(network, case.units, case.base_kva, point)
        injection_bus = case.units.bus[: len(self.p)]
        power, current, shortfall = flows(
            vm, va_deg, load, network.buses.shunt, branches.ends, branches.in_service, case.admittance
        )
        np.subtract.at(shortfall, injection_bus, self.p + 1j * self.q)
        if len(rows := topology.fused.nonzero()[0]):
            through = _through_fused(network, rows, -np.nan_to_num(shortfall))
            power[rows, FROM] += through
            power[rows, TO] -= through
            current[rows] = abs(power[rows]) / vm[branches.ends[rows]]

        self.mismatch, self.failing = _mismatch(case, shortfall)
        if len(self.failing):
            unknown = np.isin(topology.island, topology.island[np.isin(topology.node, self.failing)])
            cut, sources = unknown[branches.ends].any(axis=1), unknown[injection_bus]
            sources[: len(network.devices.ids)] = False
            vm[unknown] = va_deg[unknown] = self.p[sources] = self.q[sources] = current[cut] = np.nan
            power[cut] = complex(np.nan, np.nan)
        self._va_deg, self._power, self._current = va_deg, power, current
        self.values = values_at(network, vm, va_deg, current if network.limits_current else np.abs(power))

    def node_name(self, node: int) -> Name:
        return self._case.quantities.name(int((self._case.topology.node == node).argmax()))

    def buses(self, optimum: Solution | None) -> Columns:
        case, count = self._case, len(self._va_deg)
        price = per_bus(optimum.node_price, case.topology) if optimum else np.full((count, 2), np.nan)
        vm = case.quantities.corrected(self.values)[:count]
        ids = case.grid.buses.ids
        return Columns(ids, np.vstack((vm, self._va_deg, price.T))[:, : len(ids)], {}, np.arange(len(ids)))

    def branches(self) -> tuple[Columns, Flags]:
        network, branches, current = self._case.grid, self._case.grid.branches, self._current
        if self._case.quantities.correction:
            amperes = self._case.quantities.corrected(self.values)[len(self._va_deg) :][: current.size]
            current = amperes.reshape(-1, 2) / flow_unit(network)
        flow = current if network.limits_current else np.abs(self._power)
        numbers = branch_columns(self._power, current, flow, branches.rating, branches.ends, network.buses.vn_kv)
        loading = flow / branches.rating
        shown = len(self._va_deg) + 2 * np.arange(len(flow)) + (loading[:, TO] > loading[:, FROM])
        return Columns(branches.ids, numbers, {}, shown), branches.is_transformer

    def likely_cause(self) -> str:
        case, worst = self._case, int(self.failing[0])
        network, topology, units, name = case.grid, case.topology, case.units, self.node_name(worst).id
        buses, branches, island = network.buses, network.branches, topology.island
        here = island == island[(topology.node == worst).argmax()]
        load = np.where(here, buses.load, 0)
        demand = load.real.sum()
        least, most = units.p_range[here[units.bus] & (units.node < topology.node_count)].sum(axis=0)
        if not len(network.sources.ids):
            if least > demand:
                return f"The generators must produce at least {least:.6g} kW, and the load is {demand:.6g} kW."
            if most < demand:
                return f"The generators can produce at most {most:.6g} kW, and the load is {demand:.6g} kW."

        band, is_fed = case.problem.band[worst], worst in case.problem.unit_node[case.problem.is_source]
        if band[LOW] == band[HIGH] and not is_fed:
            return (
                f"The voltage of {name[:60]!r} is held at {band[LOW]:.6g} pu, and the devices cannot "
                "hold it within their limits. Widen its voltage band, or the devices' range of reactive power."
            )

        at_source = np.isin(topology.node[branches.ends], topology.node[network.reference_bus]).any(axis=1)
        at_source &= here[branches.ends[:, FROM]]
        rated = branches.rating[at_source & topology.energised & ~topology.fused].min(axis=1).sum()
        return overloaded(buses.ids, np.abs(load), rated if len(network.sources.ids) else np.inf, name)


def _mismatch(case: "NetworkCase", shortfall: Complexes) -> tuple[Floats, Indices]:
    """Return each node's mismatch from the buses' shortfalls, and the nodes where it is too large, worst first."""
    topology = case.topology
    if topology.node_count < len(shortfall):
        by_bus, shortfall = shortfall, np.zeros(topology.node_count + 1, np.complex128)
        np.add.at(shortfall, topology.node, by_bus)
        shortfall = shortfall[:DEAD]
    mismatch: Floats = np.abs(shortfall)
    allowed = allowed_mismatch(case.base_kva, case.problem.source_scale)
    if mismatch.max() <= allowed:
        return mismatch, np.empty(0, np.int64)
    own = abs(case.admittance[topology.solved][:, (FROM_FROM, TO_TO)])
    rounding = ROUNDING * np.bincount(topology.ends.ravel(), own.ravel(), topology.node_count)
    mismatch = np.nan_to_num(mismatch, nan=np.finfo(float).max)
    failing = (mismatch > allowed + rounding).nonzero()[0]
    return mismatch, failing[np.argsort(-mismatch[failing])]


def _through_fused(network: Network, rows: Indices, surplus: Complexes) -> Complexes:
    """Return the flow in each line of zero impedance by Kirchhoff's current law, or NaN if a switch bridges it.

    In a loop of such lines the law does not determine the flows, so they are computed as if the impedances were equal.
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
