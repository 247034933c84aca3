"""Why a balanced grid has no power flow."""

import numpy as np

from opfd.grid.network import Network
from opfd.grid.per_unit import PerUnit
from opfd.report.causes import overloaded
from opfd.solver.problem import FROM, HIGH, LOW


def without_power_flow(network: Network, grid: PerUnit, worst: int, name: str) -> str:
    """The likely cause in a balanced grid, from its worst node and that node's name."""
    buses, branches, units = network.buses, network.branches, grid.units
    island = grid.topology.island
    here = island == island[(grid.topology.node == worst).argmax()]
    load = np.where(here, buses.load, 0)
    demand = load.real.sum()
    least, most = units.p_range[here[units.bus] & (units.node < grid.topology.node_count)].sum(axis=0)
    if not len(network.sources.ids):
        if least > demand:
            return f"The generators must produce at least {least:.6g} kW, and the load is {demand:.6g} kW."
        if most < demand:
            return f"The generators can produce at most {most:.6g} kW, and the load is {demand:.6g} kW."

    band, is_fed = grid.problem.band[worst], worst in grid.problem.unit_node[grid.problem.is_source]
    if band[LOW] == band[HIGH] and not is_fed:
        return (
            f"The voltage of {name[:60]!r} is held at {band[LOW]:.6g} pu, and the devices cannot "
            "hold it within their limits. Widen its band, or their reactive range."
        )

    at_source = np.isin(grid.topology.node[branches.ends], grid.topology.node[network.reference_bus]).any(axis=1)
    at_source &= here[branches.ends[:, FROM]]
    rated = branches.rating[at_source & grid.topology.energised & ~grid.topology.fused].min(axis=1).sum()
    return overloaded(buses.ids, np.abs(load), rated if len(network.sources.ids) else np.inf, name)
