"""Taps that stand side by side: parallel transformers, and the single-phase regulators of one bank."""

import numpy as np

from opfd.arrays import Indices
from opfd.grid.network import Network
from opfd.grid.unbalanced.feeder import Feeder
from opfd.solver.graph import components


def gangs_of(grid: Network | Feeder) -> Indices:
    """A number for each tap changer: alike where they join the same two parts of the grid."""
    rows = [one.row for one in grid.tap_changers]
    if isinstance(grid, Network):
        count, ends = len(grid.buses.vn_kv), grid.branches.ends[rows]
        lines = np.r_[grid.couplings, grid.branches.ends[grid.branches.in_service & ~grid.branches.is_transformer]]
    else:
        count, ends = len(grid.buses), np.array([[w.bus for w in grid.transformers[row].windings[:2]] for row in rows])
        lines = np.array([(one.ends[0].bus, one.ends[1].bus) for one in grid.lines if one.in_service], np.int64)
    parts = np.sort(components(count, np.ascontiguousarray(lines.reshape(-1, 2)))[ends])
    gangs: Indices = np.unique(parts[:, 0] * count + parts[:, 1], return_inverse=True)[1]
    return gangs
