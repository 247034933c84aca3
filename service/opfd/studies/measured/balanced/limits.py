"""From the meters' corrections to one for every bus and branch, and to the grid with its limits moved."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats
from opfd.grid.network import Network
from opfd.grid.topology import DEAD
from opfd.solver.problem import FROM
from opfd.studies.measured.balanced.points import NetworkPoints
from opfd.studies.measured.spread import LEAST_LIMIT, at_both_ends, interpolated


class Corrections(NamedTuple):
    """What the real grid has more than the model."""

    voltage: Floats  # pu by bus, inner points left out
    current: Floats  # (branches, 2) A


def spread(values: Floats, points: NetworkPoints) -> Corrections:
    """`values` has each meter's correction, and NaN at the other points."""
    voltage, current = values[: points.bus_count], values[points.bus_count :].reshape(-1, 2)
    return Corrections(
        _at_every_bus(voltage, points), at_both_ends(current, points.network.branches.rating * points.amperes)
    )


def _at_every_bus(metered: Floats, points: NetworkPoints) -> Floats:
    """Errors build up along the impedances from the sources, whose voltage is known unless a meter says otherwise."""
    buses = np.isfinite(metered).nonzero()[0]
    if not len(buses):
        return np.zeros(len(metered))
    network, topology = points.network, points.topology
    node, count = topology.node[: len(metered)], topology.node_count
    at_nodes = np.bincount(node[buses], metered[buses], count) / np.bincount(node[buses], minlength=count)
    fed = topology.node[network.reference_bus]
    at_nodes[fed] = np.nan_to_num(at_nodes[fed])
    impedance = abs(network.branches.impedance[topology.solved, FROM])
    return np.where(node == DEAD, 0.0, interpolated(at_nodes, topology.ends, impedance)[node])


def moved(points: NetworkPoints, corrections: Corrections) -> Network:
    network, site = points.network, points.topology.site
    buses, branches = network.buses, network.branches
    shift = np.pad(corrections.voltage, (0, len(site) - points.bus_count))
    shift[np.isin(site, site[network.reference_bus])] = 0.0  # a source's voltage is held, whatever its band
    v_min = np.where(buses.v_min > 0, np.maximum(buses.v_min - shift, 0.0), 0.0)
    limit = np.maximum(branches.limit - corrections.current / points.amperes, LEAST_LIMIT * branches.limit)
    return replace(
        network, buses=replace(buses, v_min=v_min, v_max=buses.v_max - shift), branches=replace(branches, limit=limit)
    )
