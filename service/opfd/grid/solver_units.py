"""Turns devices and sources into the solver's units.

A unit has a smooth cost, and its capability is made of a box, a circle and straight cuts.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.cost_curves import segments
from opfd.grid.injections import Injections, Transfer
from opfd.grid.installed import as_installed
from opfd.grid.kernels import power_factor_cuts
from opfd.grid.model import Grid
from opfd.solver.problem import ALPHA, HIGH, LOW, OFFSET, P_MAX, Q_MAX, WEIGHT, P, Q

DEAD = -1  # the node number of an element that no source reaches


class Link(NamedTuple):
    """A second injection of a unit: it also injects (by_p · p, by_q · q) at `node`."""

    unit: int
    node: int
    by_p: float
    by_q: float


class _Piece(NamedTuple):
    """One segment of a piecewise-linear cost, which becomes a unit of its own."""

    row: int
    node: int
    axis: int
    span: tuple[float, float]
    slope: float


@dataclass(slots=True)
class Units:
    """The table of units, in kW: the devices, then the sources, then the extra pieces of piecewise-linear costs.

    A unit that is out of service or dead keeps its row, fixed at zero, so that a warm start still fits.
    """

    owner: Indices  # the row, among devices and then sources, that each unit is a part of
    live: Flags
    bus: Indices
    node: Indices
    p_range: Floats
    q_range: Floats
    s_max: Floats
    tan_phi: Floats
    q_per_p: Floats
    p_cost: Floats
    q_cost: Floats
    fair: Floats
    last_piece: dict[tuple[int, int], int]  # (row, P_MAX or Q_MAX) to the unit that reaches that limit last
    links: list[Link]
    grid_nodes: int
    node_count: int  # the grid's nodes, plus one for each device whose pieces are behind a link


def gather_units(grid: Grid, node: Indices, node_count: int) -> Units:
    """Make the units of a grid. `node` is the node of each device and then of each source, or DEAD."""
    devices, sources = _as_solved(grid)

    def column(name: str) -> Any:
        return np.concatenate((getattr(devices, name), getattr(sources, name)))

    def cost(name: str) -> Floats:
        first, second = getattr(devices, name), getattr(sources, name)
        both = np.zeros((len(first) + len(second), max(first.shape[1], second.shape[1], 2)))
        both[: len(first), : first.shape[1]], both[len(first) :, : second.shape[1]] = first, second
        return both

    fair = np.empty((len(node), 3))
    fair[:, WEIGHT], fair[:, OFFSET], fair[:, ALPHA] = map(column, ("fair_weight", "fair_offset", "fair_alpha"))
    units = Units(
        owner=np.arange(len(node)),
        live=column("in_service") & (node != DEAD),
        bus=column("bus"),
        node=node,
        p_range=column("p_range"),
        q_range=column("q_range"),
        s_max=column("s_max"),
        tan_phi=column("tan_phi"),
        q_per_p=column("q_per_p"),
        p_cost=cost("p_cost"),
        q_cost=cost("q_cost"),
        fair=fair,
        last_piece={},
        links=[],
        grid_nodes=node_count,
        node_count=node_count,
    )
    off = ~units.live | (units.s_max == 0)
    if np.count_nonzero(off):
        for values in (units.node, units.p_range, units.q_range, units.p_cost, units.q_cost, fair[:, WEIGHT]):
            values[off] = 0
        units.s_max[off] = np.inf
    for row, transfer in devices.transfers.items():
        _add_transfer(units, row, transfer)
    if devices.p_curves or devices.q_curves or sources.p_curves or sources.q_curves:
        _split_curves(units, devices, sources)
    return units


def gather_cuts(grid: Grid, units: Units) -> tuple[Indices, Floats]:
    """Return Problem.cut_start and the cuts in kW. A unit's first two are its power-factor limit, if it has one."""
    extra = {row: cuts for row, cuts in _by_row(*_as_solved(grid), "cuts").items() if units.live[row]}
    count = np.zeros(len(units.node), np.int64)
    for row, more in extra.items():
        count[row] = len(more)
    start, cuts = power_factor_cuts(units.p_range, units.tan_phi, units.q_per_p, count)
    for row, more in extra.items():
        cuts[start[row + 1] - len(more) : start[row + 1]] = more
    return start, cuts


def _as_solved(grid: Grid) -> tuple[Injections, Injections]:
    """Return the devices and sources as the solver sees them. In an operated grid, each is one plain unit."""
    if grid.is_operated:
        return grid.devices.without_limits(), replace(grid.sources, p_curves={}, q_curves={})
    return as_installed(grid.devices), grid.sources


