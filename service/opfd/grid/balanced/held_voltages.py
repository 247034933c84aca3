"""The voltage bands and reference angles that follow from the sources, and the checks for conflicts among them."""

import numpy as np

from opfd.arrays import Floats, Indices, filled
from opfd.grid.balanced.kernels.nodes import SAME, enforced_bands
from opfd.grid.balanced.network import Network
from opfd.grid.balanced.topology import Topology
from opfd.grid.supply import outside_band_warnings, refuse_arbitrage
from opfd.schemas.problem import Fault, InputError
from opfd.schemas.result import Notice
from opfd.solver.problem import HIGH, LOW


def bus_bands(network: Network, topology: Topology) -> tuple[Floats, list[Notice]]:
    """Return each bus's band as it is enforced, and a warning if a source holds a voltage outside one."""
    buses = network.buses
    band, outside, clashing = enforced_bands(buses.v_min, buses.v_max, buses.v_held, topology.site)
    _refuse_conflicts(network, clashing, "voltages")
    return band, outside_band_warnings(buses.ids_of(outside))


def reference_angles(network: Network, topology: Topology, bus_band: Floats) -> Floats:
    """Return the angle that is held at each node, or NaN."""
    buses, angles = network.reference_bus, network.reference_angle
    at_node = filled(topology.node_count, np.nan)
    at_node[topology.node[buses]] = angles
    if len(buses) > 1:
        at_site = np.zeros(len(topology.site))
        at_site[topology.site[buses]] = angles
        _refuse_conflicts(network, buses[abs(np.sin((angles - at_site[topology.site[buses]]) / 2)) > SAME], "angles")
        refuse_arbitrage(network.sources, topology.node[network.sources.bus])
        # Of several references on one site, only the one that holds the voltage holds the angle.
        holders = buses[bus_band[buses, LOW] == bus_band[buses, HIGH]]
        others = buses[np.isin(topology.site[buses], topology.site[holders])]
        at_node[np.setdiff1d(topology.node[others], topology.node[holders])] = np.nan
    return at_node


def _refuse_conflicts(network: Network, clashing: Indices, what: str) -> None:
    """Raise an InputError if any buses are `clashing`. `what` is "voltages" or "angles"."""
    if len(clashing):
        ids = network.buses.ids
        message = (
            "A closed switch or a zero impedance joins this bus to another, and the two are held at different "
            f"{what}. Give them the same value, or open the connection."
        )
        faults = [Fault(id=ids[bus] if bus < len(ids) else None, message=message) for bus in clashing]
        raise InputError.listing("The grid", faults)
