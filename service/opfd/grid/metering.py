"""The points at which a meter can be, and how the errors found there carry over to the rest of the grid."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.quantities import BUSES, CURRENT, LINES, NONE, TABLES, TRANSFORMERS, VOLTAGE, Name, Quantities
from opfd.solver.graph import components
from opfd.solver.problem import FROM, HIGH, TO

MEASURED_VOLTAGE = "measured_vm_pu"
MEASURED_CURRENTS = {
    LINES: ("measured_i_from_a", "measured_i_to_a"),
    TRANSFORMERS: ("measured_i_hv_a", "measured_i_lv_a"),
}
LEAST_LIMIT = 1e-3  # of itself: a correction never moves a current limit to zero
_IMPEDANCE_SPAN = 1e9  # the least impedance that counts is the largest divided by this


class Metering(NamedTuple):
    """What a network model has to say about its meters."""

    phases: int  # the voltage meters that a bus can have
    centre: Floats  # by bus, the voltage that is farthest from its limits
    rating: Floats  # (branches, 2) in A

    # The graph along which errors in the voltage build up:
    node_count: int
    ends: Indices  # (links, 2)
    impedance: Floats  # by link
    sources: Indices  # the nodes whose voltage is known unless a meter says otherwise
    nodes: Indices  # (voltages, 2) for each voltage among the quantities, or NONE
    weights: Floats  # (voltages, 2) what it takes of the error at each of those nodes


class MeterPoints:
    """A point for each phase of each bus, in pu, and then one for each end of each branch, in A.

    No reading changes the points, and a network's stored readings refer to its meters by their position here.
    """

    def __init__(self, quantities: Quantities, metering: Metering) -> None:
        self._quantities, self._metering, buses = quantities, metering, len(metering.centre)
        self.voltage_count = first = metering.phases * buses
        self.count = first + metering.rating.size
        self.centre = np.concatenate((metering.centre.repeat(metering.phases), np.zeros(metering.rating.size)))
        self.rating = np.concatenate((np.ones(first), metering.rating.ravel()))

        element, kind, number = quantities.element, quantities.kind, quantities.conductors[:, 0]
        self._currents = ((kind == CURRENT) & (element < buses + len(metering.rating))).nonzero()[0]
        point = np.where((kind == VOLTAGE) & (quantities.table[element] == BUSES) & (number <= 3), 0, NONE)
        point += (point == 0) * (metering.phases * element + (number - 1).clip(min=0))
        self._ends = 2 * (element[self._currents] - buses) + quantities.end[self._currents]
        point[self._currents] = np.where(np.isin(number[self._currents], (0, 4)), NONE, first + self._ends)
        self._rows = ((point != NONE) & (quantities.island != NONE)).nonzero()[0]
        self._points = point[self._rows]
        self.island = np.full(self.count, NONE)
        self.island[self._points] = quantities.island[self._rows]

    @property
    def is_modelled(self) -> Flags:
        """Where the model has a value of its own."""
        is_modelled: Flags = self.island != NONE
        return is_modelled

    def measured(self, metered: Mapping[str, Floats]) -> Floats:
        """Arrange a post's values by point, with NaN where it has none. The sign of a current is dropped."""
        values, tables = np.full(self.count, np.nan), self._quantities.table[len(self._metering.centre) :]
        values[: self.voltage_count] = np.ravel(metered.get(MEASURED_VOLTAGE, np.nan))
        for table, fields in MEASURED_CURRENTS.items():
            for end, field in enumerate(fields):
                if field in metered:
                    rows = (tables == table).nonzero()[0][: len(metered[field])]
                    values[self.voltage_count + 2 * rows + end] = abs(metered[field])
        return values

    def read(self, values: Floats) -> Floats:
        """Return what each meter shows at these values of the quantities. A current is that of the fullest phase."""
        shown = np.zeros(self.count)
        np.maximum.at(shown, self._points, values[self._rows])
        return shown

    def name(self, point: int) -> tuple[Name, str]:
        """Return a point's element, and the field that a post has for it."""
        ids, phases = self._quantities.ids, self._metering.phases
        if point < self.voltage_count:
            return Name("buses", ids[point // phases], "abc"[point % phases] if phases > 1 else None), MEASURED_VOLTAGE
        element, end = divmod(point - self.voltage_count + 2 * len(self._metering.centre), 2)
        table = self._quantities.table.item(element)
        return Name(TABLES[table], ids[element]), MEASURED_CURRENTS[table][end]

    def spread(self, errors: Floats) -> Floats:
        """Turn the errors at the metered points, with NaN at all others, into a correction for every quantity."""
        metering, correction = self._metering, np.zeros(len(self._quantities.kind))
        is_known = (self._points < self.voltage_count) & np.isfinite(errors[self._points])
        if is_known.any():
            nodes, count = metering.nodes[self._rows[is_known], 0], metering.node_count
            known = np.bincount(nodes, errors[self._points[is_known]], count) / np.bincount(nodes, minlength=count)
            at_nodes = np.append(_interpolated(known, metering), 0.0)
            correction[: len(metering.nodes)] = (at_nodes[metering.nodes] * metering.weights).sum(axis=1)

        # An end without a meter is off by the same share of its rating as the other end.
        ends, rating = errors[self.voltage_count :].reshape(-1, 2), metering.rating
        ends = np.nan_to_num(np.where(np.isnan(ends), (ends / rating)[:, ::-1] * rating, ends))
        most = (1 - LEAST_LIMIT) * self._quantities.bounds[self._currents, HIGH]
        correction[self._currents] = np.minimum(ends.ravel()[self._ends], most)
        return correction


def _interpolated(known: Floats, graph: Metering) -> Floats:
    """Replace each NaN by the mean of its neighbours, weighted by admittance.

    That is linear between two meters and level beyond the last. A wire without any meter or source has no error.
    """
    from scipy.sparse import csc_array  # a plain solve of a balanced grid does not wait for SciPy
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
