"""Decides whether a meter or the model is wrong, where the two are far apart.

A meter that is far from the model is believed if another meter near it shows much the same error. It is also believed
if it has no neighbour to compare with, and it shows a plausible value beyond its limit.

A meter that agrees with the model is not believed if all the meters around it show that the model is wrong.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.error_spread import common_error
from opfd.grid.metering import MeterPoints
from opfd.schemas.result import Notice
from opfd.solver.problem import HIGH, LOW
from opfd.wording import name_some, quoted, some_of

# A meter whose error is larger than these is far from the model, and is not believed without further evidence.
MOST_VOLTAGE_ERROR = 0.05  # in pu
MOST_CURRENT_ERROR = 0.3  # as a share of the rating
CONFIRMING_SHARE = 0.5  # a meter confirms one that is far off if it has this share of those errors, with the same sign
POSSIBLE_VOLTAGES = (0.7, 1.3)  # in pu; a value outside is in the wrong unit, out by √3, or from a failed link
POSSIBLE_CURRENTS = (0.01, 3.0)  # the same for currents, as shares of the rating


class Verdict(NamedTuple):
    believed: Flags  # by point
    warnings: list[Notice]


def most_error(points: MeterPoints) -> Floats:
    """Return the largest error at each point for which a meter is believed without confirmation by another."""
    is_voltage = np.arange(points.count) < points.voltage_count
    return np.where(is_voltage, MOST_VOLTAGE_ERROR, MOST_CURRENT_ERROR * points.rating)


def judge(points: MeterPoints, measured: Floats, modelled: Floats, earlier: Floats) -> Verdict:
    """Decide which of a post's meters to believe, and warn of those that are far from the model.

    `earlier` has each meter's last error that was believed and has not expired, or NaN. A meter that this post leaves
    out still confirms or contradicts others with that error.
    """
    most, is_read = most_error(points), np.isfinite(measured)
    errors = np.where(is_read, measured - modelled, earlier)
    is_far = abs(errors) > most
    if not is_far.any():
        return Verdict(is_read, [])

    is_voltage, level = np.arange(points.count) < points.voltage_count, measured / points.rating
    low, high = np.where(is_voltage[:, None], POSSIBLE_VOLTAGES, POSSIBLE_CURRENTS).T
    is_possible = points.is_modelled & np.isfinite(errors) & ~(is_far & ((level < low) | (level > high)))
    graph, share = _Graph(points), errors / most
    one, other = _neighbours(points, graph, is_possible, share)

    def any_neighbour(holds: Flags) -> Flags:
        """Mark the meters that have a neighbour for which the condition holds. `holds` is by pair."""
        return np.bincount(one[holds], minlength=points.count) > 0

    agrees = abs(share[one] - share[other]) <= 1
    is_confirmed = any_neighbour(agrees & (share[other] * np.sign(share[one]) >= CONFIRMING_SHARE))
    is_confirmed |= _with_matching_current_error(
        points, errors, is_possible & ~is_voltage & (abs(share) >= CONFIRMING_SHARE)
    )
    is_alone = ~any_neighbour(graph.on_one_wire(one, other))
    is_beyond = (measured < points.bounds[:, LOW]) | (measured > points.bounds[:, HIGH])
    # This meter was believed before, and the setpoints may since have brought it inside its limit.
    continues = (abs(earlier) > most) & (abs(errors - earlier) <= most)
    shows_model_wrong = is_far & is_possible & (is_confirmed | (is_alone & (is_beyond | continues)))

    # An error can build up beyond a meter, so only one that is no further from the source can contradict it.
    contradicts = shows_model_wrong[other] & ~agrees
    is_odd = any_neighbour(contradicts & graph.is_not_beyond(other, one)) & ~any_neighbour(~contradicts)
    is_odd &= np.bincount(one, minlength=points.count) > 1
    believed = is_read & (shows_model_wrong | ~(is_far | is_odd))

    def listed(which: Flags) -> str:
        at = which.nonzero()[0].tolist()
        return some_of([f"{meter_name(points, k)} is {measured[k]:.5g} against {modelled[k]:.5g}" for k in at])

    warnings = []
    if (is_read & ~believed).any():
        message = (
            f"These meters are not used, because they are more than {MOST_VOLTAGE_ERROR:g} pu or "
            f"{MOST_CURRENT_ERROR:.0%} of a rating from what the model and the meters around them say: "
            f"{listed(is_read & ~believed)}. Check their unit, and the model's taps, switches and loads."
        )
        warnings.append(Notice(code="implausible_meter", message=message))
    if (far_off := is_read & shows_model_wrong).any():
        trusted = np.where(believed | ~is_read, errors, np.nan)[: points.voltage_count]
        causes = graph.likely_causes(trusted, far_off)
        message = f"The model is far from these meters, which are believed: {listed(far_off)}. Check {causes}."
        warnings.append(Notice(code="model_far_off", message=message))
    return Verdict(believed, warnings)


def meter_name(points: MeterPoints, point: int) -> str:
    name, field = points.name(point)
    return f"{field} of {quoted(name.id)}" + (f" on phase {name.phase}" if name.phase else "")


def _neighbours(points: MeterPoints, graph: "_Graph", is_possible: Flags, share: Floats) -> tuple[Indices, Indices]:
    """Return the pairs of meters that can confirm each other, each pair in both orders.

    Those are voltage meters next to each other, or on either side of one that agrees with neither, and the current
    meters at the two ends of a branch.
    """
    first = points.voltage_count
    is_metered = is_possible & (np.arange(points.count) < first)
    one, other = pairs = np.array(graph.neighbours(is_metered))
    has_ally = np.bincount(one[abs(share[one] - share[other]) <= 1], minlength=points.count) > 0
    is_between = ~has_ally & (np.bincount(one[graph.on_one_wire(one, other)], minlength=points.count) > 1)
    if is_between.any():
        pairs = np.unique(np.hstack((pairs, graph.neighbours(is_metered & ~is_between))), axis=1)
    ends = first + 2 * (is_possible[first::2] & is_possible[first + 1 :: 2]).nonzero()[0]
    return np.r_[pairs[0], ends, ends + 1], np.r_[pairs[1], ends + 1, ends]


def _with_matching_current_error(points: MeterPoints, errors: Floats, candidates: Flags) -> Flags:
    """Mark the current meters whose error matches that of another in the island, as on branches in series."""
    at, shared = candidates.nonzero()[0], np.zeros(points.count, np.bool_)
    at = at[np.lexsort((errors[at], points.island[at]))]
    one, other = at[:-1], at[1:]
    is_alike = abs(errors[one] - errors[other]) <= MOST_CURRENT_ERROR * abs(errors[one] + errors[other]) / 2
    is_alike &= points.island[one] == points.island[other]
    shared[one[is_alike]] = shared[other[is_alike]] = True
    return shared


class _Graph:
    """The positions of the voltage meters relative to each other and to the sources. Distances count branches."""

    def __init__(self, points: MeterPoints) -> None:
        self._points, self._connections, sources = points, points.connections, points.grid.sources
        self._wires = np.concatenate((self._connections.couplings, self._connections.lines))
        self._source_buses = sources.bus[sources.in_service]

    def _search(self, links: Indices, starts: Indices) -> tuple[Floats, Indices]:
        """Return each bus's distance from the nearest of these buses, and which one that is."""
        from scipy.sparse import csr_array  # imported late, so that a plain balanced solve need not load SciPy
        from scipy.sparse.csgraph import dijkstra

        count = self._connections.bus_count
        matrix = csr_array((np.ones(len(links)), tuple(links.T.astype(np.int32))), (count, count))
        distance, _, nearest = dijkstra(matrix, False, starts, return_predecessors=True, unweighted=True, min_only=True)
        return distance, nearest

    @cached_property
    def _depth(self) -> Floats:
        return self._search(np.concatenate((self._wires, self._connections.transformers)), self._source_buses)[0]

    def neighbours(self, is_metered: Flags) -> tuple[Indices, Indices]:
        """Return the pairs of meters that are next to each other in one zone, each pair in both orders.

        Every bus is assigned to its nearest metered bus, and two metered buses are neighbours if their regions touch.
        This is done for the meters of each phase, and for all meters together. If a zone has only one metered bus, the
        phases of that bus are each other's neighbours.
        """
        phases = self._points.phases
        by_bus, pairs = is_metered[: self._points.voltage_count].reshape(-1, phases), [np.empty((0, 2), np.int64)]
        for starts in {tuple(np.flatnonzero(column)) for column in (*by_bus.T, by_bus.any(axis=1)) if column.any()}:
            cells = self._search(self._wires, np.array(starts))[1][self._wires]
            pairs.append(cells[cells[:, 0] != cells[:, 1]])
        buses = np.concatenate(pairs + [pair[:, ::-1] for pair in pairs])
        alone = np.setdiff1d(np.flatnonzero(by_bus.any(axis=1)), buses)
        buses = np.unique(np.concatenate((buses, np.column_stack((alone, alone)))), axis=0)
        one, other = (phases * buses[:, side, None, None] + np.indices((phases, phases))[side] for side in (0, 1))
        are_meters = is_metered[one] & is_metered[other] & (one != other)
        return one[are_meters], other[are_meters]

    def on_one_wire(self, one: Indices, other: Indices) -> Flags:
        """Tell for each pair of points whether they are on the same phase, or at the ends of one branch."""
        same: Flags = (one >= self._points.voltage_count) | ((one - other) % self._points.phases == 0)
        return same

    def is_not_beyond(self, one: Indices, other: Indices) -> Flags:
        """Tell for each pair of points whether both are voltages, with the first no further from a source."""
        points = self._points
        depth = np.append(self._depth[: points.voltage_count // points.phases].repeat(points.phases), np.nan)
        nearer: Flags = depth[one.clip(max=len(depth) - 1)] <= depth[other.clip(max=len(depth) - 1)]
        return nearer

    def likely_causes(self, errors: Floats, far_off: Flags) -> str:
        """Say in words what would explain the errors of the voltage meters at the points that are `far_off`."""
        points, connections, sources = self._points, self._connections, self._points.grid.sources
        zones, islands, at = connections.zones(), connections.islands(), far_off[: points.voltage_count].nonzero()[0]
        bus = np.arange(points.voltage_count) // points.phases

        def sharing(group: Indices) -> Flags:
            return (
                abs(common_error(errors, group[bus], len(group))[group[bus[at]]])
                >= CONFIRMING_SHARE * MOST_VOLTAGE_ERROR
            )

        in_zone, ends = sharing(zones), connections.transformers
        fed = zones[np.where(self._depth[ends[:, 0]] > self._depth[ends[:, 1]], *ends.T)]
        taps = [connections.transformer_ids[row] for row in np.isin(fed, zones[bus[at[in_zone]]]).nonzero()[0]]
        is_suspect = np.isin(islands[sources.bus], islands[bus[at[sharing(islands)]]])
        is_suspect |= np.isin(zones[sources.bus], zones[bus[at[in_zone]]])
        named = [sources.ids[row] for row in (is_suspect & sources.in_service).nonzero()[0]]
        causes = (
            (named, f"the vm_pu of the source {name_some(named)}"),
            (taps, f"the tap_pos of {name_some(list(dict.fromkeys(taps)))}"),
            (
                np.count_nonzero(far_off) > np.count_nonzero(in_zone),
                "the loads, switch states and impedances near them",
            ),
        )
        return " and ".join(words for holds, words in causes if holds)
