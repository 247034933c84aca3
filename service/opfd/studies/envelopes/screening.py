"""Finds the limits that the envelopes may come near, from the slopes of all limits at one power flow."""

import numpy as np
from numpy.typing import NDArray

from opfd.arrays import Complexes, Floats, Indices
from opfd.solver.limits import limit_entries
from opfd.solver.linear_limits import linear_limits
from opfd.solver.network_models import banded_voltages
from opfd.studies.envelopes.corners import Corner, Corners
from opfd.studies.envelopes.cuts import SLOPE_ERROR, Cuts

# The slopes serve until some voltage differs by this many pu from where they were taken, or by the second with curves.
STALE_PU, STALE_WITH_CURVES_PU = 0.015, 0.005
STALE_SWING = 2.0  # or until the margin of some load has grown by this factor
DIRECTIONS = 24  # a flow is tested in this many directions of its phasor
SAME_DIRECTION = 0.2  # in radians: two cuts of one flow count as one if their directions are closer than this
ROWS_AT_ONCE = 64  # this many flows are tested together, which bounds the memory

_OUTWARDS = np.exp(2j * np.pi * np.arange(DIRECTIONS) / DIRECTIONS)
_AXES = np.stack((_OUTWARDS.real, _OUTWARDS.imag))[:, : DIRECTIONS // 2].astype(np.float32)


class Screen:
    """The slopes of all voltages and flows. Those with respect to the loads are kept only as sums of magnitudes."""

    def __init__(self, corners: Corners, at: Corner) -> None:
        """Take the slopes at `at`, which must be the last flow of `corners`."""
        problem, count = corners.problem, len(corners.parties.units)
        self._levels, self._swings = banded_voltages(problem, at.flow), abs(corners.swings).sum(axis=0)
        self._bands, self._limited = len(problem.band), (problem.flow_limit.ravel() < np.inf).nonzero()[0]
        rows = linear_limits(problem, at.flow, self._limited)
        slopes = corners.slopes.of_rows(rows, corners.parties.units)
        self._of_voltages, self._of_flows = slopes[:, : self._bands], _as_phasors(slopes[:, self._bands :])
        self._sizes = self._magnitudes(slopes)
        self._by_loads = np.zeros(self._sizes.shape[1])
        for first in range(0, corners.swings.shape[1], max(count, ROWS_AT_ONCE)):
            swings = corners.swings[:, first : first + max(count, ROWS_AT_ONCE)]
            self._by_loads += self._magnitudes(corners.slopes.of_rows(rows, corners.parties.units[:0], swings)).sum(
                axis=0
            )

    def _magnitudes(self, slopes: NDArray[np.float32]) -> NDArray[np.float32]:
        return np.hstack((abs(slopes[:, : self._bands]), abs(_as_phasors(slopes[:, self._bands :]))))

    def serves(self, corners: Corners, at: Corner) -> bool:
        """Tell whether the slopes are good enough around another power flow, perhaps of another period."""
        problem = corners.problem
        most = STALE_WITH_CURVES_PU if len(problem.curves.unit) else STALE_PU
        is_near = abs(banded_voltages(problem, at.flow) - self._levels).max(initial=0.0) <= most
        is_alike = np.array_equal((problem.flow_limit.ravel() < np.inf).nonzero()[0], self._limited)
        return bool(is_near and is_alike and self._load_factor(corners) <= STALE_SWING)

    def _load_factor(self, corners: Corners) -> float:
        """Return the largest factor by which the margin of a load has grown since the slopes were taken."""
        if not len(self._swings):
            return 1.0
        swings = abs(corners.swings).sum(axis=0)
        return float((swings / self._swings).max(where=swings > 0, initial=0.0))

    def cuts(self, corners: Corners, around: Corner, reaches: Floats, known: Cuts) -> Cuts:
        """Return the cuts that may be near their limits and are not `known`, predicted from the flow `around`.

        The cuts for the limits of sources and angles have no slopes yet.
        """
        problem, (low, high), bands = corners.problem, corners.parties.box(reaches), self._bands
        half, off = ((high - low) / 2).astype(np.float32), ((high + low) / 2 - around.powers).astype(np.float32)
        entries, loads, per_limit = limit_entries(problem), len(corners.no_shifts), 1 / problem.flow_limit.ravel()
        scale, by_loads = (
            np.append(np.ones(bands), per_limit[self._limited]),
            self._load_factor(corners) * self._by_loads,
        )
        by_loads, (spread, extrapolated) = scale * by_loads, scale * (np.stack((half, abs(off))) @ self._sizes)
        unknown = by_loads + SLOPE_ERROR * (2 * spread + extrapolated + by_loads)
        is_known = np.zeros(len(around.excess), np.bool_)
        is_known[known.limit] = True

        def found(limit: Indices, row: Indices, slopes: Floats, excess: Floats, **more: Floats | Complexes) -> Cuts:
            base, doubt = excess - slopes @ around.powers + by_loads[row], np.full(len(row), SLOPE_ERROR)
            return Cuts.new(
                limit, slopes, loads, base=base, unseen=by_loads[row], doubt=doubt, drift=extrapolated[row], **more
            )

        rise = np.multiply.outer(off @ self._of_voltages, (-1, 1))
        is_near = around.excess[entries.band] + rise + (spread + unknown)[:bands, None] > 0
        row, side = (is_near & ~is_known[entries.band]).nonzero()
        limit = entries.band[row, side]
        cuts = found(limit, row, self._of_voltages[:, row].T * (2.0 * side[:, None] - 1), around.excess[limit])

        limits, per_limit = entries.flow.ravel()[self._limited], scale[bands:]
        there = corners.phasors(around)[limits]
        middle, least = there + per_limit * (off @ self._of_flows), 1 - unknown[bands:]
        near = (abs(middle) + spread[bands:] > least).nonzero()[0]
        for first in range(0, len(near), ROWS_AT_ONCE):
            rows = near[first : first + ROWS_AT_ONCE]
            slopes = self._of_flows[:, rows].T * per_limit[rows, None].astype(np.float32)
            at, outward = _furthest(middle[rows], slopes * half, least[rows])
            is_new = ~_is_among(limits[rows[at]], outward, known)
            at, outward, row = at[is_new], outward[is_new], rows[at[is_new]]
            along, excess = (slopes[at] * outward.conj()[:, None]).real, (there[row] * outward.conj()).real - 1
            cuts = cuts.joined(
                found(
                    limits[row], bands + row, along, excess, outward=outward, turning=abs(slopes[at]).astype(np.float64)
                )
            )

        is_other = (around.excess > -np.inf) & ~is_known
        is_other[: problem.band.size + problem.flow_limit.size] = False
        others = is_other.nonzero()[0]
        return cuts.joined(Cuts.new(others, np.zeros((len(others), len(half))), loads, unseen=np.ones(len(others))))


def _as_phasors(pairs: NDArray[np.float32]) -> NDArray[np.complex64]:
    return pairs.view(np.complex64)


def _furthest(middle: Complexes, swings: NDArray[np.complex64], least: Floats) -> tuple[Indices, Complexes]:
    """Return the row and the direction of each vertex of middle + Σ ±swings that is a peak beyond `least`.

    A flow has no single slope: it can be large as an export, as an import, or in a neutral for each phase.
    """
    along = np.ascontiguousarray(swings).view(np.float32).reshape(*swings.shape, 2) @ _AXES
    reach = (middle[:, None] * _OUTWARDS.conj()).real + np.tile(abs(along).sum(axis=1), 2)
    is_peak = (reach > np.roll(reach, 1, axis=1)) & (reach >= np.roll(reach, -1, axis=1))
    row, direction = (is_peak & (reach > np.cos(np.pi / DIRECTIONS) * least[:, None])).nonzero()
    signs = np.sign((swings[row] * _OUTWARDS[direction, None].conj()).real)
    return row, np.exp(1j * np.angle(middle[row] + (signs * swings[row]).sum(axis=1)))


def _is_among(limit: Indices, outward: Complexes, known: Cuts) -> NDArray[np.bool_]:
    """Tell for some directions of flows whether a cut that is not spent has nearly the same."""
    rows = ((known.outward != 0) & ~known.is_spent).nonzero()[0]
    is_same = (limit[:, None] == known.limit[rows]) & (abs(outward[:, None] - known.outward[rows]) < SAME_DIRECTION)
    among: NDArray[np.bool_] = is_same.any(axis=1)
    return among
