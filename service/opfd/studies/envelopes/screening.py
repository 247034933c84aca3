"""Finds the limits that the envelopes may come near, and their corners, from all limits' slopes at one power flow."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from opfd.arrays import Complexes, Flags, Floats
from opfd.solver.limits import limit_entries, split_limits
from opfd.solver.network_models import banded_voltages, limited_phasors
from opfd.solver.power_flow import PERTURBATION
from opfd.solver.problem import AnyProblem
from opfd.studies.envelopes.corners import Corner, Corners, Cut
from opfd.studies.envelopes.uncertainty import Ranges
from opfd.studies.relaxation import excesses

SLOPE_ERROR = 0.12  # the possible error of a prediction by these slopes, as a share of the devices' and loads' effect
CORNER_SPACING = 0.15  # in radians: two corners of one current count as one if its phasors there are closer than this


class Screen:
    """The slopes of all limits at one power flow.

    The slopes with respect to the loads are kept only as a sum of magnitudes, which is computed for the first screen.
    """

    def __init__(
        self, problem: AnyProblem, corners: Corners, ranges: Ranges, moves: Floats, at: Corner, first: "Screen | None"
    ) -> None:
        """Compute the slopes at `at`, which must be the last flow of `corners`, with the devices at `moves`."""
        count, self._moves, self._no_shifts = len(ranges.units), moves, 0 * at.shifts
        self._excess, self._entries = excesses(problem, at.flow), limit_entries(problem)
        per_limit = 1 / problem.flow_limit.ravel()
        self._flows = limited_phasors(problem, at.flow).ravel() * per_limit
        self._of_voltages = np.empty((count, len(problem.band)), np.float32)
        self._of_flows = np.empty((count, len(per_limit)), np.complex64)
        self._by_loads: tuple[Floats, Floats] = first._by_loads if first else (0.0 * problem.band[:, 0], 0 * per_limit)
        levels, phasors = banded_voltages(problem, at.flow), limited_phasors(problem, at.flow)
        for k, moved in enumerate(corners.flows.responses(at.flow, ranges.units, None if first else corners.swings)):
            voltages = (banded_voltages(problem, moved) - levels) / PERTURBATION
            flows = (limited_phasors(problem, moved) - phasors).ravel() / PERTURBATION
            if k < count:
                self._of_voltages[k], self._of_flows[k] = voltages, flows * per_limit
            else:
                self._by_loads = self._by_loads[0] + abs(voltages), self._by_loads[1] + abs(flows) * per_limit
        others = self._excess > -np.inf
        split_limits(problem, others).band[:] = split_limits(problem, others).flow[:] = False
        self._others: list[int] = others.nonzero()[0].tolist()

    def cuts(self, reaches: Floats, known: set[tuple[int, int]]) -> Iterator[tuple[tuple[int, int], Cut]]:
        """Yield the cuts that may be near their limits and are not yet `known`, keyed by limit and corner.

        The cuts for the limits of sources and angles have no slopes yet.
        """
        half, off = reaches.sum(axis=0) / 2, (reaches[0] - reaches[1]) / 2 - self._moves
        rise, spread = off.astype(np.float32) @ self._of_voltages, half.astype(np.float32) @ abs(self._of_voltages)
        for side, sign in enumerate((-1.0, 1.0)):
            value = self._excess[self._entries.band[:, side]] + sign * rise + spread + self._by_loads[0]
            for row in (value + SLOPE_ERROR * (2 * spread + self._by_loads[0]) > 0).nonzero()[0].tolist():
                if (key := (self._entries.band.item(row, side), 0)) not in known:
                    yield (
                        key,
                        self._cut(
                            key[0], sign * self._of_voltages[:, row], value[row], reaches, self._by_loads[0][row]
                        ),
                    )

        middle, spread = (
            self._flows + off.astype(np.complex64) @ self._of_flows,
            half.astype(np.float32) @ abs(self._of_flows),
        )
        for row in (abs(middle) + (1 + 2 * SLOPE_ERROR) * (spread + self._by_loads[1]) > 1).nonzero()[0].tolist():
            slopes, by_loads = self._of_flows[:, row], self._by_loads[1][row]
            doubt = by_loads + SLOPE_ERROR * (2 * spread[row] + by_loads)
            for reached, outward in _furthest(middle[row], slopes * half, 1 - doubt):
                if (key := (self._entries.flow.item(row), round(np.angle(reached) / CORNER_SPACING))) not in known:
                    along = (slopes * abs(reached) / reached).real
                    cut = self._cut(key[0], along, abs(reached) + by_loads - 1, reaches, by_loads)
                    yield key, replace(cut, upwards=outward.astype(np.float64), turning=abs(slopes).astype(np.float64))
        for limit in self._others:
            if (limit, 0) not in known:
                yield (limit, 0), self._cut(limit, 0 * half, 0.0, reaches, 1.0)

    def _cut(self, limit: int, slopes: NDArray[np.floating], value: float, reaches: Floats, by_loads: float) -> Cut:
        return Cut(
            limit,
            slopes.astype(np.float64),
            float(value),
            reaches,
            self._no_shifts,
            (slopes > 0).astype(np.float64),
            SLOPE_ERROR,
            by_loads,
        )


def _furthest(middle: complex, swings: Complexes, least: float) -> Iterator[tuple[complex, Flags]]:
    """Yield the furthest vertices beyond `least` of the polygon middle + Σ ±swings, each with its signs.

    A current has no single slope: it can be large as an export, as an import, or in a neutral for each phase.
    """
    is_upper = np.angle(swings) >= 0
    edges = np.where(is_upper, swings, -swings)
    rank = np.argsort(np.argsort(np.angle(edges)))
    walked = 2 * np.r_[0, edges[np.argsort(rank)].cumsum()] - edges.sum()
    vertices = middle + np.r_[walked, -walked]
    sizes = abs(vertices)
    while sizes[k := int(sizes.argmax())] > max(least, 0.0):
        yield vertices[k], ((rank < k % len(walked)) == is_upper) == (k < len(walked))
        sizes[abs(np.angle(vertices / vertices[k])) < CORNER_SPACING] = 0.0
