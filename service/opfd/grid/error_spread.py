"""Estimates the model's error everywhere in the grid from its errors at the meters."""

import numpy as np

from opfd.arrays import Floats, Indices
from opfd.grid.metering import Metering, MeterPoints
from opfd.grid.quantities import Correction
from opfd.solver.graph import components
from opfd.solver.problem import FROM, HIGH, LOW, TO

# A correction leaves a current limit at least this share of its value, so that it never reaches zero.
LEAST_LIMIT = 1e-3
# An error in pu that all meters of a zone share begins to count as an offset at the first of these, and does so in
# full at the second. A smaller one may well come from the loads of the metered feeder, and must not loosen the limits
# of another. The gradual change keeps noise from causing jumps.
OFFSET_FROM, OFFSET_IN_FULL = 0.035, 0.045
_USUAL_BAND = (0.9, 1.1)
_LEAST_CURRENT_FACTOR = 0.5  # a voltage offset scales a current down to no less than this share
_IMPEDANCE_SPAN = 1e9  # in the interpolation, no impedance counts as less than the largest divided by this


def spread(points: MeterPoints, errors: Floats) -> Correction:
    """Turn the errors at the metered points, with NaN at all others, into a correction for every quantity."""
    quantities, metering, rows = points.quantities, points.metering, points.current_rows
    factor, added = np.ones(len(quantities.kind)), np.zeros(len(quantities.kind))
    voltages, pairs = errors[: points.voltage_count], errors[points.voltage_count :].reshape(-1, 2)

    # A branch end without a meter is given the other end's error, as a share of the rating.
    ends = np.where(np.isnan(pairs), (pairs / metering.rating)[:, ::-1] * metering.rating, pairs).ravel()
    most = (1 - LEAST_LIMIT) * quantities.bounds[rows, HIGH]
    added[rows] = np.minimum(np.nan_to_num(ends)[points.current_ends], most)

    if (abs(voltages) > OFFSET_FROM).any():
        by_bus = _offsets(points, voltages)
        offsets = by_bus[: len(metering.band)].repeat(points.phases)
        added[: len(metering.nodes)] = along_wires(points, np.where(offsets != 0, offsets, 0 * voltages))
        factor[rows] = np.where(np.isnan(ends), _current_factors(points, by_bus, voltages), 1.0)[points.current_ends]
        voltages = voltages - offsets
    added[: len(metering.nodes)] += along_wires(points, voltages)
    return Correction(factor, added)


def common_error(errors: Floats, group: Indices, count: int) -> Floats:
    """Return the error that all meters of a group share, for each of `count` groups.

    That is the error nearest to zero, or 0 if the errors differ in sign.
    """
    low, high = np.full((2, count), np.nan)
    np.fmin.at(low, group, errors)
    np.fmax.at(high, group, errors)
    common: Floats = np.nan_to_num(low.clip(min=0) + high.clip(max=0))
    return common


def _offsets(points: MeterPoints, errors: Floats) -> Floats:
    """Return each bus's offset: the error of its whole zone, caused by a source or tap that differs from the model.

    An offset is already there in full at the zone's busbar, and does not build up along the cables. If the meters of
    several zones share one, it comes from the source, and applies to the unmetered zones of their island too.
    """
    island, zone = points.connections.islands(), points.connections.zones()
    bus = np.arange(len(errors)) // points.phases
    metered = bus[np.isfinite(errors)]
    zones_metered = np.bincount(island[metered[np.unique(zone[metered], return_index=True)[1]]], minlength=len(zone))
    of_islands = (common_error(errors, island[bus], len(zone)) * (zones_metered > 1))[island]
    common = np.where(np.isin(zone, zone[metered]), common_error(errors, zone[bus], len(zone))[zone], of_islands)
    offsets: Floats = common * ((abs(common) - OFFSET_FROM) / (OFFSET_IN_FULL - OFFSET_FROM)).clip(0, 1)
    return offsets


def _current_factors(points: MeterPoints, offsets: Floats, errors: Floats) -> Floats:
    """Return the ratio of the real current to the model's at each branch end, where the voltage has an offset.

    The power is taken to be the same in both. The other side of a transformer has the offset too if a source causes it,
    but not if the transformer's own tap does. Where no meter shows which, that side takes all of an offset that raises
    its current, and half of one that lowers it.
    """
    zone, buses = points.connections.zones(), points.metering.branch_buses
    is_metered = np.isin(zone, zone[np.isfinite(errors).nonzero()[0] // points.phases])[buses]
    own, across = offsets[buses], offsets[buses[:, ::-1]]
    own = np.where(is_metered | (own != 0), own, np.minimum(across, across / 2))
    return (1 - own / np.where(own > 0, _USUAL_BAND[HIGH], _USUAL_BAND[LOW])).clip(min=_LEAST_CURRENT_FACTOR).ravel()


def along_wires(points: MeterPoints, errors: Floats) -> Floats:
    """Interpolate the errors at the voltage meters to all voltages among the quantities. NaN means no meter."""
    metering, of_rows = points.metering, np.append(errors, np.nan)[points.of_rows.clip(max=len(errors))]
    if not (is_known := np.isfinite(of_rows)).any():
        return np.zeros(len(metering.nodes))
    nodes, count = metering.nodes[points.rows[is_known], 0], metering.node_count
    known = np.bincount(nodes, of_rows[is_known], count) / np.bincount(nodes, minlength=count)
    at_rows: Floats = (np.append(_interpolated(known, metering), 0.0)[metering.nodes] * metering.weights).sum(axis=1)
    return at_rows


def _interpolated(known: Floats, graph: Metering) -> Floats:
    """Replace each NaN by the mean of its neighbours, weighted by admittance.

    The result is linear between two meters and constant beyond the last. A wire with no meter or source has no error.
    """
    from scipy.sparse import csc_array  # imported late, so that a plain balanced solve need not load SciPy
    from scipy.sparse.linalg import splu

    ends, impedance, wire = graph.ends, graph.impedance, components(len(known), graph.ends)
    known[graph.sources] = np.nan_to_num(known[graph.sources])
    known[np.bincount(wire, np.isfinite(known))[wire] == 0] = 0.0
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
    known[is_free] = splu(laplacian, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=1).solve(pull)
    return known