def _add_transfer(units: Units, row: int, transfer: Transfer) -> None:
    """Link the two ends of a DC line. One that has a dead end, or both ends on one node, stays idle."""
    other, factor, offset = transfer
    if units.live[row] and units.live[other] and units.node[row] != units.node[other]:
        units.links.append(Link(row, int(units.node[other]), factor, 0.0))
        units.p_range[other] = offset
    elif units.live[row] and units.live[other]:
        units.p_range[row], units.p_range[other] = np.clip(0.0, *units.p_range[row]), offset
        units.p_range[other] += factor * units.p_range[row]
    else:
        for end in (row, other):
            units.p_range[end] = np.clip(0.0, *units.p_range[end])
    units.p_cost[other] = 0.0


def _by_row(devices: Injections, sources: Injections, name: str) -> dict[int, Floats]:
    """Merge one field of the devices and of the sources into a dictionary by row, with the sources last."""
    shifted = {len(devices.ids) + row: value for row, value in getattr(sources, name).items()}
    return {**getattr(devices, name), **shifted}


def _split_curves(units: Units, devices: Injections, sources: Injections) -> None:
    """Turn each convex piecewise-linear cost into a unit for each segment, of which the cheap ones fill first."""
    pieces: list[_Piece] = []
    curves = [_by_row(devices, sources, name) for name in ("p_curves", "q_curves")]
    whole = {*_by_row(devices, sources, "cuts"), *devices.transfers}
    for row in sorted({*curves[P], *curves[Q]}):
        lines = {axis: curves[axis][row] for axis in (P, Q) if row in curves[axis]}
        if units.live[row]:
            is_whole = row in whole or min(units.s_max[row], units.tan_phi[row]) < np.inf
            (_add_pieces_behind_a_link if is_whole else _add_pieces_beside)(units, row, lines, pieces)

    count = len(units.owner)
    rows = np.array([*range(count), *(piece.row for piece in pieces)], np.int64)
    for column in fields(units):
        if isinstance(values := getattr(units, column.name), np.ndarray):
            setattr(units, column.name, values[rows])
    for unit, (row, node, axis, span, slope) in enumerate(pieces, count):
        if node != units.node[row]:
            units.node[unit], units.q_per_p[unit], units.fair[unit, WEIGHT] = node, np.nan, 0.0
            units.s_max[unit] = units.tan_phi[unit] = np.inf
        units.p_range[unit] = units.q_range[unit] = (-np.inf, np.inf) if np.isfinite(units.q_per_p[unit]) else (0, 0)
        units.p_cost[unit] = units.q_cost[unit] = 0
        (units.p_range, units.q_range)[axis][unit] = span
        (units.p_cost, units.q_cost)[axis][unit, 1] = slope


def _add_pieces_beside(units: Units, row: int, curves: dict[int, Floats], pieces: list[_Piece]) -> None:
    """Add the segments at the row's own node. The row's unit becomes the first of them."""
    if np.isfinite(units.q_per_p[row]) and units.q_per_p[row] != 0:
        _fold_q_into_p(units, row)
    for axis, lines in curves.items():
        ranges, cost = (units.p_range, units.q_range)[axis], (units.p_cost, units.q_cost)[axis]
        first, *others = segments(lines, *ranges[row])
        ranges[row] = first[:2]
        cost[row, :2] += (first[3], first[2])
        for begin, end, slope, _ in others:
            units.last_piece[row, (P_MAX, Q_MAX)[axis]] = len(units.owner) + len(pieces)
            pieces.append(_Piece(row, units.node[row], axis, (0, end - begin), slope))


def _add_pieces_behind_a_link(units: Units, row: int, curves: dict[int, Floats], pieces: list[_Piece]) -> None:
    """Add the segments at a new node, from which the row's unit draws its power through a link.

    A capability that ties Q to P needs the whole power in one unit. The segments extend beyond that unit's range, so
    that only its own limits bind.
    """
    node, units.node_count = units.node_count, units.node_count + 1
    units.links.append(Link(row, node, -float(P in curves), -float(Q in curves)))
    for axis, lines in curves.items():
        low, high = (units.p_range, units.q_range)[axis][row]
        beyond = high - low or 1.0
        spans = segments(lines, low - beyond, high + beyond)
        (units.p_cost, units.q_cost)[axis][row, 0] += spans[0][3]
        for number, (begin, end, slope, _) in enumerate(spans):
            pieces.append(_Piece(row, node, axis, (0, end - begin) if number else (begin, end), slope))


def _fold_q_into_p(units: Units, row: int) -> None:
    """Turn the range of q into a range of p, at a constant power factor. The pieces then divide the range of p."""
    low, high = sorted(units.q_range[row] / units.q_per_p[row])
    units.p_range[row] = np.clip(units.p_range[row], low, high)
    units.q_range[row, LOW], units.q_range[row, HIGH] = -np.inf, np.inf
