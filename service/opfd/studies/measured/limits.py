"""From the meters' corrections to one for every bus and branch, and to the grid with its limits moved."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.grid.network import Network
from opfd.grid.topology import DEAD
from opfd.solver.problem import FROM, TO
from opfd.studies.measured.meters import Meters
from opfd.studies.measured.points import Points

LEAST_LIMIT = 1e-3  # of itself: a current limit is never moved to zero
_IMPEDANCE_SPAN = 1e9  # the least that counts is the largest divided by this


class Corrections(NamedTuple):
    """What the real grid has more than the model."""

    voltage: Floats  # pu by bus, inner points left out
    current: Floats  # (branches, 2) A


def spread(meters: Meters, points: Points) -> Corrections:
    values = np.full(len(points.modelled), np.nan)
    values[meters.points] = meters.correction
    voltage, current = values[: points.bus_count], values[points.bus_count :].reshape(-1, 2)
    # A branch's limit holds at both ends. One without a meter is off by the same share of its rating as the other.
    rating = points.network.branches.rating * points.amperes
    current = np.where(np.isnan(current), (current / rating)[:, ::-1] * rating, current)
    return Corrections(_at_every_bus(voltage, points), np.nan_to_num(current))


def _at_every_bus(metered: Floats, points: Points) -> Floats:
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
    return np.where(node == DEAD, 0.0, _interpolated(at_nodes, topology.ends, impedance)[node])


def _interpolated(known: Floats, ends: Indices, impedance: Floats) -> Floats:
    """Each NaN becomes the mean of its neighbours, weighted by admittance: linear between two meters, level beyond."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    is_free = np.isnan(known)
    if not (count := int(is_free.sum())):
        return known
    weight = np.tile(1 / np.maximum(impedance / (impedance.max() or 1.0), 1 / _IMPEDANCE_SPAN), 2)
    near, far = np.concatenate((ends[:, FROM], ends[:, TO])), np.concatenate((ends[:, TO], ends[:, FROM]))
    own = np.bincount(near, weight, len(known))[is_free]
    pull = np.bincount(near, weight * np.nan_to_num(known)[far], len(known))[is_free]
    row, between, diagonal = is_free.cumsum() - 1, is_free[near] & is_free[far], np.arange(count)
    places = np.concatenate((diagonal, row[near[between]])), np.concatenate((diagonal, row[far[between]]))
    laplacian = csc_array((np.concatenate((own, -weight[between])), places), (count, count))
    values = known.copy()
    values[is_free] = splu(laplacian, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=1).solve(pull)
    return values


def moved(points: Points, corrections: Corrections) -> Network:
    """Where the real grid has more than the model, the model may have that much less."""
    network, site = points.network, points.topology.site
    buses, branches = network.buses, network.branches
    shift = np.pad(corrections.voltage, (0, len(site) - points.bus_count))
    shift[np.isin(site, site[network.reference_bus])] = 0.0  # a source's voltage is held, whatever its band
    v_min = np.where(buses.v_min > 0, np.maximum(buses.v_min - shift, 0.0), 0.0)
    limit = np.maximum(branches.limit - corrections.current / points.amperes, LEAST_LIMIT * branches.limit)
    return replace(
        network, buses=replace(buses, v_min=v_min, v_max=buses.v_max - shift), branches=replace(branches, limit=limit)
    )
