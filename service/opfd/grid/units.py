"""Devices and sources as the solver's units: smooth costs, and a capability of box, circle and straight cuts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from opfd.arrays import Flags, Floats, Indices
from opfd.grid.cost_curves import segments
from opfd.grid.kernels.nodes import power_factor_cuts
from opfd.grid.network import Injections, Network
from opfd.grid.topology import DEAD, Topology
from opfd.solver.problem import ALPHA, HIGH, LOW, OFFSET, P_MAX, Q_MAX, WEIGHT, P, Q


@dataclass(slots=True)
class Units:
    """In kW. The devices come first, then the sources, then the further pieces of piecewise-linear costs.

    One that is out of service or dead keeps its row, fixed at zero, so that a warm start still fits.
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


def gather_units(network: Network, topology: Topology) -> Units:
    devices, sources = network.devices, network.sources

    def column(name: str) -> Any:
        return np.concatenate((getattr(devices, name), getattr(sources, name)))

    def cost(name: str) -> Floats:
        first, second = getattr(devices, name), getattr(sources, name)
        both = np.zeros((len(first) + len(second), max(first.shape[1], second.shape[1], 2)))
        both[: len(first), : first.shape[1]], both[len(first) :, : second.shape[1]] = first, second
        return both

    bus = column("bus")
    node = topology.node[bus]
    fair = np.empty((len(node), 3))
    fair[:, WEIGHT], fair[:, OFFSET], fair[:, ALPHA] = map(column, ("fair_weight", "fair_offset", "fair_alpha"))
    units = Units(
        owner=np.arange(len(node)),
        live=column("in_service") & (node != DEAD),
        bus=bus,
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
    )
    off = ~units.live | (units.s_max == 0)
    if np.count_nonzero(off):
        for values in (units.node, units.p_range, units.q_range, units.p_cost, units.q_cost, fair[:, WEIGHT]):
            values[off] = 0
        units.s_max[off] = np.inf
    if devices.p_curves or devices.q_curves or sources.p_curves or sources.q_curves:
        _split_curves(units, devices, sources)
    return units


def gather_cuts(network: Network, units: Units) -> tuple[Indices, Floats]:
    """Problem.cut_start, and the cuts in kW. A unit's first two are its power-factor limit, if it has one."""
    extra = {row: cuts for row, cuts in _by_row(network.devices, network.sources, "cuts").items() if units.live[row]}
    count = np.zeros(len(units.node), np.int64)
    for row, more in extra.items():
        count[row] = len(more)
    start, cuts = power_factor_cuts(units.p_range, units.tan_phi, units.q_per_p, count)
    for row, more in extra.items():
        cuts[start[row + 1] - len(more) : start[row + 1]] = more
    return start, cuts


def _by_row(devices: Injections, sources: Injections, name: str) -> dict[int, Floats]:
    shifted = {len(devices.ids) + row: value for row, value in getattr(sources, name).items()}
    return {**getattr(devices, name), **shifted}


def _split_curves(units: Units, devices: Injections, sources: Injections) -> None:
    """A convex piecewise-linear cost is a unit per segment at the same node: the cheap ones fill first."""
    pieces: list[tuple[int, int, float, float]] = []  # owner, axis, length, slope
    for axis, name, limit in ((P, "p_curves", P_MAX), (Q, "q_curves", Q_MAX)):
        ranges, cost = (units.p_range, units.p_cost) if axis == P else (units.q_range, units.q_cost)
        for row, lines in _by_row(devices, sources, name).items():
            if not units.live[row]:
                continue
            if np.isfinite(units.q_per_p[row]) and units.q_per_p[row] != 0:
                _fold_q_into_p(units, row)
            first, *others = segments(lines, *ranges[row])
            ranges[row] = first[:2]
            cost[row, :2] += (first[3], first[2])
            for begin, end, slope, _ in others:
                units.last_piece[row, limit] = len(units.owner) + len(pieces)
                pieces.append((row, axis, end - begin, slope))

    count = len(units.owner)
    rows = np.array([*range(count), *(piece[0] for piece in pieces)], np.int64)
    for name in Units.__dataclass_fields__.keys() - {"last_piece"}:
        setattr(units, name, getattr(units, name)[rows])
    for unit, (_, axis, length, slope) in enumerate(pieces, count):
        units.p_range[unit] = units.q_range[unit] = (-np.inf, np.inf) if np.isfinite(units.q_per_p[unit]) else (0, 0)
        units.p_cost[unit] = units.q_cost[unit] = 0
        (units.p_range if axis == P else units.q_range)[unit] = (0, length)
        (units.p_cost if axis == P else units.q_cost)[unit, 1] = slope


def _fold_q_into_p(units: Units, row: int) -> None:
    """At a locked power factor the range of q is a range of p, which is the one that the pieces share out."""
    low, high = sorted(units.q_range[row] / units.q_per_p[row])
    units.p_range[row] = np.clip(units.p_range[row], low, high)
    units.q_range[row, LOW], units.q_range[row, HIGH] = -np.inf, np.inf
