"""Judges how far a measured current can be trusted as a linear measurement.

A current's magnitude says that its phasor lies on a circle. A fit settles on one point of that circle, and treats the
reading as a measurement along that direction. If the other meters leave the direction open, the true phasor may be far
round the circle, as when a feeder exports although it is thought to import. The reading is then given a deviation that
covers this. The same goes for the largest of several currents, if it is open which phase carries it.
"""

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.solver.estimation.fit import Fit
from opfd.solver.estimation.probes import ACROSS, LARGEST, Probes
from opfd.solver.problem import Forms
from opfd.solver.sparse_rows import owners, spans, starts

# A reading counts in full if the directions that remain possible change its meaning by less than this share of it.
# Otherwise its deviation grows by a multiple of that change, because the change is rare but large.
NEGLIGIBLE_SHARE, CAUTION = 0.05, 2.0
OPEN_PHASE = 3.0  # another phase may be the largest if it is within this many deviations of their difference
_ANGLES = np.linspace(-np.pi, np.pi, 128, endpoint=False)


def doubts_of_currents(rough: Fit, forms: Forms, is_current: Flags, value: Floats, std: Floats) -> Floats:
    """Return the deviation to add to each meter. `rough` is a fit without the currents."""
    at, probes, doubts = is_current.nonzero()[0], rough.meters.probes, np.zeros(len(value))
    meter, term = spans(probes.start[at], probes.start[at + 1])
    terms = probes.first[term], probes.second[term], probes.factor[term]
    each = Probes(np.full(len(term), LARGEST), np.arange(len(term) + 1), *terms)
    sizes, along = rough.at.read(each, forms)
    across = rough.at.read(each._replace(kind=np.full(len(term), ACROSS)), forms)[1]

    def variances(slopes: Forms) -> Floats:
        return rough.variances(slopes, np.zeros((len(rough.meters.bias), len(slopes.start) - 1)))

    first, order = starts(np.bincount(meter)), np.lexsort((-sizes, meter))
    largest = order[first[:-1]]
    both = along._replace(by=along.by + across.by)
    covariance = [variances(slopes)[largest] for slopes in (along, across, both)]
    doubts[at] = _of_direction(value[at], std[at], sizes[largest], *covariance)
    for rank in range(1, np.diff(first).max()):
        other = order[np.minimum(first[:-1] + rank, first[1:] - 1)]
        spread = np.sqrt(variances(_differences(along, first, largest, other)))
        is_open = (other != largest) & (sizes[largest] - sizes[other] < OPEN_PHASE * spread)
        doubts[at] = np.maximum(doubts[at], spread * is_open)
    return doubts


def _of_direction(value: Floats, std: Floats, size: Floats, along: Floats, across: Floats, of_sum: Floats) -> Floats:
    """Return the doubt about each reading, from the mean and the variances of its phasor by the other meters."""
    mixed, least = (of_sum - along - across) / 2, std**2 + (value * (_ANGLES[1] - _ANGLES[0])) ** 2
    along, across = along + least, across + least
    x, y = value * np.cos(_ANGLES[:, None]) - size, value * np.sin(_ANGLES[:, None])
    squares = (across * x * x - 2 * mixed * x * y + along * y * y) / np.maximum(along * across - mixed**2, least**2)
    odds, turn = np.exp((squares.min(axis=0) - squares) / 2), _ANGLES[:, None] - _ANGLES[squares.argmin(axis=0)]
    share = np.sqrt((odds * (1 - np.cos(turn)) ** 2).sum(axis=0) / odds.sum(axis=0))
    return np.where(share > NEGLIGIBLE_SHARE, CAUTION * share * value, 0.0)


def _differences(slopes: Forms, first: Indices, one: Indices, other: Indices) -> Forms:
    """Return the slopes of one phase minus another for each meter, whose phases are the rows from `first` on."""
    sign = np.zeros(len(slopes.start) - 1)
    sign[one], sign[other] = 1.0, -1.0
    return Forms(slopes.start[first], slopes.node, slopes.by * sign[owners(slopes)])
