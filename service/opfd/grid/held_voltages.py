"""What sources hold: the voltage bands and reference angles of the nodes, and what is amiss with them."""

import numpy as np

from opfd.arrays import Floats, Indices, filled
from opfd.grid.kernels.nodes import SAME, enforced_bands
from opfd.grid.network import Injections, Network
from opfd.grid.topology import Topology
from opfd.schemas.problem import Fault, InputError
from opfd.schemas.result import Notice
from opfd.solver.problem import HIGH, LOW
from opfd.wording import name_some, quoted


def bus_bands(network: Network, topology: Topology) -> tuple[Floats, list[Notice]]:
    """Each bus's band as it is enforced."""
    buses = network.buses
    band, outside, clashing = enforced_bands(buses.v_min, buses.v_max, buses.v_held, topology.site)
    _refuse_conflicts(network, clashing, "voltages")
    if not len(outside):
        return band, []
    named = name_some(buses.ids_of(outside))
    message = f"The held voltage is outside the band of bus {named}. It is taken as measured."
    return band, [Notice(code="source_outside_band", message=message)]


def reference_angles(network: Network, topology: Topology, bus_band: Floats) -> Floats:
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


def dead_island_warnings(dead: list[str]) -> list[Notice]:
    if not dead:
        return []
    count = "1 bus has" if len(dead) == 1 else f"{len(dead)} buses have"
    message = f"{count} no path to a source: {name_some(dead)}. Devices there get (0, 0)."
    return [Notice(code="dead_island", message=message)]


def _refuse_conflicts(network: Network, clashing: Indices, what: str) -> None:
    if len(clashing):
        ids = network.buses.ids
        message = (
            f"This bus is one with another, by a closed switch or a zero impedance, and the two are held at different "
            f"{what}. Give them the same value, or open the connection."
        )
        faults = [Fault(id=ids[bus] if bus < len(ids) else None, message=message) for bus in clashing]
        raise InputError.listing("The grid", faults)


def refuse_arbitrage(sources: Injections, node: Indices) -> None:
    """Two sources on one node could trade without end, if the cheaper has no upper limit and the dearer no lower."""
    linear = sources.in_service & ~sources.p_cost[:, 2:].any(axis=1)
    cheapest: dict[int, tuple[float, int]] = {}
    rows = [row for row in linear.nonzero()[0].tolist() if row not in sources.p_curves]
    price = sources.p_cost[:, 1]
    for row in rows:
        if sources.p_range[row, HIGH] == np.inf:
            cheapest[node[row]] = min(cheapest.get(node[row], (np.inf, row)), (price[row], row))
    faults = []
    for row in rows:
        lowest, other = cheapest.get(node[row], (np.inf, row))
        if sources.p_range[row, LOW] == -np.inf and price[row] > lowest:
            message = (
                f"This source shares its node with the cheaper source {quoted(sources.ids[other])}, so welfare "
                "has no maximum. Give them one price, or give this one a least power or the other a greatest."
            )
            faults.append(Fault(id=sources.ids[row], message=message))
    if faults:
        raise InputError.listing("The grid", faults)
